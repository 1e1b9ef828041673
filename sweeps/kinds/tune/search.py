"""A sweep of kind "tune": a census, rounds of ordinary control cells, and a verdict on fresh starts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from stallwart._base import limits
from stallwart._base.errors import InputError, StallwartError
from stallwart.engine.methods.stalling import Stalling
from stallwart.storage.catalogue import Definition, companions_of, count_cells, find_sweep
from stallwart.storage.database.store import Store
from stallwart.storage.results import trials as stored_trials
from stallwart.storage.results.control_runs import count_unfinished
from stallwart.sweeps import identity
from stallwart.sweeps.grid import Axes, ControlGrid, Grid, OrbitGrid, ParameterSets
from stallwart.sweeps.kinds.tune import tuning
from stallwart.sweeps.kinds.tune.tuning import Score
from stallwart.sweeps.sweep import Sweep


class Case(NamedTuple):
    """What one μ is sought for."""

    map: int
    system: int
    period: int
    stalling: Stalling


class ListedGrid(ControlGrid):
    """Control cells with their own values of μ for each case."""

    def __init__(self, sweep: Sweep, kind: str, search: str, gains: dict[Case, Sequence[float]]) -> None:
        self._kind, self._search, self._gains = kind, search, gains
        super().__init__(sweep)

    def _blocks_of(self, systems: ParameterSets) -> list[Axes]:
        return [
            self._block(
                systems, [system], self._methods[0] | {"period": [period], "stalling": [stalling], "mu": mus}
            )
            for (map, system, period, stalling), mus in self._gains.items()
            if self.systems[map] is systems and mus
        ]

    def _describe(self) -> dict[str, Any]:
        own = super()._describe()
        return own | {
            "kind": self._kind,
            "axes": {"alpha": own["axes"]["alpha"]},
            "constants": {"adaptation": "none", "tolerance": self.sweep.tolerance[0]},
            "settings": own["settings"] | {"reliability": self.sweep.reliability},
            "tuned": self._search,
            "listed": identity.digest([[*case, mus] for case, mus in self._gains.items()]).hex(),
        }


class Tuner:
    """Each stage follows from the stored results of those before, so a rerun retraces them and computes nothing."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        keys = {key: getattr(sweep, key) for key in ("map", "parameters", "period", "seed")}
        self.companions = companions_of(sweep.name)
        self._key = identity.digest(sweep.as_given(), sweep.seed).hex()
        self.census = OrbitGrid(Sweep(self.companions[0], kind="orbits", **keys))
        self._cases = [
            Case(map, *rest)
            for map, systems in enumerate(self.census.systems)
            for rest in product(range(len(systems)), sweep.period, sweep.stallings)
        ]

    def survey(self, store: Store | None, new_censuses: int, reused_censuses: int) -> tuple[int, int]:
        """New and reused cells. The trials are not known before they are run, so this is their greatest number."""
        if store and not new_censuses:
            with store.reading() as connection:
                names = (self.sweep.name, self.companions[1])
                own = [found for name in names if (found := self._own(connection, name))]
                if len(own) == len(names) and not any(count_unfinished(connection, each) for each in own):
                    return 0, reused_censuses + sum(count_cells(connection, each.grid) for each in own)
        return new_censuses + len(self._cases) * (tuning.MOST_TRIALS + 1), reused_censuses

    def has_begun(self, store: Store) -> bool:
        """Whether the trials that the views show are this search's."""
        with store.reading() as connection:
            return self._own(connection, self.companions[1]) is not None

    def outset(self, *, anew: bool) -> list[Grid]:
        """What the views show from the submission on: the census, and if the search starts anew, no trials."""
        return [self.census, self._trials({}, interim=False)] if anew else [self.census]

    def stages(self, store: Store) -> Iterator[Grid]:
        """The grids to run, each before the next is asked for."""
        yield self.census
        gains: dict[Case, Sequence[float]] = dict(zip(self._cases, self._first_trials(store), strict=True))
        for refined in range(tuning.REFINING_ROUNDS + 1):
            yield (trials := self._trials(gains, interim=refined < tuning.REFINING_ROUNDS))
            scores = _scores(store, trials, gains)
            if trials.interim:
                more = {case: tuning.next_trials(scores[case], self.sweep.reliability) for case in gains}
                gains = {case: sorted([*mus, *more[case]]) for case, mus in gains.items()}
        chosen = {case: tuning.choose(tried, self.sweep.reliability) for case, tried in scores.items()}
        fresh = self.sweep.model_copy(update={"seed": (self.sweep.seed + 1) % (limits.SEED + 1)})
        yield ListedGrid(
            fresh, "tune", self._key, {case: [] if mu is None else [mu] for case, mu in chosen.items()}
        )

    def _own(self, connection: sa.Connection, name: str) -> Definition | None:
        """What the name stands for, if this search stored it."""
        with suppress(InputError):
            stored = find_sweep(connection, name)
            if stored.description.get("tuned") == self._key:
                return stored.definition
        return None

    def _trials(self, gains: dict[Case, Sequence[float]], *, interim: bool) -> ListedGrid:
        trials = self.sweep.model_copy(update={"name": self.companions[1], "keep": "summary"})
        grid = ListedGrid(trials, "trials", self._key, dict(gains))
        grid.interim = interim
        return grid

    def _first_trials(self, store: Store) -> Iterator[list[float]]:
        for point in range(len(self.census)):
            map, _, period = self.census.cell(point)
            rows = store.read(stored_trials.multipliers_at, self.census.key, point)
            values = (np.array(rows, dtype=float).reshape(-1, 2) @ [1, 1j]).reshape(-1, map.dimension)
            for stalling in self.sweep.stallings:
                yield tuning.first_trials(values, *stalling.steps(period))


def _scores(
    store: Store, trials: ListedGrid, gains: dict[Case, Sequence[float]]
) -> dict[Case, dict[float, Score]]:
    rows = store.read(stored_trials.scores, trials.key, trials.sweep.run_count)
    if len(rows) != len(trials):
        raise StallwartError("the sweep was pruned from the database while it ran")
    scores = (Score(share or 0.0, math.inf if mean is None else mean) for share, mean in rows)
    return {case: {mu: next(scores) for mu in mus} for case, mus in gains.items()}
