"""What the further laws make of an orbit's multipliers. Arrays broadcast as in `stability`."""

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base.errors import InputError
from stallwart.engine.matrices import written_out
from stallwart.engine.theory.stability import (
    Complexes,
    Floats,
    Optimum,
    as_multipliers,
    pfc_optimum,
    stability_function,
)


def fractional_radius(
    multipliers: ArrayLike, period: ArrayLike, m: ArrayLike, q: ArrayLike, mu: ArrayLike
) -> Floats:
    """The contraction of f^q ∘ g^m for each evaluation of f_p: ϱ(α, μ) with α = q / (m p + q).

    The Jacobians of f carry that of g from one point of the cycle to the next, so in the long run an
    iteration multiplies by λ^(q/p) (1 + μ (λ - 1))^m, for m + q/p evaluations.
    """
    return stability_function(multipliers, np.divide(q, np.multiply(m, period) + q), mu)


def polyak_multipliers(
    multipliers: ArrayLike, period: ArrayLike, k: ArrayLike, epsilon: ArrayLike
) -> Complexes:
    """λ (1 - ε λ^k (λ - 1))^p for each λ: the multipliers of one turn round the cycle under Polyak's law."""
    values = as_multipliers(multipliers)
    p, ahead, gain = (np.asarray(each)[..., None] for each in (period, k, epsilon))
    return np.asarray(values * (1 - gain * values**ahead * (values - 1)) ** p)


def matrix_multipliers(
    jacobian: ArrayLike, matrix: ArrayLike, mu: ArrayLike, m: int = 1, n: int = 0
) -> Complexes:
    """The eigenvalues of Jⁿ (I + μ M (J - I))^m, for the Jacobian J of f_p at one point of an orbit.

    J and the signed permutation M lie along the last two axes; M may also be a label such as "(2,-1)". They
    do not commute, so each point of an orbit has its own stability.
    """
    free, shift = _matrices(jacobian, matrix)
    controlled = np.eye(free.shape[-1]) + np.asarray(mu)[..., None, None] * shift
    product = np.linalg.matrix_power(free, n) @ np.linalg.matrix_power(controlled, m)
    return _eigenvalues(product)


def matrix_optimum(jacobian: ArrayLike, matrix: ArrayLike) -> Optimum:
    """The least spectral radius of I + μ M (J - I) over μ in [-1, 1]."""
    return pfc_optimum(1 + _eigenvalues(_matrices(jacobian, matrix)[1]))


def _matrices(jacobian: ArrayLike, matrix: ArrayLike) -> tuple[Floats, Floats]:
    free, turn = np.asarray(jacobian, dtype=float), np.asarray(matrix)
    turn = written_out(turn.tolist()) if turn.ndim < 2 else turn.astype(float)
    if free.ndim < 2 or len({*free.shape[-2:]}) > 1 or free.shape[-2:] != turn.shape[-2:]:
        raise InputError("give the Jacobian and M as square arrays of one size, such as [[0, 1], [-1, 0]]")
    return free, turn @ (free - np.eye(free.shape[-1]))


def _eigenvalues(matrices: Floats) -> Complexes:
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    values = np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0.0)).astype(complex)
    return np.where(finite[..., None], values, np.nan)
