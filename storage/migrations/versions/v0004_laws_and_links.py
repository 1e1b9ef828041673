"""The settings of further laws, and links from runs to the orbits that they reached."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_SETTINGS = {
    "q": sa.Integer,
    "k": sa.Integer,
    "epsilon": sa.Double,
    "matrix": sa.Text,
    "max_perturbation": sa.Double,
}
_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_CELLS = f"""
    SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.law, p.alpha_label,
        CASE WHEN c.q IS NULL THEN CAST(c.n AS DOUBLE PRECISION) / (c.m + c.n)
            ELSE CAST(c.q AS DOUBLE PRECISION) / (c.m * c.period + c.q) END AS alpha,
        c.m, c.n, c.mu, c.adaptation, c.nu0, c.tolerance, c.max_iterations, c.seed, t.runs,
        {", ".join(f"CASE WHEN t.runs > 0 THEN t.{name} END AS {name}" for name in _COUNTS)},
        t.reliability, t.reliability_low, t.reliability_high, t.mean_evaluations, t.std_evaluations,
        l.value AS lyapunov,
        CASE WHEN t.cell IS NOT NULL THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END AS status,
        CASE WHEN t.cell IS NULL THEN f.error END AS error, p.point,
        {", ".join(f"c.{name}" for name in _SETTINGS)}
    FROM sw_sweeps s
    JOIN sw_definitions d ON d.id = s.definition
    JOIN sw_points p ON p.grid = d.grid
    JOIN sw_cells c ON c.id = p.cell
    JOIN sw_systems y ON y.id = c.system
    LEFT JOIN sw_tallies t
        ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
    LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1
    LEFT JOIN sw_failures f ON f.cell = p.cell
    WHERE d.kind = 'control'
"""
_RUN_ORBITS = """
    SELECT s.name AS sweep, p.cell, r.run, r.orbit
    FROM sw_sweeps s
    JOIN sw_definitions d ON d.id = s.definition
    JOIN sw_points p ON p.grid = d.grid
    JOIN sw_links r ON r.cell = p.cell
    WHERE d.keep_runs AND r.run < d.runs AND NOT EXISTS (
        SELECT 1 FROM sw_points e WHERE e.grid = p.grid AND e.cell = p.cell AND e.point < p.point LIMIT 1 OFFSET 0
    ) AND r.orbit IN (SELECT orbit FROM orbits)
"""


def upgrade() -> None:
    for name, kind in _SETTINGS.items():
        op.add_column("sw_cells", sa.Column(name, kind))
    op.create_table(
        "sw_links",
        sa.Column("cell", _ID, primary_key=True, autoincrement=False),
        sa.Column("run", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("orbit", _ID, primary_key=True, autoincrement=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sw_linked",
        *(sa.Column(name, _ID, primary_key=True, autoincrement=False) for name in ("cell", "census")),
        sa.Column("runs", sa.Integer, nullable=False),
        sa.Column("orbits", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP VIEW cells")
        op.execute(f"CREATE VIEW cells AS {_CELLS}")
    else:
        # This keeps its grants, and users' own views on it.
        op.execute(f"CREATE OR REPLACE VIEW cells AS {_CELLS}")
    op.execute(f"CREATE VIEW run_orbits AS {_RUN_ORBITS}")
