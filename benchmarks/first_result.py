"""How long a user waits for a first result, from the command to its exit, with an empty cache unless it says so.

If $EARLIER names the folder of another checkout, each time is given as a fraction of that checkout's.
"""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import Result, Stopwatch

ORBITS = '[sweeps.orbits]\nkind = "orbits"\nmap = "{}"\nperiod = {}\n'
LIMIT_CYCLE = """
[flows.gene]
variables = ["s", "a1", "a2", "a3"]
equations = ["v0 + (S*s)^n/((S*s)^n + (D*a3)^n + 1) - s", "(s - a1)/tau", "(a1 - a2)/tau", "(a2 - a3)/tau"]
parameters = { S = 3, D = 2.8, tau = 20, v0 = 0.1, n = 3 }
start = [0.1, 0.1, 0.1, 0.1]
"""
LARGE_FLOW = """
import stallwart as sw
x = [f"x{i}" for i in range(64)]
rates = [f"({x[i - 63]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + 8" for i in range(64)]
flow = sw.Flow("lorenz96", variables=x, equations=rates, section="x0 - 2", direction="rising")
flow.jacobian([2 + i/8 for i in range(64)])
"""
HERE = Path(__file__).parents[1]
Command = Sequence[str]


def _run(study: str) -> Command:
    return "-c", f"import stallwart as sw; open('s.toml', 'w').write({study!r}); sw.run('s.toml')"


def _look(name: str) -> Command:
    return "-m", "stallwart", "look", name


# Each has its target, and its commands, of which only the last is timed.
WORK = {
    "Hénon's orbits to period 8": (0.3, [_run(ORBITS.format("henon", list(range(1, 9))))]),
    "look at Hénon's map": (0.3, [_look("henon")]),
    "look at Lozi's map after that": (0.5, [_look("henon"), _look("lozi")]),
    "look at Lorenz's flow": (0.3, [_look("lorenz")]),
    "compiling a flow of 64 variables with its Jacobian": (0.3, [("-c", LARGE_FLOW)]),
}


class _Times(NamedTuple):
    """Seconds on the clock, and those of the processors for a command and its children."""

    elapsed: float
    computed: float

    def __str__(self) -> str:
        return f"{self.elapsed:.1f} s ({self.computed:.1f} processor seconds)"


def measure() -> Iterator[Result]:
    earlier = [Path(folder).resolve()] if (folder := os.environ.get("EARLIER")) else []
    for checkout in (HERE, *earlier):
        # An installed package comes with its bytecode.
        for package in ("stallwart", "analysis", "engine", "storage", "sweeps"):
            compileall.compile_dir(checkout / package, quiet=1)
    for what, (target, commands) in WORK.items():
        times = _times(HERE, commands)
        if earlier:
            yield _ratio(f"{what} / the earlier checkout", times, _times(*earlier, commands), target)
        else:
            yield Result(what, times.elapsed, None, str(times))
    studies = LIMIT_CYCLE + ORBITS.format("gene", 1), ORBITS.format("rossler", 1)
    cycle, rossler = (_times(HERE, [_run(study)]) for study in studies)
    yield _ratio("the orbit of a limit cycle / Rössler's period 1", cycle, rossler, 1)


def _ratio(what: str, ours: _Times, other: _Times, target: float) -> Result:
    return Result(what, ours.elapsed / other.elapsed, target, f"{ours} and {other}", at_most=True)


def _times(checkout: Path, commands: Sequence[Command]) -> _Times:
    """Those of the last command. The commands share only their cache."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"STALLWART_CACHE": cache, "PYTHONPATH": str(checkout)}
        for command in commands:
            before = os.times()
            with tempfile.TemporaryDirectory() as folder, Stopwatch() as watch:
                line = [sys.executable, *command]
                subprocess.run(line, cwd=folder, env=settings, check=True, capture_output=True)
    after = os.times()
    computed = after.children_user + after.children_system - before.children_user - before.children_system
    return _Times(watch.seconds, computed)
