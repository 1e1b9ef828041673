"""Connections and transactions. Every read and write goes through here."""

import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

import sqlalchemy as sa

from stallwart._base.errors import InputError, StallwartError
from stallwart.storage.database import version
from stallwart.storage.database.drivers import LOCK_SECONDS, engine_for
from stallwart.storage.database.location import Address, Location

_WRITE_LOCK = int.from_bytes(b"stallwrt")
_RETRY_SECONDS = 45

# For code outside storage, which only hands one on.
Connection = sa.Connection
Function = TypeVar("Function", bound=Callable[..., Any])


class DatabaseError(StallwartError):
    """The database failed, or refused a statement."""


class DisconnectedError(DatabaseError):
    """The server went away, and may come back."""


def retried(function: Function) -> Function:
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
        self._engine = engine_for(location)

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

    @retried
    def read(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(connection, *arguments) in a reading transaction that outlasts a restart of the server."""
        with self.reading() as connection:
            return function(connection, *arguments)

    def pages(self, page_after: Callable[[sa.Connection, int], list[Any]]) -> Iterator[list[Any]]:
        """Pages of rows that have a `cell`, each read by `page_after(connection, the last cell so far)`."""
        page = self.read(page_after, 0)
        while page:
            yield page
            page = self.read(page_after, page[-1].cell)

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
            if re.search("disk is full|disk I/O|No space left", cause):
                cause += " (has its disk any free space?)"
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
    deadline = time.monotonic() + LOCK_SECONDS
    while True:
        try:
            connection.exec_driver_sql(statement)
            return
        except sa.exc.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
