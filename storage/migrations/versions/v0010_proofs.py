"""Proofs of censuses: their rounds, verdicts, regions and doubts, and what they say of each orbit."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_OPTIMA = [
    *("pfc_radius", "pfc_mu", "spfc_radius", "spfc_alpha", "spfc_mu"),
    *("bounded_radius", "bounded_m", "bounded_n", "bounded_mu"),
]
_COLUMNS: dict[str, dict[str, Any]] = {
    "sw_definitions": {"prove": sa.Boolean},
    "sw_orbits": dict.fromkeys(["proven", "added", "pfc_stabilizable", "spfc_stabilizable"], sa.Boolean)
    | {"error_bound": sa.Double},
    "sw_multipliers": dict.fromkeys(["re_low", "re_high", "im_low", "im_high"], sa.Double),
}
_PLACE = dict.fromkeys(["step", "coordinate"], sa.SmallInteger)
_ENDS = dict.fromkeys(["low", "high"], sa.Double)
# The keys, the columns that are required, and the others.
_TABLES: dict[str, tuple[dict[str, Any], ...]] = {
    "sw_proof_rounds": ({"cell": _ID, "number": sa.Integer}, {"found": sa.LargeBinary}, {}),
    "sw_proof_progress": ({"cell": _ID}, {"rounds": sa.Integer, "content": sa.LargeBinary}, {}),
    "sw_proofs": (
        {"cell": _ID},
        dict.fromkeys(["is_proven", "is_global"], sa.Boolean)
        | dict.fromkeys(["added_orbits", "refuted_orbits"], sa.BigInteger),
        {"note": sa.Text, "search_key": sa.LargeBinary},
    ),
    "sw_proof_regions": ({"cell": _ID, "coordinate": sa.SmallInteger}, {}, _ENDS),
    "sw_proof_doubts": ({"cell": _ID, "doubt": sa.Integer, **_PLACE}, {"reason": sa.Text}, _ENDS),
    "sw_refuted_orbits": ({"cell": _ID, "number": sa.Integer, **_PLACE}, {}, {"value": sa.Double}),
}
_POINTS = """sw_sweeps s JOIN sw_definitions d ON d.id = s.definition AND d.kind = 'orbits'
    JOIN sw_points p ON p.grid = d.grid JOIN sw_cells c ON c.id = p.cell"""
_FINISHED = "sw_censuses u ON u.cell = p.cell AND u.effort >= d.effort"
_NOWHERE = "the map escapes, so there is no attractor to search around; give the map a box"
_REPLACED = {
    "censuses": f"""
        SELECT s.name AS sweep, p.cell, p.map, y.regime, c.period, c.seed, u.effort, u.orbits, u.saturated,
            u.seeds, u.seeds_since_last_find, u.index_sum, u.degenerate_orbits, l.value AS lyapunov,
            CASE WHEN u.orbits IS NOT NULL THEN 'done' WHEN u.cell IS NOT NULL THEN 'unsearched'
                WHEN f.cell IS NOT NULL THEN 'failed' ELSE 'pending' END AS status,
            CASE WHEN u.cell IS NULL THEN f.error WHEN u.orbits IS NULL THEN '{_NOWHERE}' END AS error, p.point,
            l.error AS lyapunov_error,
            CASE WHEN r.is_proven THEN 'proven' WHEN r.cell IS NOT NULL THEN 'undecided' END AS proof,
            r.is_global AS proof_is_global, r.note AS proof_note, r.added_orbits, r.refuted_orbits
        FROM {_POINTS} JOIN sw_systems y ON y.id = c.system
        LEFT JOIN sw_exponents l ON l.system = c.system AND l.rank = 1 LEFT JOIN sw_failures f ON f.cell = p.cell
        LEFT JOIN {_FINISHED} LEFT JOIN sw_proofs r ON r.cell = u.cell
    """,
    "orbits": f"""
        SELECT s.name AS sweep, p.cell, o.id AS orbit, p.map, c.period, o.on_attractor, o.degenerate,
            {", ".join(f"o.{name}" for name in (*_OPTIMA, *_COLUMNS["sw_orbits"]))}
        FROM {_POINTS} JOIN {_FINISHED}
        JOIN sw_orbits o ON o.cell = p.cell AND o.period = c.period
    """,
    # IS TRUE makes PostgreSQL hash the censuses once.
    "multipliers": f"""
        SELECT v.orbit, v.rank, v.re, v.im, v.re_low, v.re_high, v.im_low, v.im_high
        FROM sw_multipliers v JOIN sw_orbits o ON o.id = v.orbit
        WHERE ((o.cell, o.period) IN (SELECT p.cell, c.period FROM {_POINTS} JOIN {_FINISHED})) IS TRUE
    """,
}
_ADDED = {
    "proof_regions": "v.coordinate, v.low, v.high",
    "proof_doubts": "v.doubt, v.reason, v.step, v.coordinate, v.low, v.high",
    "refuted_orbits": "v.cell * 100000000 + v.number AS orbit, v.step, v.coordinate, v.value",
}


def upgrade() -> None:
    for table, columns in _COLUMNS.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    for table, (keys, required, others) in _TABLES.items():
        op.create_table(
            table,
            *(sa.Column(name, kind, primary_key=True, autoincrement=False) for name, kind in keys.items()),
            *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
            *(sa.Column(name, kind) for name, kind in others.items()),
        )
    for name, query in _REPLACED.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
    for name, selected in _ADDED.items():
        op.execute(f"""CREATE VIEW {name} AS SELECT v.cell, {selected} FROM sw_{name} v
            WHERE v.cell IN (SELECT p.cell FROM {_POINTS} JOIN {_FINISHED})""")
