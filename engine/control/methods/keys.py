"""The keys that say how to control: laws, rules, and the axes that each pair of them takes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Any, ClassVar

from stallwart._base import limits
from stallwart._base.axes import SETTING_PREFIX, listed
from stallwart._base.errors import InputError, located, unknown
from stallwart._base.inputs import as_table, as_whole
from stallwart._base.outcomes import DEFAULT_TOLERANCE, GIVEN_TOLERANCE
from stallwart._base.scenario import SENSOR, names_in
from stallwart._base.schemas import Schema, key
from stallwart._base.settings import Axis, Setting, wholes
from stallwart._base.syntax import plain_text
from stallwart.engine.control.language.law import ControlLaw, GainRule, MethodPart
from stallwart.engine.control.laws import CONTINUOUS_LAWS, LAWS, RULES
from stallwart.engine.control.methods.control import Control, Schedule
from stallwart.engine.control.methods.counts import check_dimension, check_fit
from stallwart.engine.control.methods.feedback import check_feedback
from stallwart.engine.control.methods.finding import find_parts, part_named
from stallwart.engine.control.methods.method import (
    BOUND,
    DEFAULT_LAW,
    DEFAULT_RULE,
    KEYED_SETTINGS,
    TOLERANCE,
    Method,
    objection,
    paired,
)
from stallwart.engine.control.methods.stalling import (
    Stalling,
    fractional,
    from_counts,
    read_alphas,
    read_counts,
)
from stallwart.engine.control.methods.suitability import check_suits
from stallwart.engine.default_bound import default_bound
from stallwart.engine.systems.system import System
from stallwart.engine.wiring import ACTUATOR, check_off_section, present_variables

# These are the values of each setting of one method by axis, with its `period`, `stalling` and `method`.
# The method has a cell for each combination of them.
MethodAxes = dict[str, Sequence[Any]]

_steps = lru_cache(maxsize=16)(Stalling.steps)


def _unread(given: Any) -> dict[str, Any]:
    return {name: listed(axis) for name, axis in as_table(given, "{ gain = [0.1, 0.2] }").items()}


class MethodKeys(Schema):
    """`Sweep` describes these keys."""

    period: tuple[int, ...] = key(wholes(1, limits.PERIOD), example="5")
    alpha: tuple[str, ...] = key(read_alphas, ())
    m: tuple[str, ...] = key(read_counts, ())
    n: tuple[str, ...] = key(read_counts, ())
    # Built-in laws and rules are kept as their names, and users' own as objects.
    law: tuple[Any, ...] = key(partial(find_parts, is_rule=False), (DEFAULT_LAW,))
    adaptation: tuple[Any, ...] = key(partial(find_parts, is_rule=True), (DEFAULT_RULE,))
    settings: Mapping[str, Axis] = key(_unread, {})
    max_perturbation: tuple[float, ...] = key(BOUND.read, (BOUND.default,))
    tolerance: tuple[float, ...] = key(TOLERANCE.read, (TOLERANCE.default,))
    max_iterations: int = key(lambda value: as_whole(value, 1, limits.ITERATIONS), 3000)

    _further_keys: ClassVar = {
        name: key(each.read, () if each.default is None else (each.default,))
        for name, each in KEYED_SETTINGS.items()
    }
    _spellings: ClassVar = {"α": "alpha", "ν_0": "nu0", "ν": "nu0"} | {
        plain_text(each.symbol): name for name, each in KEYED_SETTINGS.items() if each.symbol
    }

    __getstate__ = Schema._keys_alone

    @cached_property
    def laws(self) -> list[ControlLaw]:
        return [part_named(each, is_rule=False) for each in self.law]

    @cached_property
    def rules(self) -> list[GainRule]:
        return [part_named(each, is_rule=True) for each in self.adaptation]

    @cached_property
    def methods(self) -> list[Method]:
        """The pairs of a law and a rule that go together."""
        return [method for law in self.laws for rule in self.rules if (method := paired(law, rule))]

    @cached_property
    def stallings(self) -> tuple[Stalling, ...]:
        """The values of the dimension `alpha`."""
        every = (each for method in self.methods for each in self._stallings(method) if each)
        return tuple(dict.fromkeys(every))

    @property
    def periods(self) -> tuple[int, ...]:
        """All periods at which runs are controlled."""
        return self.period

    @property
    def needs_targets(self) -> bool:
        return any(law.choose_targets for law in self.laws)

    def has(self, name: str) -> bool:
        return name in self._given

    def named_axes(self, systems: Sequence[System]) -> dict[str, Axis]:
        """The axes that were given, in the order of a dataset, after `alpha`."""
        axes: dict[str, Axis] = {
            name: tuple(part.name for part in parts)
            for name, parts in (("law", self.laws), ("adaptation", self.rules))
            if self.has(name)
        }
        for name, each in KEYED_SETTINGS.items():
            if self.has(name):
                values = (value for system in systems for value in self._fitted(each, system))
                axes[name] = tuple(dict.fromkeys(values))
        axes |= {SETTING_PREFIX + name: values for name, values in self.settings.items()}
        common = (each.axis for each in (BOUND, TOLERANCE) if self.has(each.axis))
        return axes | {axis: getattr(self, axis) for axis in common}

    def method_axes(self, system: System) -> list[MethodAxes]:
        return [
            {
                "period": self.period,
                "stalling": self._stallings(method),
                "method": [method],
                **{each.axis: self._fitted(each, system) for each in method.settings},
                **({ACTUATOR.axis: moved} if (moved := self._actuators(method, system)) else {}),
                "max_iterations": [
                    self.max_iterations if self.has("max_iterations") else method.law.max_iterations
                ],
                "judged_by": [GIVEN_TOLERANCE if self.has(TOLERANCE.name) else DEFAULT_TOLERANCE],
            }
            for method in self.methods
        ]

    def control_at(self, values: Mapping[str, Any], system: System, parameters: tuple[float, ...]) -> Control:
        """The control at one value of each of a method's axes. It has no target orbits yet."""
        settings = dict(values)
        method, period, stalling = settings.pop("method"), settings.pop("period"), settings.pop("stalling")
        if stalling and "from_period" in settings:
            settings["from_m"], settings["from_n"] = _steps(stalling, settings["from_period"])
        if not (self.has(BOUND.name) or method.law.plans_state or method.law.feedback):
            settings[BOUND.axis] = default_bound(system, parameters, self._moved(settings, system))
        m, n = _steps(stalling, period) if stalling else (1, 0)
        return Control.having(method, period, m, n, settings)

    def _moved(self, settings: Mapping[str, Any], system: System) -> tuple[str, ...]:
        return names_in(settings[ACTUATOR.axis]) if ACTUATOR.axis in settings else present_variables(system)

    def only(self, system: System, parameters: tuple[float, ...]) -> Control:
        """The control that these keys describe, if each of them has a single value."""
        named = zip(system.parameter_names, parameters, strict=True)
        self.check_system(system, {name: [value] for name, value in named})
        (axes,) = self.method_axes(system)
        return self.control_at({name: value for name, (value,) in axes.items()}, system, parameters)

    def schedules(self, methods: Iterable[Method]) -> Iterator[Schedule]:
        """A schedule without free steps for each method, period and combination of the shared settings."""
        for method in methods:
            shared = [self._values(each) for each in method.settings if each.shared]
            for period, *values in product(self.periods, *shared):
                yield Schedule(method, period, 1, 0, tuple(values))

    def check_single(self) -> None:
        given = {name: getattr(self, name) for name in sorted(self._given - {"max_iterations", "settings"})}
        given |= {f"settings.{name}": axis for name, axis in self.settings.items()}
        for name, values in given.items():
            if len(values) > 1 or values == ("all",):
                raise InputError("this takes one value here; a Sweep takes several", name)

    def check_system(self, system: System, swept: Mapping[str, Sequence[float]]) -> None:
        """Refuse methods that do not suit the system, with these values in place of its default parameters."""
        for law in (law for law in self.laws if not law.feedback):
            if system.has_own_time and law.name in CONTINUOUS_LAWS and law is LAWS[law.name]:
                raise InputError(
                    f'on a flow such as {system.name}, "{law.name}" acts in continuous time, which only a sweep of '
                    "flows alone can simulate; give it a sweep of its own",
                    "law",
                )
            with located("law"):
                system.require_finite_state(f'"{law.name}", which acts at returns')
        for method in self.methods:
            for each in method.settings:
                self._fitted(each, system)
            for part in _own_parts(method):
                with _about(part):
                    check_dimension(part.traced(), system.dimension)
        needs_no_bound = self.has(BOUND.name) or all(law.feedback for law in self.laws)
        for label in () if needs_no_bound else self._fitted(ACTUATOR, system):
            least = [
                min(swept.get(name, [system.parameters[name]]), key=abs) for name in system.parameter_names
            ]
            if not system.parameters.keys().isdisjoint(names_in(label)):
                default_bound(system, tuple(least), names_in(label))
        self._check_wiring(
            system, tuple(swept.get(name, [system.parameters[name]])[0] for name in system.parameter_names)
        )

    def controls(self, system: System, parameters: tuple[float, ...], *varied: str) -> Iterator[Control]:
        """The controls at each period, actuator and combination of the shared settings and of some further axes.

        All other axes are at their first value.
        """
        for axes in self.method_axes(system):
            whole = ("period", ACTUATOR.axis, *axes["method"][0].shared_axes, *varied)
            for values in product(*(axis if name in whole else axis[:1] for name, axis in axes.items())):
                yield self.control_at(dict(zip(axes, values, strict=True)), system, parameters)

    def _check_wiring(self, system: System, parameters: tuple[float, ...], *varied: str) -> None:
        """A sweep that says nothing of its wiring has nothing to refuse, unless some variables are the past."""
        if (
            varied
            or self.has(ACTUATOR.name)
            or system.past_variables
            or any(law.estimates_state or law.feedback for law in self.laws)
        ):
            for control in self.controls(system, parameters, *varied):
                if control.method.law.feedback:
                    check_feedback(control, system, parameters)
                    continue
                for each in (system, control.model_system or system):
                    check_off_section(names_in(control.schedule.actuator), each)
                check_suits(control.schedule, control.wiring(system))

    def _actuators(self, method: Method, system: System) -> Axis:
        """The values of `actuator` that a method takes.

        Beside a law that must move a parameter, the laws that plan the state leave the parameters to it.
        """
        labels = self._fitted(ACTUATOR, system)
        for_one = tuple(label for label in labels if label in system.parameters)
        if (method.law.plans_state or (method.law.feedback and not self.has(SENSOR.name))) and any(
            law.moves_parameter for law in self.laws
        ):
            return tuple(label for label in labels if label not in for_one)
        if method.law.moves_parameter and not all(law.moves_parameter for law in self.laws):
            return for_one or labels
        return labels

    @classmethod
    def _explain_unknown(cls, typed: str, given: Mapping[str, Any]) -> str:
        if advice := _advice_on_table(typed, given):
            return advice
        return super()._explain_unknown(typed, given)

    def _check(self) -> None:
        super()._check()
        self._check_pairs()
        self._check_stalling()
        self._check_settings()
        vars(self)["settings"] = self._read_table()
        self._check_size()
        self._check_counts()

    def _check_size(self) -> None:
        """Refuse more cells than can be checked one by one."""

    def _values(self, setting: Setting) -> Axis:
        """The values that were given for a setting, or else its default."""
        if setting.in_table:
            return self.settings.get(setting.name, (setting.default,))
        values: Axis = getattr(self, setting.name)
        return values

    def _fitted(self, setting: Setting, system: System) -> Axis:
        with located(setting.key):
            return setting.fitted(self._values(setting), system)

    def _check_pairs(self) -> None:
        for part in (*self.laws, *self.rules):
            if all(method.names[part.is_rule] != part.name for method in self.methods):
                raise _without_partner(part, self.laws, self.rules)
        for method in self.methods:
            names = [each.name for each in method.own_settings]
            for name in (name for name in names if names.count(name) > 1):
                raise InputError(f"the law and the rule both have a setting {name}; rename one", "adaptation")

    def _check_stalling(self) -> None:
        kinds = {method.law.stalling for method in self.methods}
        for name in ("alpha", "n", "m"):
            if getattr(self, name) and "whole" not in kinds and not (name == "m" and "fractional" in kinds):
                advice = "give m and q" if "fractional" in kinds else "remove it"
                raise InputError(f"no law or rule here takes {name}; {advice}", name)
        # Fractional stalling takes m alone, so beside it alpha can serve the other laws.
        own_m = bool(self.m) and "whole" in kinds and not (self.alpha and "fractional" in kinds)
        if self.alpha and (own_m or self.n):
            raise InputError("alpha says the same as m and n; give one or the other", "alpha")
        if (own_m and not self.n) or (self.n and not self.m):
            raise InputError("m and n go together; give both, or alpha", "n" if self.m else "m")
        for stalling in self.stallings:
            for period in self.periods if "p" in stalling.label else self.period[:1]:
                try:
                    stalling.steps(period)
                except InputError as error:
                    raise InputError(error.cause, error.key or ("m" if stalling.m else "alpha")) from None

    def _check_settings(self) -> None:
        used = {each.axis: (method, each) for method in self.methods[::-1] for each in method.own_settings}
        # A key without a use tells more about what was meant than a missing one, so it comes first.
        for name in sorted(KEYED_SETTINGS, reverse=True):
            if self.has(name) and name not in used and name != ACTUATOR.name:
                raise InputError(self._why_unused(name, used), name)
        for name in self.settings:
            if SETTING_PREFIX + name not in used:
                raise InputError(self._why_lacking(name, used), f"settings.{name}")
        for _, (method, each) in sorted(used.items(), reverse=True):
            is_given = each.name in (self.settings if each.in_table else self._given)
            if each.default is None and not is_given:
                part = method.law if each in method.law.settings else method.rule
                owner = f'{_key_of(part)} "{part.name}"'
                example = f"{each.name} = {each.example}"
                example = f"settings = {{ {example} }}" if each.in_table else example
                raise InputError(f"{owner} needs {each.name}; add, for example, {example}", each.key)

    def _why_unused(self, name: str, used: Mapping[str, Any]) -> str:
        if SETTING_PREFIX + name in used:
            return f"{name} belongs to your law or rule; write settings = {{ {name} = ... }}"
        owners = [part for part in (*LAWS.values(), *RULES.values()) if KEYED_SETTINGS[name] in part.settings]
        what, place = ("rule", "adaptation") if owners[0].is_rule else ("law", "law")
        names = " or ".join(f'"{part.name}"' for part in owners)
        is_there = any(part in self.rules for part in owners)
        advice = "remove it" if is_there else f"add {names} to {place}, or remove it"
        return f"no {what} here uses {name}; {advice}"

    def _why_lacking(self, name: str, used: Mapping[str, tuple[Method, Setting]]) -> str:
        if name in used or name in (BOUND.name, TOLERANCE.name, "max_iterations"):
            return f"{name} is a key of the sweep; write {name} = ... outside settings"
        known = [each.name for _, each in used.values() if each.in_table]
        owners = [part.name for part in (*self.laws, *self.rules) if part.name != DEFAULT_RULE]
        return f"{' and '.join(owners)}: {unknown('setting', name, known)}"

    def _read_table(self) -> dict[str, Axis]:
        settings = [each for method in self.methods for each in method.own_settings if each.in_table]
        readers = {each.name: each.read for each in sorted(settings, key=lambda each: each.shared)}
        axes = {}
        for name, given in self.settings.items():
            with located(f"settings.{name}"):
                axes[name] = readers[name](given)
        return axes

    def _check_counts(self) -> None:
        for schedule in self.schedules(filter(_own_parts, self.methods)):
            for part in _own_parts(schedule.method):
                with _about(part):
                    check_fit(part.traced(), schedule.known)

    def _stallings(self, method: Method) -> Sequence[Stalling | None]:
        if method.law.stalling is None:
            return [None]
        if method.law.stalling == "fractional":
            return [fractional(m) for m in self.m or ["1"]]
        if self.n:
            return [from_counts(m, n) for m in self.m for n in self.n]
        return [Stalling(label) for label in self.alpha or ["0"]]


