"""The growth of tangent vectors along uncontrolled trajectories, measured in blocks of steps.

Growth is the logarithm of the factor by which a vector has expanded. Every test here uses the total growth and not the
growth per step, so that none depends on how long a step is.
"""

from collections.abc import Callable

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.bundle import Bundle
from stallwart.engine.dynamics.frames import first_frame
from stallwart.engine.dynamics.lyapunov import growth_in_stages, growth_of_frames
from stallwart.engine.dynamics.merging import distinct_rows

BLOCKS = 8
# A growth of this much is significant, since the fluctuations of a regular motion give less.
SIGNIFICANT_GROWTH = 10.0
# Before it is measured, the frame is left to align itself for this fraction of the steps, but at least this many.
_ALIGNING_SHARE, _LEAST_ALIGNING = 1 / 25, 200
_STEPS_UNREFILLED = 4
# A solver gets the growth of a vector right to this fraction.
_SOLVER_ERROR = 1e-6

# Given states and the number of their step, such a function returns them with new random last bits.
Refill = Callable[[Floats, int], Floats]


class Growth:
    """One measurement of growth, which advances the bundle's states.

    The arrays are indexed by parameter set and trajectory, and hold NaN for a trajectory that has escaped.
    """

    def __init__(self, bundle: Bundle, vectors: int, steps: int, unit: Floats, refill: Refill | None) -> None:
        """A vector's length is measured in `unit`."""
        self._first, self._block = first_frame(bundle.system, vectors), max(1, steps // BLOCKS)
        self.vectors, self.steps = vectors, self._block * BLOCKS
        self._bundle, self._unit, self._refill, self._taken = bundle, unit, refill, 0
        shape, size = bundle.states.shape[:2], bundle.system.dimension
        self._frames = np.full((*shape, 1 + self.vectors, size), np.nan)
        # For each block, `sums` has each vector's growth and then a flow's time. `block_ends` has its last state.
        # NumPy is slow where the innermost axis is short, so in memory the sets come innermost.
        self.sums = np.full((*shape, BLOCKS, vectors + bundle.system.has_own_time), np.nan, order="F")
        self.block_ends = np.full((*shape, BLOCKS, size), np.nan)
        self.measure(bundle.is_bounded)

    def measure(self, chosen: np.ndarray) -> None:
        """Measure the chosen trajectories from their present states, with new frames."""
        bundle, aligning = self._bundle, max(_LEAST_ALIGNING, int(self.steps * _ALIGNING_SHARE))
        frames = np.concatenate([bundle.states[chosen, None], self._first * self._unit[chosen, None]], axis=1)
        sums, ends = self._follow(chosen, frames, [aligning, *[self._block] * BLOCKS])
        self.sums[chosen], self.block_ends[chosen] = sums[:, 1:], ends[:, 1:]
        self._frames[chosen], bundle.states[chosen] = frames, frames[:, 0]
        self.sums[chosen & ~bundle.is_bounded] = np.nan
        self.totals = ordered_sum(self.sums, 2)
        self.rates = self.totals / self.steps
        # `leading` is the growth of the fastest vector in each block, and `halves` sums it over each half of the
        # blocks.
        most = np.nan_to_num(self.totals[..., : self.vectors], nan=-np.inf).argmax(axis=2)
        self.leading = np.take_along_axis(self.sums, most[:, :, None, None], axis=3)[..., 0]
        self.halves = np.moveaxis(ordered_sum(self.leading.reshape(*most.shape, 2, -1), 3), 2, 0)

    def complete_periods(self, periods: Integers) -> None:
        """Follow periodic trajectories to a whole number of periods, since part of one would bias the exponents."""
        further = -self.steps % np.maximum(periods, 1)
        for steps in np.unique(further[further > 0]).tolist():
            some = further == steps
            more, _ = self._follow(some, self._frames[some], [steps])
            self.rates[some] = (self.totals[some] + more[:, 0]) / (self.steps + steps)

    @property
    def rise(self) -> Floats:
        """How far the cumulative leading growth rises in the second half above its maximum in the first."""
        path = self.leading.cumsum(axis=2)
        first, second = np.split(path, 2, axis=2)
        return np.asarray(second.max(axis=2) - np.maximum(first.max(axis=2), 0.0))

    @property
    def has_burst(self) -> np.ndarray:
        """Whether any block grows significantly, or the first stands out, as it does where chaos has just ended."""
        first, others = self.leading[..., 0], self.leading[..., 1:]
        stands_out = first > SIGNIFICANT_GROWTH + others.max(axis=2) + np.ptp(others, axis=2)
        return np.asarray((self.leading > SIGNIFICANT_GROWTH).any(axis=2) | stands_out)

    @property
    def has_neutral_direction(self) -> np.ndarray:
        """Whether some vector neither grows nor shrinks.

        It is enough that this holds in half of the blocks, since vectors change places where a drift passes through a
        periodic window.
        """
        in_all = np.abs(self.totals[..., : self.vectors]) < 2 * SIGNIFICANT_GROWTH
        in_blocks = np.abs(self.sums[..., : self.vectors]) < 2 * SIGNIFICANT_GROWTH / BLOCKS
        return np.asarray((in_all | (2 * in_blocks.sum(axis=2) >= BLOCKS)).any(axis=2))

    @property
    def keeps_volume(self) -> np.ndarray:
        """Whether a volume neither grows nor shrinks. A partial frame spans none, so determinants stand in."""
        bundle, directions = self._bundle, self._bundle.system.degrees_of_freedom
        if self.vectors == directions:
            growth = ordered_sum(self.totals[..., : self.vectors], 2)
            return np.asarray((directions > 1) & (np.abs(growth) < SIGNIFICANT_GROWTH))
        keeps = bundle.is_bounded
        for block in range(BLOCKS):
            if keeps.any():
                slopes = bundle[keeps].slopes(self.block_ends[keeps, block], 1)
                keeps[keeps] = np.abs(np.linalg.slogdet(slopes)[1]) * self.steps < SIGNIFICANT_GROWTH
        return keeps

    def is_steady(self, group: np.ndarray) -> np.ndarray:
        """For each set, whether the group grows at a constant rate, however small. Growth from shear slows down."""
        quarters = ordered_sum(mean_over(self.leading, group).reshape(len(group), 4, -1), 2)
        least, most = quarters.min(axis=1), quarters.max(axis=1)
        return np.asarray((least > 1e-9) & (most < 3 * least))

    def exponents(self, group: np.ndarray) -> tuple[Floats, Floats]:
        """For each set and each sum, the mean per step over the trajectories in the group, and its error.

        The error adds three standard errors, the change from the first half of the steps to the second, and a bound on
        the effect of the end points, which on a regular motion is the same for all trajectories.
        """
        mean, count = mean_over(self.rates, group), group.sum(axis=1, keepdims=True)
        among = mean_over(np.square(self.rates - mean[:, None]), group) / np.maximum(count - 1, 1)
        # A few trajectories may agree by chance, so the variance among their blocks is considered too.
        blocks = ordered_sum(np.square(self.sums - self.totals[:, :, None] / BLOCKS), 2) / self.steps**2
        within = mean_over(blocks, group) * BLOCKS / (BLOCKS - 1) / count
        first = ordered_sum(self.sums[:, :, : BLOCKS // 2], 2)
        trend = 2 * np.abs(mean_over(self.totals - 2 * first, group)) / self.steps
        ends = np.where(np.arange(mean.shape[1]) < self.vectors, 1.0, mean) / self.steps
        if self._bundle.system.solver:
            ends += _SOLVER_ERROR * np.abs(mean)
        return mean, 3 * np.sqrt(np.maximum(among, within)) + trend + ends

    def _follow(self, chosen: np.ndarray, frames: Floats, stages: list[int]) -> tuple[Floats, Floats]:
        """Advance the chosen trajectories' frames in place, and return the sums and the last state of each stage."""
        system, values, unit = self._bundle.system, self._bundle.values[chosen], self._unit[chosen]
        if self._refill is None:
            rows, places = distinct_rows(values, unit, frames)
            values, unit, distinct = (each.take(rows, axis=0) for each in (values, unit, frames))
            sums, ends = growth_in_stages(system, values, unit, distinct, stages)
            frames[:] = distinct.take(places, axis=0)
            return sums.take(places, axis=0), ends.take(places, axis=0)
        sums = np.zeros((len(frames), len(stages), self.sums.shape[-1]))
        ends = np.empty((len(frames), len(stages), system.dimension))
        for k, steps in enumerate(stages):
            for done in range(0, steps, _STEPS_UNREFILLED):
                frames[:, 0], self._taken = self._refill(frames[:, 0], self._taken), self._taken + 1
                length = min(_STEPS_UNREFILLED, steps - done)
                sums[:, k] += growth_of_frames(system, values, unit, frames, length)
            ends[:, k] = frames[:, 0]
        return sums, ends


def mean_over(values: Floats, group: np.ndarray) -> Floats:
    """The mean over the trajectories that are in each set's group."""
    group = group.reshape(*group.shape, *(1,) * (values.ndim - 2))
    return np.asarray(ordered_sum(np.where(group, values, 0.0), 1) / group.sum(axis=1))


def ordered_sum(values: Floats, axis: int) -> Floats:
    """The sum along an axis, taken in order so that every processor gives the same bits."""
    return np.asarray(sum(np.moveaxis(values, axis, 0)))
