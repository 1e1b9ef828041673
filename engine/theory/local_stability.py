"""The theory of small α and μ, where each multiplier's term has the gradient (ln|λ|, Re λ - 1)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart.engine.theory.stability import Floats, as_multipliers


def regions(multipliers: ArrayLike) -> NDArray[np.int64]:
    """Tell in which region of the complex plane each multiplier lies.

        R1: Re λ > 1        R2: |λ| < 1        R3: |λ| > 1 and Re λ < 1

    The region fixes the signs of (ln|λ|, Re λ - 1), the gradient of the multiplier's term of ϱ at
    α = μ = 0. See Bick et al., "Controlling Chaos Faster", section III B.

    Args:
        multipliers: Real or complex multipliers, in an array of any shape. A NaN is an absent one.

    Returns:
        For each multiplier 1, 2 or 3, or else 0 if it lies on a border or is absent.

    Example:
        >>> sw.stability.regions([3.0, 0.1, -3.0, 2j, -1.0]).tolist()
        [1, 2, 3, 3, 0]
    """
    values = np.asarray(multipliers, dtype=complex)
    size = np.abs(values)
    return np.select([values.real > 1, size < 1, (size > 1) & (values.real < 1)], [1, 2, 3], 0)


def stability_domain(multipliers: ArrayLike) -> tuple[Floats, Floats]:
    """Find the open arc of directions (cos θ, sin θ) in the (α, μ) plane along which ϱ falls from the origin.

        ln|λ| cos θ + (Re λ - 1) sin θ < 0    for every multiplier λ

    This is the domain of stability in Bick et al., "Controlling Chaos Faster", section III B.

    Args:
        multipliers: The multipliers λ of one orbit or many, with each orbit's along the last axis.

    Returns:
        Two arrays of angles in radians: θ at the arc's beginning, in [-π, π), and at its end, which is
        larger. Both are NaN where there is no such direction.

    Example:
        The arc includes 90°, where α = 0, so this saddle needs no stalling.

        >>> np.degrees(sw.stability.stability_domain([-3.0, 0.1])).round(1).tolist()
        [15.4, 111.3]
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
    """Tell whether the arc of `stability_domain` has a direction with α ≥ 0.

    That suffices for stalled control (SPFC) to stabilize the orbit, but is not needed.
    See Bick et al., "Controlling Chaos Faster", section III B.

    Args:
        multipliers: The multipliers λ of one orbit or many, with each orbit's along the last axis.

    Returns:
        A truth value for each orbit.

    Example:
        The last orbit fails the test, and yet long stalls stabilize it.

        >>> sw.stability.locally_stabilizable([[3.0, 0.1], [3.0, -3.0], [5.0, -0.9]]).tolist()
        [True, False, False]
        >>> round(float(sw.stability.spfc_optimum([5.0, -0.9]).radius), 3)
        0.9
    """
    beginning, end = stability_domain(multipliers)
    return np.asarray(((beginning < np.pi / 2) & (end > -np.pi / 2)) | (end > 1.5 * np.pi))
