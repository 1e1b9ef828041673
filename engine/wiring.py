"""The sensors and actuators, by which a law meets the plant and the model."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from stallwart._base import limits
from stallwart._base.errors import InputError, located, unknown
from stallwart._base.scenario import (
    names_in,
    read_name_sets,
)
from stallwart._base.settings import Axis, Setting
from stallwart._base.syntax import read_formula
from stallwart.engine.systems.system import System


def _movable(labels: Axis, system: System) -> Axis:
    for name in (name for label in labels for name in names_in(label)):
        _check_movable(name, system)
    return labels


def _check_movable(name: str, system: System) -> None:
    if name in system.past_variables:
        raise InputError(f"{name} is the past of {system.name}, which nothing can change; {_instead(system)}")
    if name in system.variables:
        return
    if name not in system.parameters:
        known = [*system.parameters, *system.variables]
        raise InputError(f"{system.name}: {unknown('parameter or variable', name, known)}")
    system.check_parameter_in_use(name)
    formulas = (modulus for modulus in system.modulo.values() if isinstance(modulus, str))
    if any(term.text == name for formula in formulas for term in read_formula(formula)):
        raise InputError(f"{name} sets the length of a circle of {system.name}; take another parameter")
    if system.dimension == limits.DIMENSION:
        raise InputError(f"it counts as a variable, and the limit is {limits.DIMENSION}; use fewer")


def check_off_section(actuators: Sequence[str], system: System) -> None:
    """Refuse an actuator that a law at returns cannot move."""
    if system.pivot is not None and (name := system.variables[system.pivot]) in actuators:
        raise InputError(
            f"{name} follows from the other variables on the section; {_instead(system)}", "actuator"
        )


def present_variables(system: System) -> tuple[str, ...]:
    """The variables that have a value of their own."""
    names = (system.variables[i] for i in system.free_variables)
    return tuple(name for name in names if name not in system.past_variables)


def _instead(system: System) -> str:
    inputs = [source for source, _ in system.past_variables.values() if source in system.parameters]
    if inputs:
        return f'write actuator = "{inputs[0]}", with law = "lqr"'
    return f'name a parameter, or write actuator = "{", ".join(present_variables(system))}"'


# Any law takes this. One that has it among its settings must be given one parameter, and leaves the state alone.
ACTUATOR = Setting(
    "actuator",
    read_name_sets,
    "parameters or variables that are moved",
    example='"a"',
    shared=True,
    fitted=_movable,
)


class Wiring(NamedTuple):
    """How a law meets the plant. The plant and the model both have the sensors and actuators, by these names."""

    sensors: tuple[str, ...] = ("x",)
    actuators: tuple[str, ...] = ("a",)
    # The places of the sensors among the plant's variables.
    read: tuple[int, ...] = (0,)
    # For each actuator, whether it is a parameter, and its place among the plant's parameters or variables.
    moved: tuple[tuple[bool, int], ...] = ((True, 0),)
    # The model's variables that neither the readings nor their past give.
    unknown: tuple[str, ...] = ()
    has_same_variables: bool = True
    # Whether the actuators are all of the plant's free variables.
    moves_state: bool = False
    # So many steps' readings tell the model's state, which has so many degrees of freedom.
    window: int = 1
    estimated: int = 1
    # The law remembers its own perturbations for so many steps.
    earlier_inputs: int = 1
    has_past: bool = False

    @property
    def sees_state(self) -> bool:
        """Whether the model can be applied to what the sensors show of the plant."""
        return self.has_same_variables and not self.unknown

    @property
    def readings(self) -> int:
        return self.window * len(self.sensors)

    @property
    def parameters(self) -> tuple[int, ...]:
        """The places of the plant's parameters that are moved."""
        return tuple(place for is_parameter, place in self.moved if is_parameter)

    @property
    def variables(self) -> tuple[int, ...]:
        """The places of the plant's variables that are moved."""
        return tuple(place for is_parameter, place in self.moved if not is_parameter)


@lru_cache(maxsize=1024)
def wiring_of(plant: System, model: System, sensor: str = "", actuator: str = "") -> Wiring:
    """By default, all variables that both systems have are read and moved."""
    past = model.past_variables
    common = [name for name in plant.variables if name in model.variables and name not in past]
    if not common:
        raise InputError(
            f"{model.name} has none of the variables of {plant.name}, and they meet by name; rename them",
            "model",
        )
    sensors = names_in(sensor) if sensor else tuple(common)
    actuators = (
        names_in(actuator) if actuator else tuple(each for each in present_variables(plant) if each in common)
    )
    for system in (plant, model):
        with located("sensor"):
            _check_readable(sensors, system)
        with located("actuator"):
            if actuator:
                _check_actuators(actuators, system, plant)
            elif system.past_variables:
                name = next(iter(system.past_variables))
                raise InputError(
                    f"by default all variables are moved, and {name} is the past of {system.name}, which nothing "
                    f"can change; {_instead(system)}"
                )
    hidden = tuple(name for name in present_variables(model) if name not in sensors)
    lags = [lag for source, lag in past.values() if source in sensors]
    # One reading more than there are unknowns tells apart most states that would look alike.
    window = 1 + max([*lags, 0]) + math.ceil(len(hidden) / len(sensors))
    return Wiring(
        sensors,
        actuators,
        tuple(map(plant.variables.index, sensors)),
        tuple(
            (False, plant.variables.index(name))
            if name in plant.variables
            else (True, plant.parameter_names.index(name))
            for name in actuators
        ),
        hidden,
        model.variables == plant.variables
        and model.pivot == plant.pivot
        and model.has_own_time == plant.has_own_time,
        {*actuators} == {plant.variables[i] for i in plant.free_variables},
        window,
        model.degrees_of_freedom,
        max(1, window - 1, *(lag for source, lag in past.values() if source in actuators)),
        bool(past),
    )


def _check_actuators(actuators: tuple[str, ...], system: System, plant: System) -> None:
    for name in actuators:
        _check_movable(name, system)
        if (name in system.variables) != (name in plant.variables):
            raise InputError(f"{name} is a variable of one system and a parameter of the other; rename one")


def _check_readable(sensors: tuple[str, ...], system: System) -> None:
    for name in sensors:
        if name in system.past_variables:
            source = system.past_variables[name][0]
            raise InputError(
                f"{name} is the past of {source}, which the law remembers by itself; leave it out"
            )
        if name not in system.variables:
            raise InputError(f"{system.name}: {unknown('variable', name, system.variables)}")
