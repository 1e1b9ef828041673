"""Points on a map's attractor, its Lyapunov exponents and its regime."""

import math
from typing import Literal, NamedTuple

import numpy as np

from stallwart.engine.maps import Map
from stallwart.engine.native.jit import Floats, inlined, kernel, lane_rows, step
from stallwart.engine.native.packs import WIDTH, Pack, Packs, any_of, packed, splat, where
from stallwart.engine.system import System, images, is_bounded

_SHORTEST_TRANSIENT, _LONGEST_TRANSIENT = 1000, 2000
_ATTEMPTS, _PROBE_ATTEMPTS = 240, 18
# Later attempts come closer to the map's start, for the sake of small basins.
_RADII = (1e-3, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)
_PROBES = 16
_ALIGNING_STEPS, _MEASURING_STEPS = 1000, 5000
# A quasi-periodic motion measures up to log(6)/5000 instead of 0.
_LEAST_CHAOTIC_EXPONENT = 1e-3


class Dynamics(NamedTuple):
    """What the uncontrolled map does. Exponents are per step, largest first; none if it escapes."""

    regime: Literal["chaotic", "regular", "escapes"]
    exponents: tuple[float, ...]


def draw_starts(
    map: Map, parameters: tuple[float, ...], seed: int, first: int, stop: int, attempts: int = _ATTEMPTS
) -> Floats:
    """Starts `first` to `stop - 1`. Each depends on the map, its parameters, the seed and its number alone.

    A transient that escapes is drawn again. A start for which all attempts escape is NaN.
    """
    anchor = np.array(map.anchor)
    starts = np.full((stop - first, map.dimension), np.nan)
    missing = np.arange(stop - first)
    for attempt in range(attempts):
        uniform = _uniform(seed, attempt, first, stop, map.dimension + 1)[missing]
        radius = _RADII[attempt % len(_RADII)] * np.maximum(1.0, np.abs(anchor))
        lengths = _SHORTEST_TRANSIENT + uniform[:, 0] * (_LONGEST_TRANSIENT - _SHORTEST_TRANSIENT + 1)
        ends = images(map, parameters, anchor + radius * (2 * uniform[:, 1:] - 1), lengths)
        stayed = is_bounded(ends)
        starts[missing[stayed]] = ends[stayed]
        missing = missing[~stayed]
        if not len(missing):
            break
    return starts


def _uniform(seed: int, attempt: int, first: int, stop: int, width: int) -> Floats:
    # Philox can begin anywhere in its stream, and NumPy promises that the raw stream never changes.
    blocks = math.ceil(width / 4)
    stream = np.random.Philox(key=seed, counter=[first * blocks, 0, attempt, 0])
    raw = stream.random_raw((stop - first, 4 * blocks))
    return np.asarray((raw[:, :width] >> 11) * 2.0**-53)


def measure_dynamics(map: Map, parameters: tuple[float, ...]) -> Dynamics:
    """The regime and the Lyapunov spectrum, averaged over the probe trajectories that stay bounded."""
    size = map.dimension
    probes = draw_starts(map, parameters, 0, 0, _PROBES, _PROBE_ATTEMPTS)
    if not is_bounded(probes).any():
        return Dynamics("escapes", ())
    state, values, growth = lane_rows(size + 1, size), lane_rows(len(parameters)), lane_rows(size)
    state[0, :, :_PROBES] = probes.T
    state[1:] = np.eye(size)[:, :, None]
    values[:] = np.reshape(parameters, (-1, 1))
    routine = System.of(map, order=1).derivative_routine
    for steps in (_ALIGNING_STEPS, _MEASURING_STEPS):
        growth[:] = 0.0
        _follow_frame(routine, packed(state), values, steps, packed(growth))
    stayed = is_bounded(state[0, :, :_PROBES].T)
    if not stayed.any():
        return Dynamics("escapes", ())
    totals = growth[:, :_PROBES][:, stayed]
    exponents = sorted((math.fsum(row) / (len(row) * _MEASURING_STEPS) for row in totals), reverse=True)
    return Dynamics("chaotic" if exponents[0] > _LEAST_CHAOTIC_EXPONENT else "regular", tuple(exponents))


@kernel
def _follow_frame(routine: int, state: Packs, parameters: Floats, steps: int, growth: Packs) -> None:
    """Carry an orthonormal frame along (Benettin's method), summing the logarithm of each stretch."""
    size = len(growth)
    for _ in range(steps):
        step(routine, state, state, parameters, 1, _PROBES)
        for at in range(_PROBES // WIDTH):
            for j in range(1, size + 1):
                length = _orthogonalise(state, j, at)
                growth[j - 1, at] += where(length < math.inf, math.log(length), 0.0)
                # A singular Jacobian makes this exponent -inf; the later ones still need a whole frame.
                collapsed = ~((length > 0.0) & (length < math.inf))
                if any_of(collapsed):
                    for i in range(size):
                        state[j, i, at] = where(collapsed, 1.0 / (i + j * math.pi), state[j, i, at])
                    length = _orthogonalise(state, j, at)
                for i in range(size):
                    state[j, i, at] /= length


@inlined
def _orthogonalise(state: Packs, j: int, at: int) -> Pack:
    """Take the earlier vectors' parts out of vector j, and return its length."""
    for earlier in range(1, j):
        overlap = _dot(state[j], state[earlier], at)
        for i in range(state.shape[1]):
            state[j, i, at] -= overlap * state[earlier, i, at]
    return math.sqrt(_dot(state[j], state[j], at))


@inlined
def _dot(a: Packs, b: Packs, at: int) -> Pack:
    product = splat(0.0)
    for i in range(len(a)):
        product += a[i, at] * b[i, at]
    return product
