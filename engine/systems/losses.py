"""Why a flow's trajectory stops returning. Its regime says only that it does."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from stallwart.engine.native.blocks import Floats
from stallwart.engine.systems.flows import USUAL_MAX_STEPS, Flow
from stallwart.engine.systems.frames import first_frame
from stallwart.engine.systems.returns import (
    arrivals,
    curves,
    ends_of,
    followed_frames,
    onto_section,
    velocities,
)
from stallwart.engine.systems.system import PERIOD_TOLERANCE

_RETURNS, _SAMPLES = 300, 200
# A trajectory is followed for longer while each return shrinks its swing to this share.
_FADING = 0.999
# A variable may be blowing up if it ends this many times as large as it was for most of the way.
_GROWTH = 1.5
# It surely does if it gets this large, or if its rate grows so much at the very end.
_HUGE, _SURGE, _VERY_END = 1e30, 1e4, 1 - 1e-9
_LEAST_TURNS = 4
# Derivatives are tried on so many returns. They may run out of steps if the state alone takes that share of them.
_TRIED, _LONG_RETURN = 32, 1 / 32


class Loss(NamedTuple):
    kind: Literal["blows up", "rests", "misses", "is stiff", "is undefined"]
    cause: str


@np.errstate(all="ignore")
def losses(flow: Flow, sets: Sequence[tuple[float, ...]]) -> list[Loss | None]:
    """For each set, how the trajectory from the start is lost, if that happens soon."""
    values = np.array(sets, dtype=float).reshape(len(sets), -1)
    starts = np.tile(flow._given_start, (len(sets), 1))
    first = onto_section(flow, values, starts)
    states, found = np.where(np.isfinite(first), first, starts), list[Loss | None]([None] * len(sets))
    going, (swing, last_swing, most_steps) = np.arange(len(sets)), np.zeros((3, len(sets)))
    tried = np.empty((len(sets), _TRIED, flow.dimension))
    for count in itertools.count(1):
        way = arrivals(flow, values[going], states[going])
        swing[going] = np.fmax(swing[going], way.farthest)
        is_lost, has_faded = np.isnan(way.states[:, 0]), way.farthest < PERIOD_TOLERANCE * swing[going]
        for k in np.flatnonzero(is_lost | has_faded).tolist():
            row = going[k]
            found[row] = (
                _REST if has_faded[k] else _loss(flow, values[row], states[row], way.time[k], way.steps[k])
            )
        if 0 <= (last := _RETURNS - count) < _TRIED:
            tried[going, last], most_steps[going] = states[going], np.fmax(most_steps[going], way.steps)
        goes_on = (count < _RETURNS) | (way.farthest < _FADING * last_swing[going])
        states[going], last_swing[going] = way.states, way.farthest
        if not len(going := going[~is_lost & ~has_faded & goes_on]):
            break
    for row in (row for row, loss in enumerate(found) if loss is None):
        found[row] = _loss_of_derivatives(flow, values[row], tried[row], most_steps[row])
    return found


_REST = Loss("rests", "comes to rest, and so stops returning")
_UNDEFINED = Loss(
    "is undefined",
    "reaches a point where its formulas are undefined, or have a kink or jump that is not handled. Write each "
    "kink or jump with abs, min, max, sign, where or atan2; round off a root or divisor that reaches 0, as in "
    "(x^2 + 1e-6)^0.75; and start where the formulas hold",
)


def _most_steps(flow: Flow) -> int:
    return flow.max_steps or USUAL_MAX_STEPS


def _more_steps(flow: Flow) -> str:
    return f"give it more, as with max_steps = {10 * _most_steps(flow)}"


def _loss_of_derivatives(flow: Flow, values: Floats, states: Floats, steps: float) -> Loss | None:
    """They can need several times the steps of the state alone, or be infinite where the rates are not."""
    frames = np.concatenate([states[:, None], np.tile(first_frame(flow), (len(states), 1, 1))], axis=1)
    ends, sums = followed_frames(flow, values, 1.0, frames, 1)
    if not (np.isnan(ends[:, 0]).any() or np.isnan(sums).any()):
        return None
    if steps < _LONG_RETURN * _most_steps(flow):
        return _UNDEFINED
    cause = f"returns, but its derivatives need over {_most_steps(flow):,} steps of the integrator"
    return Loss("is stiff", f"{cause}; {_more_steps(flow)}")


def _loss(flow: Flow, values: Floats, state: Floats, time: float, steps: float) -> Loss:
    most = _most_steps(flow)
    # At irregular times, which cannot fall in step with a turn.
    shares = np.append((np.arange(_SAMPLES - 1) + np.arange(_SAMPLES - 1) * 0.618 % 1) / _SAMPLES, _VERY_END)
    times = time * shares * (time < np.inf)
    (path,) = curves(flow, values, state[None], times[None])
    early, late = np.split(path, 2)
    if flow.section and steps and (np.ptp(late, axis=0) <= PERIOD_TOLERANCE * np.ptp(path, axis=0)).all():
        return _REST
    speeds = np.abs(velocities(flow, values, path, times)).max(axis=1)
    grows = (np.abs(path[-1]) > _GROWTH * np.abs(early).max(axis=0)) & (np.array(flow.moduli) == 0)
    if not (np.abs(path) < _HUGE).all() or (grows.any() and speeds[-1] > _SURGE * speeds[:-1].max()):
        return Loss("blows up", "blows up")
    if steps < most:
        return _UNDEFINED
    turns = (np.diff(np.sign(np.diff(late, axis=0)), axis=0) != 0).sum(axis=0).max()
    if flow.section and turns >= _LEAST_TURNS and not grows.any():
        levels = ends_of(flow, values, late)[:, 0] * (-1 if flow.direction == "falling" else 1)
        return Loss(
            "misses",
            f"never crosses its section: after a while, {flow.section} stays between {levels.min():.3g} and "
            f"{levels.max():.3g}",
        )
    guess = "It may be growing without bound, or only be stiff" if grows.any() else "It may be stiff"
    return Loss(
        "is stiff",
        f"has not returned after {most:,} steps of the integrator, at the time {time:.3g}. {guess}; "
        + _more_steps(flow),
    )
