"""A shortcut for the plain chaos of a costly flow: it is measured on a rough copy, and then checked on the flow itself.

Only chaos on one attractor, with no slow or neutral direction, can take it. Every other regime depends on fine detail,
and is left to the exact measurement, as is any chaos that fails the check.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stallwart._base.activity import doing
from stallwart.engine.compiler.native.blocks import WIDTH, Floats
from stallwart.engine.dynamics.bundle import Bundle, lengths
from stallwart.engine.dynamics.frames import first_frame
from stallwart.engine.dynamics.growth import SIGNIFICANT_GROWTH, ordered_sum
from stallwart.engine.dynamics.periods import repeats
from stallwart.engine.dynamics.regimes import RegimeVerdicts, judge
from stallwart.engine.dynamics.units import settle
from stallwart.engine.systems.stepping import images
from stallwart.engine.systems.system import System, solver_of

# This is the error of one step of the rough integrator.
_TOLERANCE = 1e-7
# The shortcut pays if the formulas are long and a return takes many steps. With many variables, the time goes into
# keeping the frame orthogonal, which the rough integrator does more often.
_LEAST_OPERATIONS, _LEAST_WORK, _MOST_VARIABLES = 100, 5000, 8
# It is tried where a relative difference of the first size grows to the second in every variable, within so many steps.
_PERTURBATION, _SEPARATED, _SEPARATING_STEPS = 1e-9, 1e-4, 256
# The exact flow is followed for so many steps, to see whether it has a periodic window that the rough one misses.
_EXACT_STEPS = 640
# Then both make so many returns from the same states, which are shared by a set's trajectories. All but a few of
# those must end within this distance of each other, relative to the variables' sizes.
_PAIRED_RETURNS, _AGREEING, _MOST_DISAGREEING = 384, 1e-3, 3
# The bias of the leading exponent may be this fraction of it.
_MOST_BIAS = 0.01


@np.errstate(all="ignore")
def rough_chaos(
    system: System,
    sets: Sequence[tuple[float, ...]],
    probes: int,
    seed: int,
    steps: int,
    vectors: int,
    precision: float = 0.5,
) -> dict[int, RegimeVerdicts]:
    """The verdicts that the shortcut gives, by the index of their set. The arguments are for `settle` and `judge`."""
    is_worth_it = system.weighted_operations >= _LEAST_OPERATIONS and system.dimension <= _MOST_VARIABLES
    if not (system.solver and is_worth_it and (rough := system.roughly(_TOLERANCE))):
        return {}
    values = np.array(sets, dtype=float).reshape(len(sets), -1)
    with doing("looking for chaos"):
        chosen = np.flatnonzero(_is_costly(system, values))
        chosen = chosen[_separates(rough, values[chosen])] if len(chosen) else chosen
    if not len(chosen):
        return {}
    sets = [sets[k] for k in chosen.tolist()]
    survey = settle(rough, sets, probes, seed)
    found = judge(rough, sets, survey, steps, vectors, precision=precision, last_round=0)
    table, ends = found.dynamics, found.ends
    has_no_neutral_direction = (np.abs(table.exponents) * steps > 4 * SIGNIFICANT_GROWTH).all(axis=1)
    plain = np.flatnonzero((table.regime == "chaotic") & ~found.has_waited & has_no_neutral_direction)
    if not len(plain):
        return {}
    exact = Bundle.of(system, sets, survey._replace(states=ends))[plain]
    with doing("checking the exponents"):
        is_confirmed, biases, ends[plain] = _check(exact, rough, vectors, table.exponents[plain, 0])
    table.errors[plain] += biases[:, :vectors]
    table.return_time_error[plain] += biases[:, vectors]
    return {
        int(chosen[k]): RegimeVerdicts._make([table.rows(np.array([k])), *(each[[k]] for each in found[1:])])
        for k in plain[is_confirmed]
    }


def _is_costly(system: System, values: Floats) -> np.ndarray:
    steps = solver_of(system).arrivals(values, np.tile(system.anchor, (len(values), 1))).steps
    return np.asarray(steps * system.weighted_operations >= _LEAST_WORK)


def _separates(rough: System, values: Floats) -> np.ndarray:
    """Whether neighbours part in every variable. In one that is constant, rough errors could pass for motion."""
    starts = np.array(rough.anchor) * (1 + _PERTURBATION * np.arange(WIDTH)[:, None])
    ends = images(rough, values.repeat(WIDTH, axis=0), np.tile(starts, (len(values), 1)), _SEPARATING_STEPS)
    ends = ends.reshape(len(values), WIDTH, -1)[..., rough.free_variables]
    return np.asarray((np.ptp(ends, axis=1) > _SEPARATED * np.abs(ends).max(axis=1)).all(axis=1))


def _check(sets: Bundle, rough: System, vectors: int, exponents: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """For each set: whether the exact flow is as chaotic, a bound on each rough mean's bias, and the last states."""
    shape, system = sets.states.shape, sets.system
    rows = sets[np.ones(shape[:2], dtype=bool)]
    rows = replace(rows, states=rows.images(_EXACT_STEPS))
    is_chaotic = ~repeats(rows)
    frames = np.concatenate(
        [rows.states[:, None], first_frame(system, vectors) * rows.scale[:, None]], axis=1
    )
    growth, differences, disagreeing = [], [], np.zeros(len(frames))
    for _ in range(_PAIRED_RETURNS // shape[1]):
        (frames, sums), (rough_frames, rough_sums) = (
            solver_of(each).followed_frames(rows.values, rows.scale, frames, 1) for each in (system, rough)
        )
        misses = lengths(rows.gaps(frames[:, 0], rough_frames[:, :1], rows.sizes))[:, 0]
        disagreeing += ~(misses <= _AGREEING)
        growth.append(sums[:, 0])
        differences.append(rough_sums - sums)

    def by_set(steps: list[Floats]) -> Floats:
        return np.stack(steps, axis=1).reshape(shape[0], shape[1] * len(steps), -1)

    paired, count = by_set(differences), shape[1] * len(differences)
    mean = ordered_sum(paired, 1) / count
    biases = np.abs(mean) + 3 * np.sqrt(ordered_sum(np.square(paired - mean[:, None]), 1)) / count
    is_confirmed = (
        is_chaotic.reshape(shape[:2]).all(axis=1)
        & (disagreeing.reshape(shape[:2]).sum(axis=1) <= _MOST_DISAGREEING)
        & (ordered_sum(by_set(growth), 1)[:, 0] / count > exponents / 2)
        & (biases[:, 0] < _MOST_BIAS * exponents)
    )
    return is_confirmed, biases, frames[:, 0].reshape(shape)
