"""How connections to SQLite and PostgreSQL are set up."""

import os
import sqlite3
from pathlib import Path

import sqlalchemy as sa

from stallwart.storage.database.location import Location

LOCK_SECONDS = 3600
# SQLite waits for a lock in C, where no signal gets through, so it does so only briefly at a time.
_SQLITE_SETTINGS = ("synchronous = NORMAL", "cache_size = -65536", "busy_timeout = 1000")
_POSTGRES_SETTINGS = {
    "connect_timeout": 4,
    "application_name": "stallwart",
    "client_encoding": "utf8",
    # A server whose machine vanishes says nothing, and the system would wait two hours for it.
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
}


def engine_for(location: Location) -> sa.Engine:
    if not location.is_sqlite:
        settings = {
            name: value for name, value in _POSTGRES_SETTINGS.items() if name not in location.url.query
        }
        return sa.create_engine(location.url, connect_args=settings, pool_pre_ping=True)
    path = location.path
    # A connection that takes a file for unchanging must not outlive its transaction.
    pool = sa.StaticPool if path is None else sa.NullPool if _is_read_only(path) else sa.QueuePool
    return sa.create_engine("sqlite://", creator=lambda: _connect(path), poolclass=pool)


def _is_read_only(path: Path) -> bool:
    return path.exists() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK))


def _connect(path: Path | None) -> sqlite3.Connection:
    name = str(path or ":memory:")
    # WAL mode makes files beside the database. A mere reader cannot, or would lock the owner out with them.
    if path and _is_read_only(path) and not Path(f"{path.resolve()}-wal").exists():
        name = f"{path.as_uri()}?immutable=1"
    # With no isolation level, sqlite3 leaves BEGIN to us and does not commit before DDL.
    connection = sqlite3.connect(
        name,
        timeout=LOCK_SECONDS,
        isolation_level=None,
        check_same_thread=False,
        uri=name.startswith("file:"),
    )
    try:
        for setting in _SQLITE_SETTINGS:
            connection.execute(f"PRAGMA {setting}")
    except sqlite3.Error:
        connection.close()
        raise
    return connection
