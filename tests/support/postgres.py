"""A PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

PASSWORD = "s3cret-word"
# PostgreSQL and pgbouncer refuse to run as root.
_USER = "nobody" if os.geteuid() == 0 else None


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
        self.port, self.socket_folder = free_port(), folder
        (folder / "password").write_text(PASSWORD)
        if _USER:
            shutil.chown(folder, _USER)
        self._call(
            "initdb", "-U", "tester", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--no-sync"
        )

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c fsync={self._durable}"
        options += f" -c unix_socket_directories={self.socket_folder}"
        self._call("pg_ctl", "-w", "-l", "log", "-o", options, "start")

    def stop(self, mode="immediate"):
        self._call("pg_ctl", "-w", "-m", mode, "stop")

    def url(self, name):
        return f"postgresql://tester:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def new_database(self, options=""):
        name = f"results_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def drop_database(self, url):
        self._execute(f"DROP DATABASE IF EXISTS {url.rpartition('/')[2]} WITH (FORCE)")

    def _execute(self, statement):
        import psycopg

        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def _call(self, program, *arguments):
        command = [self._binaries / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, cwd=self._folder, user=_USER, check=True, stdout=subprocess.DEVNULL)


def missing(message):
    import pytest

    (pytest.fail if os.environ.get("STALLWART_NO_SKIPS") else pytest.skip)(message)


def private_server():
    if find_binaries() is None:
        missing("PostgreSQL's server binaries (initdb, pg_ctl) were not found")
    return started_server()


@contextmanager
def pooler(server):
    """A pgbouncer that gives each transaction the next of its sessions. Yields its port."""
    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
    if program is None:
        missing("pgbouncer was not found")
    port, folder = free_port(), server.socket_folder
    (folder / "users").write_text(f'"tester" "{PASSWORD}"\n')
    (folder / "pooler.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\nserver_round_robin = 1\n"
    )
    with subprocess.Popen([program, "-q", "pooler.ini"], cwd=folder, user=_USER) as process:
        try:
            while not _is_listening(port):
                assert process.poll() is None, "pgbouncer did not start"
                time.sleep(0.02)
            yield port
        finally:
            process.kill()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def started_server(*, durable=False):
    with tempfile.TemporaryDirectory() as folder:
        server = Server(find_binaries(), Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.stop()
