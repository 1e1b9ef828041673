"""Rendering figures in a second process, while this one goes on. A thread would not do, as matplotlib holds the GIL.

Each figure is rendered by whichever process gets to it first, to the same bytes. So if the second process fails, this
one renders the rest, and raises any error itself.
"""

import io
import os
import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stallwart.analysis.pages import figure_files

# A figure that waits keeps its data in memory.
_MOST_WAITING = 8


class Rendering:
    """The files of one figure. Outside `rendering_aside`, they are made at once."""

    def __init__(self, figure: Figure) -> None:
        self._figure: Figure | None = figure
        self._files: dict[str, bytes] = {}
        self._warnings: list[Warning] = []
        self._lock = threading.Lock()
        if not ((renderer := _renderer.get()) and renderer.accepts(self, figure)):
            self.files()

    def files(self) -> dict[str, bytes]:
        """Give their contents by suffix. Unless the second process has begun on them, they are made here."""
        self.make(lambda figure: (figure_files.files_of(figure), []))
        while self._warnings:
            warnings.warn(self._warnings.pop(0), stacklevel=2)
        return self._files

    def make(self, render: Callable[[Figure], tuple[dict[str, bytes], list[Warning]]]) -> None:
        with self._lock:
            if self._figure is not None:
                self._files, self._warnings = render(self._figure)
                self._figure = None


class Renderer:
    """The second process, and the thread that hands it one figure after the other."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", figure_files.__file__]
        # Idle threads of BLAS would spin on the core that this process needs.
        settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = Popen(
            command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=os.environ | settings
        )
        self._thread = ThreadPoolExecutor(1, "stallwart-figures")
        self._latest: deque[Rendering] = deque()
        self._has_failed = False
        # Asking for the backend would choose one, and so import pyplot.
        style = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
        self.then(lambda: self._exchange(pickle.dumps(style)))

    def accepts(self, rendering: Rendering, figure: Figure) -> bool:
        """Put a figure in the queue, if it can be sent."""
        try:
            _FigurePickler(pickled := io.BytesIO()).dump(figure)
        except (pickle.PicklingError, AttributeError, RecursionError, TypeError):
            return False
        self.then(lambda: rendering.make(lambda _: self._exchange(pickled.getvalue())))
        self._latest.append(rendering)
        if len(self._latest) > _MOST_WAITING:
            self._latest.popleft().files()
        return True

    def then(self, job: Callable[[], object]) -> None:
        """Call `job` in the background once all figures so far are rendered, unless the process fails or closes."""
        self._thread.submit(lambda: self._has_failed or job())

    def close(self) -> None:
        self._process.kill()
        self._thread.shutdown(cancel_futures=True)
        self._process.stdout.close()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()

    def _exchange(self, request: bytes) -> Any:
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception:
            self._has_failed = True
            raise


class _FigurePickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """A line keeps its data as they were given, and their libraries would take the process a second to load."""
        if isinstance(value, xr.DataArray | pd.Series | pd.Index | pd.DataFrame):
            return np.asarray, (value.to_numpy(),)
        return NotImplemented


_renderer = ContextVar[Renderer | None]("renderer", default=None)


@contextmanager
def rendering_aside() -> Iterator[Renderer]:
    """Within this block, pictures are rendered in a second process, which ends with it."""
    renderer = Renderer()
    token = _renderer.set(renderer)
    try:
        yield renderer
    finally:
        _renderer.reset(token)
        renderer.close()
