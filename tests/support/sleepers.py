"""Workers whose runs sleep for their cost, so that two cores can play a thousand. dask preloads this file.

All else in a shard is real: its results have their true size, and are tallied and packed as ever.
"""

import time

import numpy as np

from stallwart._base.outcomes import Runs
from stallwart.sweeps.kinds.control import shard

CELL_SECONDS, RUNS = 1.5, 500


def made_up_runs():
    random = np.random.default_rng(0)
    counts = random.integers(1, 3000, RUNS)
    given = {
        "outcome": random.choice([0, 0, 0, 3], RUNS).astype(np.int8),
        "iterations": counts,
        "steps": 5 * counts,
        "found_period": np.ones(RUNS, np.int16),
        "state": random.random((RUNS, 2)),
    }
    return Runs._make(given.get(name, random.random(RUNS)) for name in Runs._fields)


READY = made_up_runs()


def simulate(_map, jobs, out_of_time):
    parts = []
    for job in jobs:
        time.sleep(CELL_SECONDS * len(job.starts) / RUNS)
        parts.append(READY.part(0, len(job.starts)))
        if out_of_time():
            break
    return Runs.join(parts)


def starts(_shard, piece):
    return READY.state[: piece.stop - piece.first]


def dask_setup(_worker=None):
    shard.simulate, shard.ControlShard._starts = simulate, starts
