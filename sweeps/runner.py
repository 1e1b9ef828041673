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
from typing import Any, NamedTuple

from stallwart.engine.attractor import some_stay
from stallwart.errors import InputError, brief
from stallwart.storage import catalogue
from stallwart.storage.catalogue import Definition, Provenance
from stallwart.storage.store import Store
from stallwart.sweeps.cluster import Cluster
from stallwart.sweeps.control_work import ControlWork
from stallwart.sweeps.dispatch import Dispatcher
from stallwart.sweeps.grid import ControlGrid, Grid, OrbitGrid, Systems
from stallwart.sweeps.identity import NUMERICS_VERSION
from stallwart.sweeps.orbit_work import OrbitWork
from stallwart.sweeps.progress import Progress
from stallwart.sweeps.study import Study
from stallwart.sweeps.sweep import Sweep

_SYSTEMS_AT_ONCE = 64
_RECORDED_PACKAGES = ("stallwart", "numpy", "numba", "llvmlite", "dask", "distributed", "sqlalchemy")


class _Kind(NamedTuple):
    grid: type[Grid]
    work: Any


_KINDS = {"control": _Kind(ControlGrid, ControlWork), "orbits": _Kind(OrbitGrid, OrbitWork)}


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
        self._grids = [_KINDS[sweep.kind].grid(sweep) for sweep in self.study.sweeps]
        for grid in self._grids:
            self._check_some_map_stays(grid)

    def survey(self, store: Store | None) -> Report:
        """What a run would compute and reuse."""
        planned: dict[bytes, Any] = {}
        counts = {
            grid.sweep.name: _KINDS[grid.sweep.kind].work.survey(store, grid, planned) for grid in self._grids
        }
        return Report.total({name: Report(new, reused, 0) for name, (new, reused) in counts.items()})

    def execute(self, store: Store, cluster: Cluster, *, progress: bool) -> Report:
        definitions = [_register(store, grid) for grid in self._grids]
        catalogue.define_sweeps(store, definitions, _provenance(self.study))
        reports = {}
        for definition, grid in zip(definitions, self._grids, strict=True):
            work = _KINDS[definition.kind].work(store, definition, grid)
            left = 0
            if work.unfinished:
                with closing(Progress(definition.name, work.unfinished, shown=progress)) as bar:
                    Dispatcher(cluster.client, work, bar).run()
                left = work.count_unfinished()
            with store.reading() as connection:
                cells = catalogue.count_cells(connection, definition.grid)
            reports[definition.name] = Report(work.unfinished - left, cells - work.unfinished, left)
        return Report.total(reports)

    def _check_some_map_stays(self, grid: Grid) -> None:
        seeks_orbits = grid.sweep.kind == "orbits"
        if grid.sweep.starts or (seeks_orbits and any(map.box for map in grid.sweep.map)):
            return
        if not any(map(_some_stay, grid.systems)):
            raise InputError(
                "every map of this sweep escapes to infinity, so there is no attractor to start on; "
                "change the parameters or the map's start, or give "
                + ("the map a box to search in" if seeks_orbits else "your own starts"),
                f"sweeps.{grid.sweep.name}.{'parameters' if grid.sweep.parameters else 'map'}",
                self.study.source or "",
            )


def _some_stay(systems: Systems) -> bool:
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
    return Definition(sweep.name, sweep.kind, number, sweep.run_count, sweep.keep == "runs")


def _provenance(study: Study) -> Provenance:
    versions = {name: version(name) for name in _RECORDED_PACKAGES}
    versions |= {"python": platform.python_version(), "numerics": str(NUMERICS_VERSION)}
    now = datetime.now(UTC).isoformat(timespec="seconds")
    return Provenance(now, socket.gethostname(), json.dumps(versions), study.text, study.source)
