"""Folders in which files are written before they get their names. The next writer clears those of killed ones."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

_PREFIX = ".stallwart-"
_LOCK, _OWNER, _NEW, _OLD = "lock", "owner", "new", "old"


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """An empty folder below `parent`, which is gone afterwards."""
    _clear_abandoned(parent)
    folder = Path(tempfile.mkdtemp(dir=parent, prefix=_PREFIX))
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        # The system frees the lock when its holder dies. On a disk without locks, the draft gets no owner, and
        # so nobody else ever clears it.
        with suppress(OSError, locket.LockError):
            stack.enter_context(locket.lock_file(str(folder / _LOCK), timeout=0))
            (folder / _OWNER).write_bytes(_signature(folder))
        stack.callback(_empty, folder)
        (folder / _NEW).mkdir()
        yield folder / _NEW


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Where to write a file or folder that then takes the place of `path`."""
    with draft_folder(path.parent) as folder:
        draft = folder / path.name
        yield draft
        if path.exists() and draft.is_dir():
            (folder.parent / _OLD).mkdir()
            path.rename(folder.parent / _OLD / path.name)
        draft.replace(path)


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError, locket.LockError):
            if not folder.is_symlink() and (folder / _OWNER).read_bytes() == _signature(folder):
                with locket.lock_file(str(folder / _LOCK), timeout=0):
                    _empty(folder)
                shutil.rmtree(folder)


def _signature(folder: Path) -> bytes:
    """A copy under another name is its user's. Another host's is left to it, as not every shared disk shares locks."""
    return os.fsencode(f"{folder.name}, a draft by stallwart on {socket.gethostname()}\n")


def _empty(folder: Path) -> None:
    """The owner's mark outlasts this, so that a kill in here leaves a draft that is still known as one."""
    for old in (folder / _OLD).glob("*"):
        # It was moved aside for a successor that never took its place.
        if (folder / _NEW / old.name).exists() and not (folder.parent / old.name).exists():
            old.rename(folder.parent / old.name)
    for name in (_NEW, _OLD):
        shutil.rmtree(folder / name, ignore_errors=True)
