"""Connections and transactions. Every read and write goes through here."""

import sqlite3
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from stallwart.errors import InputError, StallwartError
from stallwart.storage import version
from stallwart.storage.location import Address, Location

_WRITE_LOCK = int.from_bytes(b"stallwrt")
_CONNECT_SECONDS = 4
_LOCK_SECONDS = 600


class DatabaseError(StallwartError):
    """The database failed, or refused a statement."""


class Store:
    """One database. It holds no connection until it is used."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._engine = _sqlite_engine(location) if location.is_sqlite else _postgres_engine(location)

    @classmethod
    def open(cls, address: Address, *, create: bool = True) -> "Store":
        """Open a database and bring its schema up to date."""
        store = cls(Location.parse(address))
        try:
            revision = store.revision()
            if revision is None and not create:
                raise InputError(
                    "there are no results here; run a study first, or name another database with --db",
                    file=str(store.location),
                )
            if revision != version.REVISIONS[-1]:
                store.upgrade()
        except BaseException:
            store.close()
            raise
        return store

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.location,)

    def revision(self) -> str | None:
        """The schema's revision, or None if there is none yet. This creates and changes nothing."""
        path, name = self.location.path, str(self.location)
        if path and (path.is_dir() or not path.parent.is_dir()):
            cause = (
                "this is a folder; name a file in it" if path.is_dir() else "no such folder; create it first"
            )
            raise InputError(cause, file=name)
        if path and not path.exists():
            return None
        try:
            with self.reading() as connection:
                return version.stored_revision(connection, self.location)
        except DatabaseError as error:
            advice = "name a stallwart database or a new file" if path else "check the URL and the server"
            raise InputError(f"cannot open {error}; {advice}") from None

    def upgrade(self) -> None:
        try:
            self.choose_journal()
            with self.writing() as connection:
                # A rival may have got there first.
                if version.stored_revision(connection, self.location) != version.REVISIONS[-1]:
                    version.upgrade(connection)
        except DatabaseError as error:
            raise InputError(f"cannot set up {error}; it needs to be writable this once") from None

    def choose_journal(self) -> None:
        """Put a SQLite file in WAL mode, where readers and the writer do not wait for each other."""
        if self.location.path is None:
            return
        if self.location.is_on_network_disk():
            warnings.warn(
                f"{self.location} is on a network file system, where SQLite cannot lock safely; "
                "use it from one process at a time, or take a local disk or PostgreSQL",
                stacklevel=2,
            )
            return
        with self._translating(), self._engine.connect() as connection:
            deadline = time.monotonic() + _LOCK_SECONDS
            # This statement does not wait for a busy database, as others do.
            while True:
                try:
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                    return
                except sa.exc.OperationalError as error:
                    if "locked" not in str(error) or time.monotonic() > deadline:
                        raise
                    time.sleep(0.05)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one moment of the database, and is rolled back."""
        with self._translating(), self._engine.connect() as connection:
            connection.exec_driver_sql(
                "BEGIN"
                if self.location.is_sqlite
                else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the database's one write lock, so what it reads stays true."""
        with self._translating(), self._engine.begin() as connection:
            if self.location.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                # The server lets go of a writer that froze, or its colleagues would wait for ever.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '120s'")
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
            yield connection

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.StatementError, self._engine.dialect.loaded_dbapi.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
            raise DatabaseError(f"{self.location}: {cause}") from None


def _sqlite_engine(location: Location) -> sa.Engine:
    def connect() -> sqlite3.Connection:
        # With no isolation level, sqlite3 leaves BEGIN to us and does not commit before DDL.
        connection = sqlite3.connect(
            str(location), timeout=_LOCK_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute("PRAGMA cache_size = -65536")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    return sa.create_engine(
        "sqlite://", creator=connect, poolclass=sa.QueuePool if location.path else sa.StaticPool
    )


def _postgres_engine(location: Location) -> sa.Engine:
    defaults = {
        "connect_timeout": _CONNECT_SECONDS,
        "application_name": "stallwart",
        "client_encoding": "utf8",
    }
    arguments = {name: value for name, value in defaults.items() if name not in location.url.query}
    return sa.create_engine(location.url, connect_args=arguments, pool_pre_ping=True)
