"""What a map does at many sets of parameters, which share the lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stallwart._base.dynamics import Dynamics
from stallwart.engine.native.blocks import LANES, Floats, lane_rows
from stallwart.engine.systems.attractor import (
    attractor_paths,
    exponent_errors,
    mean_over,
    measure_dynamics,
    regime_of,
)
from stallwart.engine.systems.frames import first_frame, follow_frame_quickly
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import trajectories
from stallwart.engine.systems.system import ESCAPE_RADIUS, PERIOD_TOLERANCE, Units
from stallwart.engine.systems.units import in_unit_size, settle

TRAJECTORIES = 4
LONGEST_PERIOD = 128
_ALIGNING_STEPS, _STEPS_AT_ONCE = 200, 20_000
# Points that have come this much closer during the measurement are on their way to being one.
_MERGING = 0.8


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
    nothing = np.empty((0, map.dimension))
    found = [
        Overview(Dynamics("escapes", ()).with_details(transient=each.transient, is_settled=True), 0, nothing)
        for each in units
    ]
    staying = [
        k for k, each in enumerate(units) if not each.escapes and np.isfinite(states[k]).all(axis=1).any()
    ]
    # Rescaled maps have one program, and plain ones another.
    for chosen in ([k for k in staying if bool(units[k].scale) == rescaled] for rescaled in (False, True)):
        if chosen:
            group = _Group(map, [sets[k] for k in chosen], [units[k] for k in chosen], states[chosen])
            for k, overview in zip(chosen, group.measure(steps // TRAJECTORIES // 2, samples), strict=True):
                found[k] = overview or found[k]
    return found


class _Group:
    """Arrays are by set, in variables of about unit size."""

    def __init__(self, map: Map, sets: list[tuple[float, ...]], units: list[Units], states: Floats) -> None:
        self._original, self._sets, self._units = map, sets, units
        maps, values, factors = zip(
            *(in_unit_size(map, *pair) for pair in zip(sets, units, strict=True)), strict=True
        )
        self._map, self._values, self._factors = (
            maps[0],
            np.array(values).reshape(len(sets), -1),
            np.array(factors),
        )
        self._moduli = np.array([each.moduli for each in maps])[:, None]
        self._reach = np.array([each.reach or (1.0,) * map.dimension for each in units]) / self._factors
        self._states = states / self._factors[:, None]

    def measure(self, half: int, samples: int) -> list[Overview | None]:
        """None for a set that escapes after all."""
        begun = self._states.copy()
        halfway, totals = self._growth(half)
        with np.errstate(all="ignore"):
            stayed = np.square(self._states / self._reach[:, None]).sum(axis=2) <= ESCAPE_RADIUS**2
            exponents = mean_over(totals, stayed[:, None]) / (2 * half)
            errors = exponent_errors(totals, halfway, stayed[:, None], 2 * half)
        order, shown = (
            np.argsort(-exponents, axis=1, kind="stable"),
            (np.arange(len(stayed)), stayed.argmax(axis=1)),
        )
        exponents, errors = (np.take_along_axis(each, order, axis=1).tolist() for each in (exponents, errors))
        paths = trajectories(self._map, self._values, self._states[shown], max(LONGEST_PERIOD + 1, samples))
        periods, kept = self._periods(paths, begun[shown]), paths[:, :samples] * self._factors[:, None]
        found: list[Overview | None] = []
        for k, (units, stays, period) in enumerate(
            zip(self._units, stayed.any(axis=1), periods.tolist(), strict=True)
        ):
            regime = regime_of(exponents[k][0])
            if not stays:
                found.append(None)
            elif regime == "chaotic" and period and (paths[k, 1:] == paths[k, 0]).all(axis=1).any():
                found.append(self._collapsed(k, samples))
            else:
                scale = units.scale or (1.0,) * self._map.dimension
                details = {"errors": tuple(errors[k]), "scale": scale, "transient": units.transient}
                dynamics = Dynamics(regime, tuple(exponents[k])).with_details(
                    **details, is_settled=units.is_settled
                )
                found.append(Overview(dynamics, period if regime == "regular" else 0, kept[k]))
        return found

    def _growth(self, half: int) -> tuple[Floats, Floats]:
        """By set, vector and trajectory: the sums of the stretches' logarithms halfway, and at the end."""
        size, points = self._map.dimension, self._states.reshape(-1, self._map.dimension)
        vectors = len(frame := first_frame(size))
        values, sums = np.repeat(self._values, TRAJECTORIES, axis=0), np.empty((2, vectors, len(points)))
        state, parameters, growth = (
            lane_rows(vectors + 1, size),
            lane_rows(values.shape[1]),
            lane_rows(vectors),
        )
        for first in range(0, len(points), LANES):
            rows = slice(first, first + (live := min(LANES, len(points) - first)))
            state[0, :, :live], state[1:], parameters[:, :live] = (
                points[rows].T,
                frame[:, :, None],
                values[rows].T,
            )
            follow_frame_quickly(self._map, state, parameters, _ALIGNING_STEPS, live, growth)
            growth[:] = 0.0
            for part in sums:
                for done in range(0, half, _STEPS_AT_ONCE):
                    follow_frame_quickly(
                        self._map, state, parameters, min(_STEPS_AT_ONCE, half - done), live, growth
                    )
                part[:, rows] = growth[:, :live]
            points[rows] = state[0, :, :live].T
        halfway, totals = sums.reshape(2, vectors, -1, TRAJECTORIES).transpose(0, 2, 1, 3)
        return halfway, totals

    def _periods(self, paths: Floats, earlier_starts: Floats) -> np.ndarray:
        """The least number of steps after which each path returns, or 0."""
        late = self._returns(paths)
        periods = np.where(
            (late <= PERIOD_TOLERANCE).any(axis=1), (late <= PERIOD_TOLERANCE).argmax(axis=1) + 1, 0
        )
        # Just short of a period doubling, the approach to an orbit alternates for long, and looks like a longer one.
        early = self._returns(trajectories(self._map, self._values, earlier_starts, LONGEST_PERIOD + 1))
        divides = (periods[:, None] % np.arange(1, LONGEST_PERIOD + 1) == 0) & (periods[:, None] > 0)
        returns = divides & (
            (late <= PERIOD_TOLERANCE) | ((late < _MERGING * early) & (late < 0.01) & (early < 0.05))
        )
        return np.where(returns.any(axis=1), returns.argmax(axis=1) + 1, 0)

    def _returns(self, paths: Floats) -> Floats:
        with np.errstate(all="ignore"):
            gaps = paths[:, 1 : LONGEST_PERIOD + 1] - paths[:, :1]
            if self._moduli.any():
                gaps = np.where(self._moduli > 0, gaps - self._moduli * np.rint(gaps / self._moduli), gaps)
            return np.asarray(np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps)))

    def _collapsed(self, k: int, samples: int) -> Overview:
        """Round-off has put it on an unstable orbit, so it needs the slower way that refills the last bits."""
        path = attractor_paths(self._original, self._sets[k], 1, max(samples, 1))
        return Overview(
            measure_dynamics(self._original, self._sets[k]),
            0,
            path[:, :samples].reshape(-1, self._map.dimension),
        )
