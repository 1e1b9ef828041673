"""A sweep: a name over a grid of cells, checked whole when it is made."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from stallwart import limits
from stallwart.engine.builtin_maps import BUILTIN_MAPS, loose_name
from stallwart.engine.laws import ADAPTATIONS
from stallwart.engine.maps import Map
from stallwart.engine.settings import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE
from stallwart.errors import InputError, brief, located, unknown
from stallwart.inputs import Form, as_choice, as_list, as_number, as_table, as_text, as_whole, is_list
from stallwart.sweeps.axes import axis_length, listed, read_axis, snap
from stallwart.sweeps.stalling import Stalling, from_counts, read_alphas, read_counts

DEFAULT_RUNS = 500
_COMMON_KEYS = {"name", "kind", "map", "parameters", "period", "seed"}
_RUN_KEYS = {"alpha", "m", "n", "tolerance", "max_iterations", "runs", "keep"}
_OWN_KEYS = {
    "control": _RUN_KEYS | {"adaptation", "mu", "nu0", "starts"},
    "orbits": {"effort"},
    "tune": _RUN_KEYS | {"reliability"},
}
_PLAIN_AXES = ("map", "period", "alpha", "m", "n", "tolerance")


def find_maps(given: Any, own: Mapping[str, Map]) -> tuple[Map, ...]:
    """The maps named or given. A study's own map hides a built-in one of the same name."""
    known = {**BUILTIN_MAPS, **own}
    loosely = {loose_name(name): map for name, map in known.items()}
    found: dict[str, Map] = {}
    for entry in [given] if isinstance(given, Map) else as_list(given):
        if not isinstance(entry, Map | str):
            raise InputError(f'{brief(entry)} is not a map; give a name such as "henon", or a Map')
        map = entry if isinstance(entry, Map) else known.get(entry) or loosely.get(loose_name(entry) or "?")
        if map is None:
            raise InputError(unknown("map", entry, known))
        if found.setdefault(map.name, map).definition() != map.definition():
            raise InputError(f"two different maps are called {map.name!r}; rename one")
    return tuple(found.values())


def _real(advice: str, holds: Callable[[float], bool]) -> PlainValidator:
    def convert(value: Any) -> float:
        number = snap(as_number(value))
        if not holds(number):
            raise InputError(f"{number} is out of range; {advice}")
        return number

    return PlainValidator(lambda given: read_axis(given, convert))


def _whole(least: int, most: int) -> PlainValidator:
    return PlainValidator(lambda value: as_whole(value, least, most))


def _choice(what: str, *choices: str) -> PlainValidator:
    return PlainValidator(lambda value: as_choice(value, what, choices))


def _effort(value: Any) -> float:
    effort = snap(as_number(value))
    if not 0 < effort <= limits.EFFORT:
        raise InputError(f"{effort} is out of range; take a positive one up to {limits.EFFORT}, such as 4")
    return effort


def _share(value: Any) -> float:
    share = as_number(value)
    if not 0 < share <= 1:
        raise InputError(f"{share} is no share; take one such as 0.95")
    return share


def _periods(given: Any) -> tuple[int, ...]:
    return read_axis(given, lambda value: as_whole(value, 1, limits.PERIOD), unit_step=True)


def _adaptations(given: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(as_choice(rule, "adaptation", ADAPTATIONS) for rule in as_list(given)))


def _parameter_value(value: Any) -> float:
    """A constant such as a bifurcation value needs all its digits, so only round-off is cleaned away."""
    number = as_number(value)
    return snap(number) if abs(snap(number) - number) <= 8 * math.ulp(number) else number


def _parameters(given: Any) -> dict[str, tuple[float, ...]]:
    axes = {}
    for name, axis in as_table(given, "{ a = [1.3, 1.4] }").items():
        with located(name):
            axes[name] = read_axis(axis, _parameter_value, snap_grids=True)
    return axes


def _starts(given: Any) -> tuple[tuple[float, ...], ...]:
    rows = as_list(given.to_numpy() if hasattr(given, "to_numpy") else given)
    if len(rows) > limits.RUNS:
        raise InputError(f"there are more than the limit of {limits.RUNS:,}; give fewer")
    if not any(map(is_list, rows)):
        rows = [rows]
    return tuple(tuple(map(as_number, as_list(row))) for row in rows)


