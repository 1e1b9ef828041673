import io
import json
import pickle
import re
import threading
import time
from types import SimpleNamespace

import psutil
import pytest

import stallwart as sw
from stallwart._base import activity
from stallwart.engine.compiler.native import routines
from stallwart.sweeps.cluster import connection, progress, worker
from stallwart.sweeps.cluster.connection import Cluster
from stallwart.sweeps.cluster.forecast import Load
from stallwart.sweeps.cluster.roster import Roster
from tests.support.examples import assert_same_bits, contents, scan
from tests.support.postgres import free_port
from tests.support.processes import wait_until


@pytest.mark.slow
def test_worker_processes_give_the_bits_of_threads(tmp_path, lite, run):
    from distributed import LocalCluster

    mine = sw.Map("mine", variables=["x", "y"], equations=["1 - 1.39*x^2 + y", "0.3*sin(x)"])
    sweep = scan(map=[mine, "neuromodule"], runs=600)
    run(sweep, lite)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        ways = {"scheduler": cluster.scheduler_address, "scheduler_file": tmp_path / "scheduler.json"}
        for way, value in ways.items():
            with sw.connect(tmp_path / f"{way}.db") as db:
                assert sw.run(sweep, db, progress=False, **{way: value}).computed == 12
                assert_same_bits(contents(db), contents(lite))


def test_the_local_cluster_has_its_threads_and_listens_on_loopback_alone():
    with Cluster(workers=3) as cluster:
        assert sum(cluster.client.nthreads().values()) == 3
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        assert set(listening) <= {"127.0.0.1"}


def test_a_run_leaves_no_worker_thread_and_a_rerun_starts_no_cluster(lite, monkeypatch):
    before = set(threading.enumerate())
    sw.run(scan(), lite, workers=1, progress=False)
    workers = [thread for thread in set(threading.enumerate()) - before if "Dask-Default" in thread.name]
    for thread in workers:
        thread.join(5)
    assert not any(thread.is_alive() for thread in workers)
    monkeypatch.delattr(Cluster, "_start_local")
    assert sw.run(scan(), lite).reused == 6


def test_the_local_cluster_gives_nothing_up_while_it_is_paused():
    import dask

    strict = dict.fromkeys(["worker-ttl", "idle-timeout", "no-workers-timeout"], "1 hour")
    with (
        dask.config.set({f"distributed.scheduler.{key}": value for key, value in strict.items()}),
        Cluster() as own,
    ):
        scheduler = own.client.cluster.scheduler
        assert (scheduler.worker_ttl, scheduler.idle_timeout, scheduler.no_workers_timeout) == (None,) * 3


@pytest.mark.parametrize("whose", ["ours", "the user's"])
def test_a_local_cluster_without_a_worker_is_not_waited_for(lite, monkeypatch, whose):
    def start_and_lose_the_worker(self):
        client = start(self)
        client.retire_workers(list(client.nthreads()))
        return client

    start = Cluster._start_local
    monkeypatch.setattr(Cluster, "_start_local", start_and_lose_the_worker)
    monkeypatch.setattr(connection, "_RESTART_SECONDS", 0)
    with (
        Cluster(workers=1) as other,
        pytest.raises(sw.StallwartError, match="local dask cluster has no worker"),
    ):
        sw.run(scan(), lite, client=None if whose == "ours" else other.client, progress=False)


def test_a_worker_may_leave_just_after_it_was_seen_leaving(lite, run, monkeypatch):
    look = Roster.of
    monkeypatch.setattr(Roster, "of", lambda client: look(client)._replace(absent=["inproc://127.0.0.1/1/1"]))
    assert run(scan(), lite).computed == 6


def test_a_scheduler_that_fails_a_request_is_not_called_lost(lite, client, run, monkeypatch):
    monkeypatch.setitem(client.cluster.scheduler.handlers, "nbytes", lambda **_: 1 / 0)
    with pytest.raises(sw.StallwartError, match="scheduler failed with ZeroDivisionError: division by zero"):
        run(scan(), lite)
    wait_until(lambda: not any("stallwart" in name for name in client.cluster.scheduler.plugins))


@pytest.mark.slow
def test_an_unreachable_scheduler_leaves_no_database(tmp_path):
    with pytest.raises(sw.InputError, match="cannot reach the dask scheduler"):
        sw.run(scan(), tmp_path / "new.db", scheduler=f"tcp://127.0.0.1:{free_port()}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers: 0 is out of range"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "exclude each other"),
        ({"scheduler_file": "no/absent.json"}, "absent.json: cannot read"),
        ({"client": "tcp://127.0.0.1:1"}, "not a client"),
    ],
)
def test_cluster_mistakes_are_named(lite, options, message):
    with pytest.raises(sw.InputError, match=message):
        sw.run(scan(), lite, **options)


def test_a_scheduler_file_is_not_waited_for_for_ever(lite, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_FILE_SECONDS", 0)
    with pytest.raises(sw.InputError, match=r"never\.json: cannot read"):
        sw.run(scan(), lite, scheduler_file=tmp_path / "never.json")


def test_workers_are_sent_no_bytecode():
    # Plain pickle refuses what cloudpickle would send as bytecode, and names each module that it needs.
    sent = pickle.dumps(worker.remote_call())
    assert pickle.loads(sent)(worker.request()) == (None, None)
    assert pickle.loads(sent).func is eval
    objection, _ = pickle.loads(sent)({"arguments": ("2.7", worker.fingerprint(), None, "")})
    assert "and this process 2.7" in objection


def test_compiling_is_announced_and_left_out_of_the_time_left(lite, client, capsys, monkeypatch):
    def slowly(*arguments):
        time.sleep(1.2 if arguments[0].__name__ == "sweep_kernel" else 0)
        return object_code(*arguments)

    object_code = routines._object_code
    monkeypatch.setattr(routines, "_object_code", slowly)
    sw.run(scan(period=2, mu=None, law=sw.Law("new", step="x + 0.123456*r")), lite, client=client)
    said = capsys.readouterr().err
    assert said.count("scan: compiling") == 1
    assert re.search(r"1/1 cells in .* \(\d+ s of it compiling\)", said)

    clock = iter([0, 100])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock, 100)))
    bar = progress.ProgressBar("scan", 4, lambda _: Load("henon", 0.0), shown=True)
    bar.leave_out(90)
    bar.advance(1)
    assert "00:30 left" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(activity, "LOG_SECONDS", 0)
    bar = progress.ProgressBar("scan", 4, lambda _: Load("henon", 0.0), shown=True)
    bar.advance(1)
    bar.close()
    assert "1/4" in screen.getvalue()
    assert "cell/s" in screen.getvalue()
    assert ("\r" in screen.getvalue()) == terminal


def test_a_timer_that_expires_as_the_local_cluster_stops_is_not_reported(caplog):
    with Cluster(workers=1) as cluster:
        late = cluster.client.loop.asyncio_loop.create_future()
        late.set_exception(TimeoutError("Timeout"))
    del late
    assert "never retrieved" not in caplog.text
