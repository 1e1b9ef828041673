"""What a search for a gain reads back. It goes by a grid's key, since another submitter may take over a name."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from stallwart._base.errors import StallwartError
from stallwart.storage.catalogue import PRUNED

_POINTS = "sw_grids g JOIN sw_points p ON p.grid = g.id"


def multipliers_at(connection: sa.Connection, grid: bytes, point: int) -> Sequence[Any]:
    """Real and imaginary parts, by orbit and rank, for the census at one point. Degenerate orbits are left out."""
    if connection.scalar(sa.text("SELECT id FROM sw_grids WHERE key = :grid"), {"grid": grid}) is None:
        raise StallwartError(PRUNED)
    query = sa.text(f"""
        SELECT m.re, m.im FROM {_POINTS}
        JOIN sw_cells c ON c.id = p.cell
        JOIN sw_orbits o ON o.cell = p.cell AND o.period = c.period
        JOIN sw_multipliers m ON m.orbit = o.id
        WHERE g.key = :grid AND p.point = :point AND NOT o.degenerate ORDER BY m.orbit, m.rank
    """)
    return connection.execute(query, {"grid": grid, "point": point}).all()


def scores_of(connection: sa.Connection, grid: bytes, runs: int) -> Sequence[Any]:
    """The reliability and mean evaluations of each finished point, in order."""
    query = sa.text(f"""
        SELECT t.reliability, t.mean_evaluations FROM {_POINTS}
        JOIN sw_tallies t ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = :runs
        WHERE g.key = :grid ORDER BY p.point
    """)
    return connection.execute(query, {"grid": grid, "runs": runs}).all()
