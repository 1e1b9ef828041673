"""The lane kernels on one core: beside scalar numba, and a typed law beside the built-in one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import stallwart as sw
from benchmarks import scalar
from benchmarks.measure import Result, Stopwatch, median_of
from stallwart.engine.compiler.native.blocks import LANES, lane_rows
from stallwart.engine.control.kernel.objective import workspace_rows
from stallwart.engine.control.methods.keys import MethodKeys
from stallwart.engine.control.runs import Job, simulate
from stallwart.engine.dynamics.attractor import draw_starts
from stallwart.engine.registry import BUILTIN_SYSTEMS

RUNS, ROUNDS = 500, 3
PERIODS = range(1, 21)
# The keys of one cell for each period. On Hénon, μ = 1e-4 is too weak to converge, so that runs are long.
Cells = list[dict[str, Any]]
LONG_PFC: Cells = [{"period": p, "mu": 1e-4} for p in PERIODS]
FIXED_MU: Cells = [{"period": p, "m": 2, "n": 1, "mu": 0.8 / p} for p in PERIODS]


def measure() -> Iterator[Result]:
    yield _beside_scalar("neuromodule, fixed μ", "neuromodule", FIXED_MU, target=5)[0]
    for rule, target in (("simple", 5), ("gradient", 6)):
        cells = [{"period": p, "m": p, "n": 1, "adaptation": rule, "nu0": 1e-4} for p in PERIODS]
        results = _beside_scalar(f"neuromodule, {rule} adaptation", "neuromodule", cells, target)
        yield from results if rule == "gradient" else results[:1]
    rounds = [_beside_scalar("Hénon, long PFC runs", "henon", LONG_PFC, target=12) for _ in range(ROUNDS)]
    yield from (median_of(list(each)) for each in zip(*rounds, strict=True))
    yield _beside_scalar(
        "Hénon, long SPFC runs", "henon", [cell | {"m": 2, "n": 1} for cell in LONG_PFC], target=10
    )[0]
    yield median_of([_typed_beside_built_in() for _ in range(ROUNDS)])


def timed_cell(name: str, keys: dict[str, Any], watch: Stopwatch) -> int:
    """One call for the cell, so that no other fills its idle lanes. Returns the steps of the map."""
    return int(_timed_runs(name, keys, watch).sum())


def _timed_runs(name: str, keys: dict[str, Any], watch: Stopwatch) -> np.ndarray:
    map = BUILTIN_SYSTEMS[name]
    job = Job(MethodKeys(**keys).only(map, map.parameter_values()), map.parameter_values(), starts_of(name))
    simulate(map, [job._replace(starts=job.starts[:1])])
    with watch:
        return simulate(map, [job]).steps


def starts_of(name: str) -> np.ndarray:
    return draw_starts(BUILTIN_SYSTEMS[name], BUILTIN_SYSTEMS[name].parameter_values(), 0, 0, RUNS)


def _beside_scalar(what: str, name: str, cells: Cells, target: float) -> tuple[Result, Result]:
    """The ratio, and the most that it could be if only the map's routines took time."""

    def plain(cell: dict[str, Any], starts: np.ndarray) -> int:
        p, m, n = cell["period"], cell.get("m", 1), cell.get("n", 0)
        rule, gain = scalar.RULES[cell.get("adaptation", "none")], cell.get("mu") or cell["nu0"]
        return int(scalar.KERNELS[name](starts, (p, m, n), rule, gain, 1e-13)[1].sum()) * p * (m + n)

    starts, fast, slow, lane_steps, plain_steps = starts_of(name), Stopwatch(), Stopwatch(), 0, 0
    bare_seconds = 0.0
    plain(cells[0], starts[:1])
    for cell in cells:
        steps = _timed_runs(name, cell, fast)
        lane_steps += int(steps.sum())
        # Even with all lanes busy, a cell cannot end before its longest run, whose steps wait for each other.
        orders = (0, 2) if cell.get("adaptation") == "gradient" else (0,)
        side_by_side, alone = (sum(_bare_step(name, k, live) for k in orders) for live in (LANES, 1))
        bare_seconds += max(steps.sum() * side_by_side / LANES, steps.max() * alone)
        with slow:
            plain_steps += plain(cell, starts)
    # Chaos makes the two sides' runs differ one by one, so compare the time for each step done.
    lane_rate, plain_rate = lane_steps / fast.seconds / 1e6, plain_steps / slow.seconds / 1e6
    detail = f"{lane_rate:.0f} beside {plain_rate:.1f} million steps/s"
    bare_rate = lane_steps / bare_seconds / 1e6
    return (
        Result(f"{what} / scalar numba", lane_rate / plain_rate, target, detail),
        Result(
            f"{what}, the map's steps alone", bare_rate / plain_rate, None, f"{bare_rate:.0f} million steps/s"
        ),
    )


def _bare_step(name: str, order: int, live: int) -> float:
    """The seconds for one step of so many lanes, with derivatives up to that order."""
    map, steps = BUILTIN_SYSTEMS[name], 5000
    states, parameters = bare_lanes(name)
    routine, watch = map.routine(order), Stopwatch()
    with watch:
        routine(states, states, parameters, steps, live)
    return watch.seconds / steps


def bare_lanes(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A block of states with room for their derivatives, and one of parameters."""
    map = BUILTIN_SYSTEMS[name]
    states, parameters = lane_rows(workspace_rows(map.dimension)), lane_rows(len(map.parameters))
    states[: map.dimension], parameters.T[:] = starts_of(name)[:LANES].T, map.parameter_values()
    return states, parameters


def _typed_beside_built_in() -> Result:
    law, typed, built_in = (
        sw.Law("typed", settings={"gain": 1e-4}, step="x + gain*r"),
        Stopwatch(),
        Stopwatch(),
    )
    for cell in LONG_PFC:
        assert timed_cell("henon", cell, built_in) == timed_cell(
            "henon", {"period": cell["period"], "law": law}, typed
        )
    detail = f"{typed.seconds:.3f} s beside {built_in.seconds:.3f} s"
    return Result("Hénon, PFC typed as an own law / built in", built_in.seconds / typed.seconds, 0.9, detail)
