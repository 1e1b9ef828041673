"""Control runs from start to outcome."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine import lanes as layout
from stallwart.engine.kernel import kernel_of, memory_rows
from stallwart.engine.lanes import Lanes, Queue
from stallwart.engine.laws.objective import workspace_rows
from stallwart.engine.native.jit import Floats, Integers
from stallwart.engine.settings import PERIOD_TOLERANCE, Control
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import System, distances, images

# A kernel cannot be interrupted, so it returns to Python about this often.
_SLICE_SECONDS = 0.1


class Job(NamedTuple):
    """Runs with the same settings and map parameters, one for each row of `starts`."""

    control: Control
    parameters: tuple[float, ...]
    starts: Floats


def simulate(map: Map, jobs: Sequence[Job], out_of_time: Callable[[], bool] = lambda: False) -> Runs:
    """The runs of all jobs, in order. The jobs share lanes, so they must have one `Control.schedule`.

    Once `out_of_time()`, no further run begins, and the result holds only those that had.
    """
    queue = _queue(map, jobs, traced=0)
    count = _drive(map, jobs[0].control, queue, out_of_time)
    parameters = queue.cell_parameters[queue.cell_of_run[:count]]
    return _classify(map, jobs[0].control, queue.records[:count], parameters)


def trace(map: Map, job: Job) -> tuple[Runs, Floats]:
    """The job's single run, and its record at each iteration, by the kernel that sweeps use."""
    run = simulate(map, [job])
    queue = _queue(map, [job], traced=int(run.iterations[0]) + 1)
    _drive(map, job.control, queue, lambda: False)
    return run, queue.trace


def empty_lanes(map: Map, control: Control, order: int) -> Lanes:
    workspace = workspace_rows(map.dimension) if order else 0
    memory = memory_rows(control.method, map.dimension)
    lanes = Lanes.empty(System.of(map, order), control, len(map.parameters), memory, workspace)
    lanes.record_by_lane[layout.BOUND] = control.squared_bound
    return lanes


def storable(values: Floats) -> Floats:
    """The values as every database returns them: NaN for any that is not finite, and no -0."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def mu_of(control: Control, records: Floats) -> Floats:
    """The records' μ, which is missing for a law that has none."""
    return storable(records[..., layout.MU] * (1.0 if control.epsilon is None else math.nan))


def _queue(map: Map, jobs: Sequence[Job], traced: int) -> Queue:
    if len({job.control.schedule for job in jobs}) != 1:
        raise ValueError("jobs that share lanes must have one schedule")
    cell_of_run = np.repeat(np.arange(len(jobs)), [len(job.starts) for job in jobs])
    initial = np.zeros((len(jobs), layout.X + map.dimension))
    last_counts = jobs[0].control.method.is_automatic
    initial[:, [layout.MU, layout.RATE, layout.TOLERANCE, layout.MAX_ITERATIONS, layout.BOUND]] = [
        (c.mu or 0.0, c.nu0 or c.epsilon or 0.0, c.tolerance, c.max_iterations - last_counts, c.squared_bound)
        for c, _, _ in jobs
    ]
    records = initial[cell_of_run]
    records[:, layout.RUN] = np.arange(len(records))
    records[:, layout.X :] = np.concatenate([job.starts for job in jobs])
    parameters = np.array([job.parameters for job in jobs], dtype=float)
    return Queue(records, cell_of_run, parameters, np.zeros((traced, records.shape[1])))


def _drive(map: Map, control: Control, queue: Queue, out_of_time: Callable[[], bool]) -> int:
    run, lanes = kernel_of(control.method), empty_lanes(map, control, control.method.order)
    counters = lanes.counters
    counters[layout.QUEUE_END] = len(queue.records)
    rounds = math.ceil(2000 / control.steps_per_iteration)
    while counters[layout.LIVE] or counters[layout.NEXT_RUN] < counters[layout.QUEUE_END]:
        counters[layout.ROUNDS_LEFT] = rounds
        began = time.perf_counter()
        run(lanes, queue)
        rounds = math.ceil(rounds * min(16.0, _SLICE_SECONDS / (time.perf_counter() - began + 1e-9)))
        if out_of_time():
            counters[layout.QUEUE_END] = counters[layout.NEXT_RUN]
    return int(counters[layout.QUEUE_END])


def _classify(map: Map, control: Control, records: Floats, parameters: Floats) -> Runs:
    verdict, state = records[:, layout.VERDICT], records[:, layout.X :]
    diverged = verdict == layout.DIVERGED
    found = np.where(diverged, 0, _found_periods(map, parameters, state, control.period))
    outcome = np.select(
        [diverged, verdict == layout.TIMED_OUT, found == control.period, found > 0],
        [Outcome.DIVERGED, Outcome.TIMEOUT, Outcome.CONVERGED, Outcome.WRONG_PERIOD],
        Outcome.SPURIOUS,
    )
    iterations = records[:, layout.ITERATIONS].astype(np.int64)
    return Runs(
        outcome=outcome.astype(np.int8),
        iterations=iterations,
        steps=(iterations + control.method.is_automatic) * control.steps_per_iteration,
        final_mu=mu_of(control, records),
        residual=np.where(diverged, np.nan, storable(records[:, layout.RESIDUAL])),
        found_period=found.astype(np.int16),
        largest_perturbation=storable(np.sqrt(records[:, layout.LARGEST_PERTURBATION])),
        state=storable(state),
    )


def _found_periods(map: Map, parameters: Floats, state: Floats, period: int) -> Integers:
    """The least divisor q of the period with f_q(x) ≈ x, or 0."""
    found = np.zeros(len(state), dtype=np.int64)
    image, done = state, 0
    for divisor in (q for q in range(1, period + 1) if period % q == 0):
        image, done = images(map, parameters, image, divisor - done), divisor
        found[(found == 0) & (distances(map, state, image) <= PERIOD_TOLERANCE)] = divisor
    return found
