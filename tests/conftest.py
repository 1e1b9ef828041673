import gc
import math
import os
import pickle
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import stallwart as sw
from stallwart._base import activity
from tests.support import postgres

pytest.register_assert_rewrite("tests.support.system_conformance")
os.environ.setdefault("STALLWART_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "compiled"))
os.environ.pop("STALLWART_DB", None)
# What a test finds on standard error must not depend on how busy the machine is.
activity.QUIET_SECONDS = math.inf
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(100_000)


def pytest_collection():
    """A new environment compiles each library at its first import. Workers share that if they begin at two ends."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        libraries = ["xarray", "matplotlib.figure", "distributed", "numba", "alembic", "scipy.signal"]
        for library in libraries[:: -1 if int(worker.removeprefix("gw")) % 2 else 1]:
            import_module(library)


def pytest_collection_finish():
    # The imports have made a million lasting objects, which Python would search for garbage again and again.
    gc.freeze()


@pytest.fixture(scope="session")
def client():
    from stallwart.sweeps.cluster.connection import Cluster

    with Cluster(workers=2) as cluster:
        yield cluster.client


@pytest.fixture(scope="session")
def postgres_server():
    with postgres.private_server() as server:
        yield server


@pytest.fixture(scope="session")
def postgres_template(postgres_server):
    """The name of a database with the tables and no rows. Copying it is quicker than making them."""
    address = postgres_server.new_database()
    sw.connect(address).close()
    return address.rpartition("/")[2]


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    """The same for SQLite, as a file."""
    sw.connect(path := tmp_path_factory.mktemp("template") / "empty.db").close()
    return path


@pytest.fixture(params=["sqlite", "postgresql"])
def address(request, tmp_path):
    """An empty database of each kind."""
    needs_tables = "db" in request.fixturenames
    if request.param == "sqlite":
        if needs_tables:
            shutil.copy(request.getfixturevalue("sqlite_template"), tmp_path / "results.db")
        yield str(tmp_path / "results.db")
        return
    options = f"TEMPLATE {request.getfixturevalue('postgres_template')}" if needs_tables else ""
    server = request.getfixturevalue("postgres_server")
    yield (url := server.new_database(options))
    # Files that have not reached the disk yet are far quicker to delete.
    server.drop_database(url)


@pytest.fixture
def db(address):
    with sw.connect(address) as database:
        yield database


@pytest.fixture
def lite(tmp_path, sqlite_template):
    """For tests in which the kind of database plays no part."""
    with sw.connect(shutil.copy(sqlite_template, tmp_path / "lite.db")) as database:
        yield database


@pytest.fixture
def run(client):
    return lambda sweep, db, **options: sw.run(sweep, db, client=client, progress=False, **options)


@pytest.fixture
def submitted(client, monkeypatch):
    """The shards that are given to the cluster."""
    shards, send = [], client.map

    def note(call, requests, **options):
        shards.extend(pickle.loads(request["arguments"][2]) for request in requests)
        return send(call, requests, **options)

    monkeypatch.setattr(client, "map", note)
    return shards
