"""Periodic linear-quadratic control with a Kalman filter, which needs only some of the variables and any actuators.

The law waits until its latest readings are like those along a target orbit. It estimates the deviation from them, and
from then on follows the orbit point by point with the filter. All matrices are worked out beforehand.
"""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.language.law import ControlLaw
from stallwart.engine.control.language.run import FullRun
from stallwart.engine.control.language.targets import MOST_ORBITS, NEAR, TargetOrbits
from stallwart.engine.control.language.values import Value, larger, sqrt, where
from stallwart.engine.plant import Model
from stallwart.engine.records.evidence import rival_slopes
from stallwart.engine.theory.lqr import INPUT_WEIGHT, NOISE_RATIO, LinearOrbit, assumed_ratio, why_not_held
from stallwart.engine.theory.portable import product, solved
from stallwart.engine.wiring import Wiring

# Control begins where it asks for at most the first multiple of the bound, and is cut down to the bound. It gives up
# beyond the second, since no perturbation within the bound could then bring the state back.
_BEGINS, _GIVES_UP = 1.5, 3.0
# It also gives up this many times as far from the orbit as it begins.
_LOST = 2.0
# Control that begins and gives up in turn can trap the state in a cycle. So the law then rests for a number of steps
# that goes round with its failures, from 0 to this.
_LONGEST_REST = 11
# The perturbations of the approach say nothing of where the plant's orbit is, so these turns do not move the target.
_APPROACH_TURNS = 20
# Before the first reading, a deviation has this variance, in units of that of the noise.
_IGNORANCE = 1e4
# The controller must stabilize this share of the other models that a fitted map's record allows.
_HELD_SHARE = 0.85
_UNSETTLED = (
    "the record allows other models on which the controller would fail; record for longer, move the knob further, "
    "or measure a second variable"
)
# Rounding must not take a perturbation that was cut down past the bound.
_JUST_BELOW = 1 - 2.0**-46


def step(run: FullRun, input_weight: Value, noise_ratio: Value) -> list[Value]:
    wiring, period = run.wiring, run.divisors[-1]
    count = len(wiring.actuators)
    kept = run.memory(point=0, age=0, rest=0, next_rest=0)
    estimate, sums = run.numbers("estimate", wiring.estimated), run.numbers("sum", period * count)
    window = run.window()
    found = run.follow_target(
        kept.point, window, [*estimate.values, *sums.values], outputs=count + wiring.estimated
    )
    wanted = found.outputs[:count]
    squared = sum((each * each for each in wanted[1:]), wanted[0] * wanted[0])
    reach = where(kept.point > 0, _GIVES_UP**2, _BEGINS**2) * run.squared_bound
    acts = found.is_near & (found.squared_distance <= _LOST**2) & (squared <= reach) & (kept.rest <= 0)
    share = where(squared > run.squared_bound, _JUST_BELOW * sqrt(run.squared_bound / squared), 1)
    perturbations = [where(acts, share * each, 0) for each in wanted]

    # The sums go round with the orbit, so that the present point's come first.
    is_settled = kept.age >= _APPROACH_TURNS * period
    added = [old + where(is_settled, new, 0) for old, new in zip(sums.values, perturbations, strict=False)]
    sums.keep([where(acts, each, 0) for each in (*sums.values[count:], *added)])
    estimate.keep([where(acts, each, 0) for each in found.outputs[count:]])
    gives_up, longer = (kept.point > 0) & ~acts, where(kept.next_rest < _LONGEST_REST, kept.next_rest + 1, 0)
    kept.rest = where(gives_up, kept.next_rest, larger(kept.rest - 1, 0))
    kept.next_rest = where(gives_up, longer, kept.next_rest)
    kept.point, kept.age = where(acts, found.next_point, 0), where(acts, kept.age + 1, 0)
    window.keep(perturbations)
    return perturbations


