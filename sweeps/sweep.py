"""A sweep: a name over a grid of cells, checked whole when it is made."""

import math
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from stallwart._base import limits
from stallwart._base.axes import axis_length, listed, read_axis, snap
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart._base.inputs import as_choice, as_list, as_number, as_table, as_text, is_list
from stallwart.engine.laws import METHOD_AXES
from stallwart.engine.systems.builtin_maps import BUILTIN_MAPS, loose_name
from stallwart.engine.systems.maps import Map
from stallwart.sweeps.controls import Controls, whole

DEFAULT_RUNS = 500
_COMMON_KEYS = {"name", "kind", "map", "parameters", "period", "seed"}
_RUN_KEYS = {"alpha", "m", "n", "tolerance", "max_iterations", "runs", "keep"}
_OWN_KEYS = {
    "control": _RUN_KEYS | {"law", "adaptation", *METHOD_AXES, "max_perturbation", "starts"},
    "orbits": {"effort"},
    "tune": _RUN_KEYS | {"reliability"},
}
_PLAIN_AXES = ("map", "period", "alpha", "m", "n", "tolerance", "max_perturbation")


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


def _refuse_if_large(cells: int) -> None:
    if cells > limits.CELLS:
        raise InputError(
            f"the grid has {Decimal(cells):.3g} cells and the limit is {limits.CELLS:,}; coarsen an axis"
        )


class Sweep(Controls):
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
        law: Axis of "predictive", "fractional", "polyak" and "schmelcher-diakonos".
        adaptation: Axis of "none", "simple", "gradient", "newton" and "auto".
        mu: Axis of fixed control parameters, for "none".
        nu0: Axis of adaptation parameters, for the rules other than "auto".
        q: Axis of free steps of the map in an iteration, for "fractional".
        k: Axis of periods that "polyak" looks ahead.
        epsilon: Axis of its gains.
        matrix: Axis of signed permutations, for "schmelcher-diakonos".
        max_perturbation: Axis of bounds; a control step that would pass it is a free step.
        tolerance: Axis of residuals at which a run stops.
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
    runs: Annotated[int | None, whole(1, limits.RUNS)] = None
    starts: Annotated[tuple[tuple[float, ...], ...], PlainValidator(_starts)] = ()
    seed: Annotated[int, whole(0, limits.SEED)] = 0
    keep: Annotated[str, _choice("choice", "runs", "summary")] = "runs"
    effort: Annotated[float, PlainValidator(_effort)] = 1.0
    reliability: Annotated[float, PlainValidator(_share)] = 0.95

    examples: ClassVar = {"name": '"scan"', "map": '"neuromodule"', "period": "[2, 5]"}

    def __init__(self, /, name: str | None = None, **keys: Any) -> None:
        super().__init__(name=name, **{key: listed(value) for key, value in keys.items()})

    def __repr__(self) -> str:
        return f"<Sweep {self.name!r}: {self.kind} on {', '.join(map.name for map in self.map)}>"

    __str__ = __repr__

    @cached_property
    def start_points(self) -> tuple[tuple[float, ...], ...]:
        """The user's starts, one a row. For a map of one variable, a flat list is many starts."""
        if len(self.starts) == 1 and all(map.dimension == 1 for map in self.map):
            return tuple((x,) for x in self.starts[0])
        return self.starts

    @property
    def dimension(self) -> int:
        return max(map.dimension for map in self.map)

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
        """An estimate that needs no axis to be read."""

        def length(key: str, given: Any) -> int:
            with located(key):
                return 0 if given is None else 1 if isinstance(given, Map) else axis_length(given)

        sizes = [length(key, keys.get(key)) or 1 for key in _PLAIN_AXES]
        if isinstance(keys.get("parameters"), Mapping):
            sizes += [length(f"parameters.{name}", axis) for name, axis in keys["parameters"].items()]
        mu, nu0, rules = (length(key, keys.get(key)) for key in ("mu", "nu0", "adaptation"))
        gains = max(
            1, mu + nu0 * max(1, rules - bool(mu)), *(length(key, keys.get(key)) for key in METHOD_AXES)
        )
        _refuse_if_large(math.prod(sizes) * gains)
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
        self.check_stalling()
        if self.kind != "control":
            return self
        self.check_methods()
        for map in self.map:
            self.check_matrices(map.dimension)
        controls = sum(
            math.prod(len(values) for values in block.values()) for block in self.blocks(self.dimension)
        )
        systems = sum(
            math.prod(len(axis) for name, axis in self.parameters.items() if name in map.parameters)
            for map in self.map
        )
        _refuse_if_large(controls * systems)
        self._check_starts()
        return self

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
