"""Several hosts on one machine: network namespaces, joined by a bridge in a namespace of its own."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.postgres import PASSWORD, Server, find_binaries, missing


def _ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


class Network(ExitStack):
    """It has no way out: the machine's own network is not touched."""

    def __init__(self):
        super().__init__()
        if os.geteuid() != 0:
            pytest.skip("only root can make network namespaces")
        if shutil.which("ip") is None:
            missing("ip, from iproute2, was not found")
        self.addresses = {}

    def __enter__(self):
        self._add_namespace("switch")
        self._at("switch", "link", "add", "hub", "up", "type", "bridge")
        return self

    def add(self, host):
        self._add_namespace(host)
        self.addresses[host] = f"10.77.0.{len(self.addresses) + 1}"
        self._at("switch", "link", "add", host, "type", "veth", "peer", "eth0", "netns", self._name(host))
        self._at("switch", "link", "set", host, "up")
        self.restore(host)
        self._at(host, "address", "add", f"{self.addresses[host]}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            self._at(host, "link", "set", device, "up")
        return self.addresses[host]

    def cut(self, host):
        """Its packets vanish, and neither side is told."""
        self._at("switch", "link", "set", host, "nomaster")

    def restore(self, host):
        self._at("switch", "link", "set", host, "master", "hub")

    def on(self, host):
        """What goes before a command to run it there."""
        return ["ip", "netns", "exec", self._name(host)]

    @contextmanager
    def database(self, host):
        """A new host with a PostgreSQL server. Yields its URL."""
        if find_binaries() is None:
            missing("PostgreSQL's server binaries (initdb, pg_ctl) were not found")
        address = self.add(host)
        with tempfile.TemporaryDirectory() as folder:
            server, data = Server(find_binaries(), Path(folder), durable=False), Path(folder, "data")
            (data / "pg_hba.conf").write_text("host all all samenet scram-sha-256\n")
            start = [
                find_binaries() / "pg_ctl",
                "-D",
                data,
                "-w",
                "-l",
                "log",
                "-o",
                f"-h {address} -k ''",
                "start",
            ]
            command = [*self.on(host), "runuser", "-u", "nobody", "--", *start]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            try:
                yield f"postgresql://tester:{PASSWORD}@{address}/postgres"
            finally:
                server.stop()

    def _name(self, host):
        return f"stallwart-{os.getpid()}-{host}"

    def _add_namespace(self, host):
        _ip("netns", "add", self._name(host))
        self.callback(_ip, "netns", "delete", self._name(host))

    def _at(self, host, *arguments):
        _ip("-n", self._name(host), *arguments)
