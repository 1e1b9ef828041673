"""What is known about a map at one set of parameter values, and which cells have failed."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from stallwart._base.dynamics import Dynamics
from stallwart._base.dynamics_table import DynamicsTable
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import batches, insert_numbers, select_among, update_among
from stallwart.storage.database.store import Store, retried


def store_dynamics(connection: sa.Connection, dynamics: Mapping[int, Dynamics]) -> None:
    """Give each parameter set that has none yet its regime, exponents, units and return time."""
    if dynamics:
        store_dynamics_table(connection, np.array(list(dynamics)), DynamicsTable.of(list(dynamics.values())))


def store_dynamics_table(connection: sa.Connection, systems: NDArray[np.int64], table: DynamicsTable) -> None:
    """The same, from a table with a row for each of the `systems`."""
    query = "SELECT id FROM sw_systems WHERE regime IS NOT NULL AND id"
    is_new = ~np.isin(systems, [system for (system,) in select_among(connection, query, systems.tolist())])
    systems, table = systems[is_new], table.rows(is_new)
    _store_regimes(connection, systems, table)
    _store_return_times(connection, systems, table)
    # A parameter set with exponents has a row for each of them, and for each of its scales.
    lengths = np.maximum(table.counts, (~np.isnan(table.scale)).sum(axis=1)) * (table.counts > 0)
    width = int(lengths.max(initial=0))
    places, table = np.nonzero(np.arange(width) < lengths[:, None]), table.widened(width, width)
    columns = {"value": table.exponents[places], "error": table.errors[places], "scale": table.scale[places]}
    insert_numbers(
        connection, schema.exponents, {"system": systems[places[0]], "rank": places[1] + 1} | columns
    )


def _store_regimes(connection: sa.Connection, systems: NDArray[np.int64], table: DynamicsTable) -> None:
    """Most parameter sets agree in their regime and transient, so one statement serves many."""
    alike, numbers = defaultdict(list), np.nan_to_num([table.transient, table.is_settled], nan=-1)
    for row, key in enumerate(zip(table.regime.tolist(), *numbers.tolist(), strict=True)):
        alike[key].append(row)
    for rows in alike.values():
        found = table[rows[0]]
        values = {"regime": found.regime, "transient": found.transient, "is_settled": found.is_settled}
        update_among(connection, schema.systems, values, systems[rows].tolist())


def _store_return_times(connection: sa.Connection, systems: NDArray[np.int64], table: DynamicsTable) -> None:
    columns = systems.tolist(), table.return_time.tolist(), table.return_time_error.tolist()
    if timed := [
        {"system": system, "time": time, "error": None if math.isnan(error) else error}
        for system, time, error in zip(*columns, strict=True)
        if not math.isnan(time)
    ]:
        query = "UPDATE sw_systems SET return_time = :time, return_time_error = :error WHERE id = :system"
        connection.execute(sa.text(query), timed)


def read_dynamics(connection: sa.Connection, systems: Iterable[int]) -> dict[int, Dynamics]:
    """Read the dynamics of those parameter sets that have been measured."""
    query = """SELECT id, regime, transient, is_settled, return_time, return_time_error
        FROM sw_systems WHERE regime IS NOT NULL AND id"""
    known, spectra = select_among(connection, query, systems), defaultdict(list)
    query = "SELECT system, rank, value, error, scale FROM sw_exponents WHERE system"
    for system, _, *row in sorted(select_among(connection, query, (row[0] for row in known))):
        spectra[system].append(row)
    found = {}
    for system, regime, transient, is_settled, time, time_error in known:
        exponents, errors, scale = zip(*spectra[system], strict=True) if spectra[system] else ((), (), ())
        # A wide map, or a flow with a section, has fewer exponents than scales.
        count = len(exponents) - exponents.count(None)
        exponents, errors = exponents[:count], errors[:count]
        is_settled = None if is_settled is None else bool(is_settled)
        if time_error is None:
            time_error = 0.0 if time is None else math.nan
        found[system] = Dynamics(regime, exponents, errors, scale, transient, is_settled, time, time_error)
    return found


@retried
def store_failure(store: Store, cell: int, error: str) -> None:
    with store.writing() as connection:
        clear_failures(connection, [cell])
        text = error.replace("\0", "").encode(errors="replace").decode()
        connection.execute(schema.failures.insert().values(cell=cell, error=text))


def clear_failures(connection: sa.Connection, cells: Sequence[int]) -> None:
    if connection.execute(schema.failures.select().limit(1)).first():
        for batch in batches(cells):
            connection.execute(schema.failures.delete().where(schema.failures.c.cell.in_(batch)))
