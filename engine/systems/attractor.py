"""Points on a map's attractor, its Lyapunov exponents and its regime."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from stallwart.engine.native.blocks import Floats, lane_rows
from stallwart.engine.systems.frames import follow_frame
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import images, is_bounded, trajectories

_SHORTEST_TRANSIENT, _LONGEST_TRANSIENT = 1000, 2000
_ATTEMPTS, _PROBE_ATTEMPTS = 240, 18
# Later attempts come closer to the map's start, for the sake of small basins.
_RADII = (1e-3, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)
_PROBES = 16
_ALIGNING_STEPS, _MEASURING_STEPS = 1000, 5000
# A quasi-periodic motion measures up to log(6)/5000 instead of 0.
_LEAST_CHAOTIC_EXPONENT = 1e-3
_DITHERED_STEPS = 256
_LONGEST_COLLAPSED_PERIOD = 64

# A seed, and the first and past-the-last numbers of some starts.
Numbers = tuple[int, int, int]


class Dynamics(NamedTuple):
    """What the uncontrolled map does. Exponents are per step, largest first; none if it escapes."""

    regime: Literal["chaotic", "regular", "escapes"]
    exponents: tuple[float, ...]


def draw_starts(map: Map, parameters: tuple[float, ...], seed: int, first: int, stop: int) -> Floats:
    """Starts `first` to `stop - 1`. Each depends on the map, its parameters, the seed and its number alone.

    A transient that escapes is drawn again. A start for which all attempts escape is NaN.
    """
    return _draw(map, parameters, (seed, first, stop), _ATTEMPTS, dithered=_examine(map, parameters)[1])


def attractor_paths(map: Map, parameters: tuple[float, ...], count: int, length: int) -> Floats:
    """Trajectories on the attractor, without any that escape."""
    paths = trajectories(map, parameters, draw_starts(map, parameters, 0, 0, count), length)
    for t in range(1, length if _examine(map, parameters)[1] else 0):
        paths[:, t] = images(map, parameters, _dither(paths[:, t - 1], (0, 0, count), _DITHERED_STEPS + t))
    return paths[is_bounded(paths).all(axis=1)]


def measure_dynamics(map: Map, parameters: tuple[float, ...]) -> Dynamics:
    """The regime and the Lyapunov spectrum, averaged over the probe trajectories that stay bounded."""
    return _examine(map, parameters)[0]


def some_stay(map: Map, parameter_sets: Sequence[tuple[float, ...]]) -> bool:
    """Whether the regime is not `escapes` for some of the sets. Those that escape at once cost little."""
    numbers = (0, 0, _PROBES)
    origins = np.concatenate([_origins(map, numbers, attempt)[0] for attempt in range(_PROBE_ATTEMPTS)])
    owner = np.repeat(np.arange(len(parameter_sets)), len(origins))
    points, values = np.tile(origins, (len(parameter_sets), 1)), np.array(parameter_sets)
    for steps in (32, _SHORTEST_TRANSIENT - 32):
        points = images(map, values[owner], points, steps)
        finite = np.isfinite(points).all(axis=1)
        points, owner = points[finite], owner[finite]
    return any(measure_dynamics(map, parameter_sets[k]).regime != "escapes" for k in np.unique(owner))


def _origins(map: Map, numbers: Numbers, attempt: int) -> tuple[Floats, Floats]:
    """Where the transients of one attempt begin, and their lengths."""
    anchor, uniform = np.array(map.anchor), _uniform(numbers, attempt, map.dimension + 1)
    radius = _RADII[attempt % len(_RADII)] * np.maximum(1.0, np.abs(anchor))
    lengths = _SHORTEST_TRANSIENT + uniform[:, 0] * (_LONGEST_TRANSIENT - _SHORTEST_TRANSIENT + 1)
    return anchor + radius * (2 * uniform[:, 1:] - 1), lengths


def _draw(
    map: Map, parameters: tuple[float, ...], numbers: Numbers, attempts: int, *, dithered: bool
) -> Floats:
    starts = np.full((numbers[2] - numbers[1], map.dimension), np.nan)
    missing = np.arange(len(starts))
    for attempt in range(attempts):
        points, lengths = _origins(map, numbers, attempt)
        for t in range(_DITHERED_STEPS if dithered else 0):
            points = _dither(images(map, parameters, points), numbers, t)
        ends = images(map, parameters, points[missing], 1 if dithered else lengths[missing])
        stayed = is_bounded(ends)
        starts[missing[stayed]] = ends[stayed]
        missing = missing[~stayed]
        if not len(missing):
            break
    return starts


def _dither(points: Floats, numbers: Numbers, t: int) -> Floats:
    """Refill the last bits, which a map such as x ↦ 2x mod 1 shifts out until only a dyadic orbit is left."""
    return points * (1 - 2.0**-48 * _uniform(numbers, _ATTEMPTS + t, points.shape[1]))


def _uniform(numbers: Numbers, attempt: int, width: int) -> Floats:
    # Philox can begin anywhere in its stream, and NumPy promises that the raw stream never changes.
    seed, first, stop = numbers
    blocks = math.ceil(width / 4)
    stream = np.random.Philox(key=seed, counter=[first * blocks, 0, attempt, 0])
    raw = stream.random_raw((stop - first, 4 * blocks))
    return np.asarray((raw[:, :width] >> 11) * 2.0**-53)


@lru_cache(maxsize=4096)
def _examine(map: Map, parameters: tuple[float, ...]) -> tuple[Dynamics, bool]:
    """The dynamics, and whether round-off makes trajectories collapse onto an unstable orbit."""
    probes = _draw(map, parameters, (0, 0, _PROBES), _PROBE_ATTEMPTS, dithered=False)
    dynamics = _measure(map, parameters, probes, dithered=False)
    if dynamics.regime == "chaotic":
        paths = trajectories(map, parameters, probes, _LONGEST_COLLAPSED_PERIOD + 1)
        if (paths[:, :-1] == paths[:, -1:]).all(axis=2).any():
            probes = _draw(map, parameters, (0, 0, _PROBES), _PROBE_ATTEMPTS, dithered=True)
            return _measure(map, parameters, probes, dithered=True), True
    return dynamics, False


def _measure(map: Map, parameters: tuple[float, ...], probes: Floats, *, dithered: bool) -> Dynamics:
    if not is_bounded(probes).any():
        return Dynamics("escapes", ())
    size = map.dimension
    state, values, growth = lane_rows(size + 1, size), lane_rows(len(parameters)), lane_rows(size)
    points = state[0, :, :_PROBES].T
    points[:], state[1:], values[:] = probes, np.eye(size)[:, :, None], np.reshape(parameters, (-1, 1))
    stride = 4 if dithered else _ALIGNING_STEPS
    for t in range(0, _ALIGNING_STEPS + _MEASURING_STEPS, stride):
        if t == _ALIGNING_STEPS:
            growth[:] = 0.0
        if dithered:
            points[:] = _dither(points, (0, 0, _PROBES), _DITHERED_STEPS + t)
        follow_frame(map, state, values, stride, _PROBES, growth)
    stayed = is_bounded(points)
    if not stayed.any():
        return Dynamics("escapes", ())
    totals = growth[:, :_PROBES][:, stayed]
    exponents = sorted((math.fsum(row) / (len(row) * _MEASURING_STEPS) for row in totals), reverse=True)
    return Dynamics("chaotic" if exponents[0] > _LEAST_CHAOTIC_EXPONENT else "regular", tuple(exponents))
