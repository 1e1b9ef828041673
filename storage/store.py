"""Connections and transactions. Every read and write goes through here."""

import os
import sqlite3
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import sqlalchemy as sa

from stallwart.errors import InputError, StallwartError
from stallwart.storage import version
from stallwart.storage.location import Address, Location

_WRITE_LOCK = int.from_bytes(b"stallwrt")
_CONNECT_SECONDS = 4
_LOCK_SECONDS = 3600
# SQLite waits for a lock in C, where no signal gets through, so it does so only briefly at a time.
_BUSY_SECONDS = 1
_RETRY_SECONDS = 45

Function = TypeVar("Function", bound=Callable[..., Any])


class DatabaseError(StallwartError):
    """The database failed, or refused a statement."""


class DisconnectedError(DatabaseError):
    """The server went away, and may come back."""


def persistent(function: Function) -> Function:
    """Repeat a function of a store, with growing pauses, while its server is away. It must be safe to repeat."""

    @wraps(function)
    def call(store: "Store", *arguments: Any, **keywords: Any) -> Any:
        from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_exponential

        patience = float(os.environ.get("STALLWART_RETRY_SECONDS") or _RETRY_SECONDS)
        attempts = Retrying(
            retry=retry_if_exception_type(DisconnectedError),
            stop=stop_after_delay(patience),
            wait=wait_exponential(0.1, max=4),
            reraise=True,
        )
        try:
            return attempts(function, store, *arguments, **keywords)
        except DisconnectedError as error:
            raise DatabaseError(f"gave up after {patience:g} s on {error}") from None

    return cast(Function, call)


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
            _when_unlocked(connection, "PRAGMA journal_mode = WAL")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one moment of the database, and is rolled back."""
        with self._translating(), self._engine.connect() as connection:
            connection.exec_driver_sql(
                "BEGIN"
                if self.location.is_sqlite
                else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            if self.location.is_sqlite:
                _when_unlocked(connection, "SELECT 1 FROM sqlite_master WHERE 0")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the database's one write lock, so what it reads stays true."""
        with self._translating(), self._engine.begin() as connection:
            if self.location.is_sqlite:
                _when_unlocked(connection, "BEGIN IMMEDIATE")
            else:
                # The server lets go of a writer that froze, or its colleagues would wait for ever.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '120s'")
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
            yield connection

    @persistent
    def read(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(connection, *arguments) in a reading transaction that outlasts a restart of the server."""
        with self.reading() as connection:
            return function(connection, *arguments)

    def require_writable(self) -> None:
        try:
            with self.writing() as connection:
                connection.exec_driver_sql("DELETE FROM sw_failures WHERE cell IS NULL")
        except DatabaseError as error:
            raise InputError(f"cannot write to {error}; check its permissions and its disk") from None

    def shrink(self) -> None:
        """Hand a SQLite file's free pages back to the disk, if it has room and peace to do so."""
        if self.location.path:
            with self._engine.connect() as connection, suppress(sa.exc.OperationalError):
                connection.exec_driver_sql("VACUUM")

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.StatementError, self._engine.dialect.loaded_dbapi.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
            kind = DisconnectedError if _is_disconnection(getattr(error, "orig", error)) else DatabaseError
            raise kind(f"{self.location}: {cause}") from None


def _is_disconnection(error: Any) -> bool:
    """Whether psycopg lost or could not make a connection, or the server is shutting down or starting up."""
    if not hasattr(error, "sqlstate"):
        return False
    if error.sqlstate is None:
        return type(error).__name__ in ("OperationalError", "InterfaceError", "ConnectionTimeout")
    return bool(error.sqlstate.startswith(("08", "57P", "25P03", "53300")))


def _when_unlocked(connection: sa.Connection, statement: str) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            connection.exec_driver_sql(statement)
            return
        except sa.exc.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _sqlite_engine(location: Location) -> sa.Engine:
    def connect() -> sqlite3.Connection:
        path, name = location.path, str(location)
        # WAL mode needs to make files beside the database. Where nobody can, it cannot change either.
        if (
            path
            and path.exists()
            and not os.access(path.parent, os.W_OK)
            and not Path(f"{path}-wal").exists()
        ):
            name = f"{path.as_uri()}?immutable=1"
        # With no isolation level, sqlite3 leaves BEGIN to us and does not commit before DDL.
        options: dict[str, Any] = {
            "isolation_level": None,
            "check_same_thread": False,
            "uri": name.startswith("file:"),
        }
        connection: sqlite3.Connection = sqlite3.connect(name, timeout=_LOCK_SECONDS, **options)
        try:
            for setting in (
                "synchronous = NORMAL",
                "cache_size = -65536",
                f"busy_timeout = {1000 * _BUSY_SECONDS}",
            ):
                connection.execute(f"PRAGMA {setting}")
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
