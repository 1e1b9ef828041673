"""Joins on `orbit` take time in proportion to their rows."""

from alembic import op

revision = "0005"
down_revision = "0004"

# IS TRUE makes PostgreSQL hash the censuses once. As a join, it would expect one row and loop over all orbits for each.
_SHOWN = """
    JOIN sw_orbits o ON o.id = v.orbit WHERE ((o.cell, o.period) IN (
        SELECT p.cell, c.period FROM sw_sweeps s
        JOIN sw_definitions d ON d.id = s.definition AND d.kind = 'orbits'
        JOIN sw_points p ON p.grid = d.grid
        JOIN sw_cells c ON c.id = p.cell
        JOIN sw_censuses u ON u.cell = p.cell AND u.effort >= d.effort
    )) IS TRUE
"""
_VIEWS = {
    "multipliers": f"SELECT v.orbit, v.rank, v.re, v.im FROM sw_multipliers v {_SHOWN}",
    "orbit_points": f"SELECT v.orbit, v.step, v.coordinate, v.value FROM sw_orbit_points v {_SHOWN}",
}


def upgrade() -> None:
    op.create_index("ix_sw_links_orbit", "sw_links", ["orbit"])
    for name, query in _VIEWS.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
