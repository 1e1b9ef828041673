"""PostgreSQL servers that are set up in other ways than ours."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import psycopg
import pytest

import stallwart as sw
from stallwart.storage.database.store import Store
from tests.support import postgres
from tests.support.examples import assert_same_bits, contents, scan
from tests.support.processes import wait_until

pytestmark = pytest.mark.slow

ODD_DEFAULTS = {
    "extra_float_digits": "-3",
    "default_transaction_isolation": "serializable",
    "client_encoding": "LATIN1",
    "DateStyle": "German",
    "IntervalStyle": "sql_standard",
    "TimeZone": "Asia/Kathmandu",
    "standard_conforming_strings": "off",
    "bytea_output": "escape",
    "array_nulls": "off",
    "transform_null_equals": "on",
    "quote_all_identifiers": "on",
    "synchronous_commit": "off",
}


def execute(address, statement):
    with psycopg.connect(address, autocommit=True, prepare_threshold=None) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def set_defaults(address, **settings):
    name = address.rpartition("/")[2]
    execute(
        address, ";".join(f"ALTER DATABASE {name} SET {key} = '{value}'" for key, value in settings.items())
    )


@pytest.fixture
def address(postgres_server):
    return postgres_server.new_database()


@pytest.fixture
def pooled(postgres_server, address):
    with postgres.pooler(postgres_server) as port:
        yield address.replace(f":{postgres_server.port}/", f":{port}/")


@pytest.fixture(params=["address", "pooled"])
def route(request):
    return request.getfixturevalue(request.param)


def open_sessions(route, statement="SELECT 1"):
    """Make a pooler take turns among three sessions."""
    connections = [psycopg.connect(route) for _ in range(3)]
    for connection in connections:
        connection.execute(statement)
    for connection in connections:
        connection.commit()
        connection.close()


def test_no_default_changes_a_result(address, route, run, lite, tmp_path):
    set_defaults(address, **ODD_DEFAULTS)
    open_sessions(route)
    name, values = "Hénon \\ \N{GREEK SMALL LETTER MU}", [0.2, 1.0580459378291235, 1.4]
    sweep = scan(name, map="henon", parameters={"a": values}, period=1)
    run(sweep, lite)
    with sw.connect(route) as db, sw.connect(tmp_path / "copy.db") as copy:
        run(sweep, db)
        assert run(sweep, db).computed == 0
        assert db.dataset(name, runs=True).equals(lite.dataset(name, runs=True))
        assert (
            list(db.sql("SELECT DISTINCT value FROM parameters WHERE name = 'a' ORDER BY 1").value) == values
        )
        db.copy(to=copy)
        assert_same_bits(contents(copy, name), contents(lite, name))
        db.export(name, tmp_path / "there.csv")
        lite.export(name, tmp_path / "here.csv")
        assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()
        row = db.sql(r"SELECT 'a\b', timestamptz '2020-02-03 04:05Z', interval '1 day 2 hours'").iloc[0]
        assert list(row) == ["a\\b", datetime(2020, 2, 3, 4, 5, tzinfo=UTC), timedelta(hours=26)]


def test_a_whole_study_goes_through_a_pooler_and_leaves_nothing_in_its_sessions(
    address, pooled, study, run, assert_whole
):
    set_defaults(address, extra_float_digits=0)
    open_sessions(pooled, "CREATE TEMP TABLE IF NOT EXISTS cells (left_by_another_client int)")
    run(study, pooled)
    assert_whole(pooled)
    with sw.connect(pooled) as db:
        for _ in range(7):
            assert len(db.sql("EXPLAIN SELECT * FROM runs WHERE cell = :c", {"c": 1})) > 1
        assert len(db.sql("SELECT * FROM runs CROSS JOIN generate_series(1, 3)")) == 18_000
        with pytest.raises(sw.InputError, match="multiple commands"):
            db.sql("EXPLAIN SELECT 1; COMMIT; DELETE FROM sw_runs")
    state = """SELECT pg_backend_pid(), current_setting('extra_float_digits'), current_setting('search_path'),
        (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_cursors),
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')"""
    sessions = {execute(pooled, state)[0] for _ in range(6)}
    assert len(sessions) >= 3
    assert {session[1:] for session in sessions} == {("0", '"$user", public', 0, 0, 0)}


def is_waiting(address):
    return execute(address, "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")


@pytest.mark.parametrize(
    "settings",
    [
        {"default_transaction_isolation": "repeatable read"},
        {"default_transaction_isolation": "serializable"},
        {"lock_timeout": "200ms"},
        {"statement_timeout": "500ms"},
    ],
    ids=str,
)
def test_a_writer_waits_its_turn_and_sees_what_the_last_one_wrote(address, route, settings):
    def count():
        with store.writing() as connection:
            return connection.exec_driver_sql("SELECT count(*) FROM sw_retired_ids").scalar()

    sw.connect(address).close()
    set_defaults(address, **settings)
    with closing(Store.open(route)) as store, ThreadPoolExecutor() as threads:
        with store.writing() as connection:
            second = threads.submit(count)
            wait_until(lambda: second.done() or is_waiting(address))
            time.sleep(0.6)
            connection.exec_driver_sql("INSERT INTO sw_retired_ids (name, highest) VALUES ('x', 1)")
        assert second.result() == 1


