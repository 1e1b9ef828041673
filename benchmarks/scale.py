"""Large sweeps: time and memory by size, reruns, queries and exports. Each side is a whole command."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import stallwart as sw
from benchmarks.measure import Result, Stopwatch, peak_megabytes
from tests.support.postgres import started_server

# Runs of a few iterations, so that the submitter and the database are what is measured.
STUDY = """
[sweeps.big]
map = "henon"
period = 1
mu = {{ from = 0.1, to = 0.5, count = {cells} }}
max_iterations = 10
runs = {runs}
keep = "{keep}"
"""
COMMAND = ("-m", "stallwart")
SLOWED = """
import time, sqlalchemy
from stallwart.cli import main
sqlalchemy.event.listen(sqlalchemy.Engine, "commit", lambda _: time.sleep(0.2))
main()
"""
LAZY_MEAN = """
import sys, stallwart
runs = stallwart.connect(sys.argv[1]).dataset("big", runs=True, chunks="auto")
assert runs.iterations.mean().compute() > 0
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name, started_server(durable=True) as server:
        folder = Path(name)
        _run(folder, folder / "warm.db", 10, 10, "runs")
        for backend, new in (
            ("SQLite", lambda size: folder / f"{size}.db"),
            ("PostgreSQL", lambda _: server.new_database()),
        ):
            few, many, rows = new("few"), new("many"), new("rows")
            # The rerun comes first, as a server stays busy for a while after the large sweep.
            small, again = _run(folder, few, 10**5, 8, "summary"), _run(folder, few, 10**5, 8, "summary")
            large = _run(folder, many, 10**6, 8, "summary")
            yield from _growth(f"{backend}: time per cell, 10⁶ / 10⁵ cells", small, large)
            yield Result(
                f"{backend}: seconds to rerun 10⁵ finished cells", again.seconds, 5, "", at_most=True
            )
            small, large = (
                _run(folder, new("some"), 2000, 500, "runs"),
                _run(folder, rows, 20000, 500, "runs"),
            )
            yield from _growth(f"{backend}: time per run row, 10⁷ / 10⁶ rows", small, large)
            yield from _reading(backend, folder, rows)
        slowed = _run(folder, folder / "slow.db", 20000, 500, "runs", command=("-c", SLOWED))
        what = "peak MB for 10⁷ rows, each commit held up by 0.2 s"
        yield Result(what, slowed.megabytes, 500, f"{slowed.seconds:.0f} s", at_most=True)


def _python(*arguments: object) -> Cost:
    command = [sys.executable, *map(str, arguments)]
    with Stopwatch() as watch:
        memory = peak_megabytes(
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
    return Cost(watch.seconds, memory)


def _run(
    folder: Path, database: object, cells: int, runs: int, keep: str, command: tuple[str, ...] = COMMAND
) -> Cost:
    (folder / "study.toml").write_text(STUDY.format(cells=cells, runs=runs, keep=keep))
    return _python(*command, "run", folder / "study.toml", "--db", database, "--workers", 2)


def _growth(what: str, small: Cost, large: Cost) -> Iterator[Result]:
    detail = f"{large.seconds:.1f} s beside {small.seconds:.1f} s"
    yield Result(what, large.seconds / small.seconds / 10, 1.3, detail, at_most=True)
    detail = f"{small.megabytes:.0f} at the smaller size"
    yield Result("… the submitter's peak MB", large.megabytes, 500, detail, at_most=True)


def _reading(backend: str, folder: Path, database: object) -> Iterator[Result]:
    yield _small_reads(backend, database)
    costs = {"lazy mean": _python("-c", LAZY_MEAN, database)}
    for suffix in ("parquet", "nc", "zarr", "csv") if backend == "SQLite" else ("parquet",):
        costs[suffix] = _python(
            *COMMAND, "export", "big", folder / f"out.{suffix}", "--runs", "--db", database
        )
    detail = "; ".join(
        f"{name} {cost.megabytes:.0f} MB, {cost.seconds:.0f} s" for name, cost in costs.items()
    )
    peak = max(cost.megabytes for cost in costs.values())
    yield Result(f"{backend}: peak MB to export or open 10⁷ runs", peak, 1000, detail, at_most=True)


def _small_reads(backend: str, database: object) -> Result:
    """A whole scan is the yardstick. tests/storage/test_plans.py checks the plans themselves."""
    one, summary, whole = Stopwatch(), Stopwatch(), Stopwatch()
    with sw.connect(database) as db:
        db.dataset("big")
        with one:
            assert len(db.sql("SELECT * FROM runs WHERE sweep = 'big' AND cell = 12345")) == 500
        with summary:
            db.dataset("big")
        with whole:
            db.sql("SELECT max(residual) FROM runs")
    detail = (
        f"{1e3 * one.seconds:.0f} ms beside {whole.seconds:.1f} s; summary dataset {summary.seconds:.1f} s"
    )
    return Result(
        f"{backend}: scanning 10⁷ runs / reading one cell's", whole.seconds / one.seconds, None, detail
    )
