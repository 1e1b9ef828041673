"""A scheduler, two workers, PostgreSQL and a submitter, each on a host of its own, and cables that fail."""

import sys
import time

import pytest

from tests.support.network import Network
from tests.support.postgres import PASSWORD
from tests.support.processes import FAULTS, Site

pytestmark = pytest.mark.slow


def test_a_worker_and_then_the_database_are_cut_off_and_come_back(study, tmp_path, assert_whole):
    def dask(host, *arguments, fault=""):
        options = ["--host", network.add(host), "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [*network.on(host), sys.executable, "-m", "dask", *arguments, *options]
        return site.start(*command, settings={"FAULT": fault})

    def worker(host, fault):
        process = dask(
            host, "worker", scheduler, "--nthreads", 1, "--no-nanny", "--preload", FAULTS, fault=fault
        )
        process.wait_for("Registered to")
        return process

    with (
        Network() as network,
        network.database("database") as url,
        Site(tmp_path) as site,
    ):
        dask("scheduler", "scheduler").wait_for("Scheduler at")
        scheduler = f"tcp://{network.addresses['scheduler']}:8786"
        network.add("submitter")
        here = network.on("submitter")
        first = worker("first", "hold:control:3")
        # A short patience with a silent server, so that the connection is really lost and made anew.
        submitter = site.stallwart(
            "run", study, "--db", f"{url}?tcp_user_timeout=2000", "--scheduler", scheduler, prefix=here
        )

        first.wait_until_held()
        network.cut("first")
        first.release()
        second = worker("second", "hold:orbits:2")
        submitter.wait_for("others take over")
        second.wait_until_held()
        network.restore("first")

        network.cut("database")
        second.release()
        time.sleep(8)
        assert submitter.poll() is None, submitter.output
        network.restore("database")
        assert "20 computed, 0 reused, 0 failed" in submitter.ends_with(0)
        assert PASSWORD not in submitter.output

        # The first worker is of use again: it does a whole study alone.
        second.kill()
        site.stallwart(
            "run", study, "--db", tmp_path / "alone.db", "--scheduler", scheduler, prefix=here
        ).ends_with(0)
        site.stallwart("copy", "--db", url, "--to", tmp_path / "copy.db", prefix=here).ends_with(0)
    assert_whole(tmp_path / "copy.db")
    assert_whole(tmp_path / "alone.db")
