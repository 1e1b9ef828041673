"""Orbit sweeps: a census for each cell, with its orbits, their points and their multipliers."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_OPTIMA = [
    *("pfc_radius", "pfc_mu", "spfc_radius", "spfc_alpha", "spfc_mu"),
    *("bounded_radius", "bounded_m", "bounded_n", "bounded_mu"),
]
_CURRENT_POINTS = """
    sw_sweeps s
    JOIN sw_definitions d ON d.id = s.definition AND d.kind = 'orbits'
    JOIN sw_points p ON p.grid = d.grid
    JOIN sw_cells c ON c.id = p.cell
"""
_FINISHED = "sw_censuses u ON u.cell = p.cell AND u.effort >= d.effort"
_SHOWN = f"""
    JOIN sw_orbits o ON o.id = v.orbit WHERE EXISTS (
        SELECT 1 FROM {_CURRENT_POINTS} JOIN {_FINISHED} WHERE p.cell = o.cell AND c.period = o.period
    )
"""
_VIEWS = {
    "censuses": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.seed, u.effort, u.orbits, u.saturated,
            u.seeds, u.seeds_since_last_find, u.index_sum, u.degenerate_orbits, l.value AS lyapunov,
            CASE WHEN u.cell IS NOT NULL THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END
                AS status,
            CASE WHEN u.cell IS NULL THEN f.error END AS error, p.point
        FROM {_CURRENT_POINTS}
        JOIN sw_systems y ON y.id = c.system
        LEFT JOIN {_FINISHED}
        LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1
        LEFT JOIN sw_failures f ON f.cell = p.cell
    """,
    "orbits": f"""
        SELECT s.name AS sweep, p.cell, o.id AS orbit, p.map, c.period, o.on_attractor, o.degenerate,
            {", ".join(f"o.{name}" for name in _OPTIMA)}
        FROM {_CURRENT_POINTS} JOIN {_FINISHED}
        JOIN sw_orbits o ON o.cell = p.cell AND o.period = c.period
    """,
    "multipliers": f"SELECT v.orbit, v.rank, v.re, v.im FROM sw_multipliers v {_SHOWN}",
    "orbit_points": f"SELECT v.orbit, v.step, v.coordinate, v.value FROM sw_orbit_points v {_SHOWN}",
}


def _keys(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, primary_key=True, autoincrement=False) for name, kind in kinds.items()]


def upgrade() -> None:
    op.add_column("sw_definitions", sa.Column("effort", sa.Double))
    op.create_table(
        "sw_censuses",
        *_keys(cell=_ID),
        sa.Column("seeds", sa.BigInteger, nullable=False),
        sa.Column("effort", sa.Double),
        sa.Column("saturated", sa.Boolean),
        *(
            sa.Column(name, sa.BigInteger)
            for name in ("orbits", "seeds_since_last_find", "index_sum", "degenerate_orbits")
        ),
    )
    op.create_table(
        "sw_orbits",
        *_keys(id=_ID),
        sa.Column("cell", _ID, nullable=False, index=True),
        sa.Column("found_at", sa.BigInteger, nullable=False),
        sa.Column("radius", sa.Double, nullable=False),
        *(sa.Column(name, sa.SmallInteger, nullable=False) for name in ("period", "sign", "own_sign")),
        sa.Column("degenerate", sa.Boolean, nullable=False),
        sa.Column("on_attractor", sa.Boolean),
        *(sa.Column(name, sa.SmallInteger if name.endswith(("_m", "_n")) else sa.Double) for name in _OPTIMA),
    )
    op.create_table(
        "sw_multipliers",
        *_keys(orbit=_ID, rank=sa.SmallInteger),
        *(sa.Column(name, sa.Double) for name in ("re", "im")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sw_orbit_points",
        *_keys(orbit=_ID, step=sa.SmallInteger, coordinate=sa.SmallInteger),
        sa.Column("value", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
