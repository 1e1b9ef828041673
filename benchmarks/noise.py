"""Noisy runs on one core, beside a scalar numba loop that draws from NumPy's generator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import scalar
from benchmarks.measure import Result, Stopwatch, median_of
from stallwart.engine.control.runs import simulate
from tests.support.worlds import jobs_of

RUNS, ROUNDS, PERIODS = 500, 3, range(1, 9)
# Times 1/p. The cells of a period share lanes, as in a sweep.
GAINS = (0.2, 0.4)


def measure() -> Iterator[Result]:
    for name, label, noise in (("henon", "Hénon", 1e-4), ("neuromodule", "neuromodule", 1e-3)):
        for what, keys in (
            ("long runs in noise", {"hold": 2000}),
            ("long runs in both kinds of noise", {"hold": 2000, "measurement_noise": noise}),
            ("noise, the usual hold of 100", {}),
        ):
            rounds = [
                _beside_scalar(f"{label}, {what}", name, keys | {"noise": noise}) for _ in range(ROUNDS)
            ]
            yield median_of(rounds)


def _beside_scalar(what: str, name: str, keys: dict[str, Any]) -> Result:
    """The loop is told each run's length, so only our side pays for the judgement."""
    fast, slow, steps, random = Stopwatch(), Stopwatch(), 0, np.random.default_rng(0)
    plain, deviations = scalar.NOISY_KERNELS[name], (keys["noise"], keys.get("measurement_noise", 0.0))
    for period in PERIODS:
        gains = [share / period for share in GAINS]
        map, jobs = jobs_of(runs=RUNS, map=name, period=period, mu=gains, **keys)
        simulate(map, [jobs[0]._replace(starts=jobs[0].starts[:1])])
        with fast:
            runs = simulate(map, jobs)
        lengths = runs.iterations + np.where(runs.found_period > 0, jobs[0].control.world.hold - 1, 0)
        for job, mu, own in zip(jobs, gains, np.split(lengths, len(jobs)), strict=True):
            plain(random, job.starts[:1], own, (period, 1, 0), mu, deviations)
            with slow:
                plain(random, job.starts, own, (period, 1, 0), mu, deviations)
        steps += period * int(lengths.sum())
    detail = f"{steps / fast.seconds / 1e6:.0f} beside {steps / slow.seconds / 1e6:.1f} million steps/s"
    return Result(f"{what} / scalar numba", slow.seconds / fast.seconds, 5, detail)
