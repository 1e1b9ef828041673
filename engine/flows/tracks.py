"""A flow's attractor as finely sampled trajectories, called tracks, which are found without its section.

Time is measured in the integrator's steps and lengths in the attractor's widths, so no unit matters. Only exactly
rounded operations are used, so every processor gets the same bits.
"""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, Floats
from stallwart.engine.flows.equations import FlowEquations
from stallwart.engine.flows.fates import END_OF_TIME, ROUND_OFF, STILL
from stallwart.engine.flows.long_runs import FIRST_TIME, clocked, in_order_of_names, next_times
from stallwart.engine.systems.solver import Arrivals
from stallwart.engine.systems.uniform import uniform

# The transient is followed in time windows of `_LEAPS` leaps, each of about `_LEAP` Taylor steps. A turn round the
# attractor takes about 20 steps.
_LEAPS, _LEAP, _LEAST_WINDOWS, _MOST_WINDOWS = 32, 192, 3, 24
_MOST_FAILURES = 4
# From so many operations on, a flow is first followed roughly, with this tolerance and this many steps in a leap. A
# range counts as motion if it is `_ERRORS_IN_NOISE` times the error of a step.
_LEAST_FOR_ROUGH, _TOLERANCE, _ROUGH_LEAP, _ERRORS_IN_NOISE = 200, 1e-7, 2 * _LEAP, 256
# The transient is over when no variable's range moves by more than this fraction.
_CHANGE = 0.1
# A track has `_SAMPLES` samples. In attractor widths, they are about `_STRIDE` apart, and the curve may bend by `_BEND`
# between them.
_SAMPLES, _STRIDE, _BEND = 640, 0.1, 0.01


class Tracks(NamedTuple):
    """Sampled trajectories. Arrays are indexed by variable, lane and sample, where they have those axes.

    Angles are unwrapped, so that they do not jump.
    """

    states: Floats
    rates: Floats
    # These are the time intervals from each sample to the next.
    times: Floats
    # The width is 0 for a variable that is constant on the attractor.
    widths: Floats
    moduli: Floats
    goes_round: np.ndarray
    # These are further states of each lane, which lie far apart in time and span many more turns.
    visits: Floats

    def in_order(self, variables: list[int]) -> Tracks:
        return Tracks._make(each if each is self.times else each[variables] for each in self)


class _NoAttractor(Exception):
    pass


@lru_cache(maxsize=2)
def tracks_of(
    flow: FlowEquations, parameters: tuple[float, ...], start: tuple[float, ...] = ()
) -> Tracks | None:
    """The tracks from that start, or from the flow's own. There are none if it comes to rest or escapes."""
    origin = np.array(start or flow.given_start)
    if flow.weighted_operations >= _LEAST_FOR_ROUGH and (rough := flow.roughly(_TOLERANCE)):
        # In a variable that hardly moves, a rough integrator's errors could hide the motion.
        found = _tracks(rough, parameters, origin, _ROUGH_LEAP)
        if found and found.widths.all():
            return found
    return _tracks(flow, parameters, origin, _LEAP)


def _tracks(flow: FlowEquations, parameters: tuple[float, ...], start: Floats, leap: int) -> Tracks | None:
    with np.errstate(all="ignore"), suppress(_NoAttractor):
        sampler = _Sampler(flow, parameters, start, leap)
        return sampler.sampled(sampler.settled())
    return None


def tracks_through(states: Floats, times: Floats, moduli: Floats) -> Tracks:
    """A single track through the given states. `times` has the time interval before each."""
    states = np.array(
        [np.unwrap(each, period=turn) if turn else each for each, turn in zip(states.T, moduli, strict=True)]
    ).T
    rates = np.diff(states, axis=0) / times[1:, None]
    states, rates = (np.ascontiguousarray(each.T[:, None]) for each in (states[1:], rates))
    spans, sizes = np.ptp(states, axis=(1, 2)), np.abs(states).max(axis=(1, 2))
    goes_round = (moduli > 0) & (spans >= moduli)
    widths = np.where(goes_round, moduli, np.where(spans > STILL * sizes, spans, 0.0))
    return Tracks(states, rates, times[None, 2:], widths, moduli, goes_round, states)


