"""Why a flow's trajectory stops returning. Its regime says only that it does."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from stallwart.engine.native.blocks import Floats
from stallwart.engine.systems.flows import USUAL_MAX_STEPS, Flow
from stallwart.engine.systems.returns import arrivals, curves, ends_of, onto_section
from stallwart.engine.systems.system import PERIOD_TOLERANCE

_RETURNS, _SAMPLES = 300, 200
# A variable blows up if it ends this many times as large as it was for most of the way.
_GROWTH = 1.5
_LEAST_TURNS = 4


class Loss(NamedTuple):
    kind: Literal["blows up", "rests", "misses", "is stiff"]
    cause: str


@np.errstate(all="ignore")
def losses(flow: Flow, sets: Sequence[tuple[float, ...]]) -> list[Loss | None]:
    """For each set, how the trajectory from the start is lost, if that happens soon."""
    values = np.array(sets, dtype=float).reshape(len(sets), -1)
    starts = np.tile(flow._given_start, (len(sets), 1))
    first = onto_section(flow, values, starts)
    states, found = np.where(np.isfinite(first), first, starts), list[Loss | None]([None] * len(sets))
    going, swing = np.arange(len(sets)), np.zeros(len(sets))
    for _ in range(_RETURNS):
        way = arrivals(flow, values[going], states[going])
        swing[going] = np.fmax(swing[going], way.farthest)
        is_lost, has_faded = np.isnan(way.states[:, 0]), way.farthest < PERIOD_TOLERANCE * swing[going]
        for k in np.flatnonzero(is_lost | has_faded).tolist():
            row = going[k]
            found[row] = (
                _REST if has_faded[k] else _loss(flow, values[row], states[row], way.time[k], way.steps[k])
            )
        states[going] = way.states
        if not len(going := going[~is_lost & ~has_faded]):
            break
    return found


_REST = Loss("rests", "comes to rest, and so stops returning")


def _loss(flow: Flow, values: Floats, state: Floats, time: float, steps: float) -> Loss:
    most = flow.max_steps or USUAL_MAX_STEPS
    blow_up = Loss("blows up", "blows up, or leaves the range in which its formulas are defined")
    # At irregular times, which cannot fall in step with a turn.
    shares = (np.arange(_SAMPLES) + np.arange(_SAMPLES) * 0.618 % 1) / _SAMPLES
    (path,) = curves(flow, values, state[None], time * shares[None] * (time < np.inf))
    early, late = np.split(path, 2)
    if flow.section and steps and (np.ptp(late, axis=0) <= PERIOD_TOLERANCE * np.ptp(path, axis=0)).all():
        return _REST
    is_angle = np.array(flow.moduli) > 0
    grows = np.abs(path[-1]) > _GROWTH * np.abs(early).max(axis=0)
    if steps < most or not np.isfinite(path).all() or (grows & ~is_angle).any():
        return blow_up
    turns = (np.diff(np.sign(np.diff(late, axis=0)), axis=0) != 0).sum(axis=0).max()
    if flow.section and turns >= _LEAST_TURNS:
        levels = ends_of(flow, values, late)[:, 0] * (-1 if flow.direction == "falling" else 1)
        return Loss(
            "misses",
            f"never crosses its section: after a while, {flow.section} stays between {levels.min():.3g} and "
            f"{levels.max():.3g}",
        )
    return Loss(
        "is stiff",
        f"has not returned after {most:,} steps of the integrator, at the time {time:.3g}. It may be stiff; "
        f"give it more, as with max_steps = {10 * most}",
    )
