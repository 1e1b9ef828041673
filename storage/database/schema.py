"""The private tables as they are today, and which of them each kind of sweep has.

There are no foreign keys: they would cut PostgreSQL's rate of run rows to a third, and every write happens under
one lock, which also lets a writer number new rows itself. Instead, a column named `cell`, `orbit` or `system`
says whose the row is. Pruning and copying go by those names.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa

from stallwart._base.columns import Column
from stallwart._base.outcomes import AVERAGED, RUN_COLUMNS, TOTALLED

metadata = sa.MetaData()
# In SQLite only a key of type INTEGER is the row's address.
_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_TYPES: dict[str, Any] = {
    "real": sa.Double,
    "truth": sa.Boolean,
    "small": sa.SmallInteger,
    "integer": sa.Integer,
    "large": sa.BigInteger,
}
# By table. They are not kept in its `info`, which Alembic would write into the migrations that it generates.
_SHOWN_RESULTS: dict[str, list[Column]] = {}


class GrowingColumn(NamedTuple):
    """A column that only grows as a cell is taken further, and the columns that change along with it."""

    name: str
    followers: tuple[str, ...] = ()


class KindTables(NamedTuple):
    """Where a kind of sweep keeps its results. Copying, pruning and finding what is pending need nothing else.

    In the pieces of SQL, `:runs`, `:keep_runs` and `:effort` are those of the sweep's definition.
    """

    # What the definitions of such sweeps have as their `kind`.
    name: str
    # The view with a row for each grid point.
    view: str
    # Each cell that has any results has a row here. It is finished if such a row `u` meets the condition.
    summary: sa.Table
    is_finished: str = "TRUE"
    progress: tuple[GrowingColumn, ...] = ()
    # What its view has beyond the summary's results, by name. `c` is the cell, and `y` its parameter set.
    shown: Mapping[str, str] = {}
    # The tables with further results, whose rows never change.
    details: tuple[sa.Table, ...] = ()
    # The tables with unfinished work, which is not copied.
    checkpoints: tuple[sa.Table, ...] = ()
    # If a sweep needs only a part of a cell: by table, the condition on a row `r` that is copied; and by
    # column, what the copy has in place of the stored value.
    copied_if: Mapping[sa.Table, str] = {}
    copied_as: Mapping[str, str] = {}
    # Queries for cells that are on no grid and must not be pruned. `{grids}` selects the grids that are in use.
    hidden_cells: tuple[str, ...] = ()


def at_point(condition: str) -> str:
    """Apply a piece of SQL to a grid point `p`, whose own number of runs goes before its sweep's."""
    return condition.replace(":runs", "coalesce(p.runs, :runs)")


def _table(
    name: str, keys: dict[str, Any], required: dict[str, Any], optional: dict[str, Any], *results: Column
) -> sa.Table:
    """Define a table from its private columns, by name and type, and from the results that users see."""
    _SHOWN_RESULTS[name] = [each for each in results if each.label]
    return sa.Table(
        name,
        metadata,
        *(sa.Column(column, kind, primary_key=True, autoincrement=False) for column, kind in keys.items()),
        *(
            sa.Column(column, kind, nullable=False, unique=column == "key")
            for column, kind in required.items()
        ),
        *(sa.Column(column, kind) for column, kind in optional.items()),
        *(sa.Column(each.name, _TYPES[each.type], nullable=not each.is_required) for each in results),
    )


def results_of(*tables: sa.Table) -> list[Column]:
    return [column for table in tables for column in _SHOWN_RESULTS[table.name]]


def result_names(table: sa.Table) -> list[str]:
    return [column.name for column in results_of(table)]


# The catalogue, which all kinds of sweep share.

