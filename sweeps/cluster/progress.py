"""Progress on standard error: a bar on a terminal or in a notebook, plain lines in a log."""

import sys
import time
import warnings

from tqdm import tqdm

from stallwart.engine.native.stopwatch import NOTICEABLE_SECONDS

_LOG_SECONDS = 10.0
COMPILING = "compiling, which is done once and kept for later runs"


def say(name: str, message: str, *, shown: bool) -> None:
    if shown:
        tqdm.write(f"{name}: {message}", file=sys.stderr)
        sys.stderr.flush()


class Progress:
    """Counts one sweep's finished cells."""

    def __init__(self, name: str, total: int, *, shown: bool) -> None:
        self._name, self._total, self._shown = name, total, shown
        self._done, self._compiling, self._said_compiling = 0, 0.0, False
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
        say(self._name, message, shown=self._shown)

    def note_compiling(self) -> None:
        if not self._said_compiling:
            self._said_compiling = True
            self.say(COMPILING)

    def leave_out(self, seconds: float) -> None:
        """Take time that went into compiling out of the rate, and so out of the time left."""
        self._compiling += seconds
        if self._bar is not None:
            self._bar.last_print_t = min(time.time(), self._bar.last_print_t + seconds)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self._log()

    def _log(self) -> None:
        self._logged = time.monotonic()
        elapsed = self._logged - self._began
        rate = self._done / max(elapsed - self._compiling, 1e-3)
        spent = f" ({self._compiling:.0f} s of it compiling)" if self._compiling >= NOTICEABLE_SECONDS else ""
        layout = "{n}/{total} cells in {elapsed}" + spent + ", {rate_fmt}, {remaining} left"
        self.say(
            tqdm.format_meter(self._done, self._total, elapsed, unit="cell", rate=rate, bar_format=layout)
        )
