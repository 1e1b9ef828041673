"""Moving many rows at once, by the fastest way that each database has."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart.storage.database.schema import retired_ids

# Below the 999 variables that the oldest SQLite builds allow in a statement.
_VARIABLES = 990
# Few enough to stay in the processor's cache, and for a server to take one lot while the next is encoded.
_ROWS_AT_ONCE = 4_000
_COPY_HEADER, _COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
_WIRE_TYPES = {
    "BOOLEAN": "u1",
    "SMALLINT": ">i2",
    "INTEGER": ">i4",
    "BIGINT": ">i8",
    "DOUBLE PRECISION": ">f8",
}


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
    if connection.dialect.name != "sqlite":
        return list(connection.exec_driver_sql(f"{query} = ANY(%s)", (list(values),)))
    return [
        row
        for batch in batches(values)
        for row in connection.exec_driver_sql(
            f"{query} IN ({','.join('?' * len(batch))})", tuple(batch)
        ).all()
    ]


def insert_rows(
    connection: sa.Connection, table: sa.Table, columns: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Insert rows of plain Python values."""
    if not rows:
        return
    with _cursor(connection) as cursor:
        if connection.dialect.name == "sqlite":
            # Each statement lets go of the GIL, and must then win it back from the local workers.
            for batch in batches(rows, _VARIABLES // len(columns)):
                values = list(itertools.chain.from_iterable(batch))
                cursor.execute(_insert_statement(table, columns, len(batch)), values)
            return
        with cursor.copy(f"COPY {table.name} ({', '.join(columns)}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


def insert_numbers(connection: sa.Connection, table: sa.Table, columns: Mapping[str, NDArray[Any]]) -> None:
    """Insert columns of numbers below 2⁵³. NaN becomes NULL."""
    count = len(next(iter(columns.values())))
    chunks = (
        {name: values[first : first + _ROWS_AT_ONCE] for name, values in columns.items()}
        for first in range(0, count, _ROWS_AT_ONCE)
    )
    with _cursor(connection) as cursor:
        if connection.dialect.name == "sqlite":
            for chunk in chunks:
                _insert_many_a_statement(cursor, table, chunk)
            return
        types = {name: _WIRE_TYPES[table.c[name].type.compile(connection.dialect)] for name in columns}
        with cursor.copy(f"COPY {table.name} ({', '.join(columns)}) FROM STDIN (FORMAT BINARY)") as copy:
            copy.write(_COPY_HEADER)
            for chunk in chunks:
                copy.write(_binary_rows(chunk, types))
            copy.write(_COPY_TRAILER)


def select_numbers(connection: sa.Connection, query: str, width: int) -> NDArray[np.float64]:
    """The rows of a query over numeric columns, as a matrix. NULL becomes NaN."""
    with _cursor(connection) as cursor:
        cursor.execute(query)
        return np.fromiter(cursor, dtype=np.dtype((np.float64, (width,))))


def _cursor(connection: sa.Connection) -> Any:
    return closing(connection.connection.cursor())


def _insert_statement(table: sa.Table, columns: Iterable[str], rows: int) -> str:
    names = list(columns)
    row = f"({','.join('?' * len(names))})"
    return f"INSERT INTO {table.name} ({', '.join(names)}) VALUES {','.join([row] * rows)}"


def _insert_many_a_statement(cursor: Any, table: sa.Table, columns: Mapping[str, NDArray[Any]]) -> None:
    # SQLite itself turns whole floats into integers where the column asks for them, and NaN into NULL.
    matrix = np.column_stack(list(columns.values())).astype(float)
    rows = _VARIABLES // len(columns)
    whole = len(matrix) // rows * rows
    statements = matrix[:whole].reshape(-1, rows * len(columns))
    cursor.executemany(_insert_statement(table, columns, rows), map(np.ndarray.tolist, statements))
    cursor.executemany(_insert_statement(table, columns, 1), matrix[whole:].tolist())


def _binary_rows(columns: Mapping[str, NDArray[Any]], types: Mapping[str, str]) -> bytes:
    """Rows in PostgreSQL's binary COPY format: a field count, then each field's length and bytes."""
    nulls = {name: np.isnan(values) for name, values in columns.items()}
    # A NULL is a length of -1 and no bytes. Cutting those out is slow, so a column of NULLs gets none at all.
    filled = {name for name, null in nulls.items() if not null.all()}
    layout = [("field count", ">i2")]
    for name in columns:
        layout.append((f"{name} length", ">i4"))
        if name in filled:
            layout.append((name, types[name]))
    rows = np.empty(len(next(iter(columns.values()))), dtype=layout)
    present = np.ones((len(rows), rows.itemsize), dtype=bool)
    rows["field count"] = len(columns)
    offset = 2
    for name, null in nulls.items():
        offset += 4
        if name not in filled:
            rows[f"{name} length"] = -1
            continue
        size, some = rows.dtype[name].itemsize, np.flatnonzero(null)
        rows[name] = np.where(null, 0, columns[name]) if len(some) else columns[name]
        rows[f"{name} length"] = size
        rows[f"{name} length"][some] = -1
        present[some, offset : offset + size] = False
        offset += size
    return rows.tobytes() if present.all() else rows.view(np.uint8)[present.ravel()].tobytes()
