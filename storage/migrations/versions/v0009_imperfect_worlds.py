"""The energy and steadiness of runs, their means, and the world of a cell."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_AVERAGED = ["energy", "rms_distance", "largest_perturbation"]
_POINTS = "sw_sweeps s JOIN sw_definitions d ON d.id = s.definition JOIN sw_points p ON p.grid = d.grid"
_IN_USE = f"EXISTS (SELECT 1 FROM {_POINTS} WHERE p.cell = v.cell)"
_SETTING_COLUMNS = "".join(
    f"UNION ALL SELECT id, '{name}', CAST({name} AS DOUBLE PRECISION), NULL FROM sw_cells WHERE {name} IS NOT NULL "
    for name in ("mu", "nu0", "q", "k", "epsilon", "max_perturbation", "tolerance", "max_iterations")
)


def _world(axis: str, value: str) -> str:
    """A column, also for a cell without the row. Unlike a join, it costs nothing in a query that does not use it."""
    return f"(SELECT {value} FROM sw_settings w WHERE w.cell = p.cell AND w.axis = '{axis}') AS {axis}"


_NUMBER = "coalesce(max(w.value), 0.0)"
# A deviation by name is text, and no one number.
_DEVIATION = "CASE WHEN count(*) = 0 THEN 0.0 ELSE max(w.value) END"
_WORLD = {
    "noise": _DEVIATION,
    "measurement_noise": _DEVIATION,
    "feedback": "coalesce(max(w.text), 'predicted')",
    "hold": f"CAST({_NUMBER} AS INTEGER)",
    "hold_radius": _NUMBER,
    "from_period": f"CAST({_NUMBER} AS INTEGER)",
}
_REPLACED = {
    "cells": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, coalesce(p.law, c.law) AS law, p.alpha_label,
            CASE WHEN c.q IS NULL THEN CAST(c.n AS DOUBLE PRECISION) / (c.m + c.n)
                ELSE CAST(c.q AS DOUBLE PRECISION) / (c.m * c.period + c.q) END AS alpha,
            c.m, c.n, c.mu, coalesce(p.adaptation, c.adaptation) AS adaptation, c.nu0,
            c.tolerance, c.max_iterations, c.seed, t.runs,
            {", ".join(f"CASE WHEN t.runs > 0 THEN t.{name} END AS {name}" for name in _COUNTS)},
            t.reliability, t.reliability_low, t.reliability_high, t.mean_evaluations, t.std_evaluations,
            l.value AS lyapunov,
            CASE WHEN t.cell IS NOT NULL THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END
                AS status,
            CASE WHEN t.cell IS NULL THEN f.error END AS error, p.point,
            c.q, c.k, c.epsilon, c.matrix, c.max_perturbation, l.error AS lyapunov_error,
            {", ".join(f"t.mean_{name}" for name in _AVERAGED)},
            {", ".join(_world(*column) for column in _WORLD.items())},
            (SELECT t.lost_at_start FROM sw_settings w WHERE w.cell = p.cell AND w.axis = 'from_period' AND t.runs > 0)
                AS failed_before
        FROM {_POINTS} JOIN sw_cells c ON c.id = p.cell JOIN sw_systems y ON y.id = c.system
        LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1 LEFT JOIN sw_failures f ON f.cell = p.cell
        LEFT JOIN sw_tallies t
            ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
        WHERE d.kind = 'control'
    """,
    # The offset keeps PostgreSQL from making one more join of this, after which it would scan all runs for one cell's.
    "runs": f"""
        SELECT s.name AS sweep, p.cell, r.run,
            CASE r.outcome WHEN 0 THEN 'converged' WHEN 1 THEN 'wrong_period' WHEN 2 THEN 'spurious'
                WHEN 3 THEN 'timeout' ELSE 'diverged' END AS outcome,
            r.iterations, r.evaluations, r.final_mu, r.residual, r.found_period, r.largest_perturbation,
            {", ".join(f"r.x{i}" for i in range(1, 13))}, r.energy, r.rms_distance
        FROM {_POINTS} JOIN sw_runs r ON r.cell = p.cell
        WHERE d.keep_runs AND r.run < d.runs AND NOT EXISTS (
            SELECT 1 FROM sw_points e WHERE e.grid = p.grid AND e.cell = p.cell AND e.point < p.point LIMIT 1 OFFSET 0
        )
    """,
    # A user's law may call a setting "hold" or "noise". Beside the world's, it keeps its prefix.
    "settings": f"""
        SELECT v.cell, v.name, v.value, v.text FROM (
            SELECT cell, CASE WHEN substr(axis, 1, 8) = 'setting_' AND NOT EXISTS (
                SELECT 1 FROM sw_settings w WHERE w.cell = own.cell AND w.axis = substr(own.axis, 9)
            ) THEN substr(axis, 9) ELSE axis END AS name, value, text
            FROM sw_settings own {_SETTING_COLUMNS}
            UNION ALL SELECT id, 'matrix', NULL, matrix FROM sw_cells WHERE matrix IS NOT NULL
        ) v WHERE {_IN_USE}
    """,
}


def upgrade() -> None:
    for name in ("energy", "rms_distance"):
        op.add_column("sw_runs", sa.Column(name, sa.Double))
    op.add_column("sw_tallies", sa.Column("lost_at_start", sa.Integer))
    for name in _AVERAGED:
        op.add_column("sw_tallies", sa.Column(f"sum_{name}", sa.Text))
        op.add_column("sw_tallies", sa.Column(f"mean_{name}", sa.Double))
    for name, query in _REPLACED.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
