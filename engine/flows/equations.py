"""Differential equations with a Poincaré section or a strobe, as a system whose step is one return."""

from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base import limits
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart._base.inputs import as_number, as_text, as_whole
from stallwart._base.schemas import key
from stallwart.engine.compiler.formulas.graph import Graph, Program
from stallwart.engine.compiler.formulas.translate import Translator
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.compiler.native.routines import Routine
from stallwart.engine.flows.angles import modulus_of
from stallwart.engine.flows.return_map import ReturnMap, plane_of
from stallwart.engine.flows.sections import pivot_of
from stallwart.engine.flows.taylor.field import Field, ReturnCondition, flow_program
from stallwart.engine.systems.equations import EquationSystem, number_node
from stallwart.engine.systems.stepping import jacobians
from stallwart.engine.systems.system import Plane

_DIRECTIONS = ("rising", "falling")
USUAL_MAX_STEPS = 10_000


def _section(value: Any) -> str:
    if not isinstance(value, str) or any(sign in value for sign in "=<>"):
        raise InputError(f'{brief(value)} is no formula; for the plane z = 27 write "z - 27"')
    return value


def _direction(value: Any) -> str:
    if (word := as_text(value).lower()) not in _DIRECTIONS:
        raise InputError(unknown("direction", value, _DIRECTIONS))
    return word


def modulo_line(angles: Mapping[str, float | str]) -> str:
    """The `modulo` key as one would type it in a study file."""
    lengths = {name: "2*pi" if length == 2 * np.pi else length for name, length in angles.items()}
    return "modulo = { " + ", ".join(f'{name} = "{length}"' for name, length in lengths.items()) + " }"


def read_times(times: ArrayLike) -> Floats:
    with located("times"):
        moments = np.array([as_number(time) for time in np.ravel(times).tolist()])
        if (np.diff(moments, prepend=0.0) < 0).any():
            raise InputError("they must not be negative or decrease; sort them")
    return moments


class ReturnKeys(EquationSystem):
    """What all differential equations have in common: their rates, and the keys that say what ends a return."""

    section: str | None = key(_section, None)
    direction: str | None = key(_direction, None)
    strobe: float | str | None = key(
        lambda value: value if isinstance(value, str) else as_number(value), None
    )
    max_steps: int | None = key(lambda value: as_whole(value, 1, limits.TAYLOR_STEPS), None)

    step_noun, _clock = "return", "t"

    def lines(self) -> list[str]:
        if self.section is None:
            return [*super().lines(), f"strobe: every {self.strobe}"]
        return [*super().lines(), f"section: {self.section} = 0, {self.direction or 'rising'}"]

    def _left_side(self, variable: str) -> str:
        return f"d{variable}/dt" if max(map(len, self.variables)) < 3 else f"d({variable})/dt"

    def _rates_and_moduli(self, translator: Translator) -> tuple[dict[str, int], list[int], list[int]]:
        """The node of each name, and the nodes of the rates and of the moduli."""
        graph = translator.graph
        names = self._named_nodes(translator, {"t": graph.input("time", 0)})
        with located("equations"):
            rates = [number_node(translator, equation, names) for equation in self.equations]
        moduli = [number_node(translator, self.modulo.get(name, 0.0), names) for name in self.variables]
        if self.strobe is None and graph.depending_on(rates, "time"):
            raise InputError(
                "the equations have the time t, so they need a strobe in place of a section; give the period of "
                'the drive, as in strobe = "2*pi/w"',
                "strobe",
            )
        return names, rates, moduli

    def _strobe_node(self, translator: Translator, names: Mapping[str, int]) -> int:
        with located("strobe"):
            end = number_node(translator, 1.0 if self.strobe is None else self.strobe, names)
            if translator.graph.depending_on([end], "state", "time", "past"):
                raise InputError('it must be constant; give a formula in the parameters, such as "2*pi/w"')
        return end

    def _within_limit(self, program: Program) -> Program:
        if len(program.nodes) > limits.FLOW_OPERATIONS + self._spare_operations:
            raise InputError(
                f"the flow passes the limit of {limits.FLOW_OPERATIONS:,} operations; simplify it"
            )
        return program

    def _check(self) -> None:
        if self.dimension > limits.FLOW_DIMENSION:
            raise InputError(
                f"there are {self.dimension} variables and a flow's limit is {limits.FLOW_DIMENSION}; use fewer",
                "variables",
            )
        if self.section is not None and self.strobe is not None:
            raise InputError("a flow has a section or a strobe; keep the strobe if it is driven", "section")
        if self.direction is not None and self.section is None:
            raise InputError(
                'it belongs to a section; give one, such as section = "x", or remove it', "direction"
            )
        super()._check()


