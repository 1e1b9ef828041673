"""A method with a value for each of its settings, and what follows from those for its runs."""

import hashlib
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base import scenario
from stallwart._base.noise import NoiseByVariable, magnitude
from stallwart._base.outcomes import DEFAULT_HOLD, DEFAULT_TOLERANCE, GIVEN_TOLERANCE, FoundOrbits
from stallwart._base.scenario import ScenarioSetting, scenario_setting
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.language.targets import TargetOrbits
from stallwart.engine.control.methods.counts import steps_of_law
from stallwart.engine.control.methods.method import BOUND, TOLERANCE, Method
from stallwart.engine.delays.closed_loop import FEEDBACK_REVISION
from stallwart.engine.delays.diffusion import DIFFUSION_REVISION
from stallwart.engine.noise_levels import diffusions, standard_deviations
from stallwart.engine.plant import Model, Plant
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import Units
from stallwart.engine.theory.named_orbit import counterpart, found_alone, is_on, is_on_supported, named_orbit
from stallwart.engine.wiring import ACTUATOR, Wiring, wiring_of

# Increase this with any change to the bits of runs that are judged by holding. It enters their cells' keys.
HOLDING_REVISION = 3
# By default a run must hold its orbit for so many turns, and the orbit is identified from the first so many.
DEFAULT_TURNS, CAPTURE_TURNS = 1000, 100
# These settings name variables, whose names must then enter a cell's key.
_NAMING = {each.axis for each in (scenario.SENSOR, scenario.MODEL, scenario.ALLOWED)}


