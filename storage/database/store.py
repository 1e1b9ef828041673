"""Connections and transactions. Every read and write goes through here."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

import sqlalchemy as sa

from stallwart._base.errors import Caution, InputError
from stallwart.storage.database import overlay, postgresql, version
from stallwart.storage.database.drivers import engine_for, is_in_wal_mode, leave_wal_mode, when_unlocked
from stallwart.storage.database.failures import DatabaseError, DisconnectedError, code_of, translated
from stallwart.storage.database.location import Address, Location

_RETRY_SECONDS = 45
_ON_NETWORK = (
    "{} is on a network file system, where SQLite cannot lock safely; "
    "use it from one process at a time, or take a local disk or PostgreSQL"
)

# For code outside storage, which only hands one on.
Connection = sa.Connection
Function = TypeVar("Function", bound=Callable[..., Any])


def retried(function: Function) -> Function:
    """Repeat a function of a store, with growing pauses, while its server is away. It must be safe to repeat."""

    @wraps(function)
    def call(store: "Store", *arguments: Any, **keywords: Any) -> Any:
        # Patience begins with the first failure, however long the function had worked by then.
        with suppress(DisconnectedError):
            return function(store, *arguments, **keywords)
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

    def __init__(self, location: Location, is_outdated: bool = False) -> None:
        """An outdated one is read as it is, and upgraded by the first write."""
        self.location, self._is_outdated = location, is_outdated
        self._engine = engine_for(location)
        self._must_leave_wal = False

    @classmethod
    def open(cls, address: Address, *, create: bool = True) -> "Store":
        """Open a database. This changes nothing in one that exists."""
        store = cls(Location.parse(address))
        try:
            revision = store.revision()
            if revision is None and not create:
                raise InputError(
                    "there are no results here; run a study first, or name another database with --db",
                    file=str(store.location),
                )
            store._is_outdated = revision != version.REVISIONS[-1]
            store._check_disk(is_new=revision is None)
            if revision is None:
                store.upgrade()
        except BaseException:
            store.close()
            raise
        return store

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.location, self._is_outdated)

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
            raise InputError(f"cannot open {error.advising(advice)}") from None

    def upgrade(self) -> bool:
        """Bring the schema up to date, and tell whether it was not."""
        if was_outdated := self._is_outdated:
            with self.writing():
                pass
        return was_outdated

    def choose_journal(self) -> None:
        """Put a SQLite file in WAL mode, where readers and the writer do not wait for each other, if it is local."""
        if (path := self.location.path) and self.location.is_on_network_disk:
            with self._translating():
                leave_wal_mode(path)
            self._must_leave_wal = False
        elif path:
            with self._translating(), self._engine.connect() as connection:
                _when_unlocked(connection, "PRAGMA journal_mode = WAL")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one moment of the database, and is rolled back."""
        with self._translating(), self._engine.connect() as connection:
            if self.location.is_sqlite:
                connection.exec_driver_sql("BEGIN")
                _when_unlocked(connection, "SELECT 1 FROM sqlite_master WHERE 0")
                if self._is_outdated:
                    self._lay_over(connection)
            elif self._is_outdated:
                self._begin_overlay(connection)
            else:
                connection.exec_driver_sql(postgresql.BEGIN_READING)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the database's one write lock, so what it reads stays true.

        An upgrade is part of it, so a write that is refused leaves an earlier schema as it was.
        """
        earlier = None
        with ExitStack() as transaction:
            if self._is_outdated:
                earlier, connection = self._begin_upgrade(transaction)
            else:
                connection = transaction.enter_context(self._locked())
            yield connection
        self._is_outdated = False
        if earlier not in (None, version.REVISIONS[-1]):
            warnings.warn(
                f"{self.location} was upgraded from schema {earlier} to {version.REVISIONS[-1]}. "
                "Earlier releases of stallwart cannot open it now, so whoever shares it must upgrade too",
                Caution,
                stacklevel=3,
            )

    @retried
    def read(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(connection, *arguments) in a reading transaction that outlasts a restart of the server."""
        with self.reading() as connection:
            return function(connection, *arguments)

    @retried
    def write(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """As `read`, in a writing transaction. The function must be safe to repeat."""
        with self.writing() as connection:
            return function(connection, *arguments)

    def require_writable(self) -> None:
        try:
            with self._locked() as connection:
                connection.exec_driver_sql("DELETE FROM sw_failures WHERE cell IS NULL")
        except DatabaseError as error:
            raise InputError(f"cannot write to {error}") from None

    def shrink(self) -> None:
        """Hand a SQLite file's free pages back to the disk, if it has room and peace to do so."""
        if self.location.path:
            with self._translating(), self._engine.connect() as connection, suppress(sa.exc.OperationalError):
                connection.exec_driver_sql("VACUUM")

    def close(self) -> None:
        self._engine.dispose()

    def _check_disk(self, *, is_new: bool) -> None:
        if (path := self.location.path) and self.location.is_on_network_disk:
            with self._translating():
                self._must_leave_wal = when_unlocked(lambda: is_in_wal_mode(path))
            if is_new or self._must_leave_wal:
                mode = ". It is in WAL mode, which does not work there, and leaves that when it is next written to"
                text = _ON_NETWORK.format(self.location)
                warnings.warn(text + mode if self._must_leave_wal else text, Caution, stacklevel=4)

    @contextmanager
    def _locked(self) -> Iterator[sa.Connection]:
        if self._must_leave_wal:
            self.choose_journal()
        with self._translating(), self._engine.begin() as connection:
            if self.location.is_sqlite:
                _when_unlocked(connection, "BEGIN IMMEDIATE")
            else:
                connection.exec_driver_sql(postgresql.BEGIN_WRITING)
            yield connection
            if self.location.is_sqlite:
                # Outside WAL mode, this has to wait for readers.
                _when_unlocked(connection, "COMMIT")

    def _begin_upgrade(self, transaction: ExitStack) -> tuple[str | None, sa.Connection]:
        """The revision that was found, and a writing transaction in which it is the latest."""
        try:
            self.choose_journal()
            connection = transaction.enter_context(self._locked())
            with self._translating():
                # A rival may have got there first.
                if (found := version.stored_revision(connection, self.location)) is None:
                    version.create(connection)
                elif found != version.REVISIONS[-1]:
                    version.upgrade(connection)
        except DatabaseError as error:
            raise InputError(f"cannot set up {error.advising('it needs to be writable this once')}") from None
        return found, connection

    def _lay_over(self, connection: sa.Connection) -> None:
        revision = version.stored_revision(connection, self.location)
        self._is_outdated = revision != version.REVISIONS[-1]
        if revision and self._is_outdated:
            if not self.location.is_sqlite:
                connection.exec_driver_sql(postgresql.TEMPORARY_FIRST)
            overlay.lay_over(connection, revision)

    def _begin_overlay(self, connection: sa.Connection) -> None:
        try:
            connection.exec_driver_sql(postgresql.BEGIN_OVERLAY)
            self._lay_over(connection)
        except sa.exc.DBAPIError as error:
            if code_of(error) not in postgresql.NO_TEMPORARY_VIEWS:
                raise
            raise InputError(
                "an earlier release wrote this database, and it is read through temporary views, which a standby "
                "or a role without the privilege TEMPORARY cannot create; have a writer run `stallwart upgrade`",
                file=str(self.location),
            ) from None
        connection.exec_driver_sql(postgresql.END_OVERLAY)

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.StatementError, self._engine.dialect.loaded_dbapi.Error) as error:
            raise translated(error, str(self.location), self.location.advice_on_password) from None


def _when_unlocked(connection: sa.Connection, statement: str) -> None:
    when_unlocked(lambda: connection.exec_driver_sql(statement))
