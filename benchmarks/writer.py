"""The submitter alone: how fast it writes, and how many workers it could feed."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import sqlalchemy as sa
from distributed import Client

import stallwart as sw
from benchmarks.measure import Result, Stopwatch, median_of
from stallwart._base.outcomes import Runs
from stallwart.engine.control.runs import Job, simulate
from stallwart.engine.systems.attractor import draw_starts
from stallwart.engine.systems.builtin_maps import BUILTIN_MAPS
from stallwart.storage import catalogue
from stallwart.storage.catalogue import Definition
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import _COPY_HEADER, _COPY_TRAILER, _WIRE_TYPES, _binary_rows
from stallwart.storage.database.store import Store
from stallwart.storage.results import control_runs
from stallwart.storage.results.control_runs import Computed
from stallwart.storage.results.tally import Span, Tally
from stallwart.sweeps.kinds.control import work as control_work
from stallwart.sweeps.kinds.control.shard import ControlShard, ShardResult
from tests.support.controls import make_control
from tests.support.postgres import started_server
from tests.support.processes import Site

RUNS, CELLS_A_SHARD, SHARDS = 500, 100, 20
# The disk makes one round's ratio vary by a third.
ROUNDS = 5
NEUROMODULE = BUILTIN_MAPS["neuromodule"]
Columns = dict[str, np.ndarray]


def measure() -> Iterator[Result]:
    parameters = NEUROMODULE.parameter_values()
    starts = draw_starts(NEUROMODULE, parameters, 0, 0, RUNS)
    runs = simulate(
        NEUROMODULE, [Job(make_control(5, 5, 1, adaptation="simple", nu0=1e-3), parameters, starts)]
    )
    with tempfile.TemporaryDirectory() as folder, started_server(durable=True) as server:
        names = iter(range(99))
        backends = {"SQLite": lambda: Path(folder) / f"{next(names)}.db", "PostgreSQL": server.new_database}
        for backend, name, rival, target in (
            ("SQLite", "SQLAlchemy Core inserts", _core_insert, 4),
            ("PostgreSQL", "bare binary COPY", _bare_copy, 0.7),
        ):
            what = f"{backend}: run rows / {name}"
            yield median_of([_beside(what, backends[backend], runs, rival, target) for _ in range(ROUNDS)])
        with Site(Path(folder)) as site:
            site.scheduler()
            site.worker()
            for (backend, new), keep in product(backends.items(), ("runs", "summary")):
                with Client(site.address) as client:
                    client.run(_instant_worker(_computed(0, runs, keep=keep == "runs")))
                    yield _ceiling(backend, new, client, keep)


def _computed(cell: int, runs: Runs, *, keep: bool = True) -> Computed:
    tally = Tally.of(runs.outcome, runs.steps, runs.found_period == 5)
    return Computed(cell, 5, Span(0, RUNS, keep, tally), runs if keep else None)


def _beside(
    what: str,
    new: Callable[[], object],
    runs: Runs,
    rival: Callable[[Store, Columns, Stopwatch], None],
    target: float,
) -> Result:
    """Ours is a shard's whole transaction, with its claims and tallies. The rival's rows are made beforehand."""
    ours, theirs = Stopwatch(), Stopwatch()
    with closing(Store.open(new())) as store, closing(Store.open(new())) as other:
        sweep = Definition("bench", "control", catalogue.register_grid(store, b"", "", ()), RUNS, True)
        for first in range(0, SHARDS * CELLS_A_SHARD, CELLS_A_SHARD):
            shard = [_computed(cell, runs) for cell in range(first, first + CELLS_A_SHARD)]
            with ours:
                control_runs.store_results(store, sweep, shard, {})
            rival(other, control_runs.run_columns(shard, Runs.join([runs] * CELLS_A_SHARD)), theirs)
    thousands = SHARDS * CELLS_A_SHARD * RUNS / 1e3
    detail = f"{thousands / ours.seconds:.0f} beside {thousands / theirs.seconds:.0f} thousand rows/s"
    return Result(what, theirs.seconds / ours.seconds, target, detail)


def _core_insert(store: Store, columns: Columns, watch: Stopwatch) -> None:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    rows = [dict(zip(columns, row, strict=True)) for row in values]
    with watch, store.writing() as connection:
        connection.execute(sa.insert(schema.runs), rows)


def _bare_copy(store: Store, columns: Columns, watch: Stopwatch) -> None:
    dialect = sa.create_engine(store.location.url).dialect
    types = {name: _WIRE_TYPES[schema.runs.c[name].type.compile(dialect)] for name in columns}
    content = _COPY_HEADER + _binary_rows(columns, types) + _COPY_TRAILER
    statement = f"COPY sw_runs ({', '.join(columns)}) FROM STDIN (FORMAT BINARY)"
    with watch, store.writing() as connection, connection.connection.cursor().copy(statement) as copy:
        copy.write(content)


def _instant_worker(ready: Computed) -> Callable[[], None]:
    """What makes a worker answer every shard at once, with ready results."""

    def answer(shard: ControlShard) -> ShardResult:
        # Copies, or the rows would travel only once a shard.
        parts = [deepcopy(ready)._replace(cell=piece.cell) for piece in shard.pieces]
        return ShardResult(parts, {}, 0.0)

    return lambda: setattr(ControlShard, "__call__", answer)


def _ceiling(backend: str, new: Callable[[], object], client: Client, keep: str) -> Result:
    """Whole sweeps, in shards of a set number of cells."""
    rates = {}
    for cells, shards in ((1, 600), (10, 300), (100, 60)):
        gains = {"from": 0, "to": 0.5, "count": cells * shards}
        sweep = sw.Sweep("bench", map=NEUROMODULE, period=5, mu=gains, runs=RUNS, keep=keep)
        with (
            patch.object(control_work, "_MOST_PIECES", cells),
            sw.connect(new()) as db,
            Stopwatch() as watch,
        ):
            assert sw.run(sweep, db, client=client, progress=False).computed == cells * shards
        rates[cells] = shards / watch.seconds
    cores = ", ".join(f"{rate * control_work.SHARD_SECONDS:.0f}" for rate in rates.values())
    detail = f"{rates[10]:.0f} with 10 cells, {rates[100]:.0f} with 100; an estimated {cores} cores fed"
    return Result(f'{backend}, keep = "{keep}": shards of one cell a second', rates[1], None, detail)