class Control(NamedTuple):
    """All that decides a run but the system, its parameters and the start."""

    method: Method
    period: int
    m: int
    n: int
    # By axis, these are the method's settings, `max_iterations`, `judged_by`, and those of the scenario.
    settings: Mapping[str, Any]
    # If there is an earlier period, runs start where those of its control end.
    before: "Control | None" = None
    targets: TargetOrbits | None = None
    # The system that the setting `model` names.
    model_system: System | None = None

    @classmethod
    def of(cls, method: Method, period: int, m: int = 1, n: int = 0, **given: Any) -> Self:
        """The control with these settings, and with the defaults for those that are not given."""
        judged_by = GIVEN_TOLERANCE if TOLERANCE.axis in given else DEFAULT_TOLERANCE
        return cls.having(method, period, m, n, {**method.defaults, "judged_by": judged_by, **given})

    @classmethod
    def having(cls, method: Method, period: int, m: int, n: int, settings: dict[str, Any]) -> Self:
        """The control with just these settings. Those of the scenario that change nothing are removed from them."""
        for axis, setting in _scenario_among(tuple(settings)):
            if settings[axis] == setting.implied:
                del settings[axis]
        if "from_period" not in settings:
            return cls(method, period, m, n, settings)
        earlier = settings["from_period"], settings.get("from_m", 1), settings.get("from_n", 0)
        return cls(
            method,
            period,
            m,
            n,
            settings,
            before=cls(
                method,
                *earlier,
                {axis: value for axis, value in settings.items() if axis != scenario.ORBIT_NEAR.axis},
            ),
        )

    @classmethod
    def restored(cls, method: Method, stored: Mapping[str, Any]) -> Self:
        """The control of a stored cell, from its columns or a dataset's values. None and NaN mean the default."""
        known = {name: value for name, value in stored.items() if value is not None and value == value}
        axes = (*(setting.axis for setting in method.settings), "judged_by")
        given = {axis: known[axis] for axis in axes if axis in known}
        given |= {ACTUATOR.axis: known[ACTUATOR.axis]} if known.get(ACTUATOR.axis) else {}
        given |= {name: int(known[name]) for name in ("period", "m", "n", "max_iterations") if name in known}
        for axis, setting in _scenario_among(tuple(known)):
            if known[axis] != setting.implied:
                (given[axis],) = setting.read(known[axis])
        return cls.of(method, **given)

    def plant(self, system: System, parameters: tuple[float, ...]) -> Plant:
        return Plant.of(system, parameters, self.settings)

    def model(self, system: System, parameters: tuple[float, ...]) -> Model:
        if scenario.MODEL.axis not in self.settings:
            return Model.of(system, parameters, self.settings)
        assert self.model_system is not None
        model = Model.of(self.model_system, self.model_system.parameter_values(), self.settings)
        return model._replace(system=model.system.with_moduli_at(model.parameters))

    def with_model_among(self, systems: Mapping[str, System]) -> Self:
        """The control with the system that its setting `model` names."""
        if scenario.MODEL.axis not in self.settings:
            return self
        before = self.before and self.before.with_model_among(systems)
        return self._replace(model_system=systems[self.settings[scenario.MODEL.axis]], before=before)

    def wiring(self, system: System) -> Wiring:
        sensor, actuator = (self.settings.get(each.axis, "") for each in (scenario.SENSOR, ACTUATOR))
        return wiring_of(system, self.model_system or system, sensor, actuator)

    def named_orbit(self, system: System, parameters: tuple[float, ...]) -> Floats:
        """The plant's orbit that `orbit_near` names."""
        return named_orbit(system, parameters, self.period, self.settings[scenario.ORBIT_NEAR.axis])

    def is_named_orbit(
        self, system: System, parameters: ArrayLike, states: Floats, scale: ArrayLike
    ) -> np.ndarray:
        """Which states are on that orbit. If none is named, any will do. A fitted map's record must support it."""
        found, is_named = np.ones(len(states), dtype=bool), scenario.ORBIT_NEAR.axis in self.settings
        if is_named or system.fit:
            values = np.broadcast_to(parameters, (len(states), len(system.parameters)))
            sets, scales = [tuple(row) for row in values.tolist()], np.broadcast_to(scale, states.shape)
            for each in set(sets):
                own = np.array([other == each for other in sets])
                if is_named:
                    found[own] = is_on(system, self.named_orbit(system, each), states[own], scales[own])
                if system.fit:
                    found[own] &= is_on_supported(system, each, self.period, states[own], scales[own])
        return found

    def targets_among(
        self, found: FoundOrbits, system: System, parameters: tuple[float, ...]
    ) -> TargetOrbits:
        """Let the law choose among the model's orbits of the period."""
        law, order, settings = self.method.law, found.least_unstable_first(), self.schedule.shared_settings
        if law.works_from_readings(wiring := self.wiring(system)):
            settings |= {"wiring": wiring, "bound": self.settings[BOUND.axis]}
        assert law.choose_targets is not None
        model = self.model(system, parameters)
        model = model._replace(system=model.system.with_moduli_at(model.parameters))
        if model.system.fit and not len(order):
            return TargetOrbits(why_none="the model has no orbit of the period that its record supports")
        if model.system.fit and {*wiring.actuators} <= {*model.system.fit.idle_inputs}:
            names = " or ".join(wiring.actuators)
            return TargetOrbits(
                why_none=f"the model's record shows no effect of {names}; move it further while you record"
            )
        return law.choose_targets(model, found.points[order], found.multipliers[order], **settings)

    def named_targets(self, system: System, parameters: tuple[float, ...]) -> TargetOrbits:
        """The law's targets if `orbit_near` is given, which need no search."""
        model, orbit = self.model(system, parameters), self.named_orbit(system, parameters)
        if (points := counterpart(model, system, parameters, orbit)) is None:
            return TargetOrbits(why_none="the model has no orbit near the one that orbit_near names")
        if not model.system.orbit_evidence(model.parameters, points[None]).get("supported", [True])[0]:
            return TargetOrbits(
                why_none="the model's record does not support the orbit that orbit_near names"
            )
        return self.targets_among(found_alone(*model, points), system, parameters)

    @property
    def schedule(self) -> "Schedule":
        settings = self.settings
        shared = tuple(settings[axis] for axis in self.method.shared_axes)
        in_effect = frozenset(
            (setting.name, settings[axis] if setting.shared else True)
            for axis, setting in _scenario_among(tuple(settings))
            if not isinstance(settings[axis], NoiseByVariable) or magnitude(settings[axis])
        )
        is_default = settings["judged_by"] in (DEFAULT_TOLERANCE, DEFAULT_HOLD)
        before = self.before and self.before.schedule
        return Schedule(
            self.method,
            self.period,
            self.m,
            self.n,
            shared,
            in_effect,
            is_default,
            before,
            self.targets,
            settings.get(ACTUATOR.axis, ""),
        )

    @property
    def is_free_between_returns(self) -> bool:
        return not (self.method.law.feedback or self.schedule.has(scenario.DIFFUSION))

    @property
    def is_bounded(self) -> bool:
        return bool(self.settings[BOUND.axis] < math.inf)

    @property
    def steps_per_iteration(self) -> int:
        """The applications of f in an iteration that count towards a run's time."""
        return _steps_per_iteration(self.schedule)

    def identity(self, system: System) -> dict[str, Any]:
        """What enters a cell's key. Implied values are left out, so that a later release can add a setting."""
        whole = {"period": self.period, "m": self.m, "n": self.n, **self.method.identity, **self.settings}
        if "hold" in self.settings:
            # The names of variables do not enter a system's key, so noise by variable must enter by its place.
            levels = (self.settings.get(each.axis, 0.0) for each in scenario.STEP_NOISES)
            whole["holding"] = HOLDING_REVISION, *(standard_deviations(level, system) for level in levels)
        if level := self.settings.get(scenario.DIFFUSION.axis):
            whole["diffusing"] = DIFFUSION_REVISION, diffusions(level, system)
        if self.method.law.feedback:
            whole["continuous"] = FEEDBACK_REVISION
        if system.delay_solver:
            # A delay equation's units are not measured, so the key of its parameter set lacks those that are given.
            whole["given units"] = [system.scale.get(name) for name in system.variables], system.transient
        if self.model_system:
            known = self.model_system
            whole["model system"] = (
                known.fingerprint,
                known.revision,
                known.parameters,
                known.variables,
                known.past_variables,
            )
        if not _NAMING.isdisjoint(self.settings) or (
            ACTUATOR.axis in self.settings and not self.method.law.moves_parameter
        ):
            whole["variables"] = system.variables
        if self.targets:
            tables = (each.targets.table for each in (self, self.before) if each and each.targets)
            whole["aims"] = [hashlib.sha256(table).hexdigest() for table in tables]
        implied = self.method.implied
        return {name: value for name, value in whole.items() if value != implied.get(name)}


