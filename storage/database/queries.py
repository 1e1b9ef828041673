"""Users' own SQL, which can read and nothing else."""

import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from stallwart._base.errors import InputError
from stallwart.storage.database.store import Store

_COMMENT = r"--[^\n]*|/\*.*?\*/"
_FIRST_WORD = re.compile(rf"(?:\s|\(|{_COMMENT})*+(\w*)", re.DOTALL)
# Strings, quoted names and comments, in which a colon begins no parameter.
_NOT_CODE = re.compile(rf"""'[^']*'|"[^"]*"|{_COMMENT}""", re.DOTALL)
_READING_WORDS = {"select", "with", "values", "table", "explain", "show", "pragma"}
_READING_ACTIONS = {
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
}
_READING_PRAGMAS = {"table_info", "table_xinfo", "table_list", "index_list", "index_info", "integrity_check"}
_READ_ONLY = "queries are read-only; give one SELECT statement"
_ROWS_AT_ONCE = 10_000

Rows = Iterator[Sequence[Any]]


@contextmanager
def query(
    store: Store, sql: str, parameters: Mapping[str, Any] | None = None
) -> Iterator[tuple[list[str], Rows]]:
    """The column names and rows of one statement, in which `:name` stands for a parameter."""
    found = _FIRST_WORD.match(sql)
    word = found[1].lower() if found else ""
    if word not in _READING_WORDS:
        raise InputError(f"a statement cannot begin with {word!r}: {_READ_ONLY}")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError('parameters go by name; write :p in the statement and give {"p": 5}')
    with store.reading() as connection, _guarded(connection):
        streams = word in ("select", "with", "values", "table")
        options = {
            "stream_results": streams,
            "max_row_buffer": _ROWS_AT_ONCE,
            "no_parameters": not parameters,
        }
        try:
            if parameters:
                plain = {name: _plain(name, value) for name, value in parameters.items()}
                escaped = _NOT_CODE.sub(lambda text: text[0].replace(":", "\\:"), sql)
                result = connection.execute(sa.text(escaped), plain, execution_options=options)
            else:
                result = connection.exec_driver_sql(sql, execution_options=options)
            with result:
                yield list(result.keys()), iter(result)
        except (sa.exc.StatementError, OverflowError) as error:
            cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
            if "not authorized" in cause or "read-only" in cause:
                raise InputError(_READ_ONLY) from None
            raise InputError(f"the query failed: {cause}; try SELECT * FROM cells LIMIT 1") from None


def _plain(name: str, value: Any) -> Any:
    # sqlite3 would bind a NumPy integer or array as a BLOB, which equals nothing.
    if getattr(value, "ndim", 0):
        raise InputError(f"the parameter {name} is an array; give one number or text")
    return value.item() if getattr(value, "ndim", None) == 0 else value


@contextmanager
def _guarded(connection: sa.Connection) -> Iterator[None]:
    driver: Any = connection.connection.driver_connection
    if connection.dialect.name == "sqlite":
        driver.set_authorizer(_authorize)
        try:
            yield
        finally:
            driver.set_authorizer(None)
        return
    # The transaction is read-only already. The server prepares single statements alone, so none can
    # end that transaction and go on.
    driver.cursor_factory, usual = _single_statement_cursor(), driver.cursor_factory
    try:
        yield
    finally:
        driver.cursor_factory = usual


def _single_statement_cursor() -> type:
    import psycopg

    class Cursor(psycopg.Cursor[Any]):
        def execute(self, query: Any, params: Any = None, **options: Any) -> Any:
            return super().execute(query, params, prepare=True)

    return Cursor


def _authorize(action: int, subject: str | None, *_: Any) -> int:
    allowed = action in _READING_ACTIONS or (action == sqlite3.SQLITE_PRAGMA and subject in _READING_PRAGMAS)
    # Table-valued functions such as json_each ask for this when they set themselves up.
    allowed |= action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
    return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY
