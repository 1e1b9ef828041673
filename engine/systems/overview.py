"""What a map does at many sets of parameters, which share the lanes. docs/dynamics.md has the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stallwart._base.dynamics import Dynamics
from stallwart.engine.native.blocks import Floats, Integers
from stallwart.engine.systems.attractor import (
    attractor_paths,
    dynamics_of,
    exponent_errors,
    mean_over,
    measure_dynamics,
    regime_of,
)
from stallwart.engine.systems.frames import first_frame, sums_of
from stallwart.engine.systems.maps import Map, with_moduli_at
from stallwart.engine.systems.stepping import images, jacobians, trajectories
from stallwart.engine.systems.stretches import stretches
from stallwart.engine.systems.system import ESCAPE_RADIUS, PERIOD_TOLERANCE, Units
from stallwart.engine.systems.units import settle

TRAJECTORIES = 4
LONGEST_PERIOD = 128
_ALIGNING_STEPS = 200
# Regular motion can show this much growth in all, so it takes two halves of that many steps to tell it from chaos.
_REGULAR_GROWTH, _TELLING_HALF = 5.0, 2500
# How often a set is measured again when chaos ends during the measurement, and the error that hints at it.
_REPEATS, _SUSPECT_ERROR = 3, 0.01
# Above this exponent, a trajectory may not have reached its orbit yet. That is then sought within this distance.
_SLOW, _NEAR = -0.005, 0.02
# Below this exponent, a return to within round-off shows that it has.
_SLOWEST = -1e-4
_NEWTON_STEPS, _SOLVED, _EXACT = 8, 1e-13, 1e-10
_PERIODS = np.arange(1, LONGEST_PERIOD + 1)


class Overview(NamedTuple):
    dynamics: Dynamics
    # 0 unless the attractor is periodic.
    period: int
    # Consecutive states, one a row; none if the map escapes.
    samples: Floats


def overviews(
    map: Map, sets: Sequence[tuple[float, ...]], steps: int, samples: int, seed: int
) -> list[Overview]:
    """`steps` are shared among a set's trajectories. No set's result depends on the others."""
    units, states = settle(map, sets, TRAJECTORIES, seed)
    with np.errstate(all="ignore"):
        lot = _Lot(map, sets, units, states)
        lot.measure(steps // TRAJECTORIES // 2)
        return lot.overviews(samples)


class _Lot:
    """Arrays are by set, and then by trajectory where they have that axis. `chosen` numbers some of the sets."""

    def __init__(
        self, map: Map, sets: Sequence[tuple[float, ...]], units: list[Units], states: Floats
    ) -> None:
        count, size, ones = len(sets), map.dimension, (1.0,) * map.dimension
        self._map, self._sets, self._units = map, sets, units
        self._values = np.array(sets, dtype=float).reshape(count, -1)
        self._scale = np.array([each.scale or ones for each in units])
        self._reach = np.array([each.reach or ones for each in units])
        self._moduli = np.array([with_moduli_at(map, each).moduli for each in sets] if map.modulo else [])
        frame = first_frame(map)
        # A flow's mean time of a return comes after its exponents.
        self._vectors = len(frame)
        self._frames = np.empty((count, TRAJECTORIES, len(frame) + 1, size))
        self._frames[:, :, 0], self._frames[:, :, 1:] = states, frame * self._scale[:, None, None]
        self._states = self._frames[:, :, 0]
        self._stayed = np.isfinite(states).all(axis=2) & ~np.array([[each.escapes] for each in units])
        self._exponents, self._errors = np.full((2, count, sums_of(map)), np.nan)
        self._periods, self._collapsed = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
        # The state of the trajectory that gives the period and the samples.
        self._shown = np.full((count, size), np.nan)

    def measure(self, half: int) -> None:
        chosen = np.flatnonzero(self._stayed.any(axis=1))
        self._follow(chosen, _ALIGNING_STEPS)
        self._measure_patiently(chosen, half)
        if half < _TELLING_HALF:
            unclear = np.abs(self._exponents[:, : self._vectors].max(axis=1)) < _REGULAR_GROWTH / half
            self._measure_patiently(np.flatnonzero(unclear), _TELLING_HALF)

    def overviews(self, samples: int) -> list[Overview]:
        exponents, errors = self._exponents.tolist(), self._errors.tolist()
        nothing = np.empty((0, self._map.dimension))
        kept = self._samples(samples) if samples else [nothing] * len(self._sets)
        stays, periods = self._stayed.any(axis=1).tolist(), self._periods.tolist()
        scales = self._scale.tolist()
        found = []
        for k, units in enumerate(self._units):
            if not stays[k]:
                dynamics = Dynamics("escapes", ())
                dynamics.transient, dynamics.is_settled = units.transient, True
                found.append(Overview(dynamics, 0, nothing))
            elif self._collapsed[k]:
                found.append(self._with_refilled_bits(k, samples))
            else:
                dynamics = dynamics_of(self._vectors, exponents[k], errors[k])
                dynamics.scale = tuple(scales[k])
                dynamics.transient, dynamics.is_settled = units.transient, units.is_settled
                found.append(Overview(dynamics, periods[k], kept[k]))
        return found

    def _measure_patiently(self, chosen: Integers, half: int) -> None:
        """Chaos may be a transient. Where a trajectory is seen to leave it, the measurement begins again."""
        for _ in range(1 + _REPEATS):
            if not len(chosen := chosen[self._stayed[chosen].any(axis=1)]):
                return
            before = self._stayed[chosen]
            self._measure(chosen, half)
            lost = (self._stayed[chosen] != before).any(axis=1)
            largest = self._exponents[chosen, : self._vectors].argmax(axis=1)
            # An exponent of -inf has no error to go by, and needs no second look.
            suspect = self._errors[chosen, largest] > _SUSPECT_ERROR
            chosen = chosen[lost | self._some_repeat(chosen, suspect)]

    def _measure(self, chosen: Integers, half: int) -> None:
        halfway = self._follow(chosen, half)
        totals = halfway + self._follow(chosen, half)
        self._stayed[chosen] &= self._is_bounded(chosen, self._states[chosen])
        stayed = self._stayed[chosen]
        exponents = mean_over(totals, stayed[:, None]) / (2 * half)
        # On regular motion the trajectories stay together, and so share the error that comes of where they end.
        ends = np.where(np.arange(exponents.shape[1]) < self._vectors, 1.0, exponents) / (2 * half)
        self._errors[chosen] = exponent_errors(totals, halfway, stayed[:, None], 2 * half) + ends
        largest = exponents[:, : self._vectors].max(axis=1)
        is_chaotic = np.array([regime_of(each) == "chaotic" for each in largest.tolist()])
        # Where attractors coexist, the trajectory that is shown must be of the regime that is reported.
        own = totals[:, : self._vectors].max(axis=1)
        shown = np.where(stayed, np.where(is_chaotic[:, None], -own, own), np.inf).argmin(axis=1)
        self._shown[chosen] = self._states[chosen, shown]

        returns = self._returns(chosen, self._shown[chosen])
        periods = np.where(is_chaotic, 0, _first(returns <= PERIOD_TOLERANCE))
        has_arrived = (returns[np.arange(len(chosen)), periods - 1] <= _SOLVED) & (largest < _SLOWEST)
        if (slow := ~is_chaotic & (largest > _SLOW) & ~has_arrived).any():
            periods[slow] = self._periods_approached(chosen[slow], returns[slow], periods[slow])
        self._periods[chosen], self._collapsed[chosen] = periods, is_chaotic & (returns == 0).any(axis=1)

        # Part of a turn would bias the exponents of an orbit.
        further = -2 * half % np.maximum(periods, 1)
        for steps in np.unique(further[further > 0]).tolist():
            some = further == steps
            whole = totals[some] + self._follow(chosen[some], steps)
            exponents[some] = mean_over(whole, stayed[some, None]) / (2 * half + steps)
        self._exponents[chosen] = exponents

    def _follow(self, chosen: Integers, steps: int) -> Floats:
        """By set, vector and trajectory: the logarithms of the stretches."""
        shape, owners = self._frames.shape[1:], np.repeat(chosen, TRAJECTORIES)
        frames = self._frames[chosen].reshape(-1, *shape[1:])
        growth = stretches(self._map, self._values[owners], self._scale[owners], frames, steps)
        self._frames[chosen] = frames.reshape(-1, *shape)
        return growth.reshape(-1, TRAJECTORIES, growth.shape[1]).transpose(0, 2, 1)

    def _some_repeat(self, chosen: Integers, asked: np.ndarray) -> np.ndarray:
        """For each set that is asked about, whether any of its trajectories has become periodic."""
        found = np.zeros(len(chosen), dtype=bool)
        if asked.any():
            states = self._states[chosen[asked]].reshape(-1, self._map.dimension)
            returns = self._returns(np.repeat(chosen[asked], TRAJECTORIES), states)
            # Chaos passes close to unstable orbits, but hardly this close.
            found[asked] = (returns <= _EXACT).reshape(asked.sum(), -1).any(axis=1)
        return found

    def _periods_approached(self, chosen: Integers, returns: Floats, seen: Integers) -> Integers:
        """Near a bifurcation, a slow approach looks like a longer period or like none, so the orbit is solved for."""
        closest = np.where(seen > 0, seen, np.nan_to_num(returns, nan=np.inf).argmin(axis=1) + 1)
        possible = (closest[:, None] % _PERIODS == 0) & (returns < _NEAR)
        periods = np.zeros(len(chosen), dtype=np.int64)
        for period in _PERIODS[possible.any(axis=0)].tolist():
            if len(some := np.flatnonzero(possible[:, period - 1] & (periods == 0))):
                periods[some] = self._attracting_orbit(chosen[some], period, is_seen=seen[some] > 0)
        # An orbit that does not attract, as a rational rotation's, must return without any drift.
        exact = (seen > 0) & (returns[np.arange(len(seen)), seen - 1] <= _EXACT)
        return np.where((periods == 0) & exact, seen, periods)

    def _attracting_orbit(self, chosen: Integers, period: int, *, is_seen: np.ndarray) -> Integers:
        """The least period of the orbit that Newton's method finds, if that is near and attracts; or 0."""
        map, values, scale = self._map, self._values[chosen], self._scale[chosen]
        points, identity = self._shown[chosen], np.eye(map.dimension)
        for step in range(_NEWTON_STEPS + 1):
            misses = self._gaps(chosen, points, images(map, values, points, period)[:, None])[:, 0]
            slopes = jacobians(map, values, points, period) * scale[:, None] / scale[:, :, None]
            is_finite = np.isfinite(slopes).all(axis=(1, 2))
            slopes[~is_finite] = 0.0
            going = is_finite & (_length(misses) > _SOLVED) & (_length(misses) < 1)
            if step == _NEWTON_STEPS or not going.any():
                break
            # A conserved quantity gives a multiplier of 1, and so a singular matrix.
            inverses = np.linalg.pinv(slopes[going] - identity)
            points[going] -= scale[going] * (inverses * misses[going, None]).sum(axis=2)
        radius = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
        way = self._gaps(chosen, self._shown[chosen], points[:, None])[:, 0]
        # At a doubling itself the multiplier is -1. But a neutral centre is not what the curves around it tend to.
        is_contracting = np.abs(np.linalg.det(slopes)) < 1 - 1e-6
        attracts = (radius < 1 - _EXACT) | (
            (radius <= 1 + _EXACT) & is_seen & (is_contracting | (map.dimension == 1))
        )
        found = is_finite & attracts & (_length(misses) <= _EXACT) & (_length(way) < _NEAR)
        return np.where(found, _first(self._returns(chosen, points) <= PERIOD_TOLERANCE), 0)

    def _returns(self, chosen: Integers, states: Floats) -> Floats:
        """How far each state is from itself after each possible period."""
        paths = trajectories(self._map, self._values[chosen], states, LONGEST_PERIOD + 1)
        return _length(self._gaps(chosen, states, paths[:, 1:]))

    def _gaps(self, chosen: Integers, origins: Floats, targets: Floats) -> Floats:
        """From each set's origin to its several targets, in units of scale, and the short way round for angles."""
        # NumPy is slow where the innermost axis is short, so the coordinates go one at a time.
        gaps = np.empty((self._map.dimension, *targets.shape[:2]))
        for i, gap in enumerate(gaps):
            np.subtract(targets[:, :, i], origins[:, i, None], out=gap)
            if self._map.moduli[i]:
                modulus = self._moduli[chosen, i, None]
                gap -= modulus * np.rint(gap / modulus)
            gap /= self._scale[chosen, i, None]
        return gaps.transpose(1, 2, 0)

    def _is_bounded(self, chosen: Integers, states: Floats) -> np.ndarray:
        return _length(states / self._reach[chosen, None]) <= ESCAPE_RADIUS

    def _samples(self, count: int) -> list[Floats]:
        """Each set's end where its trajectory escapes, should it still do so."""
        paths = trajectories(self._map, self._values, self._shown, count)
        bounded = np.logical_and.accumulate(self._is_bounded(np.arange(len(paths)), paths), axis=1)
        return [path[:length] for path, length in zip(paths, bounded.sum(axis=1).tolist(), strict=True)]

    def _with_refilled_bits(self, k: int, samples: int) -> Overview:
        """Round-off has put the set on an unstable orbit, so it needs the slower way that refills the last bits."""
        map, values = self._map, self._sets[k]
        path = attractor_paths(map, values, 1, max(samples, 1))
        return Overview(measure_dynamics(map, values), 0, path[:, :samples].reshape(-1, map.dimension))


def _length(vectors: Floats) -> Floats:
    """Summed in order, so that every processor gives the same bits."""
    return np.asarray(np.sqrt(sum(np.square(vectors[..., i]) for i in range(vectors.shape[-1]))))


def _first(returned: np.ndarray) -> Integers:
    """In each row, the least period that is marked; or 0."""
    return np.where(returned.any(axis=1), returned.argmax(axis=1) + 1, 0)
