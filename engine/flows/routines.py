"""The routines that step a block of lanes through a flow.

    routine(source, target, parameters, steps, live, further)

The first five arguments are those of native/codegen.py, and a step is a return. The state is first put on the section,
so 0 steps do only that. systems/solver.py describes three of the purposes, and there are two more:

    return    This is a plain step, which needs no `further` rows.
    frame     The columns are kept orthonormal, and at right angles to an autonomous flow. The rows are a weight for
              each variable, and then each column's logarithmic growth and the time, which are added to.

The purposes "return", "timed" and "arrival" differ only in how a step begins and in what is noted at its end. So they
share their machine code, as do all values of `max_steps`.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from stallwart.engine.compiler.formulas.graph import Program
from stallwart.engine.compiler.native.blocks import LANES, WIDTH
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import log
from stallwart.engine.compiler.native.lookout import looking_out
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.compiler.native.vector import Vector, Whole, fma, where
from stallwart.engine.flows.integrator import Integrator, Setting, VariationalEquations
from stallwart.engine.flows.rough import RoughEquations
from stallwart.engine.flows.taylor.field import Field
from stallwart.engine.flows.taylor.integrator import TaylorEquations
from stallwart.engine.systems import solver

Purpose = solver.Purpose | Literal["return", "frame"]
_STEPS: tuple[Purpose, ...] = "return", "timed", "arrival"
# A start lies on the section if the section's formula is below this fraction of the size of its terms.
_ON_SECTION = 2.0**-44
_MOST_UNROLLED = 4
# A factor of growth may be this far from 1, and a further step's cannot make it overflow.
_FAR = 1e100


@lru_cache(maxsize=1024)
def flow_routine(
    program: Program, purpose: Purpose, order: int, columns: int | None, tolerance: float
) -> Routine:
    """The routine for that purpose. Its Jacobian has a column for each variable, unless `columns` is given.

    With a `tolerance` above 0, it integrates roughly.
    """
    *nodes, last = program.nodes
    unlimited = program._replace(nodes=(*nodes, last._replace(value=last.value._replace(max_steps=0))))
    shared, variant = ("return", _STEPS.index(purpose)) if purpose in _STEPS else (purpose, 0)
    columns = len(program.outputs) // 2 if columns is None else columns
    settings = last.value.max_steps, variant
    return compiled(_flow_code, unlimited, shared, order, columns, tolerance, settings=settings)


def _flow_code(program: Program, purpose: Purpose, order: int, columns: int, tolerance: float) -> Code:
    code, field = Code(6), Field(program, is_in_pieces=not tolerance)
    equations: VariationalEquations = (
        RoughEquations(field, order, columns, tolerance)
        if tolerance
        else TaylorEquations(field, order, columns, is_for_growth=purpose == "frame")
    )
    source, target, parameters, steps, live, further = code.arguments
    places = Rows(code.table(np.arange(WIDTH, dtype=float)).address, WIDTH, WIDTH)
    with (
        code.scratch((equations.rows + field.size + equations.columns) * WIDTH) as scratch,
        looking_out(code) as lookout,
    ):
        memory = Rows(scratch, WIDTH, WIDTH)
        for at in code.range(0, live, WIDTH):
            given, start, end, rows = (
                Rows(address + 8 * at, LANES, WIDTH) for address in (parameters, source, target, further)
            )
            # An idle lane may hold anything, and must not keep the others waiting.
            is_idle = places[0, 0] >= (live - at).spread(WIDTH)
            for row in code.range(0, equations.state_rows):
                memory[row, 0] = where(is_idle, math.nan, start[row, 0])
            pack = equations.integrator(code, memory, partial(_in_row, given), lookout)
            _Writer(code, equations, pack, purpose, rows, memory.after(equations.rows)).write(steps)
            for row in code.range(0, equations.state_rows):
                end[row, 0] = where(is_idle, end[row, 0], memory[row, 0])
    return code


def _in_row(rows: Rows, row: int) -> Vector:
    return rows[row, 0]


class _Writer:
    def __init__(
        self,
        code: Code,
        equations: VariationalEquations,
        pack: Integrator,
        purpose: Purpose,
        rows: Rows,
        spare: Rows,
    ) -> None:
        self._code, self._equations, self._field, self._pack = code, equations, equations.field, pack
        self._purpose, self._rows, self._velocity = purpose, rows, spare
        # For each column of a frame, this has the factor of growth whose logarithm has not been taken yet.
        self._factors = spare.after(self._field.size)

    def write(self, steps: Whole) -> None:
        field, pack, rows, purpose = self._field, self._pack, self._rows, self._purpose
        if purpose == "interval":
            pack.time.value = rows[0, 0]
            pack.run(rows[1, 0])
            return
        # A frame's vectors are measured across the flow, which makes any section give the same exponents.
        order, level = 0 if purpose == "frame" else self._equations.order, None
        if field.pivot is not None:
            found = self._code.variable(pack.zero)
            with self._code.when(self._is("arrival")):
                found.value = self._level()
            with self._code.when(self._is("return") | self._is("timed")):
                pack.transform(field.onto_section(), order=order)
            level = self._code.forget(found)
        for j in self._code.range(0, self._equations.columns) if purpose == "frame" else ():
            self._factors[j, 0] = 1.0
        for _ in pack.lookout.range(0, steps, work=self._equations.work_of_a_step):
            pack.time.value = pack.zero
            until = pack.values([field.end])[0] if field.pivot is None else None
            pack.run(until, level, self._orthonormalise if purpose == "frame" else None)
            point = pack.values(field.wrapped(field.onto_section()))
            if order:
                pack.transform(field.landing(), order=order)
            for i, coordinate in enumerate(point):
                pack.state[i, 0] = coordinate
            self._note()

    def _note(self) -> None:
        field, pack, rows = self._field, self._pack, self._rows
        if self._purpose == "frame":
            rows[field.size + self._equations.columns, 0] += pack.time.value
            for j in self._code.range(0, self._equations.columns):
                self._add_growth(j, pack.zero.equals(0.0))
            return
        with self._code.when(self._is("timed")):
            rows[0, 0] += pack.time.value
        with self._code.when(self._is("arrival")):
            slope = pack.zero + 1.0 if field.pivot is None else pack.values([field.normal[field.pivot]])[0]
            rows[0, 0], rows[1, 0], rows[2, 0] = (
                pack.time.value,
                pack.steps.value,
                pack.farthest.value / abs(slope),
            )

    def _is(self, purpose: Purpose) -> Whole:
        """Whether the routine was loaded for that purpose."""
        return self._code.setting(Setting.PURPOSE).equals(_STEPS.index(purpose))

    def _level(self) -> Vector:
        pack = self._pack
        level, *normal = pack.values([self._field.end, *self._field.normal])
        terms = sum((abs(slope * pack.state[i, 0]) for i, slope in enumerate(normal)), pack.zero)
        level = pack.within_a_turn(level)
        return where(abs(level) <= terms * _ON_SECTION, 0.0, level)

    def _orthonormalise(self, chosen: Vector) -> None:
        """Orthonormalise the frame after each step, since one return can contract beyond double precision."""
        code, field, pack, size = self._code, self._field, self._pack, self._field.size
        weights = self._rows

        def span(stop: Index) -> Iterator[Index]:
            return code.range(0, stop, unroll=size <= _MOST_UNROLLED)

        def dot(a: Rows, b: Rows) -> Vector:
            total = code.variable(pack.zero)
            for i in span(size):
                total.value = fma(a[i, 0] * weights[i, 0], b[i, 0] * weights[i, 0], total.value)
            return code.forget(total)

        def change(vector: Rows, entry: Callable[[Index], Vector]) -> None:
            for i in span(size):
                vector[i, 0] = where(chosen, entry(i), vector[i, 0])

        def remove(vector: Rows, other: Rows, overlap: Vector) -> None:
            change(vector, lambda i: fma(-overlap, other[i, 0], vector[i, 0]))

        def normalise(vector: Rows) -> Vector:
            length = dot(vector, vector).call("sqrt")
            inverse = 1.0 / length
            change(vector, lambda i: vector[i, 0] * inverse)
            return length

        if field.pivot is not None:
            for i, rate in enumerate(pack.values(field.rates)):
                self._velocity[i, 0] = rate
            normalise(self._velocity)
        for j in span(self._equations.columns):
            vector = pack.state.after(size * (j + 1))
            if field.pivot is not None:
                remove(vector, self._velocity, dot(vector, self._velocity))
            for k in span(j):
                earlier = pack.state.after(size * (k + 1))
                remove(vector, earlier, dot(vector, earlier))
            length = where(chosen, normalise(vector), pack.zero.like(1.0))
            self._factors[j, 0] = factor = self._factors[j, 0] * length
            is_far = (factor < 1 / _FAR) | (factor > _FAR)
            with code.when(is_far.any()):
                self._add_growth(j, is_far)

    def _add_growth(self, column: Index, chosen: Vector) -> None:
        """Move a column's factor into its row of logarithmic growth, in the chosen lanes."""
        factor = self._factors[column, 0]
        self._rows[self._field.size + column, 0] += where(chosen, log(factor), self._pack.zero)
        self._factors[column, 0] = where(chosen, 1.0, factor)
