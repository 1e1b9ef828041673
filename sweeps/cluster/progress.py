"""Progress on standard error: a bar on a terminal or in a notebook, plain lines in a log."""

import sys
import time
import warnings

from tqdm import tqdm

_LOG_SECONDS = 10.0


class Progress:
    """Counts one sweep's finished cells."""

    def __init__(self, name: str, total: int, *, shown: bool) -> None:
        self._name, self._total, self._shown = name, total, shown
        self._done = 0
        self._began = self._logged = time.monotonic()
        self._bar = None
        if shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            with warnings.catch_warnings():
                # Without ipywidgets a notebook gets the text bar, which needs no apology.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm as bar
            self._bar = bar(desc=name, total=total, unit="cell", smoothing=0.05, dynamic_ncols=True)
        else:
            self.say(f"{total} cells to compute")

    def advance(self, cells: int) -> None:
        self._done += cells
        if self._bar is not None:
            self._bar.update(cells)
        elif time.monotonic() - self._logged > _LOG_SECONDS:
            self._log()

    def say(self, message: str) -> None:
        if self._shown:
            tqdm.write(f"{self._name}: {message}", file=sys.stderr)
            sys.stderr.flush()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self._log()

    def _log(self) -> None:
        self._logged = time.monotonic()
        layout = "{n}/{total} cells in {elapsed}, {rate_fmt}, {remaining} left"
        self.say(
            tqdm.format_meter(
                self._done, self._total, self._logged - self._began, unit="cell", bar_format=layout
            )
        )
