"""Noticing that a SQLite file has lost its end, for which SQLite would read zeros.

The file itself is never opened here: closing it would drop the locks that SQLite holds in this process.
"""

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from stallwart._base.errors import InputError

_LOG_HEADER = struct.Struct(">8xI4x8s8x")
_FRAME_HEADER = struct.Struct(">II8s8x")
# The page at this offset is kept for locks, and is never written.
_LOCK_OFFSET = 1 << 30


def check_against_log(path: Path) -> None:
    """Refuse a file that lacks a page which its write-ahead log does not have either.

    This comes before SQLite sees the file, as it would fold the log in on closing, and fill the gap with zeros.
    """
    # A writer may move pages during one look. Damage stays as it is.
    if (gap := _first_gap(path)) and gap == _first_gap(path):
        raise _cut_short(path)


def check_length(path: Path, connection: sqlite3.Connection) -> None:
    """Refuse a file that is shorter than it says it is, with no log to make up for it."""
    connection.execute("BEGIN")
    try:
        (pages,), (page_size,) = (
            connection.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "page_size")
        )
        # In this order, since a log is emptied only after the file has grown.
        if not any(total for _, _, total in _frames(path)) and path.stat().st_size < pages * page_size:
            raise _cut_short(path)
    finally:
        connection.rollback()


def _first_gap(path: Path) -> tuple[int, int] | None:
    """The file's length and the first page that is nowhere whole, if the log has a commit and there is one."""
    logged: set[int] = set()
    pending: list[int] = []
    pages = page_size = 0
    for size, page, total in _frames(path):
        pending.append(page)
        if total:
            logged.update(pending)
            pages, page_size, pending = total, size, []
    # SQLite discards a log whose file was deleted.
    if not pages or not path.exists() or not (length := path.stat().st_size):
        return None
    logged.add(_LOCK_OFFSET // page_size + 1)
    beyond = range(length // page_size + 1, pages + 1)
    return next(((length, page) for page in beyond if page not in logged), None)


def _frames(path: Path) -> Iterator[tuple[int, int, int]]:
    """For each page in the log: its size, its number, and the database's pages if it ends a commit, or 0."""
    # The last writer deletes the log, and the log may end anywhere.
    with (
        suppress(FileNotFoundError, PermissionError, struct.error),
        Path(f"{path.resolve()}-wal").open("rb", buffering=0) as log,
    ):
        page_size, salt = _LOG_HEADER.unpack(log.read(_LOG_HEADER.size))
        while page_size:
            page, total, its_salt = _FRAME_HEADER.unpack(log.read(_FRAME_HEADER.size))
            # The rest is left over from before the log last began anew.
            if its_salt != salt:
                return
            yield page_size, page, total
            log.seek(page_size, 1)


def _cut_short(path: Path) -> InputError:
    return InputError(
        "this database is damaged: its end is missing, as after a copy that was cut short; "
        "copy it again or restore a backup",
        file=str(path),
    )
