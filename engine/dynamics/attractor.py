"""Points on a map's attractor, its Lyapunov exponents and its regime."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stallwart._base.dynamics import Dynamics
from stallwart.engine.compiler.native.blocks import WIDTH, Floats
from stallwart.engine.dynamics.bundle import Bundle
from stallwart.engine.dynamics.frames import frame_size
from stallwart.engine.dynamics.periods import repeats
from stallwart.engine.dynamics.regimes import RegimeVerdicts, judge
from stallwart.engine.dynamics.rough_chaos import rough_chaos
from stallwart.engine.dynamics.scatter import SCATTER
from stallwart.engine.dynamics.units import PROBES, Survey, in_unit_size, survey_of, units_of
from stallwart.engine.systems.stepping import gaps, images, is_bounded, trajectories
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import STANDARD, Units

# A start whose transient escapes is drawn again, up to this many times.
_ATTEMPTS = 240
# The quick test of whether there is any attractor makes fewer attempts.
_PROBE_ATTEMPTS = 18
# Later attempts come closer to the map's start, for the sake of small basins.
_RADII = (SCATTER, SCATTER, 1e-4, 1e-5, 1e-7, 1e-9)
# Transients that begin on the attractor are scattered by this fraction of the usual distance.
_CLOSER = 1e-4
_TRIAL_STARTS = 16
# Each trajectory is measured for this many steps. Refilling bits is slow, so a map that needs it gets fewer.
_MEASURING_STEPS, _REFILLED_STEPS = 10_000, 2400
# A positive Lyapunov exponent is measured to this relative error, if the budget allows.
_PRECISION = 0.1
# Costly trajectories that repeat already are measured for this many steps, if that gives the relative error beside it.
_STEPS_ON_AN_ORBIT, _ORBIT_PRECISION = 400, 0.002
# The attractor's bounding box is taken from trajectories of this length.
_SIZING_STEPS = 256
# A variable counts as constant if its side of that box is below this fraction of its size.
_POINTLIKE = 1e-6
_FIRST_REFILLED_STEPS = 256

# This is a seed, the number of the first start, and the number after that of the last.
StartRange = tuple[int, int, int]


def draw_starts(
    system: System,
    parameters: tuple[float, ...],
    seed: int,
    first: int,
    stop: int,
    units: Units | None = None,
) -> Floats:
    """The starts numbered `first` to `stop - 1`. Each depends only on the system, parameters, seed and its number.

    A transient that escapes is drawn again. A start is NaN if all attempts escape, or there is no attractor.
    """
    if system.delay_solver:
        return system.delay_solver.starts(seed, first, stop)
    return _attractor(system, parameters, units or units_of(system, parameters)).starts((seed, first, stop))


def attractor_paths(system: System, parameters: tuple[float, ...], count: int, length: int) -> Floats:
    """Trajectories on the attractor, without any that escape."""
    return _attractor(system, parameters, units_of(system, parameters)).paths(count, length)


def attractor_widths(system: System, parameters: tuple[float, ...]) -> Floats:
    """The sides of the attractor's box. A variable that does not vary there has its size instead."""
    sides, (sizes,) = _sides(system, parameters), survey_of(system, parameters).sizes
    return np.where(sides > _POINTLIKE * sizes, sides, sizes)


@lru_cache(maxsize=16)
def _sides(system: System, parameters: tuple[float, ...]) -> Floats:
    points = attractor_paths(system, parameters, _TRIAL_STARTS, _SIZING_STEPS).reshape(-1, system.dimension)
    # The points are taken relative to the first, so that the range of an angle may cross 0.
    offsets = gaps(system.with_moduli_at(parameters), points[:1], points)
    return np.ptp(offsets, axis=0) if len(points) else np.zeros(system.dimension)


def measure_dynamics(system: System, parameters: tuple[float, ...], exponents: int = 1) -> Dynamics:
    """The regime, and at least so many of the leading Lyapunov exponents."""
    if system.delay_solver:
        return system.delay_solver.dynamics(parameters, exponents)
    return _dynamics(system, parameters, frame_size(system, exponents))