def test_ctrl_c_ends_the_wait_for_a_turn(address, site, study):
    with closing(Store.open(address)) as store, store.writing():
        submitter = site.stallwart("run", study, "--db", address)
        wait_until(lambda: is_waiting(address) or submitter.poll() is not None)
        submitter.send_signal(2)
        submitter.ends_with(130)


@pytest.mark.parametrize(("default", "used"), [("off", "local"), ("remote_apply", "remote_apply")])
def test_a_commit_waits_for_the_disk_at_least(address, default, used):
    set_defaults(address, synchronous_commit=default)
    with closing(Store.open(address)) as store, store.writing() as connection:
        assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == used


@pytest.mark.parametrize("limit", ["lock_timeout", "statement_timeout"])
def test_a_time_limit_is_named(address, run, limit):
    sw.connect(address).close()
    set_defaults(address, **{limit: "500ms"})
    with sw.connect(address) as db, psycopg.connect(address) as rival:
        rival.execute("LOCK sw_failures")
        for action in (lambda: run(scan(), db), lambda: db.sql("SELECT * FROM cells")):
            with pytest.raises(sw.StallwartError, match=f"SET {limit} = 0$") as caught:
                action()
            assert "disk" not in str(caught.value)


def test_a_pause_in_a_transaction_outlasts_a_short_idle_limit(address):
    set_defaults(address, idle_in_transaction_session_timeout="400ms")
    with closing(Store.open(address)) as store, store.reading() as reader, store.writing() as writer:
        time.sleep(0.6)
        assert [each.exec_driver_sql("SELECT 1").scalar() for each in (reader, writer)] == [1, 1]


def test_a_read_only_server_is_named_and_can_be_read(address, postgres_server, run):
    empty = postgres_server.new_database()
    run(scan(), address)
    for each in (address, empty):
        set_defaults(each, default_transaction_read_only="on")
        with pytest.raises(sw.InputError, match=r"default_transaction_read_only on.*takes writes$"):
            run(scan(period=4), each)
    with sw.connect(address) as db:
        assert db.dataset("scan").converged.notnull().all()


def test_text_that_the_encoding_lacks_is_named(postgres_server, run):
    address = postgres_server.new_database("ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    with pytest.raises(sw.StallwartError, match="ENCODING 'UTF8'"):
        run(scan("\N{GREEK SMALL LETTER MU}"), address)


def test_an_extension_is_no_other_program(address):
    execute(address, "CREATE EXTENSION pg_stat_statements")
    with sw.connect(address) as db:
        assert db.status().empty


def test_other_schemas_are_left_alone_and_hide_nothing(address, run):
    execute(
        address,
        """CREATE SCHEMA "Our own"; CREATE TABLE cells AS SELECT 7 AS x; CREATE VIEW notes AS SELECT 8 AS x;
        CREATE TABLE alembic_version AS SELECT '0001' AS version_num""",
    )
    with pytest.raises(sw.InputError, match="schema public belongs to another program"):
        sw.connect(address)
    with pytest.raises(sw.InputError, match="no schema on the search_path"):
        sw.connect(f"{address}?options=-csearch_path%3Dabsent")
    for path, computed in [('"Our\\ own",public', 3), ('public,"Our\\ own"', 0)]:
        with sw.connect(f"{address}?options={quote(f'-csearch_path={path}')}") as db:
            assert run(scan(period=2), db).computed == computed
            assert list(db.sql("SELECT x FROM cells, notes").x) == [8] * 3
    assert execute(address, "SELECT * FROM cells, alembic_version") == [(7, "0001")]


@pytest.mark.parametrize(
    "form",
    [
        "{user}@127.0.0.1:{closed},127.0.0.1:{port}/{name}?target_session_attrs=read-write",
        "{user}@{escaped}:{port}/{name}",
        "{user}@{escaped}:{closed},127.0.0.1:{port}/{name}",
        "{user}@:{port}/{name}?host={folder}",
        "{user}@/{name}?host={folder}/absent,127.0.0.1&port={port}",
        "{user}@:{port}/{name}?host={folder}/absent,127.0.0.1",
        "{user}@/{name}?host=127.0.0.1:{closed}&host=127.0.0.1:{port}",
        "?host={folder}&port={port}&dbname={name}&user=tester&password={password}",
    ],
)
def test_libpqs_urls_work_and_hide_their_password(postgres_server, address, form):
    name, folder = address.rpartition("/")[2], str(postgres_server.socket_folder)

    def url(password):
        places = {"closed": postgres.free_port(), "port": postgres_server.port, "escaped": quote(folder, "")}
        return "postgresql://" + form.format(
            user=f"tester:{password}", password=password, name=name, folder=folder, **places
        )

    with sw.connect(url(postgres.PASSWORD)) as db:
        assert db.sql("SELECT current_database() AS name").name[0] == name
        assert postgres.PASSWORD not in repr(db)
    with pytest.raises(sw.InputError, match="password authentication failed") as caught:
        sw.connect(url("hun,ter/2"))
    assert "hun" not in str(caught.value).replace(folder, "")