# What a grid point's sweep calls things that its cell knows by their content. The last two are for own laws.
POINT_LABELS = ("map", "alpha_label", "law", "adaptation")
submissions = _table(
    "sw_submissions",
    {"id": _ID},
    dict.fromkeys(["submitted_at", "host", "versions", "study"], sa.Text),
    {"source": sa.Text},
)
# A grid's `cells` is NULL until all its points are stored.
grids = _table(
    "sw_grids", {"id": _ID}, {"key": sa.LargeBinary, "description": sa.Text}, {"cells": sa.BigInteger}
)
# A point has `runs` if its sweep chose them for it. Tallies are shared, so this says which one the sweep shows.
points = _table(
    "sw_points",
    dict.fromkeys(["grid", "cell", "point"], _ID),
    {"map": sa.Text},
    dict.fromkeys(POINT_LABELS[1:], sa.Text) | {"runs": sa.Integer},
)
# Each submission of a sweep adds a definition, and `sweeps` names the one that the views show.
definitions = _table(
    "sw_definitions",
    {"id": _ID},
    {
        "name": sa.Text,
        "kind": sa.Text,
        "submission": _ID,
        "grid": _ID,
        "runs": sa.Integer,
        "keep_runs": sa.Boolean,
    },
    {"effort": sa.Double, "prove": sa.Boolean},
)
sweeps = _table("sw_sweeps", {"name": sa.Text}, {"definition": _ID}, {})
# Grids that a run or a copy needs, and that no sweep shows yet. The time is in seconds since 1970.
claims = _table("sw_claims", {"holder": sa.Text, "grid": _ID}, {"renewed_at": sa.BigInteger}, {})

# A row for each parameter set: a map with one value for each parameter.
systems = _table(
    "sw_systems",
    {"id": _ID},
    {"key": sa.LargeBinary},
    {"regime": sa.Text, "transient": sa.Integer, "is_settled": sa.Boolean}
    | dict.fromkeys(["return_time", "return_time_error"], sa.Double),
)
parameters = _table("sw_parameters", {"system": _ID, "name": sa.Text}, {"value": sa.Double}, {})
# Row k also has the scale of variable k, and only that if there are fewer exponents than variables.
exponents = _table(
    "sw_exponents",
    {"system": _ID, "rank": sa.Integer},
    {},
    dict.fromkeys(["value", "error", "scale"], sa.Double),
)

# The built-in laws' settings are columns, which makes a large sweep quicker to read, and its file a quarter
# smaller. Every other setting is a row of `settings`, so that a new one needs no migration.
METHOD_SETTINGS: dict[str, Any] = (
    dict.fromkeys(["mu", "nu0", "epsilon", "max_perturbation", "tolerance"], sa.Double)
    | dict.fromkeys(["q", "k", "max_iterations"], sa.Integer)
    | {"matrix": sa.Text}
)
cells = _table(
    "sw_cells",
    {"id": _ID},
    {"key": sa.LargeBinary, "system": _ID, "period": sa.Integer},
    {"m": sa.Integer, "n": sa.Integer, "seed": sa.BigInteger}
    | dict.fromkeys(["law", "adaptation", "judged_by"], sa.Text)
    | METHOD_SETTINGS,
)
# An orbit search has no law, so this leads from runs to the orbits of their period, and back.
sa.Index("ix_sw_cells_system", cells.c.system, cells.c.period, cells.c.law)
SETTING_COLUMNS = tuple(column.name for column in cells.c)[3:]
settings = _table("sw_settings", {"cell": _ID, "axis": sa.Text}, {}, {"value": sa.Double, "text": sa.Text})
failures = _table("sw_failures", {"cell": _ID}, {"error": sa.Text}, {})
# By table, the highest id that was in use before rows were deleted.
retired_ids = _table("sw_retired_ids", {"name": sa.Text}, {"highest": sa.BigInteger}, {})

# Control sweeps.

