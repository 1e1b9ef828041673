"""How much a law that rests on a linear model may perturb, if no bound is given."""

import math
from functools import lru_cache

import numpy as np

from stallwart._base.errors import InputError
from stallwart.engine.dynamics.attractor import attractor_widths, draw_starts
from stallwart.engine.systems.system import System

# Unless a bound is given, a parameter is moved by at most this share of its value, and a variable of its width.
_ACTUATOR_SHARE = 0.05
_SAMPLES = 32


@lru_cache(maxsize=4096)
def default_bound(system: System, parameters: tuple[float, ...], actuators: tuple[str, ...]) -> float:
    """The bound for a law that rests on a linear model, if none is given. Parameters among the actuators decide it."""
    if all(name in system.variables for name in actuators):
        widths = dict(zip(system.variables, attractor_widths(system, parameters).tolist(), strict=True))
        return float(
            f"{_ACTUATOR_SHARE * math.sqrt(sum(widths[name] * widths[name] for name in actuators)):.2g}"
        )
    bound = min(_parameter_bound(system, parameters, name) for name in actuators if name in system.parameters)
    return float(f"{bound:.3g}")


def _parameter_bound(system: System, parameters: tuple[float, ...], name: str) -> float:
    for input, low, high in system.fit.input_ranges if system.fit else ():
        if input == name:
            return (high - low) / 2
    place = system.parameter_names.index(name)
    if parameters[place]:
        return _ACTUATOR_SHARE * abs(parameters[place])
    # An input that rests at 0 has no size of its own, so it is measured by how far it moves the state.
    states = draw_starts(system, parameters, 0, 0, _SAMPLES)
    # A cell without an attractor must not make its whole sweep fail.
    states, widths = np.where(np.isnan(states), system.anchor, states), attractor_widths(system, parameters)
    with np.errstate(all="ignore"):
        effects = system.parameter_derivatives(parameters, states, place) / widths
    effect = float(np.median(np.abs(effects).max(axis=1)))
    if not 0 < effect < math.inf:
        raise InputError(
            f"{name} is 0 in {system.name}, and shows no effect there; give one, such as 0.05",
            "max_perturbation",
        )
    return _ACTUATOR_SHARE / effect
