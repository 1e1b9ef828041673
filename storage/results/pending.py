"""Which cells of a sweep are finished and which are pending, for every kind of sweep."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart.storage.catalogue import POINTS_AT_ONCE, Definition, cell_ids
from stallwart.storage.database.bulk import batches
from stallwart.storage.database.schema import at_point
from stallwart.storage.database.store import Store

_CELLS_AT_ONCE = 5_000


class PendingCell(NamedTuple):
    """A cell that lacks results, with one of its grid points. `regime` is None until it has been measured."""

    cell: int
    point: int
    system: int
    regime: str | None
    period: int
    runs: int


def count_pending(connection: sa.Connection, sweep: Definition) -> int:
    query = f"""SELECT count(DISTINCT p.cell) FROM sw_points p
        WHERE p.grid = :grid AND NOT {_has_summary(sweep, sweep.tables.is_finished)}"""
    return int(connection.execute(sa.text(query), sweep._asdict()).scalar_one())


def pending_pages(
    store: Store, sweep: Definition, *, only_begun: bool = False, is_finished: str | None = None
) -> Iterator[list[PendingCell]]:
    """Read the pending cells a page at a time. `is_finished` replaces the condition that the sweep's kind declares."""
    condition = f"NOT {_has_summary(sweep, is_finished or sweep.tables.is_finished)}"
    if only_begun:
        condition += f" AND {_has_summary(sweep, 'TRUE')}"
    query = sa.text(f"""
        SELECT n.cell, n.point, c.system, y.regime, c.period, coalesce(n.runs, :runs) FROM (
            SELECT p.cell, p.point, p.runs FROM sw_points p
            WHERE p.grid = :grid AND p.cell > :after AND {condition}
            ORDER BY p.cell LIMIT {_CELLS_AT_ONCE}
        ) n JOIN sw_cells c ON c.id = n.cell JOIN sw_systems y ON y.id = c.system
    """)

    def page_after(connection: sa.Connection, after: int) -> list[PendingCell]:
        rows = connection.execute(query, {**sweep._asdict(), "after": after}).all()
        return sorted({row[0]: PendingCell._make(row) for row in rows}.values())

    page = store.read(page_after, 0)
    while page:
        yield page
        page = store.read(page_after, page[-1].cell)


def pending_arrays(store: Store, sweep: Definition) -> Iterator[NDArray[np.int64]]:
    """The same for many quick cells: each page is an array, whose rows are the first three fields of `PendingCell`."""
    query = sa.text(f"""
        SELECT n.cell, n.point, c.system FROM (
            SELECT p.cell, max(p.point) AS point FROM sw_points p
            WHERE p.grid = :grid AND p.cell > :after AND NOT {_has_summary(sweep, sweep.tables.is_finished)}
            GROUP BY p.cell ORDER BY p.cell LIMIT {_CELLS_AT_ONCE}
        ) n JOIN sw_cells c ON c.id = n.cell ORDER BY n.cell
    """)

    def page_after(connection: sa.Connection, after: int) -> NDArray[np.int64]:
        cursor: Any = connection.execute(query, {**sweep._asdict(), "after": after}).cursor
        return np.fromiter(cursor, dtype=np.dtype((np.int64, 3)))

    after = 0
    while len(page := store.read(page_after, after)):
        yield page
        after = int(page[-1, 0])


def finished_cells(connection: sa.Connection, sweep: Definition, cells: Iterable[int]) -> set[int]:
    """Return those of the cells that have all that the sweep asks for."""
    finished: set[int] = set()
    for batch in batches(cells, _CELLS_AT_ONCE):
        query = f"""SELECT u.cell FROM {sweep.tables.summary.name} u
            WHERE u.cell IN ({",".join(map(str, batch))}) AND {sweep.tables.is_finished}"""
        finished.update(connection.scalars(sa.text(query), sweep._asdict()))
    return finished


def finished_keys(store: Store, sweep: Definition, keys: Iterable[bytes]) -> set[bytes]:
    """Return the keys of those cells that have all that the sweep asks for. It need not be registered."""

    def among(connection: sa.Connection, batch: list[bytes]) -> list[bytes]:
        ids = cell_ids(connection, batch)
        finished = finished_cells(connection, sweep, ids.values())
        return [key for key, cell in ids.items() if cell in finished]

    return {key for batch in batches(keys, POINTS_AT_ONCE) for key in store.read(among, batch)}


def _has_summary(sweep: Definition, condition: str) -> str:
    rows = f"{sweep.tables.summary.name} u WHERE u.cell = p.cell AND {at_point(condition)}"
    return f"EXISTS (SELECT 1 FROM {rows})"
