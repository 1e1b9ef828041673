"""Telling attractors apart by the statistics of the trajectories on them."""

from typing import NamedTuple, Self

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.bundle import Bundle, lengths
from stallwart.engine.dynamics.growth import BLOCKS, SIGNIFICANT_GROWTH, Growth, ordered_sum

# Attractors that differ by less than this fraction of the variables' sizes count as one. Trajectories that began close
# together on neighbouring tori differ by less.
_LEAST_DIFFERENCE = 0.01
# Two means differ if they are this many standard deviations of a block apart, which is seven standard errors.
_STANDARD_DEVIATIONS = 3.5
# Two exponents must also differ by this fraction, since that of a superstable orbit depends on round-off alone.
_LEAST_EXPONENT_GAP = 0.1


class AttractorStatistics(NamedTuple):
    """The leading exponent of each trajectory, the mean of each variable, and the mean size of each variable's steps.

    The arrays are indexed by parameter set, trajectory and statistic. The statistics of a variable are in units of its
    size, and NaN where they were not measured.
    """

    mean: Floats
    # This is the variance among the blocks.
    variance: Floats

    @classmethod
    def of(cls, bundle: Bundle, growth: Growth, chosen: np.ndarray, steps: int) -> Self:
        """Take the statistics of the `chosen` trajectories over `steps` steps from the end of each block."""
        found = np.full((*chosen.shape, BLOCKS, 1 + 2 * bundle.system.dimension), np.nan, order="F")
        found[..., 0], rows = growth.leading * BLOCKS / growth.steps, bundle[chosen]
        seen = rows.watch(growth.block_ends[chosen], steps)
        # An angle may lie on both sides of 0, so its means are taken relative to the first, and its steps are ignored.
        first = seen.mean[:, 0]
        means = rows.gaps(first, seen.mean, rows.sizes) + (first / rows.sizes)[:, None]
        mean_steps = seen.mean_step * ((rows.moduli == 0) / rows.sizes)[:, None]
        found[chosen, :, 1:] = np.concatenate([means, mean_steps], axis=2)
        mean = ordered_sum(found, 2) / BLOCKS
        return cls(mean, ordered_sum(np.square(found - mean[:, :, None]), 2) / (BLOCKS - 1))

    def differ(self, others: Self, bundle: Bundle, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """For each trajectory, whether the exponent over `steps` steps differs, and whether any statistic does."""
        gaps, size = self.mean - others.mean, bundle.system.dimension
        turn = np.where(bundle.moduli > 0, bundle.moduli / bundle.sizes, np.nan)
        gaps[..., 1 : 1 + size] -= np.nan_to_num(turn * np.rint(gaps[..., 1 : 1 + size] / turn))
        least = np.full(gaps.shape, _LEAST_DIFFERENCE)
        least[..., 0] = (
            SIGNIFICANT_GROWTH / steps
            + _LEAST_EXPONENT_GAP * np.maximum(np.abs(self.mean), np.abs(others.mean))[..., 0]
        )
        noise = _STANDARD_DEVIATIONS * np.sqrt((self.variance + others.variance) / 2)
        differs = np.abs(gaps) > np.maximum(least, noise)
        return differs[..., 0], differs.any(axis=2)


def is_off_orbit(bundle: Bundle, periods: Integers, leaders: Integers) -> np.ndarray:
    """For each set and trajectory, whether it lies off the orbit of the set's leader, if the leader is periodic."""
    every, found = np.arange(len(leaders)), np.zeros(periods.shape, dtype=bool)
    # Most orbits are short, so they are grouped by length and not all followed for as long as the longest.
    classes = 2 ** np.ceil(np.log2(periods[every, leaders]))
    for length in np.unique(classes[classes > 0]).tolist():
        some = every[classes == length]
        orbits = bundle[some, leaders[some]].paths(int(length))
        targets = np.broadcast_to(orbits[:, None], (*periods[some].shape, *orbits.shape[1:]))
        unit = np.maximum(bundle.sizes[some], np.abs(bundle.system.anchor) * (length == 1))
        found[some] = (
            lengths(bundle[some].gaps(bundle.states[some], targets, unit)).min(axis=2) > _LEAST_DIFFERENCE
        )
    return found
