"""Removing sweeps, and freeing what no sweep uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import sqlalchemy as sa

from stallwart.storage.database import schema
from stallwart.storage.database.bulk import next_id
from stallwart.storage.database.claims import live_holders
from stallwart.storage.database.store import Store

# Those that a sweep shows, and those that a run or a copy has claimed. `{holders}` is filled in by `prune`.
_USED_GRIDS = """
    SELECT d.grid FROM sw_sweeps s JOIN sw_definitions d ON d.id = s.definition
    UNION SELECT grid FROM sw_claims WHERE holder IN ({holders})
"""
# A correction is on no grid until its sweep's last search is over, so it stays while its search does.
# Nor are the search and the rounds of a proof, which stay until it is proven.
_UNUSED_CELLS = f"""
    SELECT id FROM sw_cells
    EXCEPT SELECT cell FROM sw_points WHERE grid IN ({_USED_GRIDS})
    EXCEPT SELECT t.id FROM sw_censuses u JOIN sw_cells k ON k.id = u.cell
        JOIN sw_cells t ON t.system = k.system AND t.period = k.period AND t.law IS NULL AND t.seed = k.seed
        WHERE u.is_corrected AND EXISTS (SELECT 1 FROM sw_points p WHERE p.cell = u.cell AND p.grid IN ({_USED_GRIDS}))
    EXCEPT SELECT t.id FROM sw_sweeps s JOIN sw_definitions d ON d.id = s.definition AND d.prove
        JOIN sw_points p ON p.grid = d.grid JOIN sw_cells k ON k.id = p.cell
        JOIN sw_cells t ON t.system = k.system AND t.period = k.period AND t.law IS NULL AND t.seed = k.seed
        WHERE NOT EXISTS (SELECT 1 FROM sw_proofs r WHERE r.cell = k.id AND r.is_proven)
"""
_UNUSED_ORBITS = f"SELECT id FROM sw_orbits WHERE cell IN ({_UNUSED_CELLS})"
_UNUSED_SYSTEMS = "SELECT id FROM sw_systems EXCEPT SELECT system FROM sw_cells"
# In an order in which each condition still has the rows that it reads.
_DELETIONS = (
    *(
        f"{table} WHERE orbit IN ({_UNUSED_ORBITS})"
        for table in ("sw_multipliers", "sw_orbit_points", "sw_links")
    ),
    f"sw_linked WHERE census IN ({_UNUSED_CELLS})",
    *(
        f"sw_{table} WHERE cell IN ({_UNUSED_CELLS})"
        for table in (
            "orbits",
            "censuses",
            "pieces",
            *("proofs", "proof_rounds", "proof_progress", "proof_regions", "proof_doubts", "refuted_orbits"),
            "runs",
            "further_coordinates",
            "tallies",
            "failures",
            "links",
            "linked",
            "settings",
            "dynamics",
            "samples",
        )
    ),
    f"sw_cells WHERE id IN ({_UNUSED_CELLS})",
    *(f"{table} WHERE system IN ({_UNUSED_SYSTEMS})" for table in ("sw_parameters", "sw_exponents")),
    f"sw_systems WHERE id IN ({_UNUSED_SYSTEMS})",
    f"sw_points WHERE grid NOT IN ({_USED_GRIDS})",
    f"sw_grids WHERE id NOT IN ({_USED_GRIDS})",
    "sw_claims WHERE holder NOT IN ({holders})",
)


class Freed(NamedTuple):
    cells: int
    runs: int
    orbits: int


def remove_sweeps(store: Store, choose: Callable[[sa.Connection], list[str]], *, dry_run: bool) -> list[str]:
    """Forget sweeps and their history. Their cells stay until they are pruned."""
    definitions, submissions = schema.definitions, schema.submissions
    with store.reading() if dry_run else store.writing() as connection:
        chosen = choose(connection)
        if not dry_run:
            _retire_ids(connection, submissions)
            for table in (schema.sweeps, definitions):
                connection.execute(table.delete().where(table.c.name.in_(chosen)))
            connection.execute(
                submissions.delete().where(submissions.c.id.not_in(sa.select(definitions.c.submission)))
            )
    return chosen


def prune(store: Store, *, dry_run: bool) -> Freed:
    """Delete the cells that no sweep uses as it is now defined or being registered, with all their results."""
    counts = (
        f"({_UNUSED_CELLS}) unused",
        f"sw_runs WHERE cell IN ({_UNUSED_CELLS})",
        f"sw_orbits o JOIN sw_cells k ON k.id = o.cell AND k.period = o.period WHERE o.cell IN ({_UNUSED_CELLS})",
    )
    with store.reading() if dry_run else store.writing() as connection:
        holders = live_holders()

        def execute(statement: str) -> sa.CursorResult[Any]:
            return connection.execute(sa.text(statement.format(holders=holders)))

        freed = Freed._make(execute(f"SELECT count(*) FROM {rows}").scalar_one() for rows in counts)
        if not dry_run:
            _retire_ids(connection, schema.grids, schema.cells, schema.systems)
            for deletion in _DELETIONS:
                execute(f"DELETE FROM {deletion}")
    if freed.cells and not dry_run:
        store.shrink()
    return freed


def _retire_ids(connection: sa.Connection, *tables: sa.Table) -> None:
    retired = schema.retired_ids
    for table in tables:
        highest = next_id(connection, table) - 1
        connection.execute(retired.delete().where(retired.c.name == table.name))
        connection.execute(retired.insert().values(name=table.name, highest=highest))