_COUNTS = {
    "runs": "runs",
    "converged": "runs that converged to the period",
    "wrong_period": "runs that converged to a lower period",
    "spurious": "runs that stopped off every orbit",
    "timeout": "runs that timed out",
    "diverged": "runs that diverged",
    "settled": "timed-out runs on an orbit of the period",
}
# A row sums up a range of a cell's runs. The sums are exact and can pass 64 bits, so they are text.
tallies = _table(
    "sw_tallies",
    {"cell": _ID, "first_run": sa.Integer, "stop_run": sa.Integer},
    {"kept": sa.Boolean, "sum_steps": sa.Text, "sum_squared_steps": sa.Text},
    {"lost_at_start": sa.Integer} | {f"sum_{column.name}": sa.Text for column in AVERAGED},
    Column("reliability", "reliability"),
    Column("reliability_low", "reliability, lower 95% Wilson bound"),
    Column("reliability_high", "reliability, upper 95% Wilson bound"),
    Column("mean_evaluations", "mean evaluations of f_p to converge"),
    Column("std_evaluations", "standard deviation of evaluations of f_p"),
    *(column.of_cell() for column in (*AVERAGED, *TOTALLED)),
    Column("lifetime", "mean iterations until the orbit is lost", needs="holding"),
    *(Column(name, label, "integer", is_required=True) for name, label in _COUNTS.items()),
    Column("wrong_orbit", "runs that converged to another orbit than the one named", "integer"),
)
STATE_COLUMNS = tuple(f"x{i}" for i in range(1, 13))
runs = _table(
    "sw_runs", {"cell": _ID, "run": sa.Integer}, {}, dict.fromkeys(STATE_COLUMNS, sa.Double), *RUN_COLUMNS
)
further_coordinates = _table(
    "sw_further_coordinates",
    {"cell": _ID, "run": sa.Integer, "coordinate": sa.Integer},
    {},
    {"value": sa.Double},
)
# A run's rows are stored exactly if a tally with `kept` covers it, and a copy must leave that true.
_IS_KEPT = """:keep_runs AND r.run < :runs AND EXISTS (
    SELECT 1 FROM sw_tallies t
    WHERE t.cell = r.cell AND t.kept AND t.first_run <= r.run AND r.run < t.stop_run AND t.stop_run <= :runs
)"""
CONTROL = KindTables(
    "control",
    view="cells",
    summary=tallies,
    is_finished="u.first_run = 0 AND u.stop_run = :runs AND (u.kept OR NOT :keep_runs)",
    progress=(GrowingColumn("kept"),),
    details=(runs, further_coordinates),
    copied_if={tallies: "r.stop_run <= :runs", runs: _IS_KEPT, further_coordinates: _IS_KEPT},
    # Where the map escapes there are no runs, so no row is lacking.
    copied_as={"kept": "r.kept AND (:keep_runs OR r.runs = 0)"},
)

# Orbit sweeps.

# A row says how far a search has come. `effort` is the greatest at which it has come to an end, and NULL counts
# mean that there was nowhere to look. `reviewed_at` is the effort at which it was last reviewed. If that review
# corrected it, another cell has the right orbits, and this one stays as it is so that the search can go on.
searches = _table(
    "sw_censuses",
    {"cell": _ID},
    {},
    {"effort": sa.Double, "reviewed_at": sa.Double, "is_corrected": sa.Boolean},
    Column("orbits", "orbits of the period", "large"),
    Column("saturated", "the search saturated", "truth"),
    Column("seeds", "seeds tried", "large", is_required=True),
    Column("seeds_since_last_find", "seeds since the last find", "large"),
    Column("index_sum", "sum of sign det(I − M)", "large"),
    Column("degenerate_orbits", "degenerate orbits", "large"),
)
pieces = _table(
    "sw_pieces",
    {"cell": _ID, "digest": sa.LargeBinary},
    {"seeds": sa.BigInteger, "content": sa.LargeBinary},
    {},
)
# An orbit's id is its cell's times this, plus its number, so it does not depend on which worker was first.
ORBIT_IDS_PER_CELL = 10**8
# A cell's orbits include those of dividing periods, which the views leave out.
orbits = _table(
    "sw_orbits",
    {"id": _ID},
    {"cell": _ID, "found_at": sa.BigInteger, "radius": sa.Double}
    | dict.fromkeys(["period", "sign", "own_sign"], sa.SmallInteger),
    {"time": sa.Double},
    Column("on_attractor", "the orbit lies on the attractor", "truth"),
    Column("degenerate", "the orbit has a multiplier of 1", "truth", is_required=True),
    Column("pfc_radius", "least ϱ of PFC"),
    Column("pfc_mu", "best μ of PFC"),
    Column("spfc_radius", "least ϱ of SPFC"),
    Column("spfc_alpha", "best α of SPFC"),
    Column("spfc_mu", "best μ of SPFC"),
    Column("bounded_radius", "least ϱ with m + n ≤ 10"),
    Column("bounded_m", "best m with m + n ≤ 10", "small"),
    Column("bounded_n", "best n with m + n ≤ 10", "small"),
    Column("bounded_mu", "best μ with m + n ≤ 10"),
    Column("proven", "the orbit is proven to exist", "truth", needs="proof"),
    Column("added", "the proof added the orbit", "truth", needs="proof"),
    Column("pfc_stabilizable", "PFC can stabilize the orbit, as proven", "truth", needs="proof"),
    Column("spfc_stabilizable", "SPFC can stabilize the orbit, as proven", "truth", needs="proof"),
    Column("error_bound", "proven bound on the error of each coordinate", needs="proof"),
    Column("supported", "the record supports the orbit", "truth", needs="record"),
    Column("visits", "visits of the record to the orbit", "integer", needs="record"),
    Column("point_error", "error bar of the orbit's points", needs="record"),
    Column("multiplier_error", "error bar of the leading multiplier", needs="record"),
)
sa.Index("ix_sw_orbits_cell", orbits.c.cell)
ENCLOSURE_COLUMNS = ("re_low", "re_high", "im_low", "im_high")
multipliers = _table(
    "sw_multipliers",
    {"orbit": _ID, "rank": sa.SmallInteger},
    {},
    dict.fromkeys(["re", "im", *ENCLOSURE_COLUMNS], sa.Double),
)
_PLACE, _ENDS = dict.fromkeys(["step", "coordinate"], sa.SmallInteger), {"low": sa.Double, "high": sa.Double}
orbit_points = _table("sw_orbit_points", {"orbit": _ID, **_PLACE}, {"value": sa.Double}, {})

