"""One moment of a database, for a reader that takes many steps."""

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from stallwart.storage.database.store import Store


class _Snapshot(Store):
    def __init__(self, store: Store, connection: sa.Connection) -> None:
        self.location, self._connection = store.location, connection

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        yield self._connection


@contextmanager
def snapshot(store: Store) -> Iterator[Store]:
    """A store that can only be read, and shows nothing of what others write or prune meanwhile."""
    with store.reading() as connection:
        yield _Snapshot(store, connection)
