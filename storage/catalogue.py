"""Which sweeps a database holds, and which cells make them up."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from stallwart._base.errors import StallwartError
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import batches, insert_rows, next_id, select_among
from stallwart.storage.database.store import Store, retried

POINTS_AT_ONCE = 20_000


class ParameterSet(NamedTuple):
    key: bytes
    parameters: Mapping[str, float]


class PointEntry(NamedTuple):
    """A grid point. `settings` are its cell's, by column or axis, and `labels` its POINT_LABELS."""

    cell_key: bytes
    parameter_set: ParameterSet
    settings: Mapping[str, Any]
    labels: tuple[str | None, ...]


class Provenance(NamedTuple):
    submitted_at: str
    host: str
    versions: str
    study: str
    source: str | None


class Definition(NamedTuple):
    """A sweep as one submission defined it."""

    name: str
    kind: str
    grid: int
    runs: int
    keep_runs: bool
    effort: float | None = None


class StoredSweep(NamedTuple):
    definition: Definition
    description: dict[str, Any]
    provenance: Provenance

    def map_keys(self, name: str) -> dict[str, Any]:
        """What builds one of its maps."""
        return next(dict(keys) for keys in self.description["maps"] if keys["name"] == name)


def register_grid(store: Store, key: bytes, description: str, points: Iterable[PointEntry]) -> int:
    """Store a grid's points, and those of its cells that are new. Safe to interrupt and to repeat."""
    grid, is_whole = _open_grid(store, key, description)
    if not is_whole:
        for batch in batches(enumerate(points), POINTS_AT_ONCE):
            _store_points(store, grid, batch)
        _close_grid(store, grid)
    return grid


def require_grid(connection: sa.Connection, grid: int) -> None:
    """While a grid is there, so are its cells."""
    if connection.scalar(sa.select(schema.grids.c.id).where(schema.grids.c.id == grid)) is None:
        raise StallwartError("the sweep was pruned from the database while it ran")


@retried
def _open_grid(store: Store, key: bytes, description: str) -> tuple[int, bool]:
    grids = schema.grids
    with store.writing() as connection:
        known = connection.execute(sa.select(grids.c.id, grids.c.cells).where(grids.c.key == key)).first()
        if known:
            return known.id, known.cells is not None
        grid = next_id(connection, grids)
        connection.execute(grids.insert().values(id=grid, key=key, description=description))
        return grid, False


@retried
def _store_points(store: Store, grid: int, batch: list[tuple[int, PointEntry]]) -> None:
    with store.writing() as connection:
        require_grid(connection, grid)
        _add_points(connection, grid, batch)


@retried
def _close_grid(store: Store, grid: int) -> None:
    with store.writing() as connection:
        query = sa.select(sa.func.count(schema.points.c.cell.distinct())).where(schema.points.c.grid == grid)
        count = connection.execute(query).scalar_one()
        connection.execute(schema.grids.update().where(schema.grids.c.id == grid).values(cells=count))
        if count > POINTS_AT_ONCE and not store.location.is_sqlite:
            # Otherwise PostgreSQL plans the next queries for tables that it believes to be empty.
            connection.exec_driver_sql("ANALYZE sw_points, sw_cells, sw_settings")


@retried
def record_submission(
    store: Store, provenance: Provenance, definitions: Sequence[Definition], hidden: Sequence[str] = ()
) -> int:
    """Record a submission, and make the views show its sweeps, and nothing under the `hidden` names."""
    with store.writing() as connection:
        submission = next_id(connection, schema.submissions)
        connection.execute(schema.submissions.insert().values(id=submission, **provenance._asdict()))
        connection.execute(schema.sweeps.delete().where(schema.sweeps.c.name.in_(hidden)))
        for definition in definitions:
            _define(connection, submission, definition)
    return submission


@retried
def define_sweep(store: Store, submission: int, definition: Definition) -> None:
    """Add a sweep whose grid was not known when its submission began."""
    with store.writing() as connection:
        _define(connection, submission, definition)


