"""Which sweeps a database holds, and which cells make them up."""

import json
from collections.abc import Collection, Iterable, Mapping
from itertools import count, islice
from typing import Any, NamedTuple

import sqlalchemy as sa

from stallwart._base import limits
from stallwart._base.errors import InputError, StallwartError, brief
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import batches, insert_columns, insert_rows, next_id, select_among
from stallwart.storage.database.claims import Claims
from stallwart.storage.database.store import Store, retried

POINTS_AT_ONCE = 20_000
PRUNED = "the sweep was pruned from the database while it ran"


class ParameterSet(NamedTuple):
    key: bytes
    parameters: Mapping[str, float]


class PointEntry(NamedTuple):
    """A grid point. `settings` are its cell's, by column or axis, and `labels` its POINT_LABELS."""

    cell_key: bytes
    parameter_set: ParameterSet
    settings: Mapping[str, Any]
    labels: tuple[str | None, ...]
    # A sweep that chooses its points says where each lies in the whole grid, and how many runs it has.
    number: int | None = None
    runs: int | None = None


class _Page:
    """Some points of a grid, as columns. Objects for each point would keep Python's garbage collector busy."""

    def __init__(self, points: Iterable[tuple[int, PointEntry]]) -> None:
        # These have an entry for each point.
        self.numbers: list[int] = []
        self.cell_keys: list[bytes] = []
        self.labels: list[tuple[str | None, ...]] = []
        self.runs: list[int | None] = []
        # These go by the key of a cell, and the last by that of a parameter set.
        self.settings: dict[bytes, Mapping[str, Any]] = {}
        self.system_keys: dict[bytes, bytes] = {}
        self.parameters: dict[bytes, Mapping[str, float]] = {}
        for place, (cell_key, (system_key, parameters), settings, labels, number, runs) in points:
            self.numbers.append(place if number is None else number)
            self.cell_keys.append(cell_key)
            self.labels.append(labels)
            self.runs.append(runs)
            self.settings[cell_key], self.system_keys[cell_key] = settings, system_key
            self.parameters[system_key] = parameters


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
    prove: bool = False

    @property
    def tables(self) -> schema.KindTables:
        return schema.KIND_TABLES[self.kind]


class StoredSweep(NamedTuple):
    definition: Definition
    description: dict[str, Any]
    provenance: Provenance

    def map_keys(self, name: str) -> dict[str, Any]:
        return map_keys(self.description, name)

    @property
    def has_own_time(self) -> bool:
        return any(system["has_own_time"] for system in self.description["maps"])

    @property
    def has_records(self) -> bool:
        """Whether one of its maps was fitted to a record."""
        return any("fit" in system for system in self.description["maps"])

    @property
    def is_choosing(self) -> bool:
        """Whether it has yet to choose further points or runs."""
        return bool(self.description.get("is_choosing"))

    @property
    def ranks(self) -> dict[str, int]:
        """The number of multipliers and exponents of each system, by its name."""
        return {system["name"]: system["degrees_of_freedom"] for system in self.description["maps"]}


