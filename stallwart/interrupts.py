"""Ctrl-C and SIGTERM on the command line."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from stallwart._base.errors import RESUME

# Tidying up may be stuck behind a compilation, a query or a dead scheduler. Transactions make it safe to cut short.
_GRACE_SECONDS = 3.0


@contextmanager
def stopping_promptly() -> Iterator[None]:
    """End the process within seconds of a signal, with the usual status of 128 plus its number."""
    received: list[int] = []
    leaving = threading.Lock()

    def leave() -> NoReturn:
        leaving.acquire()
        print(f"\ninterrupted: {RESUME}", file=sys.stderr, flush=True)
        os._exit(128 + received[0])

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        timer = threading.Timer(_GRACE_SECONDS, leave)
        timer.daemon = True
        timer.start()
        if len(received) == 1:
            raise KeyboardInterrupt

    in_charge = threading.current_thread() is threading.main_thread()
    usual = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM) if in_charge}
    try:
        yield
    finally:
        if received:
            leave()
        for number, handler in usual.items():
            signal.signal(number, handler)