def choose_targets(
    model: Model,
    orbits: Floats,
    multipliers: NDArray[Any],
    *,
    wiring: Wiring,
    bound: float,
    input_weight: float,
    noise_ratio: float,
) -> TargetOrbits:
    """Take the first orbits that these actuators and sensors can hold."""
    reasons = []
    noise_ratio = assumed_ratio(model, noise_ratio)

    def rivals(linear: LinearOrbit, orbit: Floats) -> list[LinearOrbit]:
        if not (fit := model.system.fit):
            return []
        inputs = [model.parameters[model.system.parameter_names.index(name)] for name in fit.inputs]
        columns = [
            model.system.dimension + fit.inputs.index(name) if name in fit.inputs else None
            for name in wiring.actuators
        ]
        return [linear.with_slopes(slopes, columns) for slopes in rival_slopes(fit, inputs, orbit)]

    def matrices(orbit: Floats) -> Floats | None:
        linear = LinearOrbit.of(model, orbit, wiring.sensors, wiring.actuators)
        regulator = linear.regulator(linear.input_costs(bound, input_weight))
        if regulator is None or (corrections := linear.filter(noise_ratio)) is None:
            reasons.append(why_not_held(regulator, wiring.sensors, wiring.actuators))
            return None
        held = [linear.holds(other, regulator, corrections) for other in rivals(linear, orbit)]
        if sum(held) < _HELD_SHARE * len(held):
            reasons.append(_UNSETTLED)
            return None
        return _matrices(linear, wiring, regulator, corrections, noise_ratio)

    designs = ((orbit, matrices(orbit)) for orbit in orbits)
    chosen = list(islice(((orbit, each) for orbit, each in designs if each is not None), MOST_ORBITS))
    if not chosen:
        return TargetOrbits(why_none=reasons[0] if reasons else "no orbit of the period was found")
    # With many readings, each may be as far off as one alone.
    return TargetOrbits.by_readings(model, wiring, chosen, NEAR * np.sqrt(wiring.readings))


def _matrices(
    linear: LinearOrbit, wiring: Wiring, regulator: Floats, corrections: Floats, noise_ratio: float
) -> Floats:
    """For each point, the matrices that begin and go on with control there.

    They take the window, the last estimate and the sums to the perturbations and the new estimate.
    """
    period, size, count = linear.b.shape
    ends = np.cumsum([wiring.readings, wiring.earlier_inputs * count, size, period * count])
    readings, inputs, estimate, sums = np.split(np.eye(ends[-1]), ends[:-1])
    readings = readings.reshape(wiring.window, len(linear.c), -1) / linear.reading_widths[:, None]
    inputs, drift = inputs.reshape(wiring.earlier_inputs, count, -1), linear.drift(regulator)

    def predicted(deviation: Floats, k: int, age: int) -> Floats:
        a, b = (each[(k - age - 1) % period] for each in (linear.a, linear.b))
        return product(a, deviation) + product(b, inputs[age])

    def corrected(deviation: Floats, gain: Floats, age: int) -> Floats:
        return deviation + product(gain, readings[age] - product(linear.c, deviation))

    def first_estimate(k: int) -> Floats:
        """The Kalman filter over the window, from a state of ignorance."""
        deviation, covariance = 0 * estimate, _IGNORANCE * np.eye(size)
        errors = noise_ratio * noise_ratio * np.eye(len(linear.c))
        for age in reversed(range(wiring.window)):
            seen = product(linear.c, covariance)
            gain = solved(errors + product(seen, linear.c.T), seen).T
            deviation, covariance = corrected(deviation, gain, age), covariance - product(gain, seen)
            if age:
                a = linear.a[(k - age) % period]
                deviation = predicted(deviation, k, age - 1)
                covariance = product(a, covariance, a.T) + np.diag(linear.is_present)
        return deviation

    def outputs(deviation: Floats, k: int) -> Floats:
        moved = product(np.roll(drift[k], -k * count, axis=1), sums)
        return np.vstack([moved - product(regulator[k], deviation), deviation])

    return np.array(
        [
            [
                outputs(first_estimate(k), k),
                outputs(corrected(predicted(estimate, k, 0), corrections[k], 0), k),
            ]
            for k in range(period)
        ]
    )


LAW = ControlLaw(
    "lqr",
    step,
    (INPUT_WEIGHT, NOISE_RATIO),
    every_step=True,
    stalling=None,
    # It must wait for chaos to bring the state near an orbit.
    max_iterations=30_000,
    choose_targets=choose_targets,
    estimates_state=True,
    in_floats=((_JUST_BELOW, 1 - 2.0**-20),),
)
