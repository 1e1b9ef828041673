"""A PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

PASSWORD = "s3cret-word"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def find_binaries():
    on_path = shutil.which("initdb")
    found = [Path(on_path)] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return found[-1].resolve().parent if found else None


class Server:
    def __init__(self, binaries, folder, durable):
        self._binaries, self._folder, self._durable = binaries, folder, durable
        self._numbers = itertools.count()
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        self.port = free_port()
        (folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(folder, self._user)
        self._call(
            "initdb", "-U", "tester", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--no-sync"
        )

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync={self._durable}"
        self._call("pg_ctl", "-w", "-l", "log", "-o", options, "start")

    def stop(self, mode="immediate"):
        self._call("pg_ctl", "-w", "-m", mode, "stop")

    def url(self, name):
        return f"postgresql://tester:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        import psycopg

        name = f"results_{next(self._numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def _call(self, program, *arguments):
        command = [self._binaries / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL)


def private_server():
    import pytest

    if find_binaries() is None:
        give_up = pytest.fail if os.environ.get("STALLWART_NO_SKIPS") else pytest.skip
        give_up("PostgreSQL's server binaries (initdb, pg_ctl) were not found")
    return started_server()


@contextmanager
def started_server(*, durable=False):
    with tempfile.TemporaryDirectory() as folder:
        server = Server(find_binaries(), Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.stop()