class _Sampler:
    def __init__(self, flow: FlowEquations, parameters: tuple[float, ...], start: Floats, leap: int) -> None:
        self._flow, self._clocked, self._values = flow, clocked(flow), np.tile(parameters, (LANES, 1))
        # A flow with a larger `max_steps` is stiff, and needs longer leaps to get anywhere.
        self._leap = leap * min(16.0, max(1.0, (flow.max_steps or 0) / 10_000))
        self._round_off = max(ROUND_OFF, _ERRORS_IN_NOISE * flow.rounding_error)
        self._moduli, self._random = np.array(flow.with_moduli_at(parameters).moduli), np.random.Philox(0)
        # The starts are perturbed off any symmetric subspace, but keep their signs.
        shares = uniform(self._random, LANES, len(start))[:, np.argsort(in_order_of_names(flow.variables))]
        self._states = start * (1 + 1e-10 * (shares - 0.5))
        # These bound all the states that each lane has visited.
        self._low, self._high = self._states, self._states
        self._times, self._failures = np.full(LANES, FIRST_TIME), np.zeros(LANES)

    def settled(self) -> Floats:
        """Go through the transient, and return each variable's width."""
        ranges = [self._window(), self._window()]
        while True:
            ranges.append(self._window())
            (low, high), (last_low, last_high) = ranges[-2:]
            widths = np.where(last_high - last_low > self._noise.max(axis=0), last_high - last_low, 0.0)
            shift = np.maximum(np.abs(last_low - low), np.abs(last_high - high))
            is_steady = (widths == 0) | (shift <= _CHANGE * widths)
            is_steady |= (self._moduli > 0) & (widths > self._moduli / 2)
            if is_steady.all() and len(ranges) >= _LEAST_WINDOWS:
                return widths
            if len(ranges) == _MOST_WINDOWS:
                if self._has_a_trend(np.array(ranges[1:]), widths):
                    raise _NoAttractor
                return widths

    def sampled(self, widths: Floats) -> Tracks:
        states, rates = np.empty((2, _SAMPLES, *self._states.shape))
        times, tried = np.zeros((_SAMPLES - 1, LANES)), self._times / self._leap / 4
        here, weights = self._states, np.where(widths > 0, 1 / widths, 0.0)
        states[0], rates[0] = here, self._flow.solver.velocities(self._values, here)
        low = high = np.fmin.reduce(here)
        for k in range(_SAMPLES - 1):
            way = self._after(here, tried)
            rate = self._flow.solver.velocities(self._values, way.states)
            stride = (np.maximum(np.abs(rate), np.abs(rates[k])) * weights).max(axis=1) * tried / _STRIDE
            bend = (np.abs(rate - rates[k]) * weights).max(axis=1) * tried / _BEND
            # A relaxation oscillator can leap between two samples, and be slow at both.
            moves = np.where(self._moduli > 0, 0.0, np.abs(way.states - here))
            stride = np.maximum(stride, (moves * weights).max(axis=1) / (2 * _STRIDE))
            excess = np.maximum(np.maximum(stride, np.sqrt(bend)), 4 * way.steps / self._leap)
            # A step that is far too long is tried again, and its sample repeats the last.
            is_kept = (excess <= 2.0)[:, None]
            here, rates[k + 1] = np.where(is_kept, way.states, here), np.where(is_kept, rate, rates[k])
            states[k + 1], times[k] = here, np.where(is_kept[:, 0], tried, 0.0)
            # A very brief spike may have been missed when the widths were measured.
            low, high = np.fmin(low, np.fmin.reduce(here)), np.fmax(high, np.fmax.reduce(here))
            weights = np.where(self._moduli > 0, weights, np.fmin(weights, 2 / (high - low)))
            tried = tried / np.where(excess < np.inf, np.maximum(excess, 0.5), 16.0)
        # The chaos may be transient, so only those lanes count that are still moving later.
        self._states = here
        self._window()
        visits = self._visits
        stays = ~np.isnan(self._states[:, 0])
        states, rates, visits = (np.ascontiguousarray(each[:, stays].T) for each in (states, rates, visits))
        for i in np.flatnonzero(self._moduli):
            jumps = np.diff(states[i], prepend=states[i, 0, 0])
            states[i] -= self._moduli[i] * np.rint(jumps / self._moduli[i]).cumsum(axis=1)
        spans = np.ptp(states, axis=(1, 2))
        goes_round = (self._moduli > 0) & (spans >= self._moduli)
        widths = np.where(goes_round, self._moduli, np.where(widths > 0, spans, 0.0))
        return Tracks(states, rates, times[:, stays].T.copy(), widths, self._moduli, goes_round, visits)

    @property
    def _noise(self) -> Floats:
        size = np.maximum(np.abs(self._low), np.abs(self._high))
        return np.asarray(np.maximum(STILL * (self._high - self._low), self._round_off * size))

    def _window(self) -> tuple[Floats, Floats]:
        """The range of each variable over one time window. Lanes that rest or escape become NaN."""
        seen: list[Floats] = []
        while len(seen) < _LEAPS:
            # Uneven times cannot keep in step with a cycle.
            way = self._after(self._states, self._times * (0.5 + uniform(self._random, LANES)))
            failed, is_alive = np.isnan(way.states[:, 0]), ~np.isnan(self._states[:, 0])
            self._failures += failed
            retries = failed & (self._failures < _MOST_FAILURES)
            self._states = np.where(retries[:, None], self._states, way.states)
            self._times = np.where(failed, self._times / 16, next_times(self._times, way.steps, self._leap))
            # Leaps are not counted while the initial durations are still far too short.
            if seen or not ((way.steps < 4) & (self._times < END_OF_TIME) & is_alive & ~failed).any():
                seen.append(self._states)
        self._visits = points = np.array(seen)
        for i in np.flatnonzero(self._moduli):
            around = np.fmax.reduce(points[-1, :, i])
            points[:, :, i] -= self._moduli[i] * np.rint((points[:, :, i] - around) / self._moduli[i])
        low, high = points.min(axis=0), points.max(axis=0)
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        rests = (np.ptp(points[_LEAPS // 2 :], axis=0) <= self._noise).all(axis=1)
        self._states[rests] = np.nan
        if (alive := ~np.isnan(self._states[:, 0])).sum() < LANES / 4:
            raise _NoAttractor
        return low[alive].min(axis=0), high[alive].max(axis=0)

    def _has_a_trend(self, ranges: Floats, widths: Floats) -> bool:
        lows, highs = ranges[:, 0], ranges[:, 1]
        shrinks = (np.diff(highs - lows, axis=0) < 0).all(axis=0) | (widths == 0)
        reach = np.maximum(highs - lows[0], highs[0] - lows)
        grows = (np.diff(reach, axis=0) > 0).all(axis=0) & (reach[-1] > 1.5 * reach[len(reach) // 2])
        return bool(shrinks.all() or (grows & (self._moduli == 0)).any())

    def _after(self, states: Floats, times: Floats) -> Arrivals:
        return self._clocked.after(self._values, states, times)
