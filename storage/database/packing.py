"""Rows of numbers in the form that a database takes fastest. Making them needs no connection, so workers do it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

# Few enough to stay in the processor's cache.
_ROWS_AT_ONCE = 4_000
_WIRE_TYPES = {
    "boolean": "u1",
    "small_integer": ">i2",
    "integer": ">i4",
    "big_integer": ">i8",
    "double": ">f8",
}


class Packed(NamedTuple):
    """`data` is a matrix for SQLite. For PostgreSQL it is a binary COPY, with each row's place in `starts`."""

    table: str
    columns: tuple[str, ...]
    data: NDArray[Any]
    starts: NDArray[np.int64] | None

    def between(self, first: int, stop: int) -> NDArray[Any]:
        return (
            self.data[first:stop]
            if self.starts is None
            else self.data[self.starts[first] : self.starts[stop]]
        )


def pack(table: sa.Table, columns: Mapping[str, NDArray[Any]], *, for_sqlite: bool) -> Packed:
    """From columns of numbers below 2⁵³. NaN becomes NULL."""
    if for_sqlite:
        # SQLite itself turns whole floats into integers where the column asks for them, and NaN into NULL.
        return Packed(table.name, tuple(columns), np.stack(list(columns.values()), 1, dtype=float), None)
    types = {name: _WIRE_TYPES[table.c[name].type.__visit_name__] for name in columns}
    count = len(next(iter(columns.values())))
    data, sizes = [np.empty(0, np.uint8)], [np.zeros(1, np.int64)]
    for first in range(0, count, _ROWS_AT_ONCE):
        lot = _binary_rows({name: values[first:][:_ROWS_AT_ONCE] for name, values in columns.items()}, types)
        data.append(lot[0])
        sizes.append(lot[1])
    return Packed(table.name, tuple(columns), np.concatenate(data), np.concatenate(sizes).cumsum())


def _binary_rows(
    columns: Mapping[str, NDArray[Any]], types: Mapping[str, str]
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The bytes, and each row's number of them. A row is a field count, then each field's length and bytes."""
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
    sizes = np.full(len(rows), rows.itemsize, dtype=np.int64)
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
        sizes[some] -= size
        offset += size
    data = rows.view(np.uint8)
    return data if present.all() else data[present.ravel()], sizes
