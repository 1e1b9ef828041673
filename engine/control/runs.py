"""Control runs from start to outcome."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.continuous import follow_feedback, simulate_feedback
from stallwart.engine.control.holding import hold
from stallwart.engine.control.lanes import Lanes
from stallwart.engine.control.methods.control import Job
from stallwart.engine.control.outcomes import columns_of, judged, mu_of, times_of
from stallwart.engine.dynamics.refilling import as_controlled
from stallwart.engine.systems.stepping import images
from stallwart.engine.systems.system import System

__all__ = ["Job", "RunHistory", "follow", "simulate"]


class RunHistory(NamedTuple):
    """One run at each iteration: x_k, where the iteration led from there, and what it measured on the way."""

    state: Floats
    following: Floats
    mu: Floats
    g1: Floats
    residual: Floats
    # The root of the sum of the iteration's squared perturbations. The last iteration's are never applied.
    perturbation: Floats
    # This is a flow's time at x_k.
    time: Floats


def simulate(system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool] = lambda: False) -> Runs:
    """The runs of all jobs, in order. The jobs share lanes, so they must have one `Control.schedule`, and the
    system's moduli.

    Once `out_of_time()`, no further run begins, and the result holds only those that had.
    """
    if jobs[0].control.method.law.feedback:
        return simulate_feedback(system, jobs, out_of_time)
    return _with_earlier_period(system, jobs, out_of_time, None)


def follow(system: System, job: Job) -> tuple[Runs, RunHistory]:
    """The job's single run and its history, by the kernel that sweeps use."""
    if job.control.method.law.feedback:
        run, (state, residual, perturbation, times) = follow_feedback(system, job)
        unknown = np.full(len(state), np.nan)
        following = np.vstack([state[1:], np.full(system.dimension, np.nan)])
        return run, RunHistory(state, following, unknown, unknown, residual, perturbation, times)
    slices: list[Floats] = []
    run = _with_earlier_period(system, [job], lambda: False, slices)
    numbers, both = columns_of(system, np.concatenate(slices))
    states = np.hsplit(both, 2)
    mu, times = mu_of(job.control, numbers["mu"]), times_of(numbers, "time", states[0])
    if job.control.before and len(both) == 1:
        # A run that failed at the earlier period has nothing but its end.
        states[0], mu, times = run.state, run.final_mu, run.time
    residual = np.sqrt(numbers["residual"])
    perturbation = np.append(np.sqrt(numbers["latest energy"][:-1]), np.nan)
    return run, RunHistory(states[0], states[1], mu, numbers["g1"], residual, perturbation, times)


def _with_earlier_period(
    system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> Runs:
    """If runs begin at another period, one that fails there has no orbit to leave. It keeps that outcome, at time 0."""
    if jobs[0].control.before is None:
        return _simulate(system, jobs, out_of_time, slices)
    first = [job._replace(control=job.control.before or job.control) for job in jobs]
    earlier = _simulate(system, first, out_of_time, None)
    failed = earlier.outcome != Outcome.CONVERGED
    ends = np.where(failed[:, None], np.nan, earlier.state)
    starts = np.split(ends, np.cumsum([len(job.starts) for job in jobs]))

    later = [job._replace(starts=own) for job, own in zip(jobs, starts, strict=False)]
    # All runs that were begun must end, whatever the time.
    runs = _simulate(system, later, lambda: False, slices)
    for name in ("outcome", "final_mu", "state"):
        getattr(runs, name)[failed] = getattr(earlier, name)[failed]
    runs.steps[failed] = 0
    if system.has_own_time:
        runs.time[failed] = 0.0
    return runs


def _simulate(
    system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> Runs:
    parts: list[Runs] = []
    for stepped, group in groupby(jobs, lambda job: as_controlled(system, job.parameters)):
        lanes = Lanes(system, list(group))
        parts.append(_finished(lanes, stepped, out_of_time, slices))
        if parts[-1].size < len(lanes.job_of_run):
            break
    return parts[0] if len(parts) == 1 else Runs.join(parts)


def _finished(
    lanes: Lanes, stepped: System, out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> Runs:
    if lanes.schedule.window:
        records, holding = hold(lanes, out_of_time, slices)
    else:
        records, holding = np.empty((len(lanes.job_of_run), len(lanes.shape.record) + lanes.shape.size)), None
        records[:, len(lanes.shape.record) :] = lanes.starts()
        records = records[: lanes.work_off(records, out_of_time, slices)]
    parameters, scale = lanes.parameters[: len(records)], lanes.scale[: len(records)]
    advanced = partial(images, stepped, parameters)
    return judged(lanes.system, lanes.control, records, parameters, scale, advanced, holding)
