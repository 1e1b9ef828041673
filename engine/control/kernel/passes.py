"""The instructions of one pass, for one pack of lanes.

A vector is never stored on the way: each sum, and the final stores, work out its coordinates afresh. In few
dimensions they are written out one by one, and then shared.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Self

from stallwart.engine.compiler.formulas.graph import Graph
from stallwart.engine.compiler.native.code import Code, Index, Rows, Wholes
from stallwart.engine.compiler.native.elementary import OPERATIONS, short_way, wrap
from stallwart.engine.compiler.native.vector import Vector
from stallwart.engine.control.iteration.actions import Pass
from stallwart.engine.control.kernel.layout import Layout
from stallwart.engine.control.kernel.shape import Shape, if_angle
from stallwart.engine.control.language.values import vector_nodes

# Each reduction has its first value and its operation.
_REDUCTIONS = {"sum": (0.0, "add"), "least": (math.inf, "smaller")}


class PackWriter:
    def __init__(
        self, code: Code, shape: Shape, layout: Layout, block: Rows, table: Wholes, action: Pass, at: Index
    ) -> None:
        self._code, self._shape, self._layout = code, shape, layout
        self._block, self._table, self._at = block, table, at
        self._cursors = {name: table[layout.cursor(name)] for name in layout.histories}
        self._stores = dict(zip(action.targets, action.program.outputs, strict=False))
        self._graph, self._is_vector = Graph(action.program.nodes), vector_nodes(action.program.nodes)
        self._numbers: dict[int, Vector] = {}
        self._written_out: dict[int, dict[int, Vector]] = {}

    def write(self) -> None:
        """Every number is worked out before the first store, since it may read a row that the pass replaces."""
        self._work_out(list(self._stores.values()))
        vectors = {row: output for row, output in self._stores.items() if self._is_vector[output]}
        for i in self._coordinates() if vectors else ():
            for row, entry in zip(vectors, self._entries(tuple(vectors.values()), i), strict=True):
                self._block[self._row(row) + i, self._at] = entry
        for row in (row for row in self._stores if row not in vectors):
            self._block[self._row(row), self._at] = self._numbers[self._stores[row]]

    def number(self, output: int) -> Vector:
        """The value of an output that has no target."""
        self._work_out([output])
        return self._numbers[output]

    def in_a_branch(self) -> Self:
        """A writer that uses the numbers so far, and on whose own the code after the branch does not rely."""
        other = copy(self)
        # A truth value that outlives its block is packed and unpacked, which costs more than comparing again.
        other._numbers = {n: value for n, value in self._numbers.items() if not value.is_mask}
        other._written_out = {}
        return other

    def _work_out(self, outputs: Sequence[int]) -> None:
        nodes = self._graph.nodes
        for number in self._graph.needed_for(outputs, known=self._numbers):
            op, operands, _ = nodes[number]
            if op in _REDUCTIONS:
                first, term = _REDUCTIONS[op][0], nodes[operands[0]]
                # Adding to -0 costs nothing, and for squares gives the same.
                first = -0.0 if op == "sum" and term.op == "mul" and len(set(term.operands)) == 1 else first
                result = self._code.variable(self._code.number(first, self._block.width))
                for i in self._coordinates():
                    result.value = OPERATIONS[_REDUCTIONS[op][1]](result.value, *self._entries(operands, i))
                self._numbers[number] = result.value
            elif not self._is_vector[number]:
                self._numbers[number] = self._evaluate(number, self._numbers, 0)

    def _coordinates(self) -> Iterator[Index]:
        return self._code.range(0, self._shape.size, unroll=self._shape.is_unrolled)

    def _entries(self, vectors: tuple[int, ...], i: Index) -> list[Vector]:
        known = self._written_out.setdefault(i, {}) if isinstance(i, int) else {}
        known |= self._numbers
        for number in self._graph.needed_for(vectors, known=known):
            known[number] = self._evaluate(number, known, i)
        return [known[vector] for vector in vectors]

    def _evaluate(self, number: int, known: dict[int, Vector], i: Index) -> Vector:
        op, numbers, detail = self._graph.nodes[number]
        operands = [known[each] for each in numbers]
        match op, detail:
            case "constant", _:
                return self._code.number(detail, self._block.width)
            case "vector", "place":
                return self._code.number(i, self._block.width)
            case "vector", "moduli" if not self._shape.may_be_angle(i):
                return self._code.number(0, self._block.width)
            case "vector", (row, first):
                # A permutation, whose places and signs are among the counts.
                place, sign = (self._table[self._layout.counts + first + 2 * i + k] for k in range(2))
                return self._block[self._row(row) + place, self._at] * sign.spread(self._block.width)
            case "number" | "vector", row:
                return self._block[self._row(row) + i, self._at]
            case "spread", _:
                return operands[0]
            case "gap" | "on circle", _:
                plain = operands[0] - operands[1] if op == "gap" else operands[0]
                return self._for_angles(plain, short_way if op == "gap" else wrap, i)
        return OPERATIONS[op](*operands)

    def _for_angles(self, plain: Vector, change: Callable[[Vector, Vector], Vector], i: Index) -> Vector:
        if not self._shape.may_be_angle(i):
            return plain
        modulus = self._block[self._layout.rows["moduli"] + i, self._at]
        return change(plain, modulus) if isinstance(i, int) else if_angle(self._code, plain, modulus, change)

    def _row(self, name: str) -> Index:
        return self._cursors[name] if name in self._cursors else self._layout.rows[name]
