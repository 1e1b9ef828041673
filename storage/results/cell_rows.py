"""Storing the rows of any kind's cells, so that each is there once however many submitters compute it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart.storage.catalogue import Definition, require_grid
from stallwart.storage.database.bulk import insert_numbers
from stallwart.storage.database.schema import GrowingColumn
from stallwart.storage.results.dynamics import clear_failures
from stallwart.storage.results.pending import finished_cells

# By table, its columns of numbers by name. Each table has a column `cell`.
Rows = Mapping[sa.Table, Mapping[str, NDArray[Any]]]


def store_cells(connection: sa.Connection, sweep: Definition, rows: Rows) -> None:
    """Store the results of cells that are computed in one go, leaving out those that are finished already."""
    require_grid(connection, sweep.grid)
    cells = rows[sweep.tables.summary]["cell"].tolist()
    finished = list(finished_cells(connection, sweep, cells))
    for table, columns in rows.items():
        is_new = ~np.isin(columns["cell"], finished)
        insert_numbers(connection, table, {name: values[is_new] for name, values in columns.items()})
    clear_failures(connection, cells)


def merge_rows(
    connection: sa.Connection,
    table: sa.Table,
    rows: Iterable[Mapping[str, Any]],
    progress: Sequence[GrowingColumn],
) -> None:
    """Add the rows that the table lacks. A row that it has only changes where the new one has come further."""
    connection.execute(_merging(table, tuple(progress)), list(rows))


@cache
def _merging(table: sa.Table, progress: tuple[GrowingColumn, ...]) -> sa.TextClause:
    changes = [
        f"""{name} = CASE WHEN excluded.{measure} > {table.name}.{measure} OR {table.name}.{measure} IS NULL
            THEN excluded.{name} ELSE {table.name}.{name} END"""
        for measure, followers in progress
        for name in (measure, *followers)
    ]
    names, keys = table.c.keys(), table.primary_key.columns.keys()
    statement = f"""INSERT INTO {table.name} ({", ".join(names)}) VALUES ({", ".join(f":{each}" for each in names)})
        ON CONFLICT ({", ".join(keys)}) DO {f"UPDATE SET {', '.join(changes)}" if changes else "NOTHING"}"""
    return sa.text(statement).bindparams(*(sa.bindparam(each.name, type_=each.type) for each in table.c))