class Sweep(Form):
    """A named grid of cells. Each axis takes one value, any sequence, or a range such as
    `{"from": 0, "to": 0.3, "count": 61}`. docs/studies.md describes every key.

    Args:
        name: What the results are filed under.
        kind: "control" for control runs, "orbits" to find every periodic orbit, or "tune" to find
            the fastest reliable μ.
        map: Axis of built-in names or `Map` objects.
        parameters: An axis for any parameter of the maps, by name.
        period: Axis of target periods.
        alpha: Axis of stalling parameters, such as "1/3" or "1/(p+1)". The default, 0, is plain PFC.
        m: With `n` and in place of `alpha`, the axis of control steps in an iteration.
        n: Axis of free steps in an iteration.
        adaptation: Axis of "none", "simple" and "gradient".
        mu: Axis of fixed control parameters, for "none".
        nu0: Axis of adaptation parameters, for the other rules.
        tolerance: Axis of distances ‖x - h(x)‖ at which a run stops.
        max_iterations: When a run times out.
        runs: Runs in each cell: 500, or one for each of `starts`.
        starts: Points to start from, in place of random ones on the attractor.
        seed: Chooses the random starts.
        keep: "runs" stores a row for each run; "summary" only each cell's statistics.
        effort: For orbits, multiplies the search's patience and budget.
        reliability: For "tune", the share of runs that must converge.
    """

    name: Annotated[str, PlainValidator(as_text)]
    kind: Annotated[str, _choice("kind", *_OWN_KEYS)] = "control"
    map: Annotated[tuple[Map, ...], PlainValidator(lambda given: find_maps(given, {}))]
    parameters: Annotated[Mapping[str, tuple[float, ...]], PlainValidator(_parameters)] = {}
    period: Annotated[tuple[int, ...], PlainValidator(_periods)]
    alpha: Annotated[tuple[str, ...], PlainValidator(read_alphas)] = ()
    m: Annotated[tuple[str, ...], PlainValidator(read_counts)] = ()
    n: Annotated[tuple[str, ...], PlainValidator(read_counts)] = ()
    adaptation: Annotated[tuple[str, ...], PlainValidator(_adaptations)] = ("none",)
    mu: Annotated[tuple[float, ...], _real("mu lies strictly between -1 and 1", lambda mu: abs(mu) < 1)] = ()
    nu0: Annotated[tuple[float, ...], _real("nu0 is positive, like 1e-4", lambda nu0: nu0 > 0)] = ()
    tolerance: Annotated[
        tuple[float, ...],
        _real("take a positive one up to 1e-8", lambda value: 0 < value <= limits.TOLERANCE),
    ] = (DEFAULT_TOLERANCE,)
    max_iterations: Annotated[int, _whole(1, limits.ITERATIONS)] = DEFAULT_MAX_ITERATIONS
    runs: Annotated[int | None, _whole(1, limits.RUNS)] = None
    starts: Annotated[tuple[tuple[float, ...], ...], PlainValidator(_starts)] = ()
    seed: Annotated[int, _whole(0, limits.SEED)] = 0
    keep: Annotated[str, _choice("choice", "runs", "summary")] = "runs"
    effort: Annotated[float, PlainValidator(_effort)] = 1.0
    reliability: Annotated[float, PlainValidator(_share)] = 0.95

    spellings: ClassVar = {"α": "alpha", "μ": "mu", "ν0": "nu0", "ν_0": "nu0", "ν": "nu0"}
    examples: ClassVar = {"name": '"scan"', "map": '"neuromodule"', "period": "[2, 5]"}

    def __init__(self, /, name: str | None = None, **keys: Any) -> None:
        super().__init__(name=name, **{key: listed(value) for key, value in keys.items()})

    def __repr__(self) -> str:
        return f"<Sweep {self.name!r}: {self.kind} on {', '.join(map.name for map in self.map)}>"

    __str__ = __repr__

    @cached_property
    def stallings(self) -> tuple[Stalling, ...]:
        if self.m:
            return tuple(from_counts(m, n) for m in self.m for n in self.n)
        return tuple(Stalling(label) for label in self.alpha or ["0"])

    @cached_property
    def start_points(self) -> tuple[tuple[float, ...], ...]:
        """The user's starts, one a row. For a map of one variable, a flat list is many starts."""
        if len(self.starts) == 1 and all(map.dimension == 1 for map in self.map):
            return tuple((x,) for x in self.starts[0])
        return self.starts

    @property
    def run_count(self) -> int:
        return self.runs or len(self.start_points) or DEFAULT_RUNS

    def as_given(self) -> dict[str, Any]:
        """The keys that make this sweep again, as plain data."""
        keys = {key: getattr(self, key) for key in Sweep.model_fields if key in self.model_fields_set}
        return keys | {"map": [map.definition() for map in self.map]}

    @classmethod
    def _explain_unknown(cls, key: str, known: list[str], given: Mapping[str, Any]) -> str:
        with suppress(InputError):
            if any(key in map.parameters for map in find_maps(given.get("map"), {})):
                return f"{key} belongs to the map; write parameters = {{ {key} = ... }}"
        return unknown("key", key, known)

    @model_validator(mode="before")
    @classmethod
    def _check_size(cls, keys: dict[str, Any]) -> dict[str, Any]:
        def length(key: str, given: Any) -> int:
            with located(key):
                return 0 if given is None else 1 if isinstance(given, Map) else axis_length(given)

        sizes = [length(key, keys.get(key)) or 1 for key in _PLAIN_AXES]
        if isinstance(keys.get("parameters"), Mapping):
            sizes += [length(f"parameters.{name}", axis) for name, axis in keys["parameters"].items()]
        mu, nu0, rules = (length(key, keys.get(key)) for key in ("mu", "nu0", "adaptation"))
        cells = math.prod(sizes) * max(1, mu + nu0 * max(1, rules - bool(mu)))
        if cells > limits.CELLS:
            raise InputError(
                f"the grid has {Decimal(cells):.3g} cells and the limit is {limits.CELLS:,}; coarsen an axis"
            )
        return keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [name for map in self.map for name in map.parameters]
        for name in self.parameters:
            if name not in names:
                raise InputError(unknown("parameter", name, names), f"parameters.{name}")
        for key in sorted(self.model_fields_set - _COMMON_KEYS - _OWN_KEYS[self.kind]):
            raise InputError(f'this is no key of a sweep with kind = "{self.kind}"; remove it', key)
        if self.kind != "control" and max(self.period) > limits.ORBIT_PERIOD:
            raise InputError(f"orbits are sought up to period {limits.ORBIT_PERIOD}; take fewer", "period")
        if self.kind == "tune" and len(self.tolerance) > 1:
            raise InputError("μ is tuned for one tolerance; make a sweep for each", "tolerance")
        self._check_stalling()
        if self.kind != "control":
            return self
        self._check_gains()
        self._check_starts()
        return self

    def _check_stalling(self) -> None:
        if self.alpha and (self.m or self.n):
            raise InputError("alpha says the same as m and n; give one or the other", "alpha")
        if bool(self.m) != bool(self.n):
            raise InputError("m and n go together; give both, or alpha", "n" if self.m else "m")
        for stalling in self.stallings:
            for period in self.period if "p" in stalling.label else self.period[:1]:
                try:
                    stalling.steps(period)
                except InputError as error:
                    raise InputError(error.cause, error.key or ("m" if self.m else "alpha")) from None

    def _check_gains(self) -> None:
        for gain, example in (("nu0", "1e-4"), ("mu", "0.1")):
            users = [rule for rule in self.adaptation if ADAPTATIONS[rule].gain == gain]
            if users and not getattr(self, gain):
                raise InputError(
                    f'adaptation "{users[0]}" needs {gain}; add, for example, {gain} = {example}', gain
                )
            if getattr(self, gain) and not users:
                rules = " or ".join(f'"{name}"' for name, rule in ADAPTATIONS.items() if rule.gain == gain)
                raise InputError(f"no rule here uses {gain}; add {rules} to adaptation, or remove it", gain)

    def _check_starts(self) -> None:
        for map in self.map:
            for number, start in enumerate(self.start_points):
                if len(start) != map.dimension:
                    raise InputError(
                        f"start {number} has {len(start)} coordinates but {map.name} has {map.dimension}; "
                        "give a list of points, like [[0.1, 0.2], [0.3, 0.1]]",
                        "starts",
                    )
        if self.starts and self.run_count > len(self.start_points):
            raise InputError(
                f"there are only {len(self.start_points)} starts; add more, or leave runs out", "runs"
            )
