"""Holding back the garbage collector while Python builds a syntax tree."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def collection_paused() -> Iterator[None]:
    """Use this around `ast.parse`, and around what calls it, as `numpy.load` does.

    Before 3.11.8, Python keeps one count of a tree's depth for all threads. A collection in the middle of a
    tree lets another thread run, and if that builds a tree too, the first fails with a `SystemError`.
    """
    with _lock:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()
