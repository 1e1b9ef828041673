"""Measuring the scale of each variable on the attractor, and the length of the transient that leads there."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stallwart._base.activity import doing
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.dynamics.merging import distinct_rows
from stallwart.engine.dynamics.scatter import scatter_bounds
from stallwart.engine.dynamics.windows import ROUND_OFF, Window, watch
from stallwart.engine.systems.stepping import images
from stallwart.engine.systems.system import System, solver_of
from stallwart.engine.systems.uniform import uniform
from stallwart.engine.systems.units import ESCAPE_RADIUS, PERIOD_TOLERANCE, STANDARD, Units

# Sizes in this band have the scale 1.
_LEAST_USUAL, _GREATEST_USUAL = 2.0**-7, 2.0**6
# Far from the origin, a variable's size is at most this many times its range.
_MOST_OFFSET = 32.0
# If a variable's magnitude is this many times its scale, its escape radius is measured by the magnitude.
_FAR = 2.0**10
# This many trial trajectories, called probes, are followed at each parameter set.
PROBES = 8
_LONGEST_TRANSIENT = 512_000
# Costly equations are followed for fewer steps, within `_MOST_WORK` operations, but always up to `_ALWAYS_TRIED`.
_MOST_WORK, _ALWAYS_TRIED = 2e7, 8000
# A transient goes on while a variable's mean moves by the fraction `_SHIFT` of its range, or while the mean size of its
# steps changes by the fraction `_CHANGE`.
_SHIFT, _CHANGE = 0.1, 0.25
# A variable is at rest once its range is shrinking and below this fraction of the distance that it has come.
_AT_REST = 0.02
# Trajectories have no attractor if they are far out at first, and this many times as far out at the limit.
_UNBOUNDED = 100.0
# These are the probes' relative distances from the start. The smallest suit a start that is far from the origin.
_RADII = (1e-4, 1e-6, 1e-8, 1e-10)
_DISTURBED = 1e-3


class Survey(NamedTuple):
    """What the probes have shown, for each parameter set."""

    units: list[Units]
    # These are the sizes of the variables, before they are rounded to scales.
    sizes: Floats
    # These are the last states of the probes.
    states: Floats


def units_of(system: System, parameters: tuple[float, ...]) -> Units:
    return system.known_units or survey_of(system, parameters).units[0]


@lru_cache(maxsize=4096)
def survey_of(system: System, parameters: tuple[float, ...]) -> Survey:
    """The survey of a single parameter set."""
    found = settle(system, [parameters], PROBES, seed=0)
    return found._replace(units=[system.known_units]) if system.known_units else found


def measure_units(system: System, parameter_sets: Sequence[Sequence[float]]) -> list[Units]:
    """The units at each parameter set. The sets are computed together, but do not affect each other's results."""
    if system.known_units:
        return [system.known_units] * len(parameter_sets)
    if len(parameter_sets) == 1:
        # Most of what follows at a single set needs the whole survey, which is kept.
        return survey_of(system, tuple(parameter_sets[0])).units
    return settle(system, parameter_sets, PROBES, seed=0).units


def settle(system: System, parameter_sets: Sequence[Sequence[float]], probes: int, seed: int) -> Survey:
    """Follow `probes` trajectories from near the system's start, until their transient seems to be over."""
    with np.errstate(all="ignore"), doing("measuring the scales and the transient"):
        return _Surveyor(system, parameter_sets, probes, seed).survey()


def in_unit_size(
    system: System, parameters: tuple[float, ...], units: Units
) -> tuple[System, tuple[float, ...], Floats]:
    """The same system in variables of about unit size, its parameter values, and the factors that convert back.

    The factors are powers of two, so rescaling adds no rounding error.
    """
    system = system.with_moduli_at(parameters)
    if not units.scale:
        return system, parameters, np.ones(system.dimension)
    factors = _power_of_two(np.array(units.scale))
    reach = tuple((np.array(units.reach) / factors).tolist())
    scatter = units.scatter and tuple((np.array(units.scatter) / factors).tolist())
    rescaled = system.rescaled(parameters, factors, units._replace(scale=(), reach=reach, scatter=scatter))
    return rescaled, rescaled.parameter_values(), factors


