"""Which runs have yet to be compared with which census, and the links that come of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart.storage.catalogue import require_grid
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import insert_numbers, insert_rows, select_among
from stallwart.storage.database.store import Store, retried
from stallwart.storage.results.censuses import of_cell, read_ids, read_points

_CENSUSES = """
    SELECT u.cell, u.orbits, c.system, c.period, p.grid, p.map, s.name
    FROM sw_sweeps s JOIN sw_definitions d ON d.id = s.definition AND d.kind = 'orbits'
    JOIN sw_points p ON p.grid = d.grid JOIN sw_cells c ON c.id = p.cell
    JOIN sw_censuses u ON u.cell = p.cell AND u.effort IS NOT NULL AND u.orbits > 0
"""
_UNLINKED = """
    SELECT u.cell, c.id, max(t.stop_run), coalesce(max(CASE WHEN l.orbits = u.orbits THEN l.runs END), 0)
    FROM sw_censuses u JOIN sw_cells k ON k.id = u.cell
    JOIN sw_cells c ON c.system = k.system AND c.period = k.period
    JOIN sw_tallies t ON t.cell = c.id AND t.first_run = 0 AND t.kept AND t.converged > 0
    LEFT JOIN sw_linked l ON l.cell = c.id AND l.census = u.cell
    GROUP BY u.cell, c.id HAVING max(t.stop_run) > coalesce(max(CASE WHEN l.orbits = u.orbits THEN l.runs END), 0)
    ORDER BY u.cell, c.id
"""


class FinishedCensus(NamedTuple):
    """A finished census with orbits, and a sweep that shows it."""

    cell: int
    orbits: int
    system: int
    period: int
    grid: int
    map: str
    sweep: str


class Unlinked(NamedTuple):
    """A cell whose runs from `first` to `stop - 1` have not been compared with a census as it now is."""

    cell: int
    stop: int
    first: int


def unlinked(connection: sa.Connection) -> dict[FinishedCensus, list[Unlinked]]:
    censuses = {row[0]: FinishedCensus._make(row) for row in connection.exec_driver_sql(_CENSUSES)}
    found: dict[FinishedCensus, list[Unlinked]] = {}
    for census, *rest in connection.exec_driver_sql(_UNLINKED) if censuses else ():
        if census in censuses:
            found.setdefault(censuses[census], []).append(Unlinked._make(rest))
    return found


def census_contents(
    connection: sa.Connection, census: FinishedCensus
) -> tuple[dict[str, float], NDArray[np.int64], NDArray[np.float64]]:
    """The map's parameters; and for each point of each orbit, the orbit's id and the coordinates."""
    parameters = select_among(
        connection, "SELECT name, value FROM sw_parameters WHERE system", [census.system]
    )
    ids = np.repeat(read_ids(connection, census.cell, census.period), census.period)
    return dict(parameters), ids, read_points(connection, census.cell, census.period).reshape(len(ids), -1)


@retried
def store_links(
    store: Store, census: FinishedCensus, cells: Sequence[Unlinked], links: NDArray[np.int64]
) -> None:
    """Replace what these runs had from this census by rows of a cell, a run and an orbit."""
    keys = [cell._asdict() | {"census": census.cell} for cell in cells]
    with store.writing() as connection:
        require_grid(connection, census.grid)
        theirs = f"cell = :cell AND run >= :first AND run < :stop AND {of_cell('orbit', census.cell)}"
        connection.execute(sa.text(f"DELETE FROM sw_links WHERE {theirs}"), keys)
        connection.execute(sa.text("DELETE FROM sw_linked WHERE cell = :cell AND census = :census"), keys)
        insert_numbers(connection, schema.links, dict(zip(("cell", "run", "orbit"), links.T, strict=True)))
        rows = [(cell.cell, census.cell, cell.stop, census.orbits) for cell in cells]
        insert_rows(connection, schema.linked, ("cell", "census", "runs", "orbits"), rows)