def loses_bits(system: System, parameters: tuple[float, ...]) -> bool:
    """Whether doubles run out of bits, so that free trajectories collapse exactly onto an unstable orbit."""
    return bool(_verdict(system, parameters, frame_size(system)).has_collapsed[0])


def some_stay(system: System, parameter_sets: Sequence[tuple[float, ...]]) -> bool:
    """Whether any of the parameter sets has an attractor to start on. Sets that escape at once cost little."""
    if system.delay_solver:
        return any(measure_dynamics(system, each).has_attractor for each in parameter_sets)
    numbers, anchor = (0, 0, _TRIAL_STARTS), np.array(system.anchor)
    # The scales are not known yet, so the trial points lie at both absolute and relative distances.
    sizes = (np.maximum(1.0, np.abs(anchor)), np.abs(anchor))
    origins = np.concatenate(
        [_origins(anchor, size, numbers, k)[0] for size in sizes for k in range(_PROBE_ATTEMPTS)]
    )
    # The first few origins usually settle it, and a flow's are costly.
    return any(_some_stay_from(system, parameter_sets, some) for some in (origins[:WIDTH], origins))


def _some_stay_from(system: System, parameter_sets: Sequence[tuple[float, ...]], origins: Floats) -> bool:
    owner = np.repeat(np.arange(len(parameter_sets)), len(origins))
    points, values = np.tile(origins, (len(parameter_sets), 1)), np.array(parameter_sets)
    for steps in (32, STANDARD.transient - 32):
        points = images(system, values[owner], points, min(steps, system.transient or steps))
        finite = np.isfinite(points).all(axis=1)
        points, owner = points[finite], owner[finite]
    return any(measure_dynamics(system, parameter_sets[k]).has_attractor for k in np.unique(owner))


@lru_cache(maxsize=4096)
def _verdict(system: System, parameters: tuple[float, ...], vectors: int) -> RegimeVerdicts:
    if quick := rough_chaos(system, [parameters], PROBES, 0, _MEASURING_STEPS, vectors, _PRECISION):
        return quick[0]
    survey = survey_of(system, parameters)
    if not system.has_cheap_steps and _has_reached_orbits(system, parameters, survey):
        brief = judge(system, [parameters], survey, _STEPS_ON_AN_ORBIT, vectors, last_round=-1)
        if (
            brief.period[0]
            and brief.dynamics.errors[0, 0] < -_ORBIT_PRECISION * brief.dynamics.exponents[0, 0]
        ):
            return brief
    return judge(system, [parameters], survey, _MEASURING_STEPS, vectors, precision=_PRECISION)


@np.errstate(all="ignore")
def _has_reached_orbits(system: System, parameters: tuple[float, ...], survey: Survey) -> bool:
    return bool(repeats(Bundle.of(system, [parameters], survey)[0]).all())


@lru_cache(maxsize=4096)
def _dynamics(system: System, parameters: tuple[float, ...], vectors: int) -> Dynamics:
    """The verdict's dynamics, or those with refilled bits if round-off has spoilt it."""
    verdict = _verdict(system, parameters, vectors)
    if not verdict.has_collapsed[0]:
        return verdict.dynamics[0]
    starts = draw_starts(system, parameters, 0, 0, len(verdict.ends[0]))
    survey = survey_of(system, parameters)._replace(states=starts[None])

    def refill(states: Floats, t: int) -> Floats:
        return _refill(states, (0, 0, len(states)), _FIRST_REFILLED_STEPS + t)

    return judge(system, [parameters], survey, _REFILLED_STEPS, vectors, refill=refill).dynamics[0]


