"""Scales, transients and the exponents' errors; sweeps of the uncontrolled dynamics; and reviews of censuses."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_COLUMNS: dict[str, dict[str, Any]] = {
    "sw_systems": {"transient": sa.Integer, "is_settled": sa.Boolean},
    "sw_exponents": {"error": sa.Double, "scale": sa.Double},
    "sw_censuses": {"reviewed_at": sa.Double, "is_corrected": sa.Boolean},
}
_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_POINTS = "sw_sweeps s JOIN sw_definitions d ON d.id = s.definition JOIN sw_points p ON p.grid = d.grid"
_CELLS = f"""{_POINTS} JOIN sw_cells c ON c.id = p.cell JOIN sw_systems y ON y.id = c.system
    LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1 LEFT JOIN sw_failures f ON f.cell = p.cell"""
_SPECTRA = f"""
    FROM sw_cells c JOIN sw_exponents l ON l.system = c.system
    WHERE EXISTS (SELECT 1 FROM {_POINTS} WHERE p.cell = c.id)
"""
_STATUS = "CASE WHEN {} THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END"
_NOWHERE = "the map escapes, so there is no attractor to search around; give the map a box"
_REPLACED = {
    "cells": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, coalesce(p.law, c.law) AS law, p.alpha_label,
            CASE WHEN c.q IS NULL THEN CAST(c.n AS DOUBLE PRECISION) / (c.m + c.n)
                ELSE CAST(c.q AS DOUBLE PRECISION) / (c.m * c.period + c.q) END AS alpha,
            c.m, c.n, c.mu, coalesce(p.adaptation, c.adaptation) AS adaptation, c.nu0,
            c.tolerance, c.max_iterations, c.seed, t.runs,
            {", ".join(f"CASE WHEN t.runs > 0 THEN t.{name} END AS {name}" for name in _COUNTS)},
            t.reliability, t.reliability_low, t.reliability_high, t.mean_evaluations, t.std_evaluations,
            l.value AS lyapunov, {_STATUS.format("t.cell IS NOT NULL")} AS status,
            CASE WHEN t.cell IS NULL THEN f.error END AS error, p.point,
            c.q, c.k, c.epsilon, c.matrix, c.max_perturbation, l.error AS lyapunov_error
        FROM {_CELLS} LEFT JOIN sw_tallies t
            ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
        WHERE d.kind = 'control'
    """,
    "censuses": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.seed, u.effort, u.orbits, u.saturated,
            u.seeds, u.seeds_since_last_find, u.index_sum, u.degenerate_orbits, l.value AS lyapunov,
            CASE WHEN u.orbits IS NOT NULL THEN 'done' WHEN u.cell IS NOT NULL THEN 'unsearched'
                WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END AS status,
            CASE WHEN u.cell IS NULL THEN f.error WHEN u.orbits IS NULL THEN '{_NOWHERE}' END AS error, p.point,
            l.error AS lyapunov_error
        FROM {_CELLS} LEFT JOIN sw_censuses u ON u.cell = p.cell AND u.effort >= d.effort
        WHERE d.kind = 'orbits'
    """,
    "lyapunov_exponents": f"SELECT c.id AS cell, l.rank, l.value, l.error {_SPECTRA}",
}
_ADDED = {
    "scales": f"SELECT c.id AS cell, l.rank AS coordinate, l.scale AS value {_SPECTRA} AND l.scale IS NOT NULL",
    "dynamics": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, l.value AS lyapunov, l.error AS lyapunov_error,
            u.attractor_period, y.transient, y.is_settled, c.seed, {_STATUS.format("u.cell IS NOT NULL")} AS status,
            CASE WHEN u.cell IS NULL THEN f.error END AS error, p.point
        FROM {_CELLS} LEFT JOIN sw_dynamics u ON u.cell = p.cell
        WHERE d.kind = 'dynamics'
    """,
    "samples": f"""
        SELECT v.cell, v.sample, v.coordinate, v.value FROM sw_samples v
        WHERE EXISTS (SELECT 1 FROM {_POINTS} WHERE p.cell = v.cell)
    """,
}


def upgrade() -> None:
    for table, columns in _COLUMNS.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    op.create_table(
        "sw_dynamics",
        sa.Column("cell", _ID, primary_key=True, autoincrement=False),
        sa.Column("attractor_period", sa.Integer),
    )
    op.create_table(
        "sw_samples",
        *(
            sa.Column(name, kind, primary_key=True, autoincrement=False)
            for name, kind in (("cell", _ID), ("sample", sa.Integer), ("coordinate", sa.SmallInteger))
        ),
        sa.Column("value", sa.Double),
        sqlite_with_rowid=False,
    )
    for name, query in _REPLACED.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
    for name, query in _ADDED.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
