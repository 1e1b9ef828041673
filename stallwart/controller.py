"""Control of one trajectory, outside any sweep."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stallwart._base import limits
from stallwart._base.activity import doing
from stallwart._base.errors import InputError, as_path, brief, located, unknown
from stallwart._base.inputs import as_list, as_number
from stallwart._base.outcomes import OUTCOMES
from stallwart._base.scenario import MODEL, ORBIT_NEAR, SENSOR
from stallwart._base.schemas import show_keys
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.function_runs import run_function
from stallwart.engine.control.interpreter import whole_run
from stallwart.engine.control.methods.control import Control, Job
from stallwart.engine.control.methods.keys import MethodKeys
from stallwart.engine.control.methods.scenario_keys import ScenarioKeys
from stallwart.engine.control.runs import simulate
from stallwart.engine.control.stepper import PlannedStep, Stepper
from stallwart.engine.registry import find_systems
from stallwart.engine.systems.function import FunctionSystem, shaped
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import STANDARD, Units
from stallwart.engine.whole_search import find_orbits
from stallwart.engine.wiring import present_variables

_PLANT_KEYS = {each.name: ScenarioKeys._keys[each.name] for each in (SENSOR, MODEL, ORBIT_NEAR)}
_KEYS_OF_AUTO = {"period", "max_perturbation", "tolerance", "max_iterations", "actuator", *_PLANT_KEYS}
_KEYS = MethodKeys._keys | _PLANT_KEYS


class _ControllerKeys(ScenarioKeys):
    """Of the scenario, a controller has only what describes the plant, and none of what a sweep simulates."""

    @classmethod
    def of(cls, **given: Any) -> "_ControllerKeys":
        for name in given.keys() & cls._keys.keys() - _KEYS.keys():
            raise InputError(unknown("key", name, _KEYS), name)
        return cls(**given)


class RunResult(NamedTuple):
    """How a run ended, as the view `runs` would have it. The `time` is that of a flow, and otherwise NaN."""

    outcome: str
    state: Any
    iterations: int
    evaluations: float
    residual: float
    time: float


class Controller:
    """Steers one trajectory onto an orbit of the period, by the same code as a sweep's runs.

    The keys for the law are those of a `Sweep`, with one value each. With no gain, control is automatic.

    A flow's states are those at its returns, with all the variables. A first state that is off the section is followed
    to it. In a later one, the variable that the section fixes is worked out from the others, and every perturbation
    stays within the section.

    Args:
        f: A `Map` or a `Flow`, the name of a built-in one, or a function from a state (a number or an array) to the
            next. A function has no derivatives, and so none of the rules that use G2.
        period: The period to stabilize. Set the attribute to switch to another from the present state.
        modulo: For a function, the length of each coordinate's circle, or 0 if it is no angle.
        scale: For a function, each coordinate's typical size, to which `run`'s tolerances are relative. By default
            `run` measures it, where need be on a hundred free steps from its start.
        parameters: For a map, values in place of its defaults.
        alpha: The stalling parameter.
        m: With `n` and in place of `alpha`, the control steps in an iteration.
        n: The free steps in an iteration.
        law: A name, a `Law` or a function.
        adaptation: A name, an `Adaptation` or a function.
        settings: By name, those of your own law or rule, or Pyragas's `gain` and `decay`.
        max_perturbation: A control step that would perturb more is a free step.
        tolerance: The residual at which `run` stops. By default it is 1e-10, or as little as round-off allows.
        max_iterations: When `run` times out.
        mu: A fixed control parameter.
        nu0: The adaptation parameter.
        actuator: The variables or parameters that are moved, such as "x1, x3". By default all variables are.
            "ogy" and "lqr" first search for the orbits of the period, which takes a `Map` or a `Flow`.
        sensor: The variables that are read. `step` then takes their readings, in this order.
        model: The system that the law knows, if that is not `f`.
        orbit_near: A point near the one orbit that is wanted. No search is then needed.
        q: The free steps of the map in an iteration, for "fractional".
        k: The periods that "polyak" looks ahead.
        epsilon: Its gain.
        matrix: The signed permutation, for "schmelcher-diakonos".

    Attributes:
        perturbation: What the latest step adds to the state that the system reaches by itself. With
            `actuator`, it has a number for each actuator, or is a plain number if there is one. A parameter keeps
            its perturbation while the system takes the step, and a variable gets its own afterwards.
        advance: How many steps of the map that takes: the period, q for a fractional stall, or 1 for a law
            that acts at every step.
        mu: The latest step's gain; 1 for a free step, and NaN for a law without μ.
        residual: ‖f_p(x) - x‖ where the latest iteration began.
        evaluations: Of f_p, so far.
        time: For a flow, the time that the steps so far have taken by its equations; otherwise NaN.

    Example:
        >>> controller, x = sw.Controller("henon", period=2), np.array([0.1, 0.1])
        >>> for period in (2, 7):
        ...     controller.period = period
        ...     for _ in range(300):
        ...         x = controller.step(x)
        ...     print(period, controller.residual < 1e-10)
        2 True
        7 True
    """

    _stepper: Stepper | None
    _shape: tuple[int, ...]

    def __init__(
        self,
        f: System | str | Callable[[Any], Any],
        period: int,
        *,
        modulo: Sequence[float] | float = 0,
        scale: Sequence[float] | float | None = None,
        parameters: Mapping[str, float] | None = None,
        **keys: Any,
    ) -> None:
        self._system, self._f = None, f
        self._parameters: tuple[float, ...] = ()
        with located("modulo"):
            self._moduli = np.array([as_number(length) for length in as_list(modulo)])
            if (self._moduli < 0).any():
                raise InputError("a length is negative; give 0 for a coordinate that is no angle")
        with located("scale"):
            self._scale = np.array([as_number(size) for size in ([] if scale is None else as_list(scale))])
            if (self._scale <= 0).any():
                raise InputError("a size is not positive; give one such as 1000")
        if isinstance(f, System | str):
            with located("f"):
                (system,) = find_systems(f)
            self._parameters = system.parameter_values(parameters)
            self._system = system.with_moduli_at(self._parameters)
            if self._moduli.any() or (self._scale != 1).any():
                raise InputError(
                    "a map has its own; give it to the Map", "modulo" if self._moduli.any() else "scale"
                )
        elif not callable(f):
            raise InputError(
                f"{brief(f)} cannot be called; give a Map, a name, or a function of the state", "f"
            )
        elif parameters:
            raise InputError("only a Map has them; bind a function's with functools.partial", "parameters")
        named = {name for name, value in keys.items() if value is not None}
        self._keys = self._checked(keys | ({"adaptation": "auto"} if named <= _KEYS_OF_AUTO else {}), period)
        self.reset()

    def __repr__(self) -> str:
        law, rule = self._keys.methods[0].names
        name = self._system.name if self._system else getattr(self._f, "__name__", brief(self._f))
        return f"<Controller of {name}: period {self.period}, law {law!r}, adaptation {rule!r}>"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _KEYS and name != "period":
            raise InputError("only the period can be changed; make a new Controller", name)
        super().__setattr__(name, value)

    @property
    def period(self) -> int:
        """The period aimed at. After a change the law begins afresh, from the next state that `step` gets."""
        return self._keys.period[0]

    @period.setter
    def period(self, period: int) -> None:
        others = {name: getattr(self._keys, name) for name in self._keys._given - {"period"}}
        keys = self._checked(others, period)
        if self._stepper and keys.period != self._keys.period:
            self._stepper = self._stepper.switched_to(self._control(keys, self._stepper.system))
        self._keys = keys

    def reset(self) -> None:
        """Forget the trajectory so far.

        Example:
            >>> controller = sw.Controller("logistic", 1, mu=0.3)
            >>> _ = controller.step(0.7)
            >>> controller.reset()
            >>> controller.evaluations
            0.0
        """
        self._stepper = None
        self.perturbation: Any = None
        self.advance, self.residual, self.evaluations = 0, math.nan, 0.0
        self.time = 0.0 if self._system and self._system.has_own_time else math.nan
        self._mu = math.nan
        self._steps_by_period: dict[int, int] = {}

    @property
    def mu(self) -> float:
        """The gain of the latest step."""
        return self._mu

    def step(self, state: Any) -> Any:
        """Take one control step or free step, and set the attributes that describe it.

        Args:
            state: Where the system is now, or with `sensor` the readings.

        Returns:
            The planned next state, in the same shape. Readings that leave a part of the state unknown allow no plan,
            and it is then the `perturbation`.

        Example:
            >>> controller = sw.Controller(lambda x: 4 * x * (1 - x), 1, mu=0.25)
            >>> controller.step(0.5), controller.perturbation
            (0.625, -0.375)
        """
        x = _as_vector(state)
        if self._stepper is None:
            self._keys = self._keys_for(len(x))
            system = self._system if self._system and self._keys.has(SENSOR.name) else self._system_for(state)
            if isinstance(system, FunctionSystem):
                # A step has no verdict, and so needs no scales.
                system = system.with_units(STANDARD)
            self._stepper = Stepper(system, self._parameters, self._control(self._keys, system))
            self._shape = np.shape(state)
            if not self._keys.has(SENSOR.name):
                x = system.as_starts(self._parameters, x[None])[0]
        stepper, system = self._stepper, self._stepper.system
        wiring = stepper.memory.wiring
        if self._keys.has(SENSOR.name):
            if len(x) != len(wiring.sensors):
                raise InputError(
                    f"it has {len(x)} numbers; give a reading for each of {', '.join(wiring.sensors)}",
                    "state",
                )
            x = stepper.state_from(x)
        elif len(x) != system.dimension:
            raise InputError(
                f"it has {len(x)} numbers, and had {system.dimension}; call reset() first", "state"
            )
        with np.errstate(all="ignore"):
            step = stepper.step(x)
        self.perturbation = self._perturbation_in(step, stepper)
        self.advance, self._mu, self.residual = step.advance, step.mu, stepper.residual
        self.time += step.time
        self._steps_by_period[self.period] = self._steps_by_period.get(self.period, 0) + step.cost
        self.evaluations = sum(steps / period for period, steps in self._steps_by_period.items())
        if not stepper.knows_state:
            return self.perturbation
        return shaped(
            step.state[list(wiring.read)] if self._keys.has(SENSOR.name) else step.state, self._shape
        )

    def _keys_for(self, numbers: int) -> _ControllerKeys:
        """A system that remembers has a state that nobody could measure, so its other variables' readings will do."""
        keys, system = self._keys, self._system
        if not (system and system.past_variables) or keys.has(SENSOR.name):
            return keys
        if numbers != len(measured := present_variables(system)):
            return keys
        given = {name: getattr(keys, name) for name in keys._given - {"period"}}
        return self._checked(given | {SENSOR.name: ", ".join(measured)}, self.period)

    def _perturbation_in(self, step: PlannedStep, stepper: Stepper) -> Any:
        values = step.perturbation
        if stepper.names_actuators:
            return float(values[0]) if len(values) == 1 else values
        return values if self._keys.has(SENSOR.name) else shaped(values, self._shape)

    @doing("running a controller")
    def run(self, start: Any) -> RunResult:
        """Make a whole run, as a sweep would. It leaves the trajectory of `step` alone.

        Args:
            start: The first state.

        Returns:
            Its `outcome`, last `state`, `iterations`, `evaluations`, `residual` and `time`, which is NaN but
            for a flow.

        Example:
            >>> ending = sw.Controller("henon", 2, alpha="1/3", mu=0.25).run([-0.45, 0.29])
            >>> ending.outcome, ending.state.round(4).tolist()
            ('converged', [-0.4758, 0.2927])
        """
        x, system = _as_vector(start), self._system_for(start)
        job = Job(self._control(self._keys, system), self._parameters, x[None])
        finish: Callable[..., Any] = run_function if isinstance(system, FunctionSystem) else whole_run
        with np.errstate(all="ignore"):
            if job.control.schedule.window:
                state = (run := simulate(system, [job])).state[0]
            else:
                run, state = finish(system, job)
        return RunResult(
            OUTCOMES[run.outcome[0]],
            shaped(state, np.shape(start)),
            int(run.iterations[0]),
            int(run.steps[0]) / self.period,
            float(run.residual[0]),
            float(run.time[0]),
        )

    @doing("writing C")
    def to_c(self, folder: str | os.PathLike[str], *, floats: bool = False) -> list[Path]:
        """Write this controller as C99, as it is after `reset`. docs/c.md describes the files.

        Args:
            folder: Where to write. It is made if need be, and no file is replaced but an unedited earlier export.
            floats: Compute in single precision. In doubles, the perturbations are those of `step` to the last bit.

        Returns:
            The paths of control.c, control.h, the program that checks them, and its test vector.

        Example:
            >>> [path.name for path in sw.Controller("henon", period=2).to_c("firmware")]
            ['control.c', 'control.h', 'control_check.c', 'control_test_vector.h']
        """
        from stallwart.engine.c_export.source import c_files
        from stallwart.storage.files.sources import write_sources

        if self._system is None:
            raise InputError(
                "a plain Python function has no formulas to write as C; make it a map with Map.from_function",
                "f",
            )
        path, control = as_path(folder), self._control(self._keys, self._system)
        return write_sources(path, c_files(Stepper(self._system, self._parameters, control), floats=floats))

    def _control(self, keys: _ControllerKeys, system: System) -> Control:
        control = keys.only(system, self._parameters)
        if not keys.needs_targets:
            if system.past_variables and keys.has(SENSOR.name):
                raise InputError(
                    f'"{control.method.law.name}" does not remember readings, and {system.name} needs earlier ones; '
                    'give the whole state, or take law = "lqr"',
                    SENSOR.key,
                )
            return control
        if keys.orbit_near:
            targets = control.named_targets(system, self._parameters)
        else:
            if control.period > limits.ORBIT_PERIOD:
                raise InputError(
                    f"orbits are sought up to period {limits.ORBIT_PERIOD}; take a shorter one", "period"
                )
            with doing("searching for the orbits"):
                found = find_orbits(*control.model(system, self._parameters), control.period)
                targets = control.targets_among(found, system, self._parameters)
        if targets.why_none:
            raise InputError(
                f'"{control.method.law.name}" has no orbit to aim at: {targets.why_none}', "period"
            )
        return control._replace(targets=targets)

    def _checked(self, given: dict[str, Any], period: Any) -> _ControllerKeys:
        keys = _ControllerKeys.of(period=period, **given)
        keys.check_single()
        if self._system:
            self._control(keys, self._system)
        elif keys.needs_targets or keys.laws[0].moves_parameter:
            raise InputError(
                "this law needs a system's parameters or its orbits; give a Map or a Flow", "law"
            )
        elif named := keys._given & {"actuator", *_PLANT_KEYS}:
            raise InputError("a function has no names and no derivatives; give a Map or a Flow", min(named))
        elif keys.methods[0].needs_g2:
            raise InputError(
                'this rule needs the derivatives of a map given by formulas; give a Map, or take "auto" or "simple"',
                "adaptation",
            )
        return keys

    def _system_for(self, state: Any) -> System:
        size = np.size(state)
        if self._system:
            if size != self._system.dimension:
                raise InputError(
                    f"it has {size} numbers, and {self._system.name} has {self._system.dimension}", "state"
                )
            return self._system
        for name, lengths in (("modulo", self._moduli), ("scale", self._scale)):
            if len(lengths) not in (0, 1, size):
                raise InputError(f"the state has {size} coordinates; give a length for each", name)
        scale = tuple(np.broadcast_to(self._scale, size).tolist()) if (self._scale != 1).any() else ()
        units = Units(scale, scale) if len(self._scale) else None
        assert callable(self._f)
        return FunctionSystem(self._f, np.shape(state), np.broadcast_to(self._moduli, size), units)


show_keys(
    Controller,
    {name: each for name, each in _KEYS.items() if name != "period"},
    *(each for each in signature(Controller).parameters.values() if each.kind != Parameter.VAR_KEYWORD),
)


def _as_vector(state: Any) -> Floats:
    try:
        x = np.array(state).astype(float, casting="same_kind").ravel()
    except (TypeError, ValueError):
        x = np.empty(0)
    if not len(x):
        raise InputError(f"{brief(state)} is no state; give a real number or an array of them", "state")
    return x
