"""What the integrators of flows have in common: the variational equations, and the state of a pack of lanes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import reduce

from stallwart.engine.compiler.formulas.derivatives import with_derivatives
from stallwart.engine.compiler.formulas.graph import Node
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import OPERATIONS, short_way
from stallwart.engine.compiler.native.lookout import Lookout
from stallwart.engine.compiler.native.vector import Vector, where
from stallwart.engine.flows.taylor.expansion import evaluate
from stallwart.engine.flows.taylor.field import Field
from stallwart.engine.flows.taylor.polynomials import larger

# A variable that is this many times as slow as the whole state stands still.
_STANDSTILL = 2.0**48


class Setting(IntEnum):
    """The places of the settings with which a flow's routine is loaded."""

    MAX_STEPS = 0
    PURPOSE = 1


class VariationalEquations(ABC):
    """A vector field with its variational equations up to an order, prepared for one method of integration."""

    # These are the rows of memory that the method needs, and the instructions that one of its steps takes.
    rows: int
    work_of_a_step: int

    def __init__(self, field: Field, order: int, columns: int) -> None:
        self.field, self.order, self.columns = field, order, columns if order else 0
        self.leading, self.column = with_derivatives(field.graph, field.rates, order)
        self.state_rows = len(self.leading) + self.columns * len(self.column)

    @abstractmethod
    def integrator(
        self, code: Code, memory: Rows, parameter: Callable[[int], Vector], lookout: Lookout
    ) -> "Integrator":
        """The writer of the method's code, which works in that memory."""


class Integrator(ABC):
    """Writes the code that advances `state`, one SIMD vector of lanes. A lane that cannot go on becomes NaN."""

    _operations = OPERATIONS

    def __init__(
        self,
        code: Code,
        equations: VariationalEquations,
        memory: Rows,
        parameter: Callable[[int], Vector],
        lookout: Lookout,
    ) -> None:
        self._code, self._equations, self._field = code, equations, equations.field
        self.state, self._parameter, self.lookout = memory, parameter, lookout
        self.zero = code.number(0, memory.width)
        self._max_steps = code.setting(Setting.MAX_STEPS).spread(memory.width)
        self.time, self.steps, self.farthest = (code.variable(self.zero) for _ in range(3))
        nodes, normal = self._field.graph.nodes, self._field.normal
        # These variables are those in the section's formula.
        self._crossing = [i for i, slope in enumerate(normal) if nodes[slope] != Node("constant")]

    @abstractmethod
    def run(
        self,
        until: Vector | None,
        level: Vector | None = None,
        after_step: Callable[[Vector], None] | None = None,
    ) -> None:
        """Integrate until the time `until`, or else to the section, whose formula has the value `level` at first.

        `after_step` is called with the mask of the lanes that have moved.
        """

    def values(self, nodes: Sequence[int]) -> list[Vector]:
        """The values of the nodes at the present state."""
        return evaluate(self._field.graph, nodes, self._leaves(), {}, self._operations)

    def transform(self, function: Sequence[int], chosen: Vector | None = None, *, order: int) -> None:
        """Apply a function to the state in the chosen lanes, and its derivatives up to an order to the other rows."""
        for first, values in self._evaluated(*with_derivatives(self._field.graph, function, order)):
            self._store(first, values, chosen)

    def within_a_turn(self, level: Vector) -> Vector:
        turn = self._field.turn
        return level if turn is None else short_way(level, self.values([turn])[0])

    def _evaluated(self, leading: list[int], column: list[int]) -> Iterator[tuple[Index, list[Vector]]]:
        """The first row and the values of `column` for each column, and then those of `leading`."""
        graph, known = self._field.graph, dict[int, Vector]()
        per_column = graph.depending_on(column, "column")
        shared = [number for number in graph.needed_for(leading + column) if number not in per_column]
        evaluate(graph, shared, self._leaves(), known, self._operations)
        for _, first in self._columns() if column else ():
            yield first, evaluate(graph, column, self._leaves(first), dict(known), self._operations)
        yield 0, [known[number] for number in leading]

    def _first_unit(self) -> Vector:
        """A first time scale, in which no variable changes much. One that is far too short costs little."""
        unit, size, speed = self.zero.like(math.inf), self.zero, self.zero
        for i, rate in enumerate(self.values(self._field.rates)):
            time = abs(self.state[i, 0] / rate)
            unit = where((time > 0.0) & (time < unit), time, unit)
            size, speed = larger(abs(self.state[i, 0]), size), larger(abs(rate), speed)
        # If only the variables at 0 move, and the others' rates are round-off, that unit would overflow the series.
        unit = where((unit < math.inf) & (unit * speed > _STANDSTILL * size), size / speed, unit)
        return where(unit < math.inf, unit * 0.5, unit.like(1.0))

    def _across(self, vector: Sequence[Vector]) -> Vector:
        """How much the section's formula changes along a vector, which has the `_crossing` variables alone."""
        slopes = self.values([self._field.normal[i] for i in self._crossing])
        return reduce(Vector.__add__, (entry * slope for entry, slope in zip(vector, slopes, strict=True)))

    def _lose_all_but(self, has_ended: Vector) -> None:
        with self._code.when((~has_ended).any()):
            for row in self._code.range(0, self._equations.state_rows):
                self.state[row, 0] = where(~has_ended, math.nan, self.state[row, 0])

    def _columns(self) -> Iterator[tuple[Index, Index]]:
        """The index and the first row of each column."""
        equations = self._equations
        for column in self._code.range(0, equations.columns) if equations.columns else ():
            yield column, len(equations.leading) + column * len(equations.column)

    def _store(self, first: Index, values: Sequence[Vector], chosen: Vector | None = None) -> None:
        for row, value in enumerate(values):
            self.state[first + row, 0] = where(chosen, value, self.state[first + row, 0]) if chosen else value

    def _leaves(self, column: Index = 0) -> Callable[[Node], Vector]:
        readers = self._readers(column)
        return lambda node: readers[node.op](node.value)

    def _readers(self, column: Index) -> dict[str, Callable[..., Vector]]:
        return {
            "constant": self.zero.like,
            "parameter": self._parameter,
            "state": lambda row: self.state[row, 0],
            "column": lambda row: self.state[column + row, 0],
            "time": lambda _: self.time.value,
        }
