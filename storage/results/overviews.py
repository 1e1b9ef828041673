"""Storing what a map does without control, and finding the cells that a sweep still lacks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart._base.dynamics import Dynamics
from stallwart.storage.catalogue import Definition, require_grid
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import batches, insert_numbers, insert_rows, select_among, select_numbers
from stallwart.storage.database.store import Store, retried
from stallwart.storage.results.dynamics import clear_failures, store_dynamics

_CELLS_AT_ONCE = 10_000
_UNFINISHED = """
    FROM sw_points p JOIN sw_cells c ON c.id = p.cell
    WHERE p.grid = :grid AND p.cell > :after AND NOT EXISTS (SELECT 1 FROM sw_dynamics u WHERE u.cell = p.cell)
"""


class Unfinished(NamedTuple):
    cell: int
    point: int
    system: int


class Found(NamedTuple):
    """`period` is 0 unless the attractor is periodic. `samples` has a row for each state."""

    cell: int
    system: int
    dynamics: Dynamics
    period: int
    samples: NDArray[np.float64]


def count_unfinished(connection: sa.Connection, sweep: Definition) -> int:
    query = sa.text(f"SELECT count(DISTINCT p.cell) {_UNFINISHED}")
    return int(connection.execute(query, {"grid": sweep.grid, "after": 0}).scalar_one())


def unfinished(store: Store, sweep: Definition) -> Iterator[Unfinished]:
    query = sa.text(f"SELECT p.cell, p.point, c.system {_UNFINISHED} ORDER BY p.cell LIMIT {_CELLS_AT_ONCE}")

    def page_after(connection: sa.Connection, after: int) -> list[Unfinished]:
        rows = connection.execute(query, {"grid": sweep.grid, "after": after}).all()
        return list({row[0]: Unfinished._make(row) for row in rows}.values())

    return (cell for page in store.pages(page_after) for cell in page)


def finished(connection: sa.Connection, cells: Iterable[int]) -> dict[int, int]:
    """Of those that are, each one's period."""
    return dict(
        select_among(
            connection, "SELECT cell, coalesce(attractor_period, 0) FROM sw_dynamics WHERE cell", cells
        )
    )


@retried
def store_overviews(store: Store, sweep: Definition, found: Sequence[Found]) -> None:
    """Store results in one transaction, leaving out what is there."""
    with store.writing() as connection:
        require_grid(connection, sweep.grid)
        there = finished(connection, (each.cell for each in found))
        new = [each for each in found if each.cell not in there]
        store_dynamics(connection, {each.system: each.dynamics for each in new})
        insert_rows(
            connection,
            schema.dynamics,
            ("cell", "attractor_period"),
            [(each.cell, each.period or None) for each in new],
        )
        if sampled := [each for each in new if each.samples.size]:
            places = np.hstack([np.indices(each.samples.shape).reshape(2, -1) for each in sampled])
            columns = {
                "cell": np.repeat([each.cell for each in sampled], [each.samples.size for each in sampled]),
                "sample": places[0],
                "coordinate": places[1] + 1,
                "value": np.concatenate([each.samples.ravel() for each in sampled]) + 0.0,
            }
            insert_numbers(connection, schema.samples, columns)
        clear_failures(connection, [each.cell for each in new])


def read_samples(
    connection: sa.Connection, cells: NDArray[np.int64], count: int, size: int
) -> NDArray[np.float64]:
    """By cell, sample and coordinate; NaN where there is none."""
    distinct, places = np.unique(cells, return_inverse=True)
    table = np.full((len(distinct), count, size), np.nan)
    for batch in batches(distinct.tolist() if count else (), 500):
        query = f"SELECT cell, sample, coordinate, value FROM sw_samples WHERE cell IN ({','.join(map(str, batch))})"
        cell, sample, coordinate, value = select_numbers(connection, query, 4).T
        table[np.searchsorted(distinct, cell), sample.astype(int), coordinate.astype(int) - 1] = value
    return table[places.reshape(cells.shape)]