class FlowEquations(ReturnKeys):
    """The part of a `Flow` that follows from its keys alone. The checks and the advice in this folder build on it."""

    # Increase this when the bits of a return change. It enters the keys of every flow's cells and grids.
    revision = 3
    passes, rounding_error = ReturnMap.passes, 2.0**-48
    # The integrator's round-off fills the last bits at every step.
    can_lose_bits = False

    @property
    def solver(self) -> ReturnMap:
        return ReturnMap(self.program, self.moduli)

    def routine(self, order: int = 0, columns: int | None = None) -> Routine:
        return self.solver.routine(order, columns)

    @property
    def pivot(self) -> int | None:
        return self.solver.pivot

    def plane(self, parameters: tuple[float, ...]) -> Plane | None:
        return plane_of(self.solver, parameters)

    def projected(self, parameters: ArrayLike, states: Floats) -> Floats:
        return states if self.pivot is None else self.solver.projected(parameters, states)

    @property
    def projection(self) -> Program | None:
        field = Field(self.program)
        return None if self.pivot is None else Program.extract(field.graph, field.onto_section())

    def as_starts(self, parameters: ArrayLike, states: Floats) -> Floats:
        return states if self.pivot is None else self.solver.onto_section(parameters, states)

    def is_at_rest(self, parameters: ArrayLike, states: Floats, scale: ArrayLike) -> np.ndarray:
        return self.solver.is_at_rest(parameters, states, scale)

    def parameter_derivatives(self, parameters: tuple[float, ...], states: Floats, place: int) -> Floats:
        rows = np.column_stack([states, np.full(len(states), parameters[place])])
        return jacobians(self.solver.with_parameter_as_variable(place), parameters, rows)[:, :-1, -1]

    def with_step_limit(self, steps: int) -> Self:
        if self.max_steps is not None or steps >= USUAL_MAX_STEPS:
            return self
        known = {"anchor": self.anchor, "known_units": self.known_units}
        return self._derived(known, **self.definition() | {"max_steps": steps})

    def roughly(self, tolerance: float) -> "FlowEquations | None":
        # Across a jump, a method that does not locate it gets the derivatives wrong.
        if Field(self.program).has_typed_jumps:
            return None
        return _rough_kind(tolerance)._derived({"known_units": self.known_units}, **self.definition())

    @cached_property
    def anchor(self) -> tuple[float, ...]:
        """The point near which transients begin: the start, or its first return if it is off the section."""
        (first,) = self.as_starts(self.parameter_values(), np.array([self.given_start]))
        return tuple(first.tolist()) if np.isfinite(first).all() else self.given_start

    @property
    def _is_driven(self) -> bool:
        return any(node.op == "time" for node in self.program.nodes)

    @property
    def _is_proposed(self) -> bool:
        """Whether it was given neither a section nor a strobe."""
        return self._given.isdisjoint({"section", "strobe"})

    def _translated(self, translator: Translator) -> Program:
        graph, pivot = translator.graph, None
        names, rates, moduli = self._rates_and_moduli(translator)
        if self.section is not None:
            with located("section"):
                end = number_node(translator, self.section, names)
                pivot = pivot_of(graph, end, self.parameter_values(), self.moduli)
            end = graph.apply("neg", end) if self.direction == "falling" else end
        else:
            end = self._strobe_node(translator, names)
        program = flow_program(
            graph,
            rates,
            moduli,
            end,
            ReturnCondition(pivot, self.max_steps or USUAL_MAX_STEPS, self.revision),
        )
        self._within_limit(program)
        with located("equations"):
            Field(program)
        return program

    def _undeclared_angles(self, variables: Iterable[int]) -> dict[str, float | str]:
        """The modulus of each of these variables that has no `modulo`, but that the formulas show to be an angle."""
        free = (i for i in variables if self.variables[i] not in self.modulo)
        return {self.variables[i]: length for i in free if (length := self._modulus_in_formulas(i))}

    def _modulus_in_formulas(self, variable: int) -> float | str | None:
        rates, parameters = self.program.outputs[: self.dimension], dict(sorted(self.parameters.items()))
        return modulus_of(Graph(self.program.nodes), rates, variable, parameters)

    def _adopt_angles(self, angles: Mapping[str, float | str]) -> None:
        vars(self).update(modulo={**self.modulo, **angles})
        for stale in ("program", "moduli", "anchor"):
            vars(self).pop(stale, None)


@cache
def _rough_kind(tolerance: float) -> type[FlowEquations]:
    """Each tolerance has a class, so that copies of a rough flow stay rough, and no cache mistakes it for another."""

    class RoughFlow(FlowEquations):
        rounding_error = tolerance

        @property
        def solver(self) -> ReturnMap:
            return ReturnMap(self.program, self.moduli, tolerance)

    return RoughFlow
