"""What a search must know of a flow's returns: what they cost, and how much round-off they have."""

import math

import numpy as np

from stallwart.engine.compiler.native.blocks import WIDTH, Floats
from stallwart.engine.orbits.cyclic import EPSILON
from stallwart.engine.systems.stepping import gaps, images, jacobians
from stallwart.engine.systems.system import System, solver_of

# The search follows a return for `_STEPS_ALLOWED` times as many integrator steps as the longest on the attractor takes,
# but for at least `_LEAST_ALLOWANCE`.
_STEPS_ALLOWED, _LEAST_ALLOWANCE = 6, 128
# This is the cost of one operation of the formulas, for one step and one column, in the units of checkpoint.py.
_OPERATION_WORK = 8.0
# In about this fraction of the packs, all lanes wait for one seed that is far from the attractor.
_STRAYING = 1 / 4
# This relative perturbation is far above round-off, and its square is far below.
_NUDGE = 2.0**-40
_LEAST_FACTOR, _GREATEST_FACTOR = 4.0, 2.0**16


def step_counts(flow: System, parameters: tuple[float, ...], points: Floats) -> Floats:
    """The integrator's steps to the next return, for those distinct points that have one."""
    distinct = np.unique(points.reshape(-1, flow.dimension), axis=0)
    way = solver_of(flow).arrivals(parameters, flow.projected(parameters, distinct))
    return np.asarray(way.steps[np.isfinite(way.states[:, 0])] + 1)


def with_limited_steps(flow: System, counts: Floats) -> System:
    """A copy that soon gives up on a state, since seeds stray to where the flow is stiff or never returns.

    A `max_steps` that the user chose stands. The limit is a power of two, so that few copies are loaded.
    """
    allowance = int(_power_above(max(_LEAST_ALLOWANCE, _STEPS_ALLOWED * counts.max(initial=0))))
    return flow.with_step_limit(allowance) if len(counts) else flow


def mean_steps(counts: Floats) -> float:
    return float(counts.sum() / len(counts)) if len(counts) else _LEAST_ALLOWANCE


def work_of_a_return(flow: System, parameters: tuple[float, ...], steps: float, strays: Floats) -> float:
    """The cost of a return with its derivative, given the mean number of `steps` on the attractor.

    `strays` are points from all over the region, which take long even if they never return.
    """
    far = np.nan_to_num(solver_of(flow).arrivals(parameters, strays).steps).reshape(-1, WIDTH).max(axis=1)
    steps += _STRAYING * float(far.sum()) / len(far)
    return _OPERATION_WORK * steps * flow.operations * (flow.dimension + 1)


@np.errstate(all="ignore")
def round_off_factor_of(flow: System, parameters: tuple[float, ...], points: Floats, unit: Floats) -> float:
    """How many times the round-off of a return exceeds that of a formula with the same values and derivatives.

    Each step of the integrator adds its own, and the rest of the return amplifies it. Second differences show the sum.
    """
    nudge = _NUDGE * points * np.where(np.arange(flow.dimension) % 2, -0.7, 1.0)
    # This makes the perturbation a whole number of ulps, so that both sides are equally far.
    nudge = (points + nudge) - points
    before, at, after = (images(flow, parameters, points + side * nudge) for side in (-1, 0, 1))
    bend = np.abs(gaps(flow, at, before) + gaps(flow, at, after)) / unit
    slopes = np.abs(jacobians(flow, parameters, points) * points[:, None])
    terms = (np.abs(at) + sum(slopes[..., j] for j in range(flow.dimension))) / unit
    ratios = bend.max(axis=1) / (EPSILON * np.maximum(terms.max(axis=1), 1.0))
    ratios = np.sort(ratios[np.isfinite(ratios)])
    # The largest tenth is left out, since those may be jumps.
    high = ratios[len(ratios) * 9 // 10] if len(ratios) else 0.0
    return _power_above(min(max(high, _LEAST_FACTOR), _GREATEST_FACTOR))


def _power_above(number: float) -> float:
    fraction, exponent = math.frexp(number)
    return math.ldexp(1.0, exponent - (fraction == 0.5))
