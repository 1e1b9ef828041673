"""A map, defined by its formulas and nothing else."""

import graphlib
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from stallwart._base import limits
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart._base.inputs import Form, as_list, as_number, as_table, as_text, is_list
from stallwart._base.syntax import plain_text, read_formula
from stallwart.engine.formulas.graph import Graph, Program
from stallwart.engine.formulas.translate import FUNCTIONS, Translator

_DEFAULT_START = 0.1


def _symbol(value: Any) -> str:
    name = plain_text(as_text(value))
    if not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{brief(name)} is no name for a formula; use letters, digits and _, as in x1")
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function; choose another name")
    return name


def _formula(value: Any) -> str:
    if isinstance(value, Mapping):
        raise InputError(
            'this is a table; give a list in the order of the variables, like ["1 - x^2 + y", "x"]'
        )
    if callable(value):
        raise InputError('a map is given by formulas, not code; write text such as "1 - a*x^2 + y"')
    return value if isinstance(value, str) else repr(as_number(value))


def _modulus(value: Any) -> float:
    modulus = as_number(value)
    if modulus <= 0:
        raise InputError(f'{modulus} is not positive; write the length of the circle, such as "2*pi"')
    return modulus


def _interval(value: Any) -> tuple[float, float]:
    ends = [as_number(end) for end in as_list(value)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(
            f"{brief(value)} is no interval; give [low, high] for each variable: [[0, 1], [0, 2]]"
        )
    return ends[0], ends[1]


def _box(value: Any) -> tuple[tuple[float, float], ...]:
    sides = as_list(value)
    return tuple(map(_interval, sides if any(map(is_list, sides)) else [sides]))


def _each(convert: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: tuple(convert(entry) for entry in as_list(value)))


def _by_name(convert: Callable[[Any], Any], example: str) -> PlainValidator:
    def validate(value: Any) -> dict[str, Any]:
        table = {}
        for name, entry in as_table(value, example).items():
            with located(name):
                table[_symbol(name)] = convert(entry)
        return table

    return PlainValidator(validate)


class Map(Form):
    """The map x ↦ f(x), with one equation for each variable.

    Args:
        name: What results call the map.
        variables: The names of the coordinates.
        equations: The next value of each variable, as a formula.
        parameters: Default values. A sweep can vary any of them without compiling anew.
        expressions: Named formulas for use in the equations and in each other.
        start: A point in the attractor's basin; by default the middle of `box`, else 0.1 in each variable.
        box: [low, high] for each variable: where to look for orbits when there is no attractor.
        modulo: The length of the circle, for each variable that is an angle.
    """

    name: Annotated[str, PlainValidator(as_text)]
    variables: Annotated[tuple[str, ...], _each(_symbol)]
    equations: Annotated[tuple[str, ...], _each(_formula)]
    parameters: Annotated[Mapping[str, float], _by_name(as_number, "{ a = 1.4 }")] = {}
    expressions: Annotated[Mapping[str, str], _by_name(_formula, '{ r = "x^2 + y^2" }')] = {}
    start: Annotated[tuple[float, ...] | None, _each(as_number)] = None
    box: Annotated[tuple[tuple[float, float], ...] | None, PlainValidator(_box)] = None
    modulo: Annotated[Mapping[str, float], _by_name(_modulus, '{ x = "2*pi" }')] = {}

    examples: ClassVar = {"name": '"my_map"', "variables": '["x", "y"]', "equations": '["1 - x^2 + y", "x"]'}

    def __init__(self, /, name: str | None = None, **keys: Any) -> None:
        super().__init__(name=name, **keys)

    def __hash__(self) -> int:
        return hash((self.name, self.equations))

    @property
    def dimension(self) -> int:
        return len(self.variables)

    @cached_property
    def anchor(self) -> tuple[float, ...]:
        """The point near which transients begin."""
        if self.start is None and self.box is not None:
            return tuple((low + high) / 2 for low, high in self.box)
        return self.start or (_DEFAULT_START,) * self.dimension

    @cached_property
    def moduli(self) -> tuple[float, ...]:
        """Each variable's modulus; 0 where it is no angle."""
        return tuple(self.modulo.get(variable, 0.0) for variable in self.variables)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The order in which kernels take parameter values."""
        return tuple(sorted(self.parameters))

    def parameter_values(self, changes: Mapping[str, float] | None = None) -> tuple[float, ...]:
        return tuple((changes or {}).get(name, self.parameters[name]) for name in self.parameter_names)

    @cached_property
    def program(self) -> Program:
        graph = Graph()
        translator = Translator(graph)
        names = {name: graph.input("state", index) for index, name in enumerate(self.variables)}
        names |= {name: graph.input("parameter", index) for index, name in enumerate(self.parameter_names)}
        for name in self._expressions_in_order():
            with located(f"expressions.{name}"):
                names[name] = translator.translate(self.expressions[name], names)
        outputs = []
        for equation, modulus in zip(self.equations, self.moduli, strict=True):
            with located("equations"):
                node = translator.translate(equation, names)
            outputs.append(graph.apply("wrap", node, graph.constant(modulus)) if modulus else node)
        return Program.extract(graph, outputs)

    def definition(self) -> dict[str, Any]:
        """The keys that build this map again, as plain data."""
        return {key: getattr(self, key) for key in Map.model_fields if getattr(self, key)}

    def _expressions_in_order(self) -> list[str]:
        uses = {}
        for name, formula in self.expressions.items():
            with located(f"expressions.{name}"):
                terms = read_formula(formula)
            uses[name] = [
                term.text for term in terms if term.kind == "name" and term.text in self.expressions
            ]
        try:
            return list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise InputError(f"{circle} is circular; define one without the others", "expressions") from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dimension > limits.DIMENSION:
            raise InputError(
                f"there are {self.dimension} variables and the limit is {limits.DIMENSION}; use fewer",
                "variables",
            )
        for key in ("equations", "start", "box"):
            entries = getattr(self, key)
            if entries is not None and len(entries) != self.dimension:
                raise InputError(
                    f"there are {len(entries)} entries for {self.dimension} variables; give one for each", key
                )
        seen: set[str] = set()
        for key in ("variables", "parameters", "expressions"):
            for name in getattr(self, key):
                if name in seen:
                    raise InputError(f"the name {name} is used twice; rename one", key)
                seen.add(name)
        for name in self.modulo:
            if name not in self.variables:
                raise InputError(unknown("variable", name, self.variables), "modulo")
        _ = self.program
        return self
