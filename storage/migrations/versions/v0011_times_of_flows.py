"""A flow's own time: that of runs, of orbits and of a mean return, and the exponents in it."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_COLUMNS: dict[str, dict[str, Any]] = {
    "sw_runs": {"time": sa.Double},
    "sw_tallies": {"sum_time": sa.Text, "mean_time": sa.Double},
    "sw_orbits": {"time": sa.Double},
    "sw_systems": {"return_time": sa.Double, "return_time_error": sa.Double},
}
_COUNTS = ["converged", "wrong_period", "spurious", "timeout", "diverged", "settled"]
_OF_ORBITS = [
    *("on_attractor", "degenerate", "pfc_radius", "pfc_mu", "spfc_radius", "spfc_alpha", "spfc_mu"),
    *("bounded_radius", "bounded_m", "bounded_n", "bounded_mu"),
    *("proven", "added", "pfc_stabilizable", "spfc_stabilizable", "error_bound", "time"),
]
_POINTS = "sw_sweeps s JOIN sw_definitions d ON d.id = s.definition JOIN sw_points p ON p.grid = d.grid"
_CELLS = f"""{_POINTS} JOIN sw_cells c ON c.id = p.cell JOIN sw_systems y ON y.id = c.system
    LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1 LEFT JOIN sw_failures f ON f.cell = p.cell"""
_FINISHED = "sw_censuses u ON u.cell = p.cell AND u.effort >= d.effort"
_STATUS = "CASE WHEN {} THEN 'done' WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END"
_NOWHERE = "the map escapes, so there is no attractor to search around; give the map a box"
_IN_TIME = "y.return_time, l.value / y.return_time AS lyapunov_per_time"
_NUMBER = "coalesce(max(w.value), 0.0)"
_DEVIATION = "CASE WHEN count(*) = 0 THEN 0.0 ELSE max(w.value) END"
_WORLD = ", ".join(
    f"(SELECT {value} FROM sw_settings w WHERE w.cell = p.cell AND w.axis = '{axis}') AS {axis}"
    for axis, value in {
        "noise": _DEVIATION,
        "measurement_noise": _DEVIATION,
        "feedback": "coalesce(max(w.text), 'predicted')",
        "hold": f"CAST({_NUMBER} AS INTEGER)",
        "hold_radius": _NUMBER,
        "from_period": f"CAST({_NUMBER} AS INTEGER)",
    }.items()
)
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
            c.q, c.k, c.epsilon, c.matrix, c.max_perturbation, l.error AS lyapunov_error,
            t.mean_energy, t.mean_rms_distance, t.mean_largest_perturbation, {_WORLD},
            (SELECT t.lost_at_start FROM sw_settings w WHERE w.cell = p.cell AND w.axis = 'from_period' AND t.runs > 0)
                AS failed_before,
            t.mean_time, {_IN_TIME}
        FROM {_CELLS} LEFT JOIN sw_tallies t
            ON t.cell = p.cell AND t.first_run = 0 AND t.stop_run = d.runs AND (t.kept OR NOT d.keep_runs)
        WHERE d.kind = 'control'
    """,
    # The offset keeps PostgreSQL from making one more join of this, after which it would scan all runs for one cell's.
    "runs": f"""
        SELECT s.name AS sweep, p.cell, r.run,
            CASE r.outcome WHEN 0 THEN 'converged' WHEN 1 THEN 'wrong_period' WHEN 2 THEN 'spurious'
                WHEN 3 THEN 'timeout' ELSE 'diverged' END AS outcome,
            r.iterations, r.evaluations, r.final_mu, r.residual, r.found_period, r.largest_perturbation,
            {", ".join(f"r.x{i}" for i in range(1, 13))}, r.energy, r.rms_distance, r.time
        FROM {_POINTS} JOIN sw_runs r ON r.cell = p.cell
        WHERE d.keep_runs AND r.run < d.runs AND NOT EXISTS (
            SELECT 1 FROM sw_points e WHERE e.grid = p.grid AND e.cell = p.cell AND e.point < p.point LIMIT 1 OFFSET 0
        )
    """,
    "censuses": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.seed, u.effort, u.orbits, u.saturated,
            u.seeds, u.seeds_since_last_find, u.index_sum, u.degenerate_orbits, l.value AS lyapunov,
            CASE WHEN u.orbits IS NOT NULL THEN 'done' WHEN u.cell IS NOT NULL THEN 'unsearched'
                WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END AS status,
            CASE WHEN u.cell IS NULL THEN f.error WHEN u.orbits IS NULL THEN '{_NOWHERE}' END AS error, p.point,
            l.error AS lyapunov_error,
            CASE WHEN r.is_proven THEN 'proven' WHEN r.cell IS NOT NULL THEN 'undecided' END AS proof,
            r.is_global AS proof_is_global, r.note AS proof_note, r.added_orbits, r.refuted_orbits, {_IN_TIME}
        FROM {_CELLS} LEFT JOIN {_FINISHED} LEFT JOIN sw_proofs r ON r.cell = u.cell
        WHERE d.kind = 'orbits'
    """,
    "orbits": f"""
        SELECT s.name AS sweep, p.cell, o.id AS orbit, p.map, c.period, {", ".join(f"o.{name}" for name in _OF_ORBITS)}
        FROM sw_sweeps s JOIN sw_definitions d ON d.id = s.definition AND d.kind = 'orbits'
        JOIN sw_points p ON p.grid = d.grid JOIN sw_cells c ON c.id = p.cell JOIN {_FINISHED}
        JOIN sw_orbits o ON o.cell = p.cell AND o.period = c.period
    """,
    "dynamics": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, l.value AS lyapunov, l.error AS lyapunov_error,
            u.attractor_period, y.transient, y.is_settled, c.seed, {_STATUS.format("u.cell IS NOT NULL")} AS status,
            CASE WHEN u.cell IS NULL THEN f.error END AS error, p.point, {_IN_TIME}
        FROM {_CELLS} LEFT JOIN sw_dynamics u ON u.cell = p.cell
        WHERE d.kind = 'dynamics'
    """,
    # The last row of a flow with a section only holds a scale.
    "lyapunov_exponents": f"""
        SELECT c.id AS cell, l.rank, l.value, l.error, l.value / y.return_time AS per_time,
            (l.error + abs(l.value) * y.return_time_error / y.return_time) / y.return_time AS per_time_error
        FROM sw_cells c JOIN sw_exponents l ON l.system = c.system JOIN sw_systems y ON y.id = c.system
        WHERE EXISTS (SELECT 1 FROM {_POINTS} WHERE p.cell = c.id) AND (l.value IS NOT NULL OR y.return_time IS NULL)
    """,
}


def upgrade() -> None:
    for table, columns in _COLUMNS.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    for name, query in _REPLACED.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
