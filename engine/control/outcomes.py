"""What the records of finished runs say: their outcomes, times and periods."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.control.holding import HoldingResults
from stallwart.engine.control.iteration.rows import Status
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.methods.control import Control
from stallwart.engine.systems.stepping import distances, images
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import PERIOD_TOLERANCE

# A state is within this many of its residuals of its fixed point, unless that has a multiplier below 1.001.
_RESIDUALS_AWAY = 1e3
# The free steps of an iteration begin with at most so many rounding errors.
_ROUNDINGS = 256

# This applies the system to each row of states, so many times.
_Advanced = Callable[[Floats, int], Floats]


def storable(values: Floats) -> Floats:
    """The values as every database returns them: NaN for any that is not finite, and no -0."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def judged(
    system: System,
    control: Control,
    records: Floats,
    parameters: ArrayLike,
    scale: ArrayLike,
    advanced: _Advanced,
    holding: HoldingResults | None = None,
) -> Runs:
    """The outcomes of finished runs, from their records."""
    numbers, state = columns_of(system, records)
    diverged, iterations = numbers["status"] == Status.DIVERGED, numbers["iterations"].astype(np.int64) - 1
    if holding:
        has_held, counted = numbers["status"] == Status.STOPPED, 0
        found = np.where(has_held, numbers["found period"], 0)
        iterations = np.where(diverged, iterations, holding.iterations).astype(np.int64)
        is_late = iterations < numbers["iterations"] - 1
        times = np.where(is_late, times_of(numbers, "window time", state), times_of(numbers, "time", state))
    else:
        with np.errstate(all="ignore"):
            found = np.where(diverged, 0, _found_periods(system, control, numbers, state, scale, advanced))
        counted = control.method.law.counts_last
        times = times_of(numbers, "next time" if counted else "time", state)
    unknown = np.full(len(state), np.nan)
    if system.pivot is not None:
        diverged |= _rests(system, parameters, state, scale)
        found = np.where(diverged, 0, found)
    outcome = np.full(len(state), Outcome.SPURIOUS.value, dtype=np.int8)
    # Each of these overrules those before it.
    for case, holds in (
        (Outcome.WRONG_PERIOD, found > 0),
        (Outcome.CONVERGED, found == control.period),
        (Outcome.TIMEOUT, numbers["status"] == Status.TIMED_OUT),
        (Outcome.DIVERGED, diverged),
    ):
        outcome[holds] = case.value
    is_named = (
        holding.is_named_orbit > 0 if holding else control.is_named_orbit(system, parameters, state, scale)
    )
    outcome[(outcome == Outcome.CONVERGED.value) & ~is_named] = Outcome.WRONG_ORBIT.value
    return Runs(
        outcome=outcome,
        iterations=iterations,
        steps=(iterations + counted) * control.steps_per_iteration,
        final_mu=mu_of(control, numbers["mu"]),
        residual=np.where(diverged, np.nan, storable(np.sqrt(numbers["residual"]))),
        found_period=found.astype(np.int16),
        largest_perturbation=storable(np.sqrt(numbers["largest perturbation"])),
        energy=storable(numbers["energy"]),
        rms_distance=np.where(found > 0, np.sqrt(numbers["rms distance"]), np.nan) if holding else unknown,
        time=times,
        times_lost=holding.times_lost if holding else unknown.copy(),
        iterations_held=holding.iterations_held if holding else unknown.copy(),
        final_distance=np.where(found > 0, holding.final_distance, np.nan) if holding else unknown.copy(),
        state=storable(state),
    )


def columns_of(system: System, records: Floats) -> tuple[dict[str, Floats], Floats]:
    """Split records into their numbers, by name, and their states."""
    names = Shape.of(system).record
    columns = records[:, : len(names)].T.copy()
    return dict(zip(names, columns, strict=True)), records[:, len(names) :]


def times_of(numbers: dict[str, Floats], name: str, state: Floats) -> Floats:
    """A column of times. It is NaN for a map, and for a state that never returned."""
    if name not in numbers:
        return np.full(len(state), np.nan)
    return np.where(np.isfinite(state).all(axis=1), storable(numbers[name]), np.nan)


def _rests(flow: System, parameters: ArrayLike, state: Floats, scale: ArrayLike) -> NDArray[np.bool_]:
    """Whether each state is as near to an equilibrium as it is known to be near to any fixed point."""
    residual = distances(flow, state, images(flow, parameters, state), scale)
    allowed = np.where(residual <= PERIOD_TOLERANCE, _RESIDUALS_AWAY * residual / PERIOD_TOLERANCE, 1.0)
    rests = flow.is_at_rest(parameters, state, np.maximum(allowed, 1.0)[:, None] * np.asarray(scale))
    # A state that a perturbation has left where the flow grazes the section is back at once, but not in the same place.
    return np.asarray(rests & ~(residual > PERIOD_TOLERANCE))


def mu_of(control: Control, values: Floats) -> Floats:
    return storable(values) if control.method.has_mu else np.full(len(values), np.nan)


def _found_periods(
    system: System,
    control: Control,
    numbers: dict[str, Floats],
    state: Floats,
    scale: ArrayLike,
    advanced: _Advanced,
) -> Integers:
    """The least divisor q of the period with f_q(x) ≈ x, or 0.

    A stopped run is about its residual away from where it would end. An unstable orbit magnifies that in the return,
    and at a long period it magnifies even round-off beyond any fixed tolerance.
    """
    divisors = [q for q in range(1, control.period + 1) if control.period % q == 0]
    # NumPy is slow where the innermost axis is short, so the runs are made that axis.
    image, later = state, np.empty((len(divisors), system.dimension, len(state))).swapaxes(1, 2)
    for place, (earlier, divisor) in enumerate(pairwise([0, *divisors])):
        later[place] = image = advanced(image, divisor - earlier)
    returns = distances(system, np.asfortranarray(state), later, np.asfortranarray(scale))
    residual, allowed = np.sqrt(numbers["residual"]), np.full(len(state), PERIOD_TOLERANCE)
    is_magnified = (numbers["status"] == Status.STOPPED) & (returns[-1] > PERIOD_TOLERANCE)
    error = returns[-1]
    if control.n and is_magnified.any():
        # With free steps a run may also stop where f_p has no fixed point, so the magnification is measured.
        def spread(shift: Floats, steps: int) -> Floats:
            direction = np.sqrt(np.arange(2, system.dimension + 2) / (system.dimension + 1))
            shifted = np.where(is_magnified[:, None], state + shift * direction, state)
            return distances(system, advanced(state, steps), advanced(shifted, steps), scale)

        round_off = spread(_ROUNDINGS * system.rounding_error * np.abs(state), control.n * control.period)
        error = np.maximum(residual, round_off / _ROUNDINGS)
        magnification = spread(error[:, None] * np.asarray(scale), control.period) / error
        is_magnified &= returns[-1] <= magnification * np.maximum(_RESIDUALS_AWAY * residual, round_off)
    # An orbit of a shorter period has at most half the steps in which to magnify the error.
    allowed[is_magnified] = np.maximum(allowed, 4 * np.sqrt(error * returns[-1]))[is_magnified]
    found = np.where(is_magnified, control.period, 0)
    for divisor, distance in reversed(list(zip(divisors, returns, strict=True))):
        found[distance <= allowed] = divisor
    return found
