"""Settings as rows, so that a new one needs no migration; and the names that a sweep gives its own laws."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_CURRENT_POINTS = (
    "sw_sweeps s JOIN sw_definitions d ON d.id = s.definition JOIN sw_points p ON p.grid = d.grid"
)
_CELLS = f"""
    SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, coalesce(p.law, c.law) AS law, p.alpha_label,
        CASE WHEN c.q IS NULL THEN CAST(c.n AS DOUBLE PRECISION) / (c.m + c.n)
            ELSE CAST(c.q AS DOUBLE PRECISION) / (c.m * c.period + c.q) END AS alpha,
        c.m, c.n, c.mu, coalesce(p.adaptation, c.adaptation) AS adaptation, c.nu0,
        c.tolerance, c.max_iterations, c.seed, t.runs,
        {", ".join(f"CASE WHEN t.runs > 0 THEN t.{name} END AS {name}" for name in _COUNTS)},
        t.reliability, t.reliability_low, t.reliability_high, t.mean_evaluations, t.std_evaluations,
        l.value AS lyapunov,
        CASE WHEN t.cell IS NOT NULL THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END AS status,
        CASE WHEN t.cell IS NULL THEN f.error END AS error, p.point,
        c.q, c.k, c.epsilon, c.matrix, c.max_perturbation
    FROM {_CURRENT_POINTS}
    JOIN sw_cells c ON c.id = p.cell
    JOIN sw_systems y ON y.id = c.system
    LEFT JOIN sw_tallies t
        ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
    LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1
    LEFT JOIN sw_failures f ON f.cell = p.cell
    WHERE d.kind = 'control'
"""
# The settings of earlier releases stay in their columns.
_COLUMNS = "".join(
    f"UNION ALL SELECT id, '{name}', CAST({name} AS DOUBLE PRECISION), NULL FROM sw_cells WHERE {name} IS NOT NULL "
    for name in ("mu", "nu0", "q", "k", "epsilon", "max_perturbation", "tolerance", "max_iterations")
)
_SETTINGS = f"""
    SELECT v.cell, v.name, v.value, v.text FROM (
        SELECT cell, CASE WHEN substr(axis, 1, 8) = 'setting_' THEN substr(axis, 9) ELSE axis END AS name, value, text
        FROM sw_settings {_COLUMNS}
        UNION ALL SELECT id, 'matrix', NULL, matrix FROM sw_cells WHERE matrix IS NOT NULL
    ) v WHERE EXISTS (SELECT 1 FROM {_CURRENT_POINTS} WHERE p.cell = v.cell)
"""


def upgrade() -> None:
    op.create_table(
        "sw_settings",
        sa.Column("cell", _ID, primary_key=True, autoincrement=False),
        sa.Column("axis", sa.Text, primary_key=True),
        sa.Column("value", sa.Double),
        sa.Column("text", sa.Text),
        sqlite_with_rowid=False,
    )
    for name in ("law", "adaptation"):
        op.add_column("sw_points", sa.Column(name, sa.Text))
    if op.get_bind().dialect.name == "sqlite":
        op.execute("DROP VIEW cells")
        op.execute(f"CREATE VIEW cells AS {_CELLS}")
    else:
        # This keeps its grants, and users' own views on it.
        op.execute(f"CREATE OR REPLACE VIEW cells AS {_CELLS}")
    op.execute(f"CREATE VIEW settings AS {_SETTINGS}")