class Job(NamedTuple):
    """Runs with the same control and parameters, one for each row of `starts`."""

    control: Control
    parameters: tuple[float, ...]
    starts: Floats
    # By default these are the system's own at these parameters.
    units: Units | None = None
    # The noise follows from the sweep's seed and the number of the first run.
    seed: int = 0
    first: int = 0


class Schedule(NamedTuple):
    """What runs must have in common to be stepped side by side."""

    method: Method
    period: int
    m: int
    n: int
    # These are the values of the method's shared settings.
    shared: tuple[Any, ...]
    # This has the name of each setting of the scenario that is in effect, with its value if that is shared.
    in_effect: frozenset[tuple[str, Any]] = frozenset()
    # Whether the tolerance or the hold that judges the runs is the default one.
    is_default: bool = False
    before: "Schedule | None" = None
    targets: TargetOrbits | None = None
    actuator: str = ""

    def has(self, *settings: ScenarioSetting) -> bool:
        """Whether any of these settings is in effect."""
        return any(name == setting.name for name, _ in self.in_effect for setting in settings)

    def value(self, setting: ScenarioSetting) -> Any:
        """The value of a shared setting of the scenario."""
        return dict(self.in_effect).get(setting.name, setting.implied)

    @property
    def is_random(self) -> bool:
        return self.has(*scenario.NOISES)

    @property
    def is_exact(self) -> bool:
        """Whether the plant does just what the model predicts from a measurement."""
        return not self.has(*scenario.IMPERFECTIONS)

    @property
    def is_measured(self) -> bool:
        """Whether the law gets later measurements in place of its model's predictions, and those differ."""
        return self.value(scenario.FEEDBACK) == "measured" and not self.is_exact

    @property
    def shared_settings(self) -> dict[str, Any]:
        names = (setting.name for setting in self.method.settings if setting.shared)
        return dict(zip(names, self.shared, strict=True))

    @property
    def known(self) -> dict[str, Any]:
        """By name, all that a number of steps may depend on."""
        return {"p": self.period, **self.shared_settings}

    @property
    def advance(self) -> int:
        """The steps of the system that one step of the law stands for."""
        return 1 if self.method.law.every_step else self.period

    @property
    def turn(self) -> int:
        """The iterations that count as one turn of the orbit."""
        return self.period // self.advance

    @property
    def window(self) -> int:
        """The length in iterations of the time window in which a run must hold its orbit. 0 if it need not."""
        return int(self.value(scenario.HOLD)) * self.turn

    @property
    def capture(self) -> int:
        """The first iterations of a window, from which the orbit is identified."""
        return capture_turns(self.value(scenario.HOLD)) * self.turn

    @property
    def shift(self) -> int:
        """The steps by which an iteration moves the state along its orbit."""
        return self.m * self.advance + sum(self.free_steps)

    @property
    def phases(self) -> int:
        """The number of the orbit's points at which iterations begin."""
        return self.period // math.gcd(self.period, self.shift)

    @property
    def free_steps(self) -> list[int]:
        """The steps of the system in each free step of an iteration."""
        steps = [self.period] * self.n
        if (setting := self.method.law.free_steps) and self.known[setting.name]:
            steps.append(self.known[setting.name])
        return steps


def capture_turns(hold: int) -> int:
    """The first turns of a window, whose states are kept. They cover all of its second half, or none of it."""
    return hold if hold <= 2 * CAPTURE_TURNS else CAPTURE_TURNS


@lru_cache(maxsize=256)
def _scenario_among(axes: tuple[str, ...]) -> list[tuple[str, ScenarioSetting]]:
    return [(axis, setting) for axis in axes if (setting := scenario_setting(axis))]


@lru_cache(maxsize=4096)
def _steps_per_iteration(schedule: Schedule) -> int:
    law = schedule.method.law.traced(schedule.period)
    return schedule.m * steps_of_law(law, schedule.known, schedule.advance) + sum(schedule.free_steps)
