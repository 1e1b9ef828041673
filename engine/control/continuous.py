"""The runs of a law in continuous time. engine/delays/ makes them, and this says what a job asks of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stallwart._base.outcomes import Outcome, Runs
from stallwart._base.scenario import HOLD_RADIUS, ORBIT_NEAR
from stallwart.engine.compiler.native.blocks import WIDTH, Floats
from stallwart.engine.control.kernel.noise import CLOCK, KEY, noise_origins
from stallwart.engine.control.methods.control import Job
from stallwart.engine.control.methods.feedback import trial_of
from stallwart.engine.control.outcomes import storable
from stallwart.engine.delays.judging import blank_runs
from stallwart.engine.delays.measurement import wrapped
from stallwart.engine.delays.runs import lot_size, run_feedback
from stallwart.engine.delays.trial import HoldingRule, Trial
from stallwart.engine.dynamics.attractor import draw_starts, measure_dynamics
from stallwart.engine.dynamics.radius import default_radii
from stallwart.engine.systems.stepping import distances
from stallwart.engine.systems.system import System

# A run that has converged is on the named orbit if it is within this share of the default radius.
_ON_ORBIT = 0.01
# The default radius of a delay equation is this share of the range of the attractor, in each variable.
_SHARE = 0.02


def simulate_feedback(system: System, jobs: Sequence[Job], out_of_time: Callable[[], bool]) -> Runs:
    """The runs of all jobs in order, or as many as were begun in time."""
    parts = [blank_runs(0, system.dimension)]
    for job in (job for job in jobs if len(job.starts)):
        trial, origins = _judged_trial(system, job), noise_origins(job)[:, [KEY, CLOCK]]
        starts, size = system.as_starts(job.parameters, job.starts), lot_size(trial, trial.first_steps)
        for first in range(0, len(starts), size):
            if len(parts) > 1 and out_of_time():
                return Runs.join(parts)
            found = run_feedback(trial, starts[first : first + size], origins[first : first + size])
            parts.append(_as_stored(found, trial, job))
    return Runs.join(parts)


def follow_feedback(system: System, job: Job) -> tuple[Runs, list[Floats]]:
    """The job's single run, and at each of its returns the state, residual, perturbation until the next, and time."""
    trial, history = _judged_trial(system, job), list[Floats]()
    starts, origins = system.as_starts(job.parameters, job.starts), noise_origins(job)[:, [KEY, CLOCK]]
    run = run_feedback(trial, starts, origins, history)
    returns = trial.taken_apart(np.concatenate(history))
    states = wrapped(system, system.projected(job.parameters, returns.state))
    # The records go on after the run's end, which is the last return that has its state.
    ends = np.flatnonzero((states == run.state).all(axis=1))
    stop = 1 + (int(ends[-1] if trial.holding else run.iterations[0]) if len(ends) else len(states) - 1)
    residuals, period = np.full(len(states), np.nan), trial.period
    residuals[period:] = distances(system, returns.state[:-period], returns.state[period:], trial.scale)
    with np.errstate(all="ignore"):
        energies = trial.energies(returns, np.diff(returns.time, prepend=np.nan))
    perturbations = np.append(np.sqrt(energies[1:stop]), np.nan)
    return _as_stored(run, trial, job), [states[:stop], residuals[:stop], perturbations, returns.time[:stop]]


def _judged_trial(system: System, job: Job) -> Trial:
    control, schedule = job.control, job.control.schedule
    trial = trial_of(system, control, job.parameters, job.units)
    if system.delay_solver:
        trial = replace(trial, transient=measure_dynamics(system, job.parameters).transient or 0)
    if not schedule.window:
        return trial
    if system.delay_solver:
        trial = replace(trial, orbits=_orbits_without_noise(trial))
    given = control.settings.get(HOLD_RADIUS.axis)
    radii = np.full(system.dimension, given) if given else _default_radii(system, job.parameters)
    return replace(trial, holding=HoldingRule(schedule.window, schedule.capture, schedule.is_default, radii))


def _orbits_without_noise(trial: Trial) -> Floats:
    """A delay equation has no search for orbits, so a run must hold one that the law reaches without any noise."""
    quiet, history = replace(trial, disturbances=type(trial.disturbances)()), list[Floats]()
    starts, origins = draw_starts(trial.flow, trial.parameters, 0, 0, WIDTH), np.zeros((WIDTH, 2))
    runs, orbits = run_feedback(quiet, starts, origins), []
    for k in np.flatnonzero(runs.outcome == Outcome.CONVERGED):
        run_feedback(quiet, starts[k : k + 1], origins[:1], history)
        orbits.append(
            quiet.taken_apart(np.concatenate(history)).state[: runs.iterations[k] + 1][-trial.period :]
        )
    return np.reshape(orbits, (-1, trial.period, trial.flow.dimension))


def _default_radii(system: System, parameters: tuple[float, ...]) -> Floats:
    if (solver := system.delay_solver) is None:
        return default_radii(system, parameters)
    states, *_ = solver.portrait(parameters, measure_dynamics(system, parameters).return_time or 1.0)
    ranges = np.array([float(f"{each:.2g}") for each in np.ptp(states, axis=0)])
    return np.asarray(_SHARE * math.sqrt(system.dimension) * np.where(ranges > 0, ranges, 1.0))


def _as_stored(runs: Runs, trial: Trial, job: Job) -> Runs:
    if ORBIT_NEAR.axis in job.control.settings and not trial.holding:
        radii = _ON_ORBIT * default_radii(trial.flow, job.parameters)
        is_named = distances(trial.flow, trial.orbits[0], runs.state[:, None], radii).min(axis=1) <= 1
        runs.outcome[(runs.outcome == Outcome.CONVERGED) & ~is_named] = Outcome.WRONG_ORBIT
    return Runs._make(storable(np.asarray(column)) if column.dtype == float else column for column in runs)
