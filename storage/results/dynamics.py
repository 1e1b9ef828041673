"""What is known about a map at one set of parameter values, and which cells have failed."""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from stallwart.storage.database import schema
from stallwart.storage.database.bulk import batches, insert_rows, select_among
from stallwart.storage.database.store import Store, retried


def store_dynamics(connection: sa.Connection, dynamics: Mapping[int, tuple[str, Sequence[float]]]) -> None:
    """Give each system that has none yet its regime and Lyapunov exponents."""
    if not dynamics:
        return
    unknown = select_among(connection, "SELECT id FROM sw_systems WHERE regime IS NULL AND id", dynamics)
    if unknown:
        update = sa.text("UPDATE sw_systems SET regime = :regime WHERE id = :id")
        connection.execute(update, [{"id": system, "regime": dynamics[system][0]} for (system,) in unknown])
    rows = [(system, *entry) for (system,) in unknown for entry in enumerate(dynamics[system][1], 1)]
    insert_rows(connection, schema.exponents, ("system", "rank", "value"), rows)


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