def map_keys(description: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the description of one of a grid's systems."""
    return next(dict(keys) for keys in description["maps"] if keys["name"] == name)


def check_names(store: Store, sweep: str, description: Mapping[str, Any]) -> None:
    """Refuse a name that is too long for an index of PostgreSQL."""
    parameters = (name for map in description["maps"] for name in map.get("parameters", ()))
    for name in (sweep, *parameters, *description["axes"], *description["constants"]):
        if (length := len(name.encode())) > limits.INDEXED_NAME and not store.location.is_sqlite:
            raise InputError(
                f"the name {brief(name)} has {length:,} bytes, and the limit in PostgreSQL is "
                f"{limits.INDEXED_NAME:,}; shorten it"
            )


def register_grid(
    store: Store,
    key: bytes,
    description: str,
    points: Iterable[PointEntry],
    claims: Claims | None = None,
    earlier: bytes | None = None,
) -> int:
    """Store a grid's points, and those of its cells that are new. Safe to interrupt and to repeat.

    With the key of an `earlier` grid, it also has those points of that one which it does not list.
    """
    claims = claims or Claims()
    grid, is_whole = store.write(_open_grid, key, description, claims)
    if not is_whole:
        numbered = enumerate(points)
        while (page := _Page(islice(numbered, POINTS_AT_ONCE))).numbers:
            store.write(_store_points, grid, page, claims)
        _close_grid(store, grid, earlier)
    return int(grid)


def grid_description(connection: sa.Connection, grid: int) -> dict[str, Any] | None:
    text = connection.scalar(sa.select(schema.grids.c.description).where(schema.grids.c.id == grid))
    return None if text is None else dict(json.loads(text))


def has_grid(connection: sa.Connection, grid: int) -> bool:
    """Tell whether a grid is still there. If it is, so are its cells."""
    return connection.scalar(sa.select(schema.grids.c.id).where(schema.grids.c.id == grid)) is not None


def require_grid(connection: sa.Connection, grid: int) -> None:
    if not has_grid(connection, grid):
        raise StallwartError(PRUNED)


def _open_grid(connection: sa.Connection, key: bytes, description: str, claims: Claims) -> tuple[int, bool]:
    grids = schema.grids
    known = connection.execute(sa.select(grids.c.id, grids.c.cells).where(grids.c.key == key)).first()
    grid = known.id if known else next_id(connection, grids)
    if not known:
        connection.execute(grids.insert().values(id=grid, key=key, description=description))
    claims.renew(connection, grid)
    return grid, known is not None and known.cells is not None


def _store_points(connection: sa.Connection, grid: int, page: _Page, claims: Claims) -> None:
    require_grid(connection, grid)
    _add_points(connection, grid, page, _add_cells(connection, page, _add_systems(connection, page)))
    claims.renew(connection, grid)


@retried
def _close_grid(store: Store, grid: int, earlier: bytes | None) -> None:
    with store.writing() as connection:
        require_grid(connection, grid)
        if earlier:
            _carry_over(connection, grid, earlier)
        query = sa.select(sa.func.count(schema.points.c.cell.distinct())).where(schema.points.c.grid == grid)
        cells = connection.execute(query).scalar_one()
        connection.execute(schema.grids.update().where(schema.grids.c.id == grid).values(cells=cells))
        if cells > POINTS_AT_ONCE and not store.location.is_sqlite:
            # Otherwise PostgreSQL plans the next queries for tables that it believes to be empty.
            connection.exec_driver_sql("ANALYZE sw_points, sw_cells, sw_settings")


def _carry_over(connection: sa.Connection, grid: int, earlier: bytes) -> None:
    if (source := _ids_by_key(connection, schema.grids, [earlier]).get(earlier)) is None:
        raise StallwartError(PRUNED)
    names = ", ".join(column.name for column in schema.points.c if column.name != "grid")
    connection.exec_driver_sql(
        f"""INSERT INTO sw_points (grid, {names}) SELECT {grid:d}, {names} FROM sw_points
        WHERE grid = {source:d} ON CONFLICT DO NOTHING"""
    )


def add_submission(connection: sa.Connection, provenance: Provenance) -> int:
    submission = next_id(connection, schema.submissions)
    connection.execute(schema.submissions.insert().values(id=submission, **provenance._asdict()))
    return submission


def provenance_of(connection: sa.Connection, submission: int) -> Provenance:
    query = sa.select(*schema.submissions.c[Provenance._fields]).filter_by(id=submission)
    return Provenance(*connection.execute(query).one())


def submission_like(connection: sa.Connection, provenance: Provenance) -> int:
    """Find the submission with this provenance, and add it if there is none."""
    query = sa.select(schema.submissions.c.id).filter_by(**provenance._asdict()).limit(1)
    return connection.scalar(query) or add_submission(connection, provenance)


def define(connection: sa.Connection, submission: int, definition: Definition, claims: Claims) -> None:
    """Make the views show a sweep, which from now on keeps its grid in place of the claim."""
    require_grid(connection, definition.grid)
    claims.drop(connection, definition.grid)
    if shown_as(connection, definition.name) == (submission, definition):
        return
    number = next_id(connection, schema.definitions)
    connection.execute(
        schema.definitions.insert().values(id=number, submission=submission, **definition._asdict())
    )
    hide(connection, [definition.name])
    connection.execute(schema.sweeps.insert().values(name=definition.name, definition=number))


def hide(connection: sa.Connection, names: Iterable[str]) -> None:
    for batch in batches(names):
        connection.execute(schema.sweeps.delete().where(schema.sweeps.c.name.in_(batch)))


def shown_as(connection: sa.Connection, name: str) -> tuple[int, Definition] | None:
    """Return the submission that holds a name and its definition of the sweep, or None if there is none."""
    definitions = schema.definitions
    row = connection.execute(
        sa.select(definitions.c.submission, *definitions.c[Definition._fields])
        .join_from(schema.sweeps, definitions, definitions.c.id == schema.sweeps.c.definition)
        .where(schema.sweeps.c.name == str(name))
    ).first()
    return None if row is None else (row[0], Definition(*row[1:]))


def kind_named(connection: sa.Connection, name: str) -> str | None:
    shown = shown_as(connection, name)
    description = grid_description(connection, shown[1].grid) if shown else None
    return description["kind"] if description else None


def sweep_names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(schema.sweeps.c.name).order_by(schema.sweeps.c.definition)))


def look_up_sweep(connection: sa.Connection, name: str) -> StoredSweep | None:
    return look_up_sweeps(connection, [name]).get(name)


def look_up_sweeps(connection: sa.Connection, names: Iterable[str]) -> dict[str, StoredSweep]:
    """Look up the named sweeps that exist. A study's text may be long, so each is read only once."""
    provenances, sweeps = {}, {}
    for name in names:
        if shown := shown_as(connection, name):
            submission, definition = shown
            if submission not in provenances:
                provenances[submission] = provenance_of(connection, submission)
            description = grid_description(connection, definition.grid)
            assert description is not None
            sweeps[name] = StoredSweep(definition, description, provenances[submission])
    return sweeps


def count_cells(connection: sa.Connection, grid: int) -> int:
    require_grid(connection, grid)
    return int(connection.scalar(sa.select(schema.grids.c.cells).where(schema.grids.c.id == grid)) or 0)


def runs_in(connection: sa.Connection, sweep: Definition, cells: Collection[int]) -> dict[int, int]:
    """Tell how many runs the sweep asks of each of these cells. Other sweeps may have stored more."""
    query = f"SELECT cell, runs FROM sw_points WHERE grid = {sweep.grid:d} AND runs IS NOT NULL AND cell"
    # A cell at several points has the most runs that any of them asks for.
    return dict.fromkeys(cells, sweep.runs) | dict(sorted(map(tuple, select_among(connection, query, cells))))


def cell_ids(connection: sa.Connection, keys: Iterable[bytes]) -> dict[bytes, int]:
    return _ids_by_key(connection, schema.cells, keys)


def _ids_by_key(connection: sa.Connection, table: sa.Table, keys: Iterable[bytes]) -> dict[bytes, int]:
    return dict(select_among(connection, f"SELECT key, id FROM {table.name} WHERE key", sorted(keys)))


def _add_systems(connection: sa.Connection, page: _Page) -> dict[bytes, int]:
    """Store the parameter sets that are new, and return the ids of all."""
    ids, new = _number(connection, schema.systems, page.parameters)
    insert_columns(connection, schema.systems, {"id": [ids[key] for key in new], "key": new})
    sets = [page.parameters[key] for key in new]
    columns: dict[str, list[Any]] = {
        "system": [ids[key] for key, each in zip(new, sets, strict=True) for _ in each],
        "name": [name for each in sets for name in each],
        "value": [value for each in sets for value in each.values()],
    }
    insert_columns(connection, schema.parameters, columns)
    return ids


def _add_cells(connection: sa.Connection, page: _Page, system_ids: Mapping[bytes, int]) -> dict[bytes, int]:
    """Store the cells that are new, and return the ids of all."""
    ids, new = _number(connection, schema.cells, page.settings)
    settings = [page.settings[key] for key in new]
    used = set[str]().union(*settings)
    columns: dict[str, list[Any]] = {
        "id": [ids[key] for key in new],
        "key": new,
        "system": [system_ids[page.system_keys[key]] for key in new],
        **{name: [each.get(name) for each in settings] for name in schema.SETTING_COLUMNS if name in used},
    }
    insert_columns(connection, schema.cells, columns)
    if others := used.difference(schema.SETTING_COLUMNS):
        rows = [
            (ids[key], axis, *((None, value) if isinstance(value, str) else (value, None)))
            for key in new
            for axis, value in page.settings[key].items()
            if axis in others
        ]
        insert_rows(connection, schema.settings, ("cell", "axis", "value", "text"), rows)
    return ids


def _add_points(connection: sa.Connection, grid: int, page: _Page, ids: Mapping[bytes, int]) -> None:
    cells = [ids[key] for key in page.cell_keys]
    # A page is stored whole or not at all, so its first point tells whether it has been.
    first = schema.points.select().filter_by(grid=grid, cell=cells[0], point=page.numbers[0])
    if connection.execute(first).first() is None:
        labels = {name: [each[k] for each in page.labels] for k, name in enumerate(schema.POINT_LABELS)}
        keys = {"grid": [grid] * len(cells), "cell": cells, "point": page.numbers}
        insert_columns(connection, schema.points, {**keys, **labels, "runs": page.runs})


def _number(
    connection: sa.Connection, table: sa.Table, keys: Iterable[bytes]
) -> tuple[dict[bytes, int], list[bytes]]:
    """Give each key an id, and list the keys that the table does not have yet."""
    ids = _ids_by_key(connection, table, keys)
    new = [key for key in keys if key not in ids]
    ids.update(zip(new, count(next_id(connection, table))))
    return ids, new
