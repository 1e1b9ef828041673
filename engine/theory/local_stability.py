"""The theory of small α and μ, where each multiplier's term has the gradient (ln|λ|, Re λ - 1)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart.engine.theory.stability import Floats, as_multipliers


def regions(multipliers: ArrayLike) -> NDArray[np.int64]:
    """For each multiplier: 1 if Re λ > 1, 2 if |λ| < 1, 3 if |λ| > 1 and Re λ < 1; 0 on a border or if absent."""
    values = np.asarray(multipliers, dtype=complex)
    size = np.abs(values)
    return np.select([values.real > 1, size < 1, (size > 1) & (values.real < 1)], [1, 2, 3], 0)


def stability_domain(multipliers: ArrayLike) -> tuple[Floats, Floats]:
    """The open arc of directions (cos θ, sin θ) in the (α, μ) plane along which ϱ falls from the origin.

    Returns θ at its beginning, in [-π, π), and at its end, which is larger; NaN if there is no such direction.
    """
    values = as_multipliers(multipliers)
    with np.errstate(divide="ignore"):
        angles = np.sort(np.arctan2(values.real - 1, np.log(np.abs(values))), axis=-1)
    # Such a direction is more than a right angle from every gradient, so it lies in their widest gap.
    gaps = np.diff(angles, append=angles[..., :1] + 2 * np.pi, axis=-1)
    widest = np.argmax(gaps, axis=-1)[..., None]
    width = np.take_along_axis(gaps, widest, axis=-1)[..., 0] - np.pi
    beginning = (np.take_along_axis(angles, widest, axis=-1)[..., 0] + 1.5 * np.pi) % (2 * np.pi) - np.pi
    exists = (width > 0) & (values != 1).all(axis=-1)
    return np.where(exists, beginning, np.nan), np.where(exists, beginning + width, np.nan)


def locally_stabilizable(multipliers: ArrayLike) -> NDArray[np.bool_]:
    """Whether the domain of stability has a direction with α ≥ 0. That suffices for SPFC, but is not needed."""
    beginning, end = stability_domain(multipliers)
    return np.asarray(((beginning < np.pi / 2) & (end > -np.pi / 2)) | (end > 1.5 * np.pi))
