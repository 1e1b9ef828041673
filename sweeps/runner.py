"""Running a study: check it, register its cells, compute those that are missing."""

import json
import math
import os
import platform
import socket
import sys
import warnings
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from stallwart._base.activity import doing
from stallwart._base.errors import Caution, InputError, brief, located
from stallwart.engine.dynamics.attractor import some_stay
from stallwart.storage import catalogue
from stallwart.storage.catalogue import Provenance
from stallwart.storage.database.store import Store
from stallwart.storage.results.pending import pending_pages
from stallwart.sweeps.cluster.connection import Cluster
from stallwart.sweeps.cluster.dispatch import Dispatcher
from stallwart.sweeps.cluster.progress import ProgressBar
from stallwart.sweeps.cluster.work import Work
from stallwart.sweeps.grid import ParameterSets, SweepGrid
from stallwart.sweeps.identity import NUMERICS_VERSION
from stallwart.sweeps.kind import Plan, Stage
from stallwart.sweeps.kinds import KINDS
from stallwart.sweeps.notes import all_notes
from stallwart.sweeps.replacement import Replacement
from stallwart.sweeps.stored import after_storing
from stallwart.sweeps.study import Study, check_has_sweeps
from stallwart.sweeps.submission import Submission
from stallwart.sweeps.sweep import Sweep, keys_of

_SETS_AT_ONCE = 64
_OVERTAKEN = (
    "its name was taken or removed while it ran, so these results are not shown. "
    "They are stored, and running the study again shows them"
)
_RECORDED_PACKAGES = ("stallwart", "numpy", "numba", "llvmlite", "dask", "distributed", "sqlalchemy")


@dataclass(frozen=True)
class Report:
    """Counts of cells, in all and by sweep. After a dry run, `computed` counts those that would be."""

    computed: int
    reused: int
    failed: int
    sweeps: dict[str, "Report"] = field(default_factory=dict, repr=False)

    @classmethod
    def total(cls, sweeps: dict[str, "Report"]) -> "Report":
        counts = [(report.computed, report.reused, report.failed) for report in sweeps.values()]
        computed, reused, failed = map(sum, zip(*counts, strict=True))
        return cls(computed, reused, failed, sweeps)