def _define(connection: sa.Connection, submission: int, definition: Definition) -> None:
    require_grid(connection, definition.grid)
    number = next_id(connection, schema.definitions)
    connection.execute(
        schema.definitions.insert().values(id=number, submission=submission, **definition._asdict())
    )
    connection.execute(schema.sweeps.delete().where(schema.sweeps.c.name == definition.name))
    connection.execute(schema.sweeps.insert().values(name=definition.name, definition=number))


def sweep_names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(schema.sweeps.c.name).order_by(schema.sweeps.c.definition)))


def look_up_sweep(connection: sa.Connection, name: str) -> StoredSweep | None:
    definitions, submissions = schema.definitions, schema.submissions
    row = connection.execute(
        sa.select(
            schema.grids.c.description, *definitions.c[Definition._fields], *submissions.c[Provenance._fields]
        )
        .join_from(schema.sweeps, definitions, definitions.c.id == schema.sweeps.c.definition)
        .join(schema.grids, schema.grids.c.id == definitions.c.grid)
        .join(submissions, submissions.c.id == definitions.c.submission)
        .where(schema.sweeps.c.name == str(name))
    ).first()
    if row is None:
        return None
    split = 1 + len(Definition._fields)
    return StoredSweep(Definition(*row[1:split]), json.loads(row[0]), Provenance(*row[split:]))


def count_cells(connection: sa.Connection, grid: int) -> int:
    return int(connection.scalar(sa.select(schema.grids.c.cells).where(schema.grids.c.id == grid)) or 0)


def cell_ids(connection: sa.Connection, keys: Iterable[bytes]) -> dict[bytes, int]:
    return _ids_by_key(connection, schema.cells, keys)


def _ids_by_key(connection: sa.Connection, table: sa.Table, keys: Iterable[bytes]) -> dict[bytes, int]:
    return dict(select_among(connection, f"SELECT key, id FROM {table.name} WHERE key", sorted(keys)))


def _add_points(connection: sa.Connection, grid: int, batch: list[tuple[int, PointEntry]]) -> None:
    systems = {point.parameter_set.key: point.parameter_set for _, point in batch}
    system_ids, new = _number(connection, schema.systems, systems)
    insert_rows(connection, schema.systems, ("id", "key"), [(system_ids[key], key) for key in new])
    values = [(system_ids[key], *entry) for key in new for entry in systems[key].parameters.items()]
    insert_rows(connection, schema.parameters, ("system", "name", "value"), values)

    cells = {point.cell_key: point for _, point in batch}
    ids, new = _number(connection, schema.cells, cells)
    used = {name for key in new for name in cells[key].settings}
    columns, others = (
        [name for name in schema.SETTING_COLUMNS if name in used],
        used.difference(schema.SETTING_COLUMNS),
    )
    rows = [
        (ids[key], key, system_ids[cells[key].parameter_set.key], *map(cells[key].settings.get, columns))
        for key in new
    ]
    insert_rows(connection, schema.cells, ("id", "key", "system", *columns), rows)
    rows = [
        (ids[key], axis, *((None, value) if isinstance(value, str) else (value, None)))
        for key in (new if others else ())
        for axis, value in cells[key].settings.items()
        if axis in others
    ]
    insert_rows(connection, schema.settings, ("cell", "axis", "value", "text"), rows)

    # A batch is stored whole or not at all, so its first point tells whether it has been.
    rows = [(grid, ids[point.cell_key], number, *point.labels) for number, point in batch]
    first = dict(zip(("grid", "cell", "point"), rows[0], strict=False))
    if connection.execute(schema.points.select().filter_by(**first)).first() is None:
        insert_rows(connection, schema.points, ("grid", "cell", "point", *schema.POINT_LABELS), rows)


def _number(
    connection: sa.Connection, table: sa.Table, keys: Iterable[bytes]
) -> tuple[dict[bytes, int], list[bytes]]:
    """An id for each key, and the keys that the table does not have yet."""
    ids = _ids_by_key(connection, table, keys)
    new = [key for key in keys if key not in ids]
    ids.update((key, number) for number, key in enumerate(new, next_id(connection, table)))
    return ids, new
