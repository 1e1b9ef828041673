"""Real schedulers, workers and submitters on loopback, each in a folder of its own."""

import itertools
import os
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.support.postgres import free_port

FAULTS = str(Path(__file__).with_name("faults.py"))
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE = 240


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


class Process(subprocess.Popen):
    def __init__(self, folder, command, settings, **options):
        self.folder = folder
        folder.mkdir()
        with (folder / "output").open("w") as log:
            options |= {"cwd": folder, "env": os.environ | settings, "stdout": log, "stderr": log}
            super().__init__(list(map(str, command)), stdin=subprocess.DEVNULL, **options)

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def ends_with(self, status):
        assert self.wait(PATIENCE) == status, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.poll() is not None)
        assert text in self.output, self.output

    def wait_until_held(self):
        wait_until(lambda: (self.folder / "held").exists() or self.poll() is not None)
        assert self.poll() is None, self.output

    def release(self):
        (self.folder / "held").unlink()

    def kill_with_children(self):
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(self.pid).children(recursive=True) if self.poll() is None else []:
                child.kill()
        self.kill()
        self.wait()


class Site(ExitStack):
    """Ends every process that it started."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._numbers = folder, itertools.count()

    def start(self, *command, settings=None, **options):
        process = Process(self._folder / f"process{next(self._numbers)}", command, settings or {}, **options)
        self.callback(process.kill_with_children)
        return process

    def dask(self, *arguments, installed=True, **settings):
        if installed:
            return self.start(sys.executable, "-m", "dask", *arguments, settings=settings)
        # Without the `site` module, the editable installation is not found.
        settings["PYTHONPATH"] = sysconfig.get_path("purelib")
        return self.start(sys.executable, "-S", "-m", "dask", *arguments, settings=settings)

    def scheduler(self, *arguments, protocol="tcp", **settings):
        """It runs without stallwart, which only workers need."""
        port = free_port()
        self.address = f"{protocol}://127.0.0.1:{port}"
        process = self.dask("scheduler", *LOOPBACK, "--port", port, *arguments, installed=False, **settings)
        process.wait_for("Scheduler at")
        return process

    def worker(self, fault="", *, nanny=False, **settings):
        options = ["--nthreads", 1, "--preload", FAULTS, "--nanny" if nanny else "--no-nanny"]
        process = self.dask("worker", self.address, *LOOPBACK, *options, FAULT=fault, **settings)
        process.wait_for("Registered to")
        return process

    def stallwart(self, *arguments, fault="", prefix=(), settings=None, **options):
        settings = {"FAULT": fault, **(settings or {})}
        return self.start(*prefix, sys.executable, FAULTS, *arguments, settings=settings, **options)