# A proof has a cell of its own. Its rounds go once it is proven; an undecided one keeps them for more effort.
proof_rounds = _table("sw_proof_rounds", {"cell": _ID, "number": sa.Integer}, {"found": sa.LargeBinary}, {})
proof_progress = _table(
    "sw_proof_progress", {"cell": _ID}, {"rounds": sa.Integer, "content": sa.LargeBinary}, {}
)
proofs = _table(
    "sw_proofs",
    {"cell": _ID},
    dict.fromkeys(["is_proven", "is_global"], sa.Boolean),
    {"note": sa.Text, "search_key": sa.LargeBinary},
    Column("added_orbits", "orbits that the proof added", "large", is_required=True),
    Column("refuted_orbits", "orbits that the proof refuted", "large", is_required=True),
)
proof_regions = _table("sw_proof_regions", {"cell": _ID, "coordinate": sa.SmallInteger}, {}, _ENDS)
proof_doubts = _table(
    "sw_proof_doubts", {"cell": _ID, "doubt": sa.Integer, **_PLACE}, {"reason": sa.Text}, _ENDS
)
refuted_orbits = _table(
    "sw_refuted_orbits", {"cell": _ID, "number": sa.Integer, **_PLACE}, {}, {"value": sa.Double}
)

# Which orbit each converged run reached, and how far a cell's runs have been compared with a search's orbits.
links = _table("sw_links", {"cell": _ID, "run": sa.Integer, "orbit": _ID}, {}, {})
sa.Index("ix_sw_links_orbit", links.c.orbit)
linked = _table("sw_linked", {"cell": _ID, "census": _ID}, {"runs": sa.Integer, "orbits": sa.BigInteger}, {})

