"""Control runs from start to outcome."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine.control import layout as table
from stallwart.engine.control.block import Block
from stallwart.engine.control.iteration import DIVERGED, TIMED_OUT, iteration_of
from stallwart.engine.control.kernel import sweep_kernel
from stallwart.engine.control.layout import Shape
from stallwart.engine.control.noise import noise_origins
from stallwart.engine.methods.method import Control
from stallwart.engine.native.blocks import Floats, Integers
from stallwart.engine.native.routines import compiled
from stallwart.engine.systems.flows import Flow
from stallwart.engine.systems.planes import as_starts
from stallwart.engine.systems.returns import is_at_rest
from stallwart.engine.systems.stepping import distances, images
from stallwart.engine.systems.system import PERIOD_TOLERANCE, System, Units, address_of
from stallwart.engine.systems.units import units_of

# A kernel cannot be interrupted, so it returns to Python about this often.
_SLICE_SECONDS = 0.1
# A state is within this many of its residuals of its fixed point, unless that has a multiplier below 1.001.
_RESIDUALS_AWAY = 1e3


class Job(NamedTuple):
    """Runs with the same settings and parameters, one for each row of `starts`."""

    control: Control
    parameters: tuple[float, ...]
    starts: Floats
    # By default the system's own at these parameters.
    units: Units | None = None
    # For noise: the sweep's seed, and the number of the first run.
    seed: int = 0
    first: int = 0


class History(NamedTuple):
    """One run at each iteration: x_k, where the iteration led from there, and what it measured on the way."""

    state: Floats
    following: Floats
    mu: Floats
    g1: Floats
    residual: Floats
    # The root of the sum of the iteration's squared pushes. The last iteration's are never applied.
    push: Floats
    # Of a flow, at x_k.
    time: Floats


def simulate(system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool] = lambda: False) -> Runs:
    """The runs of all jobs, in order. The jobs share lanes, so they must have one `Control.schedule`, and the
    system's moduli.

    Once `out_of_time()`, no further run begins, and the result holds only those that had.
    """
    return _both_legs(system, jobs, out_of_time, None)


def follow(system: System, job: Job) -> tuple[Runs, History]:
    """The job's single run and its history, by the kernel that sweeps use."""
    slices: list[Floats] = []
    run = _both_legs(system, [job], lambda: False, slices)
    numbers, both = _columns(system, np.concatenate(slices))
    states = np.hsplit(both, 2)
    mu, times = _mu(job.control, numbers["mu"]), _times(numbers, "time", states[0])
    if job.control.before and len(both) == 1:
        # A run that failed at the earlier period has nothing but its end.
        states[0], mu, times = run.state, run.final_mu, run.time
    push = np.append(np.sqrt(numbers["push"][:-1]), np.nan)
    return run, History(states[0], states[1], mu, numbers["g1"], np.sqrt(numbers["residual"]), push, times)


