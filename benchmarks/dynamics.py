"""Lyapunov exponents over a plane of Hénon's parameters, from the call to the stored rows, beside pynamicalsys."""

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from pynamicalsys import DiscreteDynamicalSystem

import stallwart as sw
from benchmarks.measure import Result, Stopwatch, median_of

CORES, ROUNDS = 2, 3
SIDE, STEPS = 300, 20_000
# The rival's sample, and its transient, which is much shorter than ours.
SAMPLE, TRANSIENT = 400, 1000


def measure() -> Iterator[Result]:
    sw.run(_plane(20), ":memory:", progress=False)
    # The rival holds the GIL, so it gets a process for each core.
    with ProcessPoolExecutor(CORES, get_context("spawn"), initializer=_rival) as pool:
        yield median_of([_round(pool, seed) for seed in range(ROUNDS)])


def _plane(side: int) -> sw.Sweep:
    parameters = {"a": {"from": 1, "to": 1.4, "count": side}, "b": {"from": 0, "to": 0.3, "count": side}}
    return sw.Sweep("plane", kind="dynamics", map="henon", parameters=parameters, steps=STEPS)


def _round(pool: ProcessPoolExecutor, seed: int) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        with Stopwatch() as ours:
            done = sw.run(_plane(SIDE), Path(folder) / "bench.db", workers=CORES, progress=False)
        assert done.computed == SIDE**2
        with sw.connect(Path(folder) / "bench.db") as db:
            sample = db.stats("plane").dropna(subset="lyapunov").sample(SAMPLE, random_state=seed)
    shares = np.array_split(sample[["param_a", "param_b"]].to_numpy(), CORES)
    exponents, seconds = zip(*pool.map(_rival_exponents, shares), strict=True)
    assert np.nanmedian(np.abs(np.concatenate(exponents) - sample["lyapunov"].to_numpy())) < 0.005
    theirs = float(np.mean(seconds)) * SIDE**2 / SAMPLE
    detail = f"{ours.seconds:.1f} s beside {theirs:.0f} s, which is scaled up from {SAMPLE} cells"
    return Result(f"exponents over {SIDE} × {SIDE} cells / pynamicalsys", theirs / ours.seconds, 50, detail)


@cache
def _rival() -> DiscreteDynamicalSystem:
    """Compiled."""
    system = DiscreteDynamicalSystem(model="henon map")
    _exponent(system, np.array([1.4, 0.3]))
    return system


def _exponent(system: DiscreteDynamicalSystem, parameters: np.ndarray) -> float:
    # Eckmann and Ruelle's method is the fastest that it has for two variables.
    options = {"parameters": parameters, "method": "ER", "transient_time": TRANSIENT}
    return float(np.max(system.lyapunov([0.1, 0.1], TRANSIENT + STEPS, **options)))


def _rival_exponents(sets: np.ndarray) -> tuple[list[float], float]:
    system, began = _rival(), time.perf_counter()
    return [_exponent(system, parameters) for parameters in sets], time.perf_counter() - began
