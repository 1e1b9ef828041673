"""Users' own SQL, which can read and nothing else."""

import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from stallwart._base.errors import InputError
from stallwart.storage.database.failures import code_of, translated
from stallwart.storage.database.store import Store

_COMMENT = r"--[^\n]*|/\*.*?\*/"
_FIRST_WORD = re.compile(rf"(?:\s|\(|{_COMMENT})*+(\w*)", re.DOTALL)
# Strings, quoted names and comments, in which a colon begins no parameter.
_NOT_CODE = rf"""'[^']*'|"[^"]*"|{_COMMENT}"""
_COLON = r"(?P<escaped>\\:)|(?<![:\w]):(?P<name>\w+)"
_SQLITE_TOKENS = re.compile(rf"{_NOT_CODE}|`[^`]*`|\[[^]]*\]|{_COLON}", re.DOTALL)
# PostgreSQL's comments nest, as when a commented part of a query is commented out.
_NESTED_COMMENT = r"/\*(?:/\*.*?\*/|(?!\*/).)*+\*/"
_POSTGRES_TOKENS = re.compile(
    rf"{_NESTED_COMMENT}|\b[eE]'(?:[^'\\]|\\.|'')*+'|(?<![\w$])(?P<tag>\$\w*\$).*?(?P=tag)|{_NOT_CODE}|{_COLON}",
    re.DOTALL,
)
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
_STEPS_BETWEEN_SIGNALS = 2_000_000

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
                sql, parameters = _bound(sql, parameters, is_sqlite=store.location.is_sqlite)
            result = connection.exec_driver_sql(sql, parameters or None, execution_options=options)
            with result:
                yield list(result.keys()), iter(result)
        except (sa.exc.StatementError, OverflowError) as error:
            if code_of(error) == "SQLITE_INTERRUPT":
                raise KeyboardInterrupt from None
            failure = translated(error, "the query failed")
            if code_of(error) in ("SQLITE_AUTH", "25006") or "not authorized" in str(failure):
                raise InputError(_READ_ONLY) from None
            has_cast = store.location.is_sqlite and 'token: ":' in str(failure)
            guess = (
                "SQLite writes x::int as CAST(x AS int)" if has_cast else "try SELECT * FROM cells LIMIT 1"
            )
            raise InputError(failure.advising(guess)) from None


def _bound(sql: str, parameters: Mapping[str, Any], *, is_sqlite: bool) -> tuple[str, dict[str, Any]]:
    """A statement and its parameters as the driver takes them."""

    def rewrite(token: re.Match[str]) -> str:
        name = token["name"]
        if name in parameters:
            # Without the space, SQLite would take a cast for part of the name.
            return (
                f":{name}" + " " * token.string.startswith(":", token.end()) if is_sqlite else f"%({name})s"
            )
        # A number is the end of an array's slice.
        if name and not name.isdigit():
            raise InputError(f"the query uses :{name}, but no parameter of that name was given")
        return ":" if token["escaped"] else token[0]

    tokens, text = (_SQLITE_TOKENS, sql) if is_sqlite else (_POSTGRES_TOKENS, sql.replace("%", "%%"))
    return tokens.sub(rewrite, text), {name: _plain(name, value) for name, value in parameters.items()}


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
        # Python heeds a signal only while it runs. If that raises here, SQLite ends the statement.
        driver.set_progress_handler(lambda: None, _STEPS_BETWEEN_SIGNALS)
        try:
            yield
        finally:
            driver.set_authorizer(None)
            driver.set_progress_handler(None, 0)
        return
    # The transaction is read-only already. In a pipeline, as for a cursor of its own, the server takes
    # single statements alone, so none can end that transaction and go on.
    driver.cursor_factory, usual = _single_statement_cursor(), driver.cursor_factory
    try:
        yield
    finally:
        driver.cursor_factory = usual


def _single_statement_cursor() -> type:
    import psycopg

    class Cursor(psycopg.Cursor[Any]):
        def execute(self, query: Any, params: Any = None, **options: Any) -> Any:
            with self.connection.pipeline():
                return super().execute(query, params)

    return Cursor


def _authorize(action: int, subject: str | None, *_: Any) -> int:
    allowed = action in _READING_ACTIONS or (action == sqlite3.SQLITE_PRAGMA and subject in _READING_PRAGMAS)
    # Table-valued functions such as json_each ask for this when they set themselves up.
    allowed |= action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
    return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY
