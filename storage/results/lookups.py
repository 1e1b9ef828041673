"""One cell or one orbit, with all that is needed to compute with it again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa

from stallwart._base.errors import InputError


class StoredCell(NamedTuple):
    """A row of a view, with its cell's parameters by name, and by axis the settings that are no columns."""

    columns: Mapping[str, Any]
    parameters: dict[str, float]
    settings: dict[str, Any]


def stored_cell(connection: sa.Connection, sweep: str, cell: int) -> StoredCell:
    query = sa.text("SELECT * FROM cells WHERE sweep = :sweep AND cell = :cell")
    if (row := connection.execute(query, {"sweep": sweep, "cell": cell}).first()) is None:
        raise InputError(f"the sweep has no cell {cell} with runs; take one from the view `cells`", "cell")
    return _completed(connection, row)


def stored_orbit(connection: sa.Connection, orbit: int) -> StoredCell:
    if (
        row := connection.execute(
            sa.text("SELECT * FROM orbits WHERE orbit = :orbit"), {"orbit": orbit}
        ).first()
    ) is None:
        raise InputError(f"there is no orbit {orbit}; take one from the view `orbits`", "orbit")
    return _completed(connection, row)


def count_runs_to(connection: sa.Connection, sweep: str, orbit: int) -> int:
    query = sa.text("SELECT count(*) FROM run_orbits WHERE sweep = :sweep AND orbit = :orbit")
    return int(connection.execute(query, {"sweep": sweep, "orbit": orbit}).scalar_one())


def _completed(connection: sa.Connection, row: Any) -> StoredCell:
    def rows(query: str) -> Any:
        return connection.execute(sa.text(f"{query} WHERE cell = :cell"), {"cell": row.cell}).all()

    settings = {
        axis: text if value is None else value
        for axis, value, text in rows("SELECT axis, value, text FROM sw_settings")
    }
    return StoredCell(dict(row._mapping), dict(rows("SELECT name, value FROM parameters")), settings)
