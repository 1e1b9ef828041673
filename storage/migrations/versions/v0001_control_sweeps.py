"""Control sweeps: their cells, runs and provenance."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_STATE = [f"x{i}" for i in range(1, 13)]
_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_STATISTICS = ["reliability", "reliability_low", "reliability_high", "mean_evaluations", "std_evaluations"]

_CURRENT_POINTS = """
    sw_sweeps s
    JOIN sw_definitions d ON d.id = s.definition
    JOIN sw_points p ON p.grid = d.grid
"""
_IN_USE = f"EXISTS (SELECT 1 FROM {_CURRENT_POINTS} WHERE p.cell = c.id)"
# The offset keeps PostgreSQL from making one more join of this, after which it would scan all runs for one cell's.
_KEPT_ONCE = """
    d.keep_runs AND r.run < d.runs AND NOT EXISTS (
        SELECT 1 FROM sw_points e WHERE e.grid = p.grid AND e.cell = p.cell AND e.point < p.point LIMIT 1 OFFSET 0
    )
"""
_VIEWS = {
    "cells": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.law, p.alpha_label,
            CAST(c.n AS DOUBLE PRECISION) / (c.m + c.n) AS alpha, c.m, c.n, c.mu, c.adaptation, c.nu0,
            c.tolerance, c.max_iterations, c.seed, t.runs,
            {", ".join(f"CASE WHEN t.runs > 0 THEN t.{name} END AS {name}" for name in _COUNTS)},
            {", ".join(f"t.{name}" for name in _STATISTICS)}, l.value AS lyapunov,
            CASE WHEN t.cell IS NOT NULL THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END
                AS status,
            CASE WHEN t.cell IS NULL THEN f.error END AS error, p.point
        FROM {_CURRENT_POINTS}
        JOIN sw_cells c ON c.id = p.cell
        JOIN sw_systems y ON y.id = c.system
        LEFT JOIN sw_tallies t
            ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
        LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1
        LEFT JOIN sw_failures f ON f.cell = p.cell
        WHERE d.kind = 'control'
    """,
    "runs": f"""
        SELECT s.name AS sweep, p.cell, r.run,
            CASE r.outcome WHEN 0 THEN 'converged' WHEN 1 THEN 'wrong_period' WHEN 2 THEN 'spurious'
                WHEN 3 THEN 'timeout' ELSE 'diverged' END AS outcome,
            r.iterations, r.evaluations, r.final_mu, r.residual, r.found_period, r.largest_perturbation,
            {", ".join(f"r.{name}" for name in _STATE)}
        FROM {_CURRENT_POINTS} JOIN sw_runs r ON r.cell = p.cell
        WHERE {_KEPT_ONCE}
    """,
    "further_coordinates": f"""
        SELECT s.name AS sweep, p.cell, r.run, r.coordinate, r.value
        FROM {_CURRENT_POINTS} JOIN sw_further_coordinates r ON r.cell = p.cell
        WHERE {_KEPT_ONCE}
    """,
    "parameters": f"""
        SELECT c.id AS cell, v.name, v.value
        FROM sw_cells c JOIN sw_parameters v ON v.system = c.system
        WHERE {_IN_USE}
    """,
    "lyapunov_exponents": f"""
        SELECT c.id AS cell, l.rank, l.value
        FROM sw_cells c JOIN sw_exponents l ON l.system = c.system
        WHERE {_IN_USE}
    """,
    "submissions": """
        SELECT u.id AS submission, d.name AS sweep, d.kind,
            CASE WHEN s.name IS NULL THEN 0 ELSE 1 END AS is_current,
            u.submitted_at, u.host, u.versions, u.source, u.study
        FROM sw_definitions d
        JOIN sw_submissions u ON u.id = d.submission
        LEFT JOIN sw_sweeps s ON s.definition = d.id
    """,
}


def _key(name: str, kind: Any = _ID) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    op.create_table(
        "sw_submissions",
        _key("id"),
        *_required(sa.Text, "submitted_at", "host", "versions", "study"),
        *_optional(sa.Text, "source"),
    )
    op.create_table(
        "sw_grids",
        _key("id"),
        sa.Column("key", sa.LargeBinary, nullable=False, unique=True),
        *_optional(sa.BigInteger, "cells"),
        *_required(sa.Text, "description"),
    )
    op.create_table(
        "sw_definitions",
        _key("id"),
        *_required(sa.Text, "name", "kind"),
        *_required(_ID, "submission", "grid"),
        *_required(sa.Integer, "runs"),
        *_required(sa.Boolean, "keep_runs"),
    )
    op.create_table("sw_sweeps", _key("name", sa.Text), *_required(_ID, "definition"))
    op.create_table(
        "sw_systems",
        _key("id"),
        sa.Column("key", sa.LargeBinary, nullable=False, unique=True),
        *_optional(sa.Text, "regime"),
    )
    op.create_table(
        "sw_cells",
        _key("id"),
        sa.Column("key", sa.LargeBinary, nullable=False, unique=True),
        *_required(_ID, "system"),
        *_required(sa.Integer, "period"),
        *_optional(sa.Integer, "m", "n", "max_iterations"),
        *_optional(sa.Text, "law", "adaptation"),
        *_optional(sa.Double, "mu", "nu0", "tolerance"),
        *_optional(sa.BigInteger, "seed"),
    )
    op.create_table("sw_failures", _key("cell"), *_required(sa.Text, "error"))
    clustered = {
        "sw_parameters": [_key("system"), _key("name", sa.Text), *_required(sa.Double, "value")],
        "sw_exponents": [_key("system"), _key("rank", sa.Integer), *_optional(sa.Double, "value")],
        "sw_points": [
            *(_key(name) for name in ("grid", "cell", "point")),
            *_required(sa.Text, "map"),
            *_optional(sa.Text, "alpha_label"),
        ],
        "sw_tallies": [
            _key("cell"),
            _key("first_run", sa.Integer),
            _key("stop_run", sa.Integer),
            *_required(sa.Boolean, "kept"),
            *_required(sa.Integer, "runs", *_COUNTS),
            *_required(sa.Text, "sum_steps", "sum_squared_steps"),
            *_optional(sa.Double, *_STATISTICS),
        ],
        "sw_runs": [
            _key("cell"),
            _key("run", sa.Integer),
            *_required(sa.Integer, "iterations"),
            *_required(sa.Double, "evaluations"),
            *_optional(sa.Double, "final_mu", "residual", "largest_perturbation"),
            *_required(sa.SmallInteger, "outcome"),
            *_optional(sa.SmallInteger, "found_period"),
            *_optional(sa.Double, *_STATE),
        ],
        "sw_further_coordinates": [
            _key("cell"),
            _key("run", sa.Integer),
            _key("coordinate", sa.Integer),
            *_optional(sa.Double, "value"),
        ],
    }
    for name, columns in clustered.items():
        op.create_table(name, *columns, sqlite_with_rowid=False)
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