class _Surveyor:
    """Makes a survey. Arrays are indexed by parameter set, then by probe if they have that axis, then by variable."""

    def __init__(
        self, system: System, parameter_sets: Sequence[Sequence[float]], probes: int, seed: int
    ) -> None:
        sets = np.array(parameter_sets, dtype=float).reshape(len(parameter_sets), len(system.parameters))
        self._system, self._sets, self._probes = system, sets, probes
        self._moduli = system.moduli_at(parameter_sets)
        self._anchor = np.array(system.anchor)
        # A variable that starts at 0 shows its size after a few steps, unless it stays there.
        early, seen = np.tile(self._anchor, (len(sets), 1)), np.zeros((len(sets), system.dimension))
        for _ in range(min(system.dimension + 1, 4) if (self._anchor == 0).any() else 0):
            early = images(system, sets, early)
            seen = np.where((seen == 0) & np.isfinite(early), np.abs(early), seen)
        self._guess = np.where(self._anchor != 0, np.abs(self._anchor), np.where(seen > 0, seen, 1.0))
        self._bounds = scatter_bounds(system, sets)
        self._guess = np.where(
            (self._anchor == 0) & (self._bounds > 0), np.minimum(self._guess, self._bounds), self._guess
        )
        offsets = 2 * uniform(np.random.Philox(seed), probes, system.dimension) - 1
        # Probes come in opposite pairs, so that a start on the border between two basins is seen to lead to both.
        offsets[1::2] = -offsets[::2]
        self.states = (
            self._anchor
            + np.minimum(self._guess, self._bounds)[:, None] * offsets * np.resize(_RADII, probes)[:, None]
        )

    def survey(self) -> Survey:
        every, given = np.arange(len(self._sets)), self._system.transient
        length = STANDARD.transient
        approach = self._watch(every, given or length)
        windows = [self._watch(every, length * 2**k) for k in range(3)]
        size, magnitude, moving = self._judged(every, approach, windows)
        transient, escapes = np.full(len(every), given or length), np.zeros(len(every), dtype=bool)
        gone = ~np.isfinite(size).all(axis=1)
        work = self._system.operations * self._system.passes**2
        limit = min(_LONGEST_TRANSIENT, max(_ALWAYS_TRIED, _MOST_WORK / work))
        first_magnitude, going = magnitude.copy(), every[moving & ~gone & (given is None)]
        windows, approach = [_of(window, going) for window in windows], _of(approach, going)
        while len(going) and 2 * length <= limit:
            length *= 2
            low, high = np.fmin(approach.low, windows[0].low), np.fmax(approach.high, windows[0].high)
            approach, windows = (
                approach._replace(low=low, high=high),
                [*windows[1:], self._watch(going, 4 * length)],
            )
            later, magnitude[going], still = self._judged(going, approach, windows)
            transient[going], escapes[going] = length, ~np.isfinite(later).all(axis=1)
            size[going[~still]] = later[~still]
            still &= ~escapes[going]
            going, approach, windows = (
                going[still],
                _of(approach, still),
                [_of(window, still) for window in windows],
            )
        unsettled = np.isin(every, going)
        grown = magnitude > ESCAPE_RADIUS * np.maximum(first_magnitude, size)
        far_from_the_first = first_magnitude > ESCAPE_RADIUS * self._guess
        escapes |= unsettled & (grown | far_from_the_first & (magnitude > _UNBOUNDED * first_magnitude)).any(
            axis=1
        )
        # Trajectories that are beyond the usual escape radius from the outset need no units of their own.
        gone |= escapes & (first_magnitude > ESCAPE_RADIUS).any(axis=1)
        size[escapes | gone] = (
            np.ptp(self._system.box, axis=1) if self._system.box else self._size_at_first(escapes | gone)
        )
        magnitude[escapes | gone] = 0.0
        if (pivot := self._system.pivot) is not None:
            first, last = self._excursions()
            # A flow that comes to rest on its section has stopped returning.
            escapes |= ~gone & (last <= PERIOD_TOLERANCE * first)
            excursion = np.where(last > _DISTURBED * first, last, np.fmax(first, last))
            size[:, pivot] = np.where(excursion > 0, excursion, size[:, pivot])
        transient[escapes | gone], escapes = given or STANDARD.transient, escapes & ~gone
        size = np.where(size > 0, size, 1.0)
        units = self._collected(size, magnitude, transient, ~unsettled | escapes | gone, escapes)
        for name, value in self._system.scale.items():
            size[:, self._system.variables.index(name)] = value
        return Survey(units, size, self.states)

    def _excursions(self) -> Floats:
        """The greatest distance from the section during the first return, and during the latest.

        This gives the size of the pivot, which does not show on the section itself.
        """
        sets = np.repeat(self._sets, self._probes, axis=0)
        found = []
        for states in (np.tile(self._anchor, (len(sets), 1)), self.states.reshape(len(sets), -1)):
            way = solver_of(self._system).arrivals(sets, self._system.projected(sets, states))
            found.append(
                _median(np.where(np.isnan(way.states[:, 0]), np.nan, way.farthest).reshape(-1, self._probes))
            )
        return np.array(found)

    def _size_at_first(self, chosen: np.ndarray) -> Floats:
        """The sizes for sets that escape: the value nearest to 1 in the range of the start and its first two images."""
        starts = np.tile(self._anchor, (chosen.sum(), 1))
        sizes = np.abs(
            [starts, *(images(self._system, self._sets[chosen], starts, steps) for steps in (1, 2))]
        )
        sizes[(sizes == 0) | (sizes == np.inf)] = np.nan
        return np.asarray(np.fmin(np.fmax(1.0, np.fmin.reduce(sizes)), np.fmax.reduce(sizes)))

    def _watch(self, chosen: np.ndarray, steps: int) -> Window:
        states = self.states[chosen].reshape(-1, self._system.dimension)
        values = self._sets[chosen].repeat(self._probes, axis=0)
        rows, places = distinct_rows(values, states)
        values, states = values.take(rows, axis=0), states.take(rows, axis=0)
        alive = np.flatnonzero(np.isfinite(states).all(axis=1))
        living, found = states[alive], np.full((4, *states.shape), np.nan)
        found[:, alive] = watch(self._system, values[alive], living, steps)
        states[alive] = living
        found[:, ~np.isfinite(states).all(axis=1)] = np.nan
        self.states[chosen] = states.take(places, axis=0).reshape(len(chosen), self._probes, -1)
        return Window._make(found.take(places, axis=1).reshape(4, len(chosen), self._probes, -1))

    def _judged(
        self, chosen: np.ndarray, approach: Window, windows: list[Window]
    ) -> tuple[Floats, Floats, np.ndarray]:
        """Each variable's size and magnitude, and for each set whether the transient goes on."""
        first, _, last = windows

        def typical(values: Floats) -> Floats:
            return _median(np.where(np.isnan(last.mean), np.nan, values))

        extent, magnitude, early = typical(last.extent), typical(last.magnitude), typical(approach.magnitude)
        way = typical(np.fmax(approach.high, self._anchor) - np.fmin(approach.low, self._anchor))
        before = typical(first.extent)
        changes = typical(np.abs(last.mean - first.mean)) > _SHIFT * extent
        changes |= (
            typical(
                np.abs(last.mean_step - first.mean_step)
                - _CHANGE * np.maximum(last.mean_step, first.mean_step)
            )
            > 0
        )
        noise = ROUND_OFF * np.maximum(magnitude, way)
        # A variable that seems to have shrunk to a tiny range may only pass on the round-off of one far from 0.
        is_tiny, is_far = (extent > noise) & (extent < _DISTURBED * way), magnitude > _MOST_OFFSET * way
        if (some := is_tiny.any(axis=1) & is_far.any(axis=1)).any():
            inherited = self._system.rounding_sizes(self._sets[chosen][some], typical(last.mean)[some])
            noise[some] = np.fmax(noise[some], ROUND_OFF * np.where(inherited < np.inf, inherited, 0.0))
        # A range that is only due to the probes' initial offsets is not the attractor's.
        constant = (extent <= noise) | (np.fmin.reduce(last.extent, axis=1) < _DISTURBED * extent) & (
            extent < _RADII[0] * magnitude
        )
        fading = (before <= np.maximum(_AT_REST * way, noise)) & (extent <= np.maximum(before, noise))
        is_angle = self._moduli[chosen] > 0

        resting = np.maximum(magnitude, early)
        resting = np.where(
            magnitude <= ROUND_OFF * resting, np.maximum(resting, np.abs(self._anchor)), resting
        )
        # A variable that starts at 0 and never exceeds the probes' initial offsets has no size to measure.
        bounds = self._bounds[chosen]
        at_zero = (self._anchor == 0) & (resting <= _RADII[0] * self._guess[chosen])
        resting = np.where(at_zero, np.where(bounds > 0, np.minimum(1.0, bounds), 1.0), resting)
        moving = np.maximum(extent, np.minimum(magnitude, _MOST_OFFSET * extent))
        size = np.where(constant | (changes & fading), resting, moving)
        size = np.where(is_angle & np.isfinite(size), self._moduli[chosen], size)
        goes_round = is_angle & (extent > self._moduli[chosen] / 2)
        return size, magnitude, (changes & ~fading & ~goes_round).any(axis=1)

    def _collected(
        self, size: Floats, magnitude: Floats, transient: np.ndarray, settled: np.ndarray, escapes: np.ndarray
    ) -> list[Units]:
        scale = scales_of(size)
        for name, value in self._system.scale.items():
            scale[:, self._system.variables.index(name)] = value
        reach = np.where(magnitude > _FAR * scale, _power_of_two(magnitude), scale)
        is_usual = (scale == 1).all(axis=1) & (reach == 1).all(axis=1)
        found = [STANDARD] * len(size)
        limits_scatter = np.asarray(np.isfinite(self._bounds).any(axis=1))
        for k in np.flatnonzero(~is_usual | (transient != STANDARD.transient) | escapes | limits_scatter):
            lengths = ((), ()) if is_usual[k] else (tuple(scale[k].tolist()), tuple(reach[k].tolist()))
            scatter = tuple(self._bounds[k].tolist()) if limits_scatter[k] else ()
            found[k] = Units(*lengths, int(transient[k]), bool(settled[k]), bool(escapes[k]), scatter)
        return found


def _of(window: Window, chosen: np.ndarray) -> Window:
    return Window._make(values[chosen] for values in window)


def _median(values: Floats) -> Floats:
    """The upper median over the probes that are not NaN. NumPy's nanmedian is slow."""
    middle = (~np.isnan(values)).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=1), middle, axis=1)[:, 0]


def scales_of(sizes: Floats) -> Floats:
    return np.where((sizes >= _LEAST_USUAL) & (sizes < _GREATEST_USUAL), 1.0, _power_of_two(sizes))


def _power_of_two(sizes: Floats) -> Floats:
    """The greatest power of two that is not above the size, limited so that its square stays in range."""
    return np.asarray(np.ldexp(0.5, np.clip(np.frexp(sizes)[1], -400, 400)))
