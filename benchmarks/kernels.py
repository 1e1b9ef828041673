"""The lane kernels beside scalar numba, on one core."""

from collections.abc import Iterator

import numpy as np

from benchmarks import scalar
from benchmarks.measure import Result, Stopwatch
from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine.control import Job, simulate
from stallwart.engine.settings import Control
from stallwart.engine.systems.attractor import draw_starts
from stallwart.engine.systems.builtin_maps import BUILTIN_MAPS

RUNS = 500
PERIODS = range(1, 21)


def measure() -> Iterator[Result]:
    fixed = [Control(p, 2, 1, mu=0.8 / p) for p in PERIODS]
    yield _compare("neuromodule, fixed μ", "neuromodule", fixed, target=5)
    for rule, target in (("simple", 5), ("gradient", 4)):
        cells = [Control(p, p, 1, adaptation=rule, nu0=1e-4) for p in PERIODS]
        yield _compare(f"neuromodule, {rule} adaptation", "neuromodule", cells, target)
    for law, m, n in (("PFC", 1, 0), ("SPFC", 2, 1)):
        slow = [Control(p, m, n, mu=1e-4) for p in PERIODS]
        yield _compare(f"Hénon, long {law} runs", "henon", slow, target=10)


def _compare(what: str, name: str, cells: list[Control], target: float) -> Result:
    """One call a cell on both sides, so no cell's idle lanes are filled from another."""
    map = BUILTIN_MAPS[name]
    parameters = map.parameter_values()
    starts = draw_starts(map, parameters, 0, 0, RUNS)

    def lanes(cell: Control, starts: np.ndarray) -> Runs:
        return simulate(map, [Job(cell, parameters, starts)])

    def plain(cell: Control, starts: np.ndarray) -> int:
        rule, gain = scalar.RULES[cell.adaptation], cell.mu or cell.nu0
        _, iterations = scalar.KERNELS[name](starts, cell[:3], rule, gain, cell.tolerance)
        return int(iterations.sum()) * cell.steps_per_iteration

    lanes(cells[0], starts[:1])
    plain(cells[0], starts[:1])
    fast, slow = Stopwatch(), Stopwatch()
    parts, plain_steps = [], 0
    for cell in cells:
        with fast:
            parts.append(lanes(cell, starts))
        with slow:
            plain_steps += plain(cell, starts)
    runs = Runs.join(parts)
    # Chaos makes the two sides' runs differ one by one, so compare the time for each step done.
    lane_rate, plain_rate = runs.steps.sum() / fast.seconds / 1e6, plain_steps / slow.seconds / 1e6
    timed_out = (runs.outcome == Outcome.TIMEOUT).mean()
    detail = f"{lane_rate:.0f} beside {plain_rate:.1f} million steps/s; {timed_out:.0%} of runs time out"
    return Result(f"{what} / scalar numba", lane_rate / plain_rate, target, detail)