def storable(values: Floats) -> Floats:
    """The values as every database returns them: NaN for any that is not finite, and no -0."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def judged(
    system: System,
    control: Control,
    records: Floats,
    parameters: ArrayLike,
    scale: ArrayLike,
    advanced: Callable[[Floats, int], Floats],
) -> Runs:
    """The outcomes of finished runs, from their records. `advanced(states, steps)` applies the system."""
    numbers, state = _columns(system, records)
    diverged, iterations = numbers["verdict"] == DIVERGED, numbers["iterations"].astype(np.int64) - 1
    if stretch := control.schedule.stretch:
        found, counted = numbers["found period"], 0
        found = np.where(diverged, 0, found)
        iterations -= np.where(found > 0, stretch - 1, 0)
        times = np.where(found > 0, _times(numbers, "stretch time", state), _times(numbers, "time", state))
    else:
        found = np.where(diverged, 0, _found_periods(system, state, control.period, scale, advanced))
        counted = control.method.law.counts_last
        times = _times(numbers, "next time" if counted else "time", state)
    if isinstance(system, Flow) and system._pivot is not None:
        diverged |= _rests(system, parameters, state, scale)
        found = np.where(diverged, 0, found)
    outcome = np.select(
        [diverged, numbers["verdict"] == TIMED_OUT, found == control.period, found > 0],
        [Outcome.DIVERGED, Outcome.TIMEOUT, Outcome.CONVERGED, Outcome.WRONG_PERIOD],
        Outcome.SPURIOUS,
    )
    return Runs(
        outcome=outcome.astype(np.int8),
        iterations=iterations,
        steps=(iterations + counted) * control.steps_per_iteration,
        final_mu=_mu(control, numbers["mu"]),
        residual=np.where(diverged, np.nan, storable(np.sqrt(numbers["residual"]))),
        found_period=found.astype(np.int16),
        largest_perturbation=storable(np.sqrt(numbers["largest perturbation"])),
        energy=storable(numbers["energy"]),
        rms_distance=np.where(
            (numbers["found period"] > 0) & ~diverged, np.sqrt(numbers["rms distance"]), np.nan
        ),
        time=times,
        state=storable(state),
    )


def _columns(system: System, records: Floats) -> tuple[dict[str, Floats], Floats]:
    """The numbers by name, and the states."""
    names = Shape.of(system).record
    return dict(zip(names, records.T, strict=False)), records[:, len(names) :]


def _times(numbers: dict[str, Floats], name: str, state: Floats) -> Floats:
    """A map has none, and nor has a state that never returned."""
    if name not in numbers:
        return np.full(len(state), np.nan)
    return np.where(np.isfinite(state).all(axis=1), storable(numbers[name]), np.nan)


def _rests(flow: Flow, parameters: ArrayLike, state: Floats, scale: ArrayLike) -> NDArray[np.bool_]:
    """Whether each state is as near to an equilibrium as it is known to be near to any fixed point."""
    residual = distances(flow, state, images(flow, parameters, state), scale)
    allowed = np.where(residual <= PERIOD_TOLERANCE, _RESIDUALS_AWAY * residual / PERIOD_TOLERANCE, 1.0)
    rests = is_at_rest(flow, parameters, state, np.maximum(allowed, 1.0)[:, None] * np.asarray(scale))
    # A state that a push has left where the flow grazes the section is back at once, but not in the same place.
    return np.asarray(rests & ~(residual > PERIOD_TOLERANCE))


def _both_legs(
    system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> Runs:
    """If runs begin at another period, one that fails there has no orbit to leave. It keeps that outcome, at time 0."""
    if jobs[0].control.before is None:
        return _simulate(system, jobs, out_of_time, slices)
    earlier = _simulate(
        system, [job._replace(control=job.control.before or job.control) for job in jobs], out_of_time, None
    )
    failed = earlier.outcome != Outcome.CONVERGED
    starts = np.split(
        np.where(failed[:, None], np.nan, earlier.state), np.cumsum([len(job.starts) for job in jobs])
    )

    def never() -> bool:
        """All that were begun must end, though the caller may still raise."""
        out_of_time()
        return False

    runs = _simulate(
        system, [job._replace(starts=own) for job, own in zip(jobs, starts, strict=False)], never, slices
    )
    for name in ("outcome", "final_mu", "state"):
        getattr(runs, name)[failed] = getattr(earlier, name)[failed]
    runs.steps[failed] = 0
    if isinstance(system, Flow):
        runs.time[failed] = 0.0
    return runs


def _simulate(
    system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> Runs:
    control, shape = jobs[0].control, Shape.of(system)
    if len({job.control.schedule for job in jobs}) != 1:
        raise ValueError("jobs that share lanes must have one schedule")
    units = [job.units or units_of(system, job.parameters) for job in jobs]
    scaled = any(each.scale for each in units)
    iteration = iteration_of(
        control.schedule._replace(aims=None, before=None),
        switches=control.before is not None,
        bounded=any(job.control.is_bounded for job in jobs),
        scaled=scaled,
        is_flow=shape.is_flow,
        pivot=shape.pivot,
    )
    kernel = compiled(sweep_kernel, iteration.parts, shape)
    block = Block(system, len(jobs[0].parameters), control, iteration, shape)
    cells = np.array(
        [block.cell_row(job.control, job.parameters, each) for job, each in zip(jobs, units, strict=True)],
        dtype=float,
    )
    cell_of_run = np.repeat(np.arange(len(jobs), dtype=np.int64), [len(job.starts) for job in jobs])
    parameters = np.array([job.parameters for job in jobs], dtype=float)[cell_of_run]
    records = np.empty((len(cell_of_run), len(shape.record) + shape.size))
    records[:, len(shape.record) :] = as_starts(
        system, parameters, np.concatenate([job.starts for job in jobs])
    )
    if control.world.traits.is_random:
        leg = int(control.before is not None)
        origins = [noise_origins(job.seed, job.first, job.first + len(job.starts), leg) for job in jobs]
        records[:, :2] = np.concatenate(origins)

    numbers, rounds = block.table, math.ceil(2000 / (control.steps_per_iteration * system._passes**2))
    numbers[[table.ROUTINE, table.QUEUE_END]] = address_of(system), len(records)
    while numbers[table.LIVE] or numbers[table.NEXT_RUN] < numbers[table.QUEUE_END]:
        numbers[table.ROUNDS_LEFT], began = rounds, time.perf_counter()
        trace = None if slices is None else np.empty((rounds, len(shape.record) + 2 * shape.size))
        kernel(block.rows, numbers, records, cell_of_run, cells, 0 if trace is None else trace)
        if slices is not None and trace is not None:
            slices.append(trace[: rounds - numbers[table.ROUNDS_LEFT]])
        rounds = math.ceil(rounds * min(16.0, _SLICE_SECONDS / (time.perf_counter() - began + 1e-9)))
        if out_of_time():
            numbers[table.QUEUE_END] = numbers[table.NEXT_RUN]
    count = numbers[table.QUEUE_END]
    parameters = parameters[:count]
    scale: ArrayLike = 1.0
    if scaled:
        scale = np.array([each.scale or (1.0,) * shape.size for each in units])[cell_of_run[:count]]
    return judged(system, control, records[:count], parameters, scale, partial(images, system, parameters))


def _mu(control: Control, values: Floats) -> Floats:
    return storable(values) if control.method.has_mu else np.full(len(values), np.nan)


def _found_periods(
    system: System, state: Floats, period: int, scale: ArrayLike, advanced: Callable[[Floats, int], Floats]
) -> Integers:
    """The least divisor q of the period with f_q(x) ≈ x, or 0."""
    found = np.zeros(len(state), dtype=np.int64)
    image, done = state, 0
    for divisor in (q for q in range(1, period + 1) if period % q == 0):
        image, done = advanced(image, divisor - done), divisor
        found[(found == 0) & (distances(system, state, image, scale) <= PERIOD_TOLERANCE)] = divisor
    return found