class _Attractor:
    """The attractor at one parameter set. Starts are drawn in variables that are rescaled to about unit size."""

    def __init__(self, system: System, parameters: tuple[float, ...], units: Units) -> None:
        self._has_given_transient = bool(system.transient)
        verdict = _verdict(system, parameters, frame_size(system))
        self._exists, self._has_waited = verdict.dynamics[0].has_attractor, verdict.has_waited[0]
        self._ends = verdict.ends[np.isfinite(verdict.ends).all(axis=2)]
        self._system, self._parameters, self._factors = in_unit_size(system, parameters, units)
        self._units = units_of(self._system, self._parameters) if units.scale else units
        self._is_refilled, self._is_periodic = verdict.has_collapsed[0], verdict.period[0] > 0

    def starts(self, numbers: StartRange) -> Floats:
        return self._draw(numbers) * self._factors

    def paths(self, count: int, length: int) -> Floats:
        system, parameters, numbers = self._system, self._parameters, (0, 0, count)
        if self._is_periodic and not system.has_cheap_steps:
            # Further costly transients would only lead to the same few points.
            paths = trajectories(system, parameters, self._ends / self._factors, length)
            return np.asarray(paths[np.arange(count) % len(paths)] * self._factors)
        paths = trajectories(system, parameters, self._draw(numbers), length)
        for t in range(1, length if self._is_refilled else 0):
            paths[:, t] = images(
                system, parameters, _refill(paths[:, t - 1], numbers, _FIRST_REFILLED_STEPS + t)
            )
        return np.asarray(paths[is_bounded(paths, self._units).all(axis=1)] * self._factors)

    def _draw(self, numbers: StartRange) -> Floats:
        system, parameters, units, anchor = (
            self._system,
            self._parameters,
            self._units,
            np.array(self._system.anchor),
        )
        size = np.abs(anchor)
        size = np.where((size > 0) & (size < 1), size, 1.0) if units.reach else np.maximum(1.0, size)
        size = np.minimum(size, units.scatter or np.inf)
        ends = self._ends
        # If the attractor was reached late, transients begin on it, so that they need not repeat the long approach.
        if self._has_waited and len(ends) and not (self._is_refilled or self._has_given_transient):
            anchor, size = ends[np.arange(*numbers[1:]) % len(ends)] / self._factors, _CLOSER * size
        starts = np.full((numbers[2] - numbers[1], system.dimension), np.nan)
        missing = np.arange(len(starts))
        for attempt in range(_ATTEMPTS if self._exists else 0):
            points, shares = _origins(anchor, size, numbers, attempt)
            for t in range(_FIRST_REFILLED_STEPS if self._is_refilled else 0):
                points = _refill(images(system, parameters, points), numbers, t)
            lengths = units.transient + shares[missing] * (units.transient + 1)
            found = images(system, parameters, points[missing], 1 if self._is_refilled else lengths)
            stayed = is_bounded(found, units)
            starts[missing[stayed]] = found[stayed]
            missing = missing[~stayed]
            if not len(missing):
                break
        return starts


_attractor = lru_cache(maxsize=4096)(_Attractor)


def _origins(anchor: Floats, size: Floats, numbers: StartRange, attempt: int) -> tuple[Floats, Floats]:
    """Where the transients of one attempt begin, and for each a random number in [0, 1) that sets its length."""
    uniform = _uniform(numbers, attempt, len(size) + 1)
    return anchor + _RADII[attempt % len(_RADII)] * size * (2 * uniform[:, 1:] - 1), uniform[:, 0]


def _refill(points: Floats, numbers: StartRange, t: int) -> Floats:
    """Refill the last bits, which a map such as x ↦ 2x mod 1 shifts out until only a dyadic orbit is left."""
    return points * (1 - 2.0**-48 * _uniform(numbers, _ATTEMPTS + t, points.shape[1]))


def _uniform(numbers: StartRange, attempt: int, width: int) -> Floats:
    # Philox can begin anywhere in its stream, and NumPy promises that the raw stream never changes.
    seed, first, stop = numbers
    blocks = math.ceil(width / 4)
    stream = np.random.Philox(key=seed, counter=[first * blocks, 0, attempt, 0])
    raw = stream.random_raw((stop - first, 4 * blocks))
    return np.asarray((raw[:, :width] >> 11) * 2.0**-53)
