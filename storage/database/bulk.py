"""Moving many rows at once, by the fastest way that each database has."""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart.storage.database.packing import pack
from stallwart.storage.database.schema import retired_ids

# Below the 999 variables that the oldest SQLite builds allow in a statement.
_VARIABLES, _PACKED_VARIABLES = 990, 15_000
# Few enough for a server to take one lot while the next is packed or sent.
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 4_000, 1 << 19
_COPY_HEADER, _COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def batches(items: Iterable[Any], size: int = _VARIABLES) -> Iterator[list[Any]]:
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, size)):
        yield batch


def next_id(connection: sa.Connection, table: sa.Table) -> int:
    """An id that the table has never had."""
    retired = sa.select(retired_ids.c.highest).where(retired_ids.c.name == table.name)
    return 1 + max(
        int(connection.scalar(query) or 0) for query in (sa.select(sa.func.max(table.c.id)), retired)
    )


def select_among(connection: sa.Connection, query: str, values: Iterable[Any]) -> list[Any]:
    """The rows of a query that ends in `WHERE column`, for any number of values of that column."""
    with _cursor(connection) as cursor:
        if connection.dialect.name != "sqlite":
            return list(cursor.execute(f"{query} = ANY(%s)", (list(values),)))
        return [
            row
            for batch in batches(values)
            for row in cursor.execute(f"{query} IN ({','.join('?' * len(batch))})", batch)
        ]


def update_among(
    connection: sa.Connection, table: sa.Table, values: Mapping[str, Any], ids: Sequence[int]
) -> None:
    """Give the same values to all rows with these ids."""
    mark = "?" if connection.dialect.name == "sqlite" else "%s"
    update = f"UPDATE {table.name} SET {', '.join(f'{name} = {mark}' for name in values)} WHERE id IN"
    for batch in batches(ids, _ROWS_AT_ONCE):
        connection.exec_driver_sql(f"{update} ({','.join(map(str, batch))})", tuple(values.values()))


def insert_rows(
    connection: sa.Connection, table: sa.Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Insert rows of plain Python values."""
    if rows:
        insert_columns(connection, table, dict(zip(columns, zip(*rows, strict=True), strict=True)))


def insert_columns(connection: sa.Connection, table: sa.Table, columns: Mapping[str, Sequence[Any]]) -> None:
    """Insert columns of plain Python values."""
    # No column has a default, and SQLite's driver takes longer over None than over any value.
    filled = {name: values for name, values in columns.items() if any(each is not None for each in values)}
    if not filled:
        return
    rows = zip(*filled.values(), strict=True)
    with _cursor(connection) as cursor:
        if connection.dialect.name == "sqlite":
            # Each statement lets go of the GIL, and must then win it back from the local workers.
            for values in batches(
                itertools.chain.from_iterable(rows), _VARIABLES // len(filled) * len(filled)
            ):
                cursor.execute(
                    _insert_statement(table.name, list(filled), len(values) // len(filled)), values
                )
            return
        with cursor.copy(f"COPY {table.name} ({', '.join(filled)}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


def insert_numbers(connection: sa.Connection, table: sa.Table, columns: Mapping[str, NDArray[Any]]) -> None:
    """Insert columns of numbers below 2⁵³. NaN becomes NULL."""
    count, for_sqlite = len(next(iter(columns.values()))), connection.dialect.name == "sqlite"
    lots = (
        {name: values[first : first + _ROWS_AT_ONCE] for name, values in columns.items()}
        for first in range(0, count, _ROWS_AT_ONCE)
    )
    packed = (pack(table, lot, for_sqlite=for_sqlite).data for lot in lots)
    if count:
        insert_packed(connection, table.name, tuple(columns), packed)


def insert_packed(
    connection: sa.Connection, table: str, columns: Sequence[str], lots: Iterable[NDArray[Any]]
) -> None:
    """Insert rows that `pack` made for this kind of database."""
    with _cursor(connection) as cursor:
        if connection.dialect.name == "sqlite":
            for matrix in lots:
                _insert_many_a_statement(cursor, table, columns, matrix)
            return
        with cursor.copy(f"COPY {table} ({', '.join(columns)}) FROM STDIN (FORMAT BINARY)") as copy:
            copy.write(_COPY_HEADER)
            for data in lots:
                for first in range(0, len(data), _BYTES_AT_ONCE):
                    copy.write(data[first : first + _BYTES_AT_ONCE].data)
            copy.write(_COPY_TRAILER)


def select_numbers(connection: sa.Connection, query: str, width: int) -> NDArray[np.float64]:
    """The rows of a query over numeric columns, as a matrix. NULL becomes NaN."""
    with _cursor(connection) as cursor:
        cursor.execute(query)
        return np.fromiter(cursor, dtype=np.dtype((np.float64, (width,))))


def _cursor(connection: sa.Connection) -> Any:
    return closing(connection.connection.cursor())


def _insert_statement(table: str, columns: Sequence[str], rows: int) -> str:
    row = f"({','.join('?' * len(columns))})"
    # Any failure rolls the whole transaction back, so SQLite need not keep a journal for each statement.
    return f"INSERT OR FAIL INTO {table} ({', '.join(columns)}) VALUES {','.join([row] * rows)}"


def _insert_many_a_statement(cursor: Any, table: str, columns: Sequence[str], matrix: NDArray[Any]) -> None:
    # SQLite works without the GIL, but must win it back after each statement, so they are long.
    variables = min(_PACKED_VARIABLES, cursor.connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER))
    # The rest goes in shorter ones, of few lengths, since each length is compiled anew.
    for rows in (variables // len(columns), _VARIABLES // len(columns), 1):
        if whole := len(matrix) // rows * rows:
            statements, matrix = matrix[:whole].reshape(-1, rows * len(columns)), matrix[whole:]
            cursor.executemany(_insert_statement(table, columns, rows), map(np.ndarray.tolist, statements))
