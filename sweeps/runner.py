"""Running a study: check it, register its cells, compute those that are missing."""

import json
import math
import platform
import socket
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from stallwart._base.errors import InputError, brief
from stallwart.engine.systems.attractor import some_stay
from stallwart.storage import catalogue
from stallwart.storage.catalogue import Definition, Provenance
from stallwart.storage.database.store import Store
from stallwart.sweeps.cluster.connection import Cluster
from stallwart.sweeps.cluster.dispatch import Dispatcher
from stallwart.sweeps.cluster.progress import Progress
from stallwart.sweeps.grid import ControlGrid, Grid, OrbitGrid, ParameterSets
from stallwart.sweeps.identity import NUMERICS_VERSION
from stallwart.sweeps.kinds.control.work import ControlWork
from stallwart.sweeps.kinds.orbits.linking import link_runs
from stallwart.sweeps.kinds.orbits.work import OrbitWork
from stallwart.sweeps.kinds.tune.search import Tuner
from stallwart.sweeps.study import Study
from stallwart.sweeps.sweep import Sweep

_SYSTEMS_AT_ONCE = 64
_RECORDED_PACKAGES = ("stallwart", "numpy", "numba", "llvmlite", "dask", "distributed", "sqlalchemy")


_GRIDS: dict[str, type[Grid]] = {"control": ControlGrid, "orbits": OrbitGrid}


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


class Plan:
    """A study that has passed every check that needs no database."""

    def __init__(self, given: Study | Sweep | Iterable[Sweep]) -> None:
        self.study = given if isinstance(given, Study) else _study_of(given)
        self._plans = [
            Tuner(sweep) if sweep.kind == "tune" else _GRIDS[sweep.kind](sweep) for sweep in self.study.sweeps
        ]
        names = [sweep.name for sweep in self.study.sweeps]
        for plan in self._plans:
            self._check_some_map_stays(plan.sweep, (plan.census if isinstance(plan, Tuner) else plan).systems)
            if isinstance(plan, Tuner) and (taken := set(plan.companions) & set(names)):
                raise InputError(
                    f"it needs the name {taken.pop()!r}; rename that sweep", f"sweeps.{plan.sweep.name}"
                )

    def survey(self, store: Store | None) -> Report:
        """What a run would compute and reuse."""
        planned: dict[bytes, Any] = {}
        reports = {}
        for plan in self._plans:
            if isinstance(plan, Tuner):
                new, reused = plan.survey(store, *OrbitWork.survey(store, plan.census, planned))
            else:
                new, reused = _work_for(plan).survey(store, plan, planned)
            reports[plan.sweep.name] = Report(new, reused, 0)
        return Report.total(reports)

    def execute(self, store: Store, cluster: Cluster, *, progress: bool) -> Report:
        # A search that starts its trials anew has no verdict yet, whatever its name stood for before.
        anew = [plan for plan in self._plans if isinstance(plan, Tuner) and not plan.has_begun(store)]
        definitions = {
            grid: _register(store, grid)
            for plan in self._plans
            for grid in (plan.outset(anew=plan in anew) if isinstance(plan, Tuner) else [plan])
        }
        submission = catalogue.record_submission(
            store, _provenance(self.study), list(definitions.values()), [tuner.sweep.name for tuner in anew]
        )

        def complete(grid: Grid) -> Report:
            definition = definitions.get(grid) or _register(store, grid)
            work, left = _work_for(grid)(store, definition, grid), 0
            if grid not in definitions and (work.unfinished or not grid.interim):
                catalogue.define_sweep(store, submission, definition)
            if work.unfinished:
                with closing(Progress(definition.name, work.unfinished, shown=progress)) as bar:
                    Dispatcher(cluster.client, work, bar).run()
                left = work.count_unfinished()
            cells = store.read(catalogue.count_cells, definition.grid)
            return Report(work.unfinished - left, cells - work.unfinished, left)

        def tune(tuner: Tuner) -> Report:
            computed, cells = 0, {}
            for grid in tuner.stages(store):
                stage = complete(grid)
                computed, cells[grid.sweep.name] = computed + stage.computed, stage.computed + stage.reused
                if stage.failed:
                    break
            return Report(computed, sum(cells.values()) - computed, stage.failed)

        reports = {}
        for plan in self._plans:
            reports[plan.sweep.name] = tune(plan) if isinstance(plan, Tuner) else complete(plan)
            link_runs(store)
        return Report.total(reports)

    def _check_some_map_stays(self, sweep: Sweep, systems: list[ParameterSets]) -> None:
        seeks_orbits = sweep.kind == "orbits"
        if sweep.starts or (seeks_orbits and any(map.box for map in sweep.map)):
            return
        if not any(map(_some_stay, systems)):
            raise InputError(
                "every map of this sweep escapes to infinity, so there is no attractor to start on; "
                "change the parameters or the map's start, or give "
                + ("the map a box to search in" if seeks_orbits else "your own starts"),
                f"sweeps.{sweep.name}.{'parameters' if sweep.parameters else 'map'}",
                self.study.source or "",
            )


def _work_for(grid: Grid) -> Any:
    return OrbitWork if isinstance(grid, OrbitGrid) else ControlWork


def _some_stay(systems: ParameterSets) -> bool:
    # Each batch is spread over the whole scan, which may well begin where all escape.
    stride = math.ceil(len(systems) / _SYSTEMS_AT_ONCE)
    spread = (range(first, len(systems), stride) for first in range(stride))
    return any(some_stay(systems.map, [systems[number] for number in numbers]) for numbers in spread)


def _study_of(given: Sweep | Iterable[Sweep]) -> Study:
    sweeps = tuple(given) if isinstance(given, Iterable) and not isinstance(given, Sweep) else (given,)
    if not sweeps or not all(isinstance(sweep, Sweep) for sweep in sweeps):
        raise InputError(f"cannot run {brief(given)}; give a Sweep, a list of them, or load(file)")
    if len({sweep.name for sweep in sweeps}) < len(sweeps):
        raise InputError("two sweeps have the same name; rename one")
    return Study(sweeps, json.dumps([sweep.as_given() for sweep in sweeps], ensure_ascii=False))


def _register(store: Store, grid: Grid) -> Definition:
    number = catalogue.register_grid(store, grid.key, grid.description, grid.columns, grid.entries())
    sweep = grid.sweep
    if sweep.kind == "orbits":
        return Definition(sweep.name, sweep.kind, number, 0, False, sweep.effort)
    return Definition(sweep.name, "control", number, sweep.run_count, sweep.keep == "runs")


def _provenance(study: Study) -> Provenance:
    versions = {name: version(name) for name in _RECORDED_PACKAGES}
    versions |= {"python": platform.python_version(), "numerics": str(NUMERICS_VERSION)}
    now = datetime.now(UTC).isoformat(timespec="seconds")
    return Provenance(now, socket.gethostname(), json.dumps(versions), study.text, study.source)
