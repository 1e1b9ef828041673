"""The control of Ott, Grebogi and Yorke (1990), which leaves the state alone and moves one parameter.

At an orbit's point x_i, let J_i be the Jacobian and g_i the derivative of f by the parameter. Let w_i be the vector at
right angles to all stable directions, so that w_i is a multiple of J_iᵀ w_(i+1). To first order, the change

    δ = -⟨J_iᵀ w_(i+1), x - x_i⟩ / ⟨w_(i+1), g_i⟩

puts the next state on the stable directions of x_(i+1). The vector beside x - x_i is worked out beforehand, in plain
sums of a fixed order, since the bits of BLAS and LAPACK depend on the processor.
"""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.language.law import ControlLaw
from stallwart.engine.control.language.run import FullRun
from stallwart.engine.control.language.targets import MOST_ORBITS, NEAR, TargetOrbits
from stallwart.engine.control.language.values import Value, dot, where
from stallwart.engine.dynamics.attractor import attractor_widths
from stallwart.engine.plant import Model
from stallwart.engine.systems.stepping import jacobians
from stallwart.engine.theory.portable import product
from stallwart.engine.wiring import ACTUATOR, Wiring

# A sum whose terms cancel leaves about this share of them.
_ROUND_OFF = 1e-12
_SQUARINGS = 40


def step(run: FullRun, actuator: Value) -> Value:
    if run.works_from_readings:
        window = run.window()
        found = run.follow_target(0, window, [], outputs=1)
        window.keep([run.push])
        return where(found.is_near, found.outputs[0], 0)
    point, gains = run.nearest_target(run.x, vectors=1)
    return dot(gains, run.x - point)


def choose_targets(
    model: Model,
    orbits: Floats,
    multipliers: NDArray[Any],
    actuator: str,
    wiring: Wiring | None = None,
    **_: Any,
) -> TargetOrbits:
    """Take the first orbits that have one unstable direction, along which the actuator can move the state."""
    system, unstable = model.system, (np.abs(multipliers) >= 1).sum(axis=1)
    saddles, place = orbits[unstable == 1], system.parameter_names.index(actuator)
    candidates = (np.hstack([orbit, _gains(model, place, orbit)]) for orbit in saddles)
    chosen = list(islice((each for each in candidates if each[:, system.dimension :].any()), MOST_ORBITS))
    if chosen and wiring:
        selection, size = _state_from_window(model, wiring), system.dimension
        orbits_with_matrices = [
            (each[:, :size], product(each[:, size:], selection)[:, None, None].repeat(2, axis=1))
            for each in chosen
        ]
        return TargetOrbits.by_readings(model, wiring, orbits_with_matrices, NEAR)
    if chosen:
        radii = NEAR * np.array([float(f"{width:.3g}") for width in attractor_widths(*model)])
        if system.pivot is not None:
            # The pivot follows from the other variables, and a wrong model may have its section elsewhere.
            radii[system.pivot] = np.inf
        return TargetOrbits.of(radii, chosen)
    if len(saddles):
        reason = f"{actuator} does not move the state along any orbit's unstable direction"
    elif unstable.any():
        reason = "each unstable orbit has several unstable directions, and it can undo only one"
    else:
        reason = "no unstable orbit of the period was found"
    return TargetOrbits(why_none=reason)


def _state_from_window(model: Model, wiring: Wiring) -> Floats:
    """The matrix that picks the deviation of each of the model's variables from the readings and earlier inputs."""
    system = model.system
    window = [(name, lag) for lag in range(wiring.window) for name in wiring.sensors]
    window += [(wiring.actuators[0], 1 + lag) for lag in range(wiring.earlier_inputs)]
    sources = (system.past_variables.get(name, (name, 0)) for name in system.variables)
    selection = np.array([[float(source == each) for each in window] for source in sources])
    return product(system.within_section(model.parameters), selection)


def _gains(model: Model, place: int, orbit: Floats) -> Floats:
    """The vector for each point. It is 0 where the actuator has no effect, and a later step then makes up for that."""
    effects = model.system.parameter_derivatives(model.parameters, orbit, place)
    steps, vectors = jacobians(*model, orbit), np.zeros_like(orbit)
    with np.errstate(all="ignore"):
        normal = _normal_at_first_point(steps)
        # Errors shrink when the orbit is followed backwards.
        for i in reversed(range(len(orbit))):
            terms, earlier = normal * effects[i], product(normal[None], steps[i])[0]
            if abs(sum(terms)) > _ROUND_OFF * sum(abs(terms)):
                vectors[i] = -earlier / sum(terms)
            normal = _normalized(earlier)
    return np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors + 0.0, 0.0)


def _normal_at_first_point(steps: Floats) -> Floats:
    """Each row of a high power of the Jacobian of f_p is a multiple of it."""
    power = steps[0]
    for jacobian in steps[1:]:
        power = _normalized(product(jacobian, power))
    for _ in range(_SQUARINGS):
        power = _normalized(product(power, power))
    return np.asarray(power[np.abs(power).max(axis=1).argmax()])


def _normalized(values: Floats) -> Floats:
    return np.asarray(values / np.abs(values).max())


LAW = ControlLaw(
    "ogy",
    step,
    (ACTUATOR,),
    every_step=True,
    stalling=None,
    # It must wait for chaos to bring the state near an orbit.
    max_iterations=30_000,
    choose_targets=choose_targets,
)