_SAME_SEARCH = (
    "sw_cells t ON t.system = k.system AND t.period = k.period AND t.law IS NULL AND t.seed = k.seed"
)
ORBITS = KindTables(
    "orbits",
    view="censuses",
    summary=searches,
    # What is proven is finished at any effort.
    is_finished="(u.effort >= :effort OR EXISTS (SELECT 1 FROM sw_proofs q WHERE q.cell = u.cell AND q.is_proven))",
    shown={"period": "c.period", "effort": "u.effort"},
    progress=(
        GrowingColumn("seeds", ("orbits", "seeds_since_last_find", "index_sum", "degenerate_orbits")),
        GrowingColumn("effort", ("saturated",)),
        GrowingColumn("reviewed_at", ("is_corrected",)),
    ),
    details=(orbits, multipliers, orbit_points, proofs, proof_regions, proof_doubts, refuted_orbits),
    checkpoints=(pieces, proof_rounds, proof_progress),
    hidden_cells=(
        # A correction is on no grid until its sweep's last search is over, so it stays while its search does.
        f"""SELECT t.id FROM sw_censuses u JOIN sw_cells k ON k.id = u.cell JOIN {_SAME_SEARCH}
        WHERE u.is_corrected AND EXISTS (SELECT 1 FROM sw_points p WHERE p.cell = u.cell AND p.grid IN ({{grids}}))""",
        # The search and the rounds of a proof stay until it is proven.
        f"""SELECT t.id FROM sw_sweeps s JOIN sw_definitions d ON d.id = s.definition AND d.prove
        JOIN sw_points p ON p.grid = d.grid JOIN sw_cells k ON k.id = p.cell JOIN {_SAME_SEARCH}
        WHERE NOT EXISTS (SELECT 1 FROM sw_proofs r WHERE r.cell = k.id AND r.is_proven)""",
    ),
)

# Sweeps of the uncontrolled dynamics.

dynamics = _table(
    "sw_dynamics",
    {"cell": _ID},
    {},
    {},
    Column("attractor_period", "period of the attractor", "integer"),
    Column("positive_exponents", "positive Lyapunov exponents", "integer"),
    Column("positive_exponents_low", "positive Lyapunov exponents, lower bound", "integer"),
)
samples = _table(
    "sw_samples", {"cell": _ID, "sample": sa.Integer, "coordinate": sa.SmallInteger}, {}, {"value": sa.Double}
)
DYNAMICS = KindTables(
    "dynamics",
    view="dynamics",
    summary=dynamics,
    shown={"transient": "y.transient", "is_settled": "y.is_settled"},
    details=(samples,),
)

# Sweeps of branches.

continuations = _table(
    "sw_continuations",
    {"cell": _ID},
    {},
    {},
    *(column for column in results_of(searches) if column.name in ("orbits", "saturated")),
    Column("branches", "branches of the period", "integer", is_required=True),
    Column("bifurcations", "bifurcations on the branches", "integer", is_required=True),
)
# A branch's id is made as an orbit's is. Ends and types are the numbers of `_base/branches.py`.
branches = _table(
    "sw_branches",
    {"cell": _ID, "branch": _ID},
    {"length": sa.Integer}
    | dict.fromkeys(["first_value", "last_value"], sa.Double)
    | dict.fromkeys(["first_end", "last_end"], sa.SmallInteger),
    {},
)
_ON_BRANCH = {"cell": _ID, "branch": _ID, "position": sa.Integer}
branch_orbits = _table(
    "sw_branch_orbits", _ON_BRANCH, {"value": sa.Double, "type": sa.SmallInteger}, {"time": sa.Double}
)
branch_multipliers = _table(
    "sw_branch_multipliers", _ON_BRANCH | {"rank": sa.SmallInteger}, {}, {"re": sa.Double, "im": sa.Double}
)
branch_states = _table("sw_branch_states", _ON_BRANCH | _PLACE, {"value": sa.Double}, {})
# `number` is the place of the α among those of the sweep.
branch_gains = _table(
    "sw_branch_gains",
    _ON_BRANCH | {"number": sa.Integer},
    {"alpha": sa.Double},
    {"mu_low": sa.Double, "mu_high": sa.Double},
)
BRANCHES = KindTables(
    "branches",
    view="continuations",
    summary=continuations,
    details=(branches, branch_orbits, branch_multipliers, branch_states, branch_gains),
)

KIND_TABLES = {kind.name: kind for kind in (CONTROL, ORBITS, DYNAMICS, BRANCHES)}
RESULTS = results_of(*metadata.tables.values())

# SQLite keeps these in the order of their keys, which spares it a second copy of each key.
for _each in (
    *(points, parameters, exponents, settings, tallies, runs, further_coordinates),
    *(multipliers, orbit_points, links, linked, samples),
):
    _each.dialect_kwargs["sqlite_with_rowid"] = False
