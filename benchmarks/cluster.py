"""One submitter and a large cluster: a real scheduler, and worker processes whose runs sleep for their cost."""

import math
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, LocalCluster

import stallwart as sw
from benchmarks.measure import Result, Stopwatch, peak_megabytes
from tests.support import sleepers
from tests.support.postgres import started_server
from tests.support.processes import LOOPBACK, Site, wait_until

STUDY = f"""
[sweeps.wide]
map = "neuromodule"
period = 5
mu = {{{{ from = 0, to = 0.5, count = {{cells}} }}}}
runs = {sleepers.RUNS}
keep = "{{keep}}"
"""
SECONDS_A_THREAD, THREADS_A_WORKER = 150, 50
MOST_WORKERS, ADAPTIVE_SECONDS = 20, 3600


def measure() -> Iterator[Result]:
    for keep, threads in (("summary", 1000), ("runs", 400)):
        yield from feeding(keep, threads)
    yield from adapting()


def feeding(keep: str, threads: int, seconds: float = SECONDS_A_THREAD) -> Iterator[Result]:
    """Time counts from before the first shard is cut until the command has ended."""
    cells = math.ceil(threads * seconds / sleepers.CELL_SECONDS)
    with (
        tempfile.TemporaryDirectory() as name,
        started_server(durable=True) as server,
        Site(Path(name)) as site,
    ):
        study = Path(name, "study.toml")
        study.write_text(STUDY.format(cells=cells, keep=keep))
        _start_workers(site, threads)
        for backend, address in (("SQLite", Path(name, "x.db")), ("PostgreSQL", server.new_database())):
            with Stopwatch() as watch:
                command = ("run", study, "--db", address, "--scheduler", site.address)
                submitter = site.start(sys.executable, "-m", "stallwart", *command)
                submitter.wait_for("cells to compute")
                with Stopwatch() as computing:
                    memory = peak_megabytes(submitter)
            assert f"{cells} computed" in submitter.output
            what = f'{backend}, keep = "{keep}": share of the time that {threads} threads are busy'
            ideal = cells * sleepers.CELL_SECONDS / threads
            whole = f"{ideal / watch.seconds:.3f} with the start and the registering"
            yield Result(
                what, ideal / computing.seconds, 0.9, f"{cells} cells in {computing.seconds:.0f} s; {whole}"
            )
            yield Result("… the submitter's peak MB", memory, 1000, "", at_most=True)


def adapting() -> Iterator[Result]:
    cells = round(ADAPTIVE_SECONDS / sleepers.CELL_SECONDS)
    gains = {"from": 0, "to": 0.5, "count": cells}
    sweep = sw.Sweep("wide", map="neuromodule", period=5, mu=gains, runs=sleepers.RUNS)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "preload": [sleepers.__file__]}
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(n_workers=0, threads_per_worker=1, memory_limit=0, **options) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=MOST_WORKERS)
        sizes: list[int] = []
        done = threading.Event()

        def watch() -> None:
            while not done.wait(1):
                sizes.append(len(cluster.scheduler.workers))

        threading.Thread(target=watch, daemon=True).start()
        sw.run(sweep, Path(name, "x.db"), client=client, progress=False)
        done.set()
        ended = time.monotonic()
        wait_until(lambda: not cluster.scheduler.workers)
        emptied = time.monotonic() - ended
    detail = (
        f"reached after {sizes.index(max(sizes)) + 1} s of {len(sizes)}; none {emptied:.0f} s after the end"
    )
    yield Result("workers of an adaptive cluster with an hour of work", max(sizes), MOST_WORKERS, detail)


def _start_workers(site: Site, threads: int) -> None:
    site.scheduler()
    options = (
        "--nthreads",
        THREADS_A_WORKER,
        "--preload",
        sleepers.__file__,
        "--no-nanny",
        "--memory-limit",
        0,
    )
    # The profiler samples every thread, which a real node would do on a core of its own.
    quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    workers = [
        site.dask("worker", site.address, *LOOPBACK, *options, **quiet)
        for _ in range(threads // THREADS_A_WORKER)
    ]
    for worker in workers:
        worker.wait_for("Registered to")
