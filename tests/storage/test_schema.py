import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import alembic.config
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import stallwart as sw
from stallwart._base.errors import without_password
from stallwart.storage.database import schema, version
from stallwart.storage.database.location import Location
from stallwart.storage.database.store import Store
from tests.support.examples import ROOT
from tests.support.postgres import PASSWORD, free_port


def execute(address, *statements):
    with closing(Store(Location.parse(address))) as store, store.writing() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def snapshot(address):
    if "://" not in address:
        return Path(address).read_bytes()
    with closing(Store(Location.parse(address))) as store, store.reading() as connection:
        names = sa.inspect(connection).get_table_names()
        return {name: connection.exec_driver_sql(f"SELECT * FROM {name}").all() for name in names}


def alembic_upgrade(address):
    command, settings = (
        [sys.executable, "-m", "alembic", "upgrade", "head"],
        os.environ | {"STALLWART_DB": address},
    )
    return subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)


def test_alembic_builds_the_tables_that_the_code_expects(address):
    assert alembic_upgrade(address).returncode == 0
    with closing(Store(Location.parse(address))) as store, store.reading() as connection:
        context = MigrationContext.configure(connection)
        assert context.get_current_revision() == version.REVISIONS[-1]
        assert compare_metadata(context, schema.metadata) == []


def layout(connection):
    """All that the database says of its tables and views, but for the order of a table's columns."""
    inspector = sa.inspect(connection)
    asked = ("columns", "pk_constraint", "unique_constraints", "check_constraints", "indexes", "foreign_keys")
    tables = {
        (name, what): sorted(map(repr, found)) if isinstance(found, list) else found
        for what in asked
        for name, found in getattr(inspector, f"get_multi_{what}")().items()
    }
    if connection.dialect.name == "sqlite":
        tables |= dict(connection.exec_driver_sql("SELECT name, wr FROM pragma_table_list").all())
    views = {name: inspector.get_view_definition(name) for name in inspector.get_view_names()}
    return tables, views, connection.exec_driver_sql("SELECT * FROM alembic_version").all()


def test_a_new_database_is_what_the_migrations_would_build(address):
    layouts = []
    with closing(Store(Location.parse(address))) as store:
        for build in (version.create, version.upgrade):
            with store.writing() as connection, connection.begin_nested() as attempt:
                build(connection)
                layouts.append(layout(connection))
                attempt.rollback()
    assert layouts[0] == layouts[1]


@pytest.mark.parametrize(
    "statements",
    [
        ["CREATE TABLE runs (miles INTEGER)"],
        ["CREATE TABLE alembic_version (version_num TEXT)", "INSERT INTO alembic_version VALUES ('0001')"],
    ],
    ids=["plain", "with migrations of its own"],
)
def test_another_programs_database_is_refused_untouched(address, statements, monkeypatch):
    execute(address, *statements)
    before = snapshot(address)
    with pytest.raises(sw.InputError, match="another program"):
        sw.connect(address)
    monkeypatch.setenv("STALLWART_DB", address)
    with pytest.raises(SystemExit, match="another program"):
        alembic.config.main(["--config", str(ROOT / "alembic.ini"), "upgrade", "head"])
    assert snapshot(address) == before


def test_a_newer_database_is_refused_untouched(address):
    sw.connect(address).close()
    execute(address, "UPDATE alembic_version SET version_num = '9999'")
    before = snapshot(address)
    with pytest.raises(sw.InputError, match=r"newer release.*upgrade stallwart"):
        sw.connect(address)
    assert snapshot(address) == before


def test_a_file_that_is_no_database_is_refused_untouched(tmp_path):
    (tmp_path / "notes.txt").write_text("some notes\n" * 99)
    with pytest.raises(sw.InputError, match="not a database"):
        sw.connect(tmp_path / "notes.txt")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["some notes\n" * 99]


@pytest.mark.parametrize("name", ["with space.db", "50% ü?#.db", "a:b.db"])
def test_any_file_name_works_and_is_in_wal_mode(tmp_path, name):
    sw.connect(tmp_path / name).close()
    assert (tmp_path / name).read_bytes()[18] == 2


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("/no/such/folder/x.db", "no such folder"),
        (".", "this is a folder"),
        ("mysql://me:hunter2@127.0.0.1/x", "only SQLite and PostgreSQL"),
        ("postgresql://me:hunter2@127.0.0.1:port/x", "cannot be read"),
        ("postgresql://me:hunter2@127.0.0.1:1,127.0.0.1:port/x", "cannot be read"),
        ("postgresql://me:hunter2@127.0.0.1/x?port=1,2", "cannot be read"),
        ("postgresql://me:hunter2@127.0.0.1/x?port=one", "cannot be read"),
        ("host=127.0.0.1 password=hunter2", "not a URL"),
        ("me:hunter2@127.0.0.1", "not a URL"),
        ("postgresql://me:hunter2@127.0.0.1:{port}/x", "cannot open"),
        ("x" * 300, "too long"),
        ("postgres://me:x@hunter2@127.0.0.1:{port}/x", "cannot open"),
        ("postgresql://me@127.0.0.1:{port}/x?password=hunter2", "cannot open"),
    ],
)
def test_a_bad_address_is_named_without_its_password(address, message):
    with pytest.raises(sw.InputError, match=message) as caught:
        sw.connect(address.format(port=free_port()))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://me:a@b/c@127.0.0.1:1/x",
        "postgresql://me@127.0.0.1:1/x?password=a@b/c",
        "postgresql://127.0.0.1:1/x?user=me@corp&password=a@b/c",
    ],
)
def test_an_at_sign_never_turns_a_password_into_a_host(address):
    location = Location.parse(address)
    assert (location.url.host, location.url.port, location.url.database) == ("127.0.0.1", 1, "x")
    assert location.secrets == {"password": "a@b/c"}


def test_an_open_database_hides_its_password(db):
    assert PASSWORD not in repr(db)


def test_only_passwords_are_hidden():
    assert without_password("tcp://me:pw@host:1") == "tcp://me:***@host:1"
    assert without_password("postgresql://me@host:1/x") == "postgresql://me@host:1/x"