def _key_of(part: MethodPart) -> str:
    return "adaptation" if part.is_rule else "law"


def _own_parts(method: Method) -> list[MethodPart]:
    return [part for part in (method.law, method.rule) if part.definition]


@contextmanager
def _about(part: MethodPart) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'"{part.name}": {error.cause}', _key_of(part)) from None


def _without_partner(part: Any, laws: Sequence[ControlLaw], rules: Sequence[GainRule]) -> InputError:
    if part.is_rule:
        name, other, reason = "adaptation", "law", objection(laws[0], part)
        partners = [law.name for law in (*LAWS.values(), *laws) if paired(law, part)]
    else:
        name, other, reason = "law", "adaptation", objection(part, rules[0])
        partners = [rule.name for rule in (*RULES.values(), *rules) if paired(part, rule)]
    choices = " or ".join(dict.fromkeys(f'"{partner}"' for partner in partners))
    cause = f'"{part.name}" goes only with {other} {choices}, since {reason}'
    return InputError(f"{cause}; add that, or remove it", name)


def _advice_on_table(typed: str, given: Mapping[str, Any]) -> str | None:
    plain = typed.removeprefix(SETTING_PREFIX)
    for name, is_rule in (("law", False), ("adaptation", True)):
        with suppress(InputError):
            for each in find_parts(given.get(name), is_rule=is_rule):
                part = part_named(each, is_rule=is_rule)
                if any(setting.name == plain for setting in part.settings):
                    return f'it belongs to "{part.name}"; write settings = {{ {plain} = ... }}'
    return None
