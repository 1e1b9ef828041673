"""The keys of a sweep for its scenario, and the checks that they suit its methods and systems."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, ClassVar

from stallwart._base import limits
from stallwart._base.errors import InputError, located
from stallwart._base.noise import NoiseByVariable, read_table
from stallwart._base.outcomes import DEFAULT_HOLD, GIVEN_HOLD
from stallwart._base.scenario import (
    DIFFUSION,
    FEEDBACK,
    FROM_PERIOD,
    HOLD,
    HOLD_RADIUS,
    IMPERFECTIONS,
    MODEL,
    MODEL_ERROR,
    ORBIT_NEAR,
    SCENARIO,
    SENSOR,
    STEP_NOISES,
    scenario_setting,
)
from stallwart._base.schemas import key
from stallwart._base.settings import Axis
from stallwart.engine.allowed import allowed_region
from stallwart.engine.control.methods.control import DEFAULT_TURNS, Control, Schedule, capture_turns
from stallwart.engine.control.methods.counts import counts_ahead
from stallwart.engine.control.methods.keys import MethodAxes, MethodKeys
from stallwart.engine.noise_levels import check_diffusion, standard_deviations
from stallwart.engine.registry import find_systems
from stallwart.engine.systems.system import System
from stallwart.engine.theory.named_orbit import check_named_orbit


class ScenarioKeys(MethodKeys):
    """`Sweep` describes these keys."""

    _further_keys: ClassVar = {
        each.name: key(partial(read_table, read=each.read, example=each.example), {})
        if each.by_parameter
        else key(each.read, ())
        for each in SCENARIO
    } | {MODEL.name: key(find_systems, ())}
    model: tuple[System, ...]
    actuator: Axis
    allowed: Axis
    diffusion: Axis
    orbit_near: Axis
    model_error: Mapping[str, Axis]
    feedback: Axis
    hold: Axis
    from_period: Axis

    def scenario_axes(self) -> dict[str, Axis]:
        """The axes of the scenario that were given."""
        axes: dict[str, Axis] = {}
        for setting in (each for each in SCENARIO if self.has(each.name)):
            given = getattr(self, setting.name)
            if setting.by_parameter:
                axes |= {setting.axis_for(name): values for name, values in given.items()}
            else:
                axes[setting.axis] = tuple(each.name for each in given) if setting is MODEL else given
        return axes

    def named_axes(self, systems: Sequence[System]) -> dict[str, Axis]:
        labels = {axis: _of_one_type(values) for axis, values in self.scenario_axes().items()}
        return super().named_axes(systems) | labels

    def method_axes(self, system: System) -> list[MethodAxes]:
        """If any cell needs holding, all are judged by it, so that they can be compared."""
        judgement: MethodAxes = {}
        if self.needs_holding():
            judgement = {"judged_by": [GIVEN_HOLD if self.hold else DEFAULT_HOLD], HOLD.axis: [DEFAULT_TURNS]}
        return [axes | judgement | self.scenario_axes() for axes in super().method_axes(system)]

    def control_at(self, values: Mapping[str, Any], system: System, parameters: tuple[float, ...]) -> Control:
        control = super().control_at(values, system, parameters)
        return control.with_model_among({each.name: each for each in self.model}) if self.model else control

    def _moved(self, settings: Mapping[str, Any], system: System) -> tuple[str, ...]:
        """By default, a variable that the model lacks is not moved."""
        moved = super()._moved(settings, system)
        for model in (each for each in self.model if each.name == settings[MODEL.axis]):
            moved = tuple(name for name in moved if name in model.variables or name in system.parameters)
        return moved

    def needs_holding(self) -> bool:
        return any(
            values != (setting.implied,)
            for axis, values in self.scenario_axes().items()
            if (setting := scenario_setting(axis)) and setting in (*IMPERFECTIONS, HOLD, HOLD_RADIUS)
        )

    def check_system(self, system: System, swept: Mapping[str, Sequence[float]]) -> None:
        for model in self.model:
            with located(MODEL.key):
                model.require_finite_state("the role of a model")
        super().check_system(system, swept)
        for name, model in product(self.model_error, self.model or [system]):
            with located(f"model_error.{name}"):
                model.check_parameter_in_use(name, ", so any error in it would be tolerated")
        for formula in self.allowed:
            allowed_region(formula, system)
        if self.orbit_near:
            values = (swept.get(name, [system.parameters[name]]) for name in system.parameter_names)
            for parameters, period, label in product(product(*values), self.period, self.orbit_near):
                check_named_orbit(system, parameters, period, label)
        for level in self.diffusion:
            with located(DIFFUSION.key):
                check_diffusion(level, system)
        for setting in STEP_NOISES:
            with located(setting.key):
                for level in getattr(self, setting.name):
                    standard_deviations(level, system)
        for method in self.methods if self.needs_holding() else ():
            turns = max(capture_turns(hold) for hold in self.hold or [DEFAULT_TURNS])
            states = turns * (max(self.periods) if method.law.every_step else 1)
            if states * system.dimension > limits.HELD_NUMBERS:
                raise InputError(
                    f"a run must remember {states:,} states of {system.dimension} numbers to identify its orbit, "
                    f"and the limit is {limits.HELD_NUMBERS:,} numbers; take a shorter hold",
                    "hold",
                )

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys((*self.period, *self.from_period)))

    def _check_wiring(self, system: System, parameters: tuple[float, ...], *varied: str) -> None:
        given = (each.axis for each in (SENSOR, MODEL, FEEDBACK, FROM_PERIOD) if self.has(each.name))
        super()._check_wiring(system, parameters, *given, *map(MODEL_ERROR.axis_for, self.model_error))

    def _check(self) -> None:
        super()._check()
        if self.orbit_near and self.from_period and self.needs_targets:
            raise InputError(
                "it names no orbit of the earlier period to aim at; leave one of the two out", ORBIT_NEAR.key
            )
        for schedule in self.schedules(self.methods) if "measured" in self.feedback else ():
            if reason := _why_not_measured(schedule):
                raise InputError(f'"measured" makes no sense here: {reason}; use "predicted"', "feedback")


def _of_one_type(values: Axis) -> Axis:
    """A dataset cannot mix numbers and text along an axis, so beside noise by variable, numbers become text."""
    if not any(isinstance(value, NoiseByVariable) for value in values):
        return values
    return tuple(value if isinstance(value, str) else f"{value:.12g}" for value in values)


def _why_not_measured(schedule: Schedule) -> str | None:
    """Measurements show where the plant has been before the perturbation is due, and nothing else."""
    method, period = schedule.method, schedule.period
    law, rule = method.law.traced(period), method.rule.traced(period)
    ahead = counts_ahead(law, schedule.known)
    # A parameter is moved before the plant's steps, and the state is perturbed after them.
    measured_steps = schedule.advance if method.law.plans_state else 0
    if method.needs_g2:
        return f'"{method.rule.name}" needs derivatives, which only a model has'
    if max(ahead.pop(law.run.x.node, {0}), default=0) > measured_steps:
        return f'"{method.law.name}" looks further ahead than its own step, which no measurement shows'
    if any(map(any, ahead.values())):
        return f'"{method.law.name}" applies the map to a state that the plant is not in, which takes a model'
    if measured_steps < period and method.adapts and rule.uses("r", "g1"):
        return f'"{method.rule.name}" needs f_p(x), which lies further ahead than the step of "{method.law.name}"'
    return None
