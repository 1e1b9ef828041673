"""Storing the search for orbits as it goes, so that it can be taken up again."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart._base.dynamics import Dynamics
from stallwart._base.errors import StallwartError
from stallwart._base.outcomes import Orbits
from stallwart.storage.catalogue import PRUNED, Definition, cell_ids, require_grid
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import next_id, select_among, select_numbers
from stallwart.storage.database.store import Store, retried
from stallwart.storage.results.dynamics import clear_failures, store_dynamics
from stallwart.storage.results.orbit_rows import insert_orbits, of_cell

_CELLS_AT_ONCE = 5_000
_CELLS = """
    FROM sw_points p JOIN sw_cells c ON c.id = p.cell LEFT JOIN sw_censuses u ON u.cell = p.cell
    WHERE p.grid = :grid AND p.cell > :after
"""
# What is finished has been searched. What is confirmed has also been reviewed, and needed no correction.
_IS_UNFINISHED = "coalesce(u.effort, 0) < :effort"
_IS_UNCONFIRMED = "(coalesce(u.reviewed_at, 0) < :effort OR u.is_corrected)"


class Evidence(NamedTuple):
    """How far a search has come. The fields from `effort` on are set once it is over."""

    seeds: int
    orbits: int | None = None
    seeds_since_last_find: int | None = None
    index_sum: int | None = None
    effort: float | None = None
    saturated: bool | None = None
    # The effort at which it was last reviewed, and whether that made another census of it.
    reviewed_at: float | None = None
    is_corrected: bool | None = None


class UnfinishedCensus(NamedTuple):
    cell: int
    point: int
    system: int
    seeds: int | None
    effort: float | None
    reviewed_at: float | None
    is_corrected: bool | None
    orbits: int | None


class Correction(NamedTuple):
    """A review's census, which is a cell of its own."""

    key: bytes
    evidence: Evidence
    found: Sequence[Orbits]


class StoredCensus(NamedTuple):
    """Every orbit in the order of its finding, with its points repeated to the cell's period."""

    seeds: int
    points: NDArray[np.float64]
    columns: dict[str, NDArray[Any]]


@retried
def count_unfinished(store: Store, sweep: Definition) -> int:
    with store.reading() as connection:
        query = sa.text(f"SELECT count(DISTINCT p.cell) {_CELLS} AND {_IS_UNFINISHED}")
        return int(connection.execute(query, {**sweep._asdict(), "after": 0}).scalar_one())


def unfinished_censuses(
    store: Store, sweep: Definition, *, or_unconfirmed: bool = False
) -> Iterator[UnfinishedCensus]:
    query = sa.text(f"""SELECT p.cell, p.point, c.system, u.seeds, u.effort, u.reviewed_at, u.is_corrected, u.orbits
        {_CELLS} AND {_IS_UNCONFIRMED if or_unconfirmed else _IS_UNFINISHED} ORDER BY p.cell LIMIT {_CELLS_AT_ONCE}""")

    def page_after(connection: sa.Connection, after: int) -> list[UnfinishedCensus]:
        rows = connection.execute(query, {**sweep._asdict(), "after": after})
        return list({row[0]: UnfinishedCensus._make(row) for row in rows}.values())

    return (cell for page in store.pages(page_after) for cell in page)


def finished_efforts(connection: sa.Connection, cells: Sequence[int]) -> dict[int, float]:
    """What is proven is finished at any effort."""
    query = """SELECT u.cell, u.effort, r.is_proven
        FROM sw_censuses u LEFT JOIN sw_proofs r ON r.cell = u.cell WHERE u.cell"""
    rows = select_among(connection, query, cells)
    return {cell: math.inf if is_proven else effort or 0 for cell, effort, is_proven in rows}


def read_evidence(connection: sa.Connection, cell: int) -> tuple[bytes, Evidence] | None:
    """With the cell's key."""
    censuses, cells = schema.censuses, schema.cells
    query = sa.select(cells.c.key, *censuses.c[Evidence._fields]).join(
        censuses, censuses.c.cell == cells.c.id
    )
    row = connection.execute(query.where(cells.c.id == cell)).first()
    return None if row is None else (row[0], Evidence(*row[1:]))


def finished_among(connection: sa.Connection, keys: Iterable[bytes]) -> set[bytes]:
    query = "SELECT c.key FROM sw_cells c JOIN sw_censuses u ON u.cell = c.id WHERE u.effort > 0 AND c.key"
    return {bytes(key) for (key,) in select_among(connection, query, keys)}


def count_corrected(connection: sa.Connection, grid: int) -> int:
    query = sa.text(f"SELECT count(DISTINCT p.cell) {_CELLS} AND u.is_corrected")
    return int(connection.execute(query, {"grid": grid, "after": 0}).scalar_one())


