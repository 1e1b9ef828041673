"""What the benchmarks share. Rivals are timed in turn, so that a noisy machine slows both alike."""

import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Result(NamedTuple):
    """A measured figure beside its target, which is a lower bound unless `at_most`."""

    what: str
    value: float
    target: float | None
    detail: str
    at_most: bool = False

    def row(self) -> str:
        target, met = "", ""
        if self.target is not None:
            target = f"{'≤' if self.at_most else '≥'} {self.target:g}"
            met = (
                "yes" if (self.value <= self.target if self.at_most else self.value >= self.target) else "no"
            )
        return f"| {self.what} | {float(f'{self.value:.3g}'):g} | {target} | {met} | {self.detail} |"


def median_of(rounds: list[Result]) -> Result:
    ordered = sorted(rounds, key=lambda result: result.value)
    middle, span = ordered[len(ordered) // 2], f"{ordered[0].value:.3g} to {ordered[-1].value:.3g}"
    return middle._replace(detail=f"{middle.detail}; {span} in {len(rounds)} rounds")


class Stopwatch:
    """Adds up the time spent inside its `with` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> "Stopwatch":
        self._began = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self._began


def peak_megabytes(process: "subprocess.Popen[bytes]") -> float:
    """Wait for a process to succeed, and return the most memory that it held."""
    peak = 0
    # The figure that wait4 gives would start at this process's own size.
    while process.poll() is None:
        with suppress(OSError, IndexError):
            peak = int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
        time.sleep(0.05)
    assert process.returncode == 0
    return peak / 1024
