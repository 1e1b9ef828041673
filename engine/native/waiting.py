"""Ctrl-C during a long call into machine code. Python heeds it only once the main thread is back in Python."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

Result = TypeVar("Result")
# On Windows no signal ends a wait.
_GLANCE_SECONDS = 0.1


def interruptibly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that releases the GIL. If interrupted, it runs to its end in the background."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    pool = ThreadPoolExecutor(1)
    call = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    while not call.done():
        wait([call], _GLANCE_SECONDS)
    return call.result()