@retried
def load_census(store: Store, cell: int, period: int, dimension: int) -> StoredCensus:
    names = ("period", "found_at", "sign", "own_sign", "radius")
    with store.reading() as connection:
        seeds = connection.scalar(sa.select(schema.censuses.c.seeds).where(schema.censuses.c.cell == cell))
        query = f"SELECT {', '.join(names)} FROM sw_orbits WHERE {of_cell('id', cell)} ORDER BY id"
        table = select_numbers(connection, query, len(names))
        query = f"SELECT value FROM sw_orbit_points WHERE {of_cell('orbit', cell)} ORDER BY orbit, step, coordinate"
        points = select_numbers(connection, query, 1).reshape(-1, dimension)
    columns = {
        name: column.astype(float if name == "radius" else np.int64)
        for name, column in zip(names, table.T, strict=True)
    }
    periods = columns["period"][:, None]
    rows = np.cumsum(periods, axis=0) - periods + np.arange(period) % periods
    return StoredCensus(int(seeds or 0), points[rows], columns)


class Update(NamedTuple):
    """What some rounds added to a cell's census."""

    cell: int
    evidence: Evidence
    found: Sequence[Orbits]
    dynamics: Mapping[int, Dynamics]
    correction: Correction | None = None


@retried
def store_censuses(store: Store, sweep: Definition, updates: Sequence[Update]) -> None:
    """In one transaction. Every submitter's search takes the same course, so what is there stays."""
    with store.writing() as connection:
        require_grid(connection, sweep.grid)
        for cell, evidence, found, dynamics, correction in updates:
            store_dynamics(connection, dynamics)
            extend(connection, cell, evidence, found)
            if correction and not finished_among(connection, [correction.key]):
                extend(connection, twin_of(connection, cell, correction.key), *correction[1:])


def extend(connection: sa.Connection, cell: int, evidence: Evidence, found: Sequence[Orbits]) -> None:
    censuses, orbits = schema.censuses, schema.orbits
    before = connection.execute(censuses.select().where(censuses.c.cell == cell)).first()
    if before is None:
        # The search for a proof is on no grid.
        if connection.scalar(sa.select(schema.cells.c.id).filter_by(id=cell)) is None:
            raise StallwartError(PRUNED)
        connection.execute(censuses.insert().values(cell=cell, seeds=0))
    values: dict[str, Any] = {}
    if before is None or evidence.seeds > before.seeds:
        for record in found:
            insert_orbits(connection, cell, record, first_seed=before.seeds if before else 0)
        degenerate = sa.select(sa.func.count()).where(orbits.c.cell == cell, orbits.c.degenerate)
        values = {name: getattr(evidence, name) for name in Evidence._fields[:4]}
        if evidence.orbits is not None:
            period = sa.select(schema.cells.c.period).where(schema.cells.c.id == cell).scalar_subquery()
            values["degenerate_orbits"] = degenerate.where(orbits.c.period == period).scalar_subquery()
    if evidence.effort is not None and evidence.effort > ((before and before.effort) or 0):
        values |= {"effort": evidence.effort, "saturated": evidence.saturated}
    if evidence.reviewed_at is not None and evidence.reviewed_at >= ((before and before.reviewed_at) or 0):
        values |= {"reviewed_at": evidence.reviewed_at, "is_corrected": evidence.is_corrected}
    if evidence.effort or evidence.reviewed_at:
        clear_failures(connection, [cell])
    if values:
        connection.execute(censuses.update().where(censuses.c.cell == cell).values(values))


def twin_of(connection: sa.Connection, cell: int, key: bytes) -> int:
    """The cell with the same settings and another key."""
    if not cell_ids(connection, [key]):
        row = connection.execute(schema.cells.select().where(schema.cells.c.id == cell)).one()
        own = {"id": next_id(connection, schema.cells), "key": key}
        connection.execute(schema.cells.insert().values(row._asdict() | own))
    return cell_ids(connection, [key])[key]


def read_ids(connection: sa.Connection, cell: int, period: int) -> NDArray[np.int64]:
    query = f"SELECT id FROM sw_orbits WHERE {of_cell('id', cell)} AND period = {period:d} ORDER BY id"
    return select_numbers(connection, query, 1)[:, 0].astype(np.int64)


def read_multipliers(
    connection: sa.Connection, cell: int, period: int, parts: Sequence[str] = ("re", "im")
) -> NDArray[np.float64]:
    """For the cell's orbits of one period, orbit by orbit."""
    query = f"SELECT {', '.join(parts)} FROM sw_multipliers {_of_orbits(cell, period)}, rank"
    return select_numbers(connection, query, len(parts))


def read_points(connection: sa.Connection, cell: int, period: int) -> NDArray[np.float64]:
    return select_numbers(
        connection, f"SELECT value FROM sw_orbit_points {_of_orbits(cell, period)}, step, coordinate", 1
    )


def _of_orbits(cell: int, period: int) -> str:
    return f"JOIN sw_orbits o ON o.id = orbit WHERE {of_cell('orbit', cell)} AND o.period = {period:d} ORDER BY orbit"
