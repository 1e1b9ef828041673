"""The regime, period and sample states of a system at many parameter sets, which are computed together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stallwart._base.dynamics import Dynamics
from stallwart._base.dynamics_table import DynamicsTable
from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.attractor import attractor_paths, measure_dynamics
from stallwart.engine.dynamics.frames import exponents_wanted, frame_size
from stallwart.engine.dynamics.regimes import judge
from stallwart.engine.dynamics.rough_chaos import rough_chaos
from stallwart.engine.dynamics.units import settle
from stallwart.engine.systems.stepping import is_bounded, trajectories
from stallwart.engine.systems.system import System

TRAJECTORIES = 4


class Overview(NamedTuple):
    dynamics: Dynamics
    # This is 0 unless the regime is regular and the attractor is periodic.
    period: int
    # These are consecutive states, as rows. There are none if the trajectories escape.
    samples: Floats


@dataclass(frozen=True, eq=False)
class Overviews:
    """The overviews of many parameter sets, as columns. NaN stands for a sample that is missing."""

    dynamics: DynamicsTable
    periods: Integers
    samples: Floats

    def __getitem__(self, row: int) -> Overview:
        states = self.samples[row]
        return Overview(self.dynamics[row], int(self.periods[row]), states[~np.isnan(states[:, 0])])

    def replaced(self, rows: Mapping[int, Overview]) -> "Overviews":
        """A copy with other overviews in the rows of these numbers."""
        periods, samples = self.periods.copy(), self.samples.copy()
        for row, each in rows.items():
            periods[row], samples[row] = each.period, np.nan
            samples[row, : len(each.samples)] = each.samples
        return Overviews(
            self.dynamics.replaced({row: each.dynamics for row, each in rows.items()}), periods, samples
        )


def overviews(
    system: System,
    sets: Sequence[tuple[float, ...]],
    steps: int,
    samples: int,
    seed: int,
    exponents: int | None = None,
) -> Overviews:
    """An overview of each parameter set, independent of the other sets. Its trajectories share the `steps`."""
    wanted = exponents_wanted(system, exponents)
    if solver := system.delay_solver:
        rows = (Overview(*solver.overview(each, steps, samples, seed, wanted)) for each in sets)
        return _blank(system, len(sets), samples).replaced(dict(enumerate(rows)))
    quick = rough_chaos(system, sets, TRAJECTORIES, seed, steps // TRAJECTORIES, frame_size(system, wanted))
    if not quick:
        found = _measured(system, sets, steps, samples, seed, wanted)
    else:
        ends = np.concatenate([verdict.leaders_ends for verdict in quick.values()])
        values = np.reshape([sets[k] for k in quick], (len(quick), -1))
        paths = trajectories(system, values, ends, max(samples, 1))[:, :samples]
        known = {k: Overview(quick[k].dynamics[0], 0, path) for k, path in zip(quick, paths, strict=True)}
        if others := [k for k in range(len(sets)) if k not in quick]:
            rest = _measured(system, [sets[k] for k in others], steps, samples, seed, wanted)
            known |= {k: rest[row] for row, k in enumerate(others)}
        found = _blank(system, len(sets), samples).replaced(known)
    return replace(found, dynamics=found.dynamics.leading(exponents)) if exponents else found


def _blank(system: System, count: int, samples: int) -> Overviews:
    paths = np.full((count, samples, system.dimension), np.nan)
    return Overviews(DynamicsTable.blank(count, 0, 0), np.zeros(count, dtype=np.int64), paths)


def _measured(
    system: System, sets: Sequence[tuple[float, ...]], steps: int, samples: int, seed: int, wanted: int
) -> Overviews:
    survey = settle(system, sets, TRAJECTORIES, seed)
    verdicts = judge(system, sets, survey, steps // TRAJECTORIES, frame_size(system, wanted))
    paths = np.empty((len(sets), 0, system.dimension))
    if samples:
        paths = trajectories(system, np.reshape(sets, (len(sets), -1)), verdicts.leaders_ends, samples)
        for path, units in zip(paths, survey.units, strict=True):
            # The samples end where their trajectory escapes, should it still do so.
            path[~np.logical_and.accumulate(is_bounded(path, units))] = np.nan
    collapsed = np.flatnonzero(verdicts.has_collapsed).tolist()
    return Overviews(verdicts.dynamics, verdicts.period, paths).replaced(
        {row: _with_refilled_bits(system, sets[row], samples, wanted) for row in collapsed}
    )


def _with_refilled_bits(system: System, values: tuple[float, ...], samples: int, exponents: int) -> Overview:
    """The overview of a set at which round-off has put trajectories on an unstable orbit, by the slower method."""
    path = attractor_paths(system, values, 1, max(samples, 1))
    return Overview(
        measure_dynamics(system, values, exponents), 0, path[:, :samples].reshape(-1, system.dimension)
    )


def positive_exponents(system: System, dynamics: DynamicsTable) -> tuple[Floats, Floats]:
    """For each row, how many exponents exceed their errors, and a lower bound on that. NaN stands for unknown.

    Only the bound is known if exponents that were not measured may be positive too.
    """
    is_regular = np.isin(dynamics.regime, ("regular", "rests"))
    is_unknown = (dynamics.counts == 0) | (dynamics.errors == np.inf).any(axis=1)
    low = np.select([is_unknown, is_regular], [np.nan, 0], (dynamics.exponents > dynamics.errors).sum(axis=1))
    is_whole = (dynamics.counts >= system.degrees_of_freedom) | (dynamics.exponents <= 0).any(axis=1)
    return np.where(is_regular | is_whole, low, np.nan), low
