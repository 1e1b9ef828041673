"""Keeping a grid from `prune` between its first point and the moment when a sweep shows it."""

import time
import uuid

import sqlalchemy as sa

from stallwart.storage.database.schema import claims
from stallwart.storage.database.store import Store

# A holder that has registered nothing for so long is taken to have been killed.
_LAPSE_SECONDS = 3600


class Claims:
    """Those of one run or copy."""

    def __init__(self) -> None:
        self._holder = uuid.uuid4().hex

    def renew(self, connection: sa.Connection, grid: int) -> None:
        self.drop(connection, grid)
        connection.execute(
            claims.insert().values(holder=self._holder, grid=grid, renewed_at=int(time.time()))
        )

    def drop(self, connection: sa.Connection, grid: int) -> None:
        connection.execute(claims.delete().filter_by(holder=self._holder, grid=grid))

    def drop_all(self, store: Store) -> None:
        store.write(lambda connection: connection.execute(claims.delete().filter_by(holder=self._holder)))


def live_holders() -> str:
    """A query for the holders whose claims count at this moment."""
    return f"SELECT holder FROM sw_claims WHERE renewed_at > {int(time.time()) - _LAPSE_SECONDS:d}"
