"""Storing branches, and reading the orbits with which they begin."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart._base.branches import Branch, BranchEnd
from stallwart._base.dynamics import Dynamics
from stallwart._base.errors import StallwartError
from stallwart.storage.catalogue import PRUNED, Definition, cell_ids
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import select_among
from stallwart.storage.results.cell_rows import store_cells
from stallwart.storage.results.censuses import read_points
from stallwart.storage.results.dynamics import store_dynamics

# By the name of a table, its columns by name.
BranchRows = dict[str, dict[str, NDArray[Any]]]


class Searched(NamedTuple):
    """A finished search, by its cell's key. More effort only adds orbits, so the count says which were there."""

    key: str
    # This is None if there was nowhere to search.
    orbits: int | None
    saturated: bool | None


def read_searches(connection: sa.Connection, keys: Sequence[bytes]) -> list[Searched]:
    query = (
        "SELECT c.key, u.orbits, u.saturated FROM sw_cells c JOIN sw_censuses u ON u.cell = c.id WHERE c.key"
    )
    found = {
        bytes(key): Searched(bytes(key).hex(), orbits, None if saturated is None else bool(saturated))
        for key, orbits, saturated in select_among(connection, query, set(keys))
    }
    if found.keys() != set(keys):
        raise StallwartError(PRUNED)
    return [found[key] for key in keys]


def read_orbits(
    connection: sa.Connection, search: Searched, period: int, dimension: int
) -> NDArray[np.float64]:
    if not (cells := cell_ids(connection, [bytes.fromhex(search.key)])):
        raise StallwartError(PRUNED)
    (cell,) = cells.values()
    return read_points(connection, cell, period).reshape(-1, period, dimension)[: search.orbits or 0]


def branch_rows(
    cell: int,
    evidence: Mapping[str, Any],
    branches: Sequence[Branch],
    alphas: NDArray[np.float64],
    intervals: NDArray[np.float64],
) -> BranchRows:
    """The rows of one cell. `intervals` has the lower and the upper ends of μ, by point of any branch and by α."""
    located = sum(np.count_nonzero(branch.types) for branch in branches)
    summary = {"cell": cell, **evidence, "branches": len(branches), "bifurcations": located}
    rows = {
        schema.continuations.name: {name: np.array([value], dtype=float) for name, value in summary.items()}
    }
    if not branches:
        return rows
    ids, lengths = (
        cell * schema.ORBIT_IDS_PER_CELL + np.arange(len(branches)),
        [len(each.values) for each in branches],
    )
    values, orbits, multipliers, times, types = (
        np.concatenate(parts) for parts in list(zip(*branches, strict=True))[:5]
    )
    owners, positions = ids.repeat(lengths), np.concatenate([np.arange(length) for length in lengths])

    def by_orbit(firsts: Mapping[str, int], **columns: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """`firsts` names the axes of the columns after the first, with the numbers from which they count."""
        point, *places = np.indices(next(iter(columns.values())).shape, dtype=np.int32).reshape(
            1 + len(firsts), -1
        )
        numbers = {name: place + first for (name, first), place in zip(firsts.items(), places, strict=True)}
        # Adding zero turns -0.0 into 0.0, which SQLite would do and PostgreSQL would not.
        results = {name: column.ravel() + 0.0 for name, column in columns.items()}
        return (
            {"cell": np.full(len(point), cell), "branch": owners[point], "position": positions[point]}
            | numbers
            | results
        )

    ends = (
        np.array([(each.values[0], each.first_end, each.values[-1], each.last_end) for each in branches])
        + 0.0
    )
    shares = np.broadcast_to(alphas, intervals[0].shape)
    return rows | {
        schema.branches.name: {"cell": np.full(len(ids), cell), "branch": ids, "length": np.array(lengths)}
        | dict(zip(("first_value", "first_end", "last_value", "last_end"), ends.T, strict=True)),
        schema.branch_orbits.name: by_orbit({}, value=values, type=types, time=times),
        schema.branch_multipliers.name: by_orbit({"rank": 1}, re=multipliers.real, im=multipliers.imag),
        schema.branch_states.name: by_orbit({"step": 0, "coordinate": 1}, value=orbits),
        schema.branch_gains.name: by_orbit(
            {"number": 0}, alpha=shares, mu_low=intervals[0], mu_high=intervals[1]
        ),
    }


def store_branches(
    connection: sa.Connection,
    sweep: Definition,
    cells: Sequence[BranchRows],
    dynamics: Mapping[int, Dynamics],
) -> None:
    for rows in cells:
        store_cells(connection, sweep, {schema.metadata.tables[name]: each for name, each in rows.items()})
    store_dynamics(connection, dynamics)


def count_doubts(connection: sa.Connection, grid: int) -> list[int]:
    """Count a grid's cells without a search, those with an unsaturated one, and its branches that stop short."""
    short = f"({BranchEnd.TOO_LONG:d}, {BranchEnd.UNDECIDED:d})"
    counted = (
        "sw_continuations WHERE orbits IS NULL",
        "sw_continuations WHERE NOT saturated",
        f"sw_branches WHERE (first_end IN {short} OR last_end IN {short})",
    )
    cells = f"SELECT cell FROM sw_points WHERE grid = {grid:d}"
    return [
        connection.scalar(sa.text(f"SELECT count(*) FROM {rows} AND cell IN ({cells})")) for rows in counted
    ]