class Runner:
    """A study that has passed every check that needs no database."""

    def __init__(
        self, given: Study | Sweep | Iterable[Sweep], *, progress: bool, replace: bool = False
    ) -> None:
        self._study, self._progress = given if isinstance(given, Study) else _study_of(given), progress
        check_has_sweeps(self._study)
        self._plans: dict[str, Plan] = {
            sweep.name: KINDS[sweep.kind].plan(keys_of(sweep)) for sweep in self._study.sweeps
        }
        self._replace = replace
        # The others find their cells stage by stage.
        self._known_beforehand = [
            name for name, plan in self._plans.items() if not (plan.chooses_points or plan.companions)
        ]
        self._overtaken: set[str] = set()
        self._doubts: list[str] = []
        for sweep in self._study.sweeps:
            with doing(sweep.name):
                self._check_some_map_stays(sweep, self._plans[sweep.name].first.grid)
            companions = (*KINDS[sweep.kind].companions(sweep.name), *self._plans[sweep.name].companions)
            for name in (name for name in companions if name in self._plans):
                raise InputError(f"it needs the name {name!r}; rename that sweep", f"sweeps.{sweep.name}")
        for doubt in dict.fromkeys(self._doubts):
            warnings.warn(doubt, Caution, stacklevel=3)

    def survey(self, store: Store | None) -> Report:
        """Count what a run would compute and reuse."""
        planned: dict[bytes, Any] = {}
        replacement = self._replacement(store) if store else None
        reports = {name: Report(*plan.survey(store, planned), 0) for name, plan in self._plans.items()}
        if store and replacement:
            store.read(replacement.note_leaving)
            replacement.foretell(self._known_beforehand, planned)
        return Report.total(reports)

    def execute(self, store: Store, cluster: Cluster) -> Report:
        replacement = self._replacement(store)
        submission = Submission(store, self._plans, replacement)
        submission.record()
        store.read(replacement.tell, self._known_beforehand)

        def complete(name: str, stage: Stage, counted: set[int]) -> Report:
            grid = stage.grid
            definition = submission.first.get(grid) or submission.register(grid)
            # What a search has found out must be said before the runs that rest on it.
            for doubt in (each for each in grid.doubts() if each not in self._doubts):
                self._doubts.append(doubt)
                warnings.warn(doubt, Caution, stacklevel=2)
            work, left = stage.work(store, definition, grid), 0
            is_new = grid not in submission.first and (work.unfinished or not grid.interim)
            if is_new and not submission.extend(self._plans[name], definition):
                self._overtaken.add(name)
            lacked = work.unfinished
            if lacked and self._plans[name].chooses_points:
                # A cell that gets more runs in several rounds is computed once.
                pending = {each.cell for page in pending_pages(store, definition) for each in page}
                lacked -= len(pending & counted)
                counted |= pending
            if work.unfinished:
                self._compute(definition.name, grid, work, cluster)
                left = work.count_unfinished()
            cells = store.read(catalogue.count_cells, definition.grid)
            if stage.amended and (final := stage.amended(store)) is not grid:
                first, definition = definition, submission.register(final)
                submission.amend(first, definition)
            with doing("linking the results"):
                after_storing(store, definition)
            return Report(lacked - left, cells - lacked, left)

        def follow(name: str) -> Report:
            # A later stage of one name includes the cells of the earlier.
            computed, cells, counted = 0, {}, set[int]()
            for stage in self._plans[name].stages(store):
                with doing(name):
                    done = complete(name, stage, counted)
                computed, cells[stage.grid.name] = computed + done.computed, done.computed + done.reused
                if done.failed:
                    break
            return Report(computed, sum(cells.values()) - computed, done.failed)

        try:
            reports = {name: follow(name) for name in self._plans}
        except KeyboardInterrupt:
            store.read(replacement.tell, self._plans)
            raise
        store.read(replacement.tell, self._plans)
        submission.finish()
        return Report.total(reports)

    def notes(self, store: Store) -> list[str]:
        """Say what could mislead in the results, as they now are."""
        names = [name for name in self._plans if name not in self._overtaken]
        shown = store.read(catalogue.look_up_sweeps, names).values()
        return [
            *(f"Sweep {name!r}: {_OVERTAKEN}." for name in sorted(self._overtaken)),
            *(note for sweep in shown for note in all_notes(store, sweep) if note not in self._doubts),
        ]

    def _replacement(self, store: Store) -> Replacement:
        """Make the checks that need the database, without changing it, and find what the study would displace."""
        grids = {name: plan.submitted(store) for name, plan in self._plans.items()}
        replacement = Replacement(grids, _provenance(self._study), is_forced=self._replace)
        with located(file=self._study.source or ""):
            for grid in (grid for each in grids.values() for grid in each):
                catalogue.check_names(store, grid.name, json.loads(grid.description))
            store.read(replacement.check)
        return replacement

    def _compute(self, name: str, grid: SweepGrid, work: Work, cluster: Cluster) -> None:
        # Those that are left of an interrupted sweep are its last.
        first = len(grid) - work.unfinished
        with (
            doing(shown=False),
            closing(
                ProgressBar(name, work.unfinished, lambda k: grid.load(first + k), shown=self._progress)
            ) as bar,
        ):
            Dispatcher(cluster, work, bar).run()

    def _check_some_map_stays(self, sweep: Sweep, grid: SweepGrid) -> None:
        with located(f"sweeps.{sweep.name}.map", self._study.source or ""):
            self._doubts += [doubt for sets in grid.parameter_sets for doubt in sets.map.doubts(sets)]
        self._doubts += grid.doubts()
        if grid.instead_of_an_attractor and not any(map(_some_stay, grid.parameter_sets)):
            lost = (
                (sets.map.named_at(sets[0]), sets.map.why_no_attractor(sets[0]))
                for sets in grid.parameter_sets
            )
            name, loss = next(((name, loss) for name, loss in lost if loss), ("", None))
            cause = f"{name} {loss.cause}. So" if loss else "every map of this sweep escapes to infinity, so"
            advice = f"change the parameters or the map's start, or give {grid.instead_of_an_attractor}"
            raise InputError(
                # A flow that is too stiff may well have an attractor.
                f"{name} {loss.cause}"
                if loss and loss.regime == "undecided"
                else f"{cause} there is no attractor to start on; {advice}",
                f"sweeps.{sweep.name}.{'parameters' if sweep.parameters else 'map'}",
                self._study.source or "",
            )


def _some_stay(sets: ParameterSets) -> bool:
    # Each batch is spread over the whole scan, which may well begin where all escape.
    stride = math.ceil(len(sets) / _SETS_AT_ONCE)
    spread = (range(first, len(sets), stride) for first in range(stride))
    return any(some_stay(sets.map, [sets[number] for number in numbers]) for numbers in spread)


def _study_of(given: Sweep | Iterable[Sweep]) -> Study:
    sweeps = tuple(given) if isinstance(given, Iterable) else (given,)
    if not sweeps or not all(isinstance(sweep, Sweep) for sweep in sweeps):
        raise InputError(f"cannot run {brief(given)}; give a Sweep, a list of them, or load(file)")
    if len({sweep.name for sweep in sweeps}) < len(sweeps):
        raise InputError("two sweeps have the same name; rename one")
    text = json.dumps([keys_of(sweep).as_given() for sweep in sweeps], ensure_ascii=False)
    script = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
    return Study(sweeps, text, path=script.resolve() if script.suffix == ".py" else None)


def _provenance(study: Study) -> Provenance:
    # A dask worker that closes in this process removes a folder from `sys.path`, and a search of that would skip one.
    path = list(sys.path)
    versions = {name: next(iter(distributions(name=name, path=path))).version for name in _RECORDED_PACKAGES}
    versions |= {"python": platform.python_version(), "numerics": str(NUMERICS_VERSION)}
    now = datetime.now(UTC).isoformat(timespec="seconds")
    # A folder's name need not be valid text, as the database requires.
    source = os.fsencode(study.path).decode(errors="replace") if study.path else study.source
    return Provenance(now, socket.gethostname(), json.dumps(versions), study.text, source)
