"""Rough integration by Cash and Karp's Runge-Kutta pair of orders 5 and 4, with a step size for each lane.

It keeps the first few digits of a return, in a fraction of the time that Taylor series take for all digits. It knows
nothing of kinks and jumps, and shortens its steps at them. Its results only guide the work, unless they have been
compared with the exact ones.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stallwart.engine.compiler.native.code import Array, Code, Index, Rows
from stallwart.engine.compiler.native.elementary import OPERATIONS, power, rough_exp
from stallwart.engine.compiler.native.lookout import Lookout
from stallwart.engine.compiler.native.vector import Vector, fma, where
from stallwart.engine.flows.cash_karp import COUPLINGS, ERROR, FIFTH_ORDER, TIMES
from stallwart.engine.flows.integrator import Integrator, VariationalEquations
from stallwart.engine.flows.taylor.field import Field, slopes_of
from stallwart.engine.flows.taylor.polynomials import Accuracy, larger, longest_step, smaller

# After each stage, these weigh the stages so far to give the next one's point, and at last the step itself.
_WEIGHTS = (*COUPLINGS[1:], FIFTH_ORDER)
_STAGES = len(TIMES)
# A step's error in a column may be this fraction of the column's length. The true error is several times smaller.
_COLUMN_TOLERANCE = 5e-4
# Loops over so many rows are written out, and up to so many variables the whole Jacobian may be computed.
_MOST_UNROLLED, _MOST_FOR_A_MATRIX = 20, 16
# The next step aims at this fraction of the tolerance, and is within these factors of the last.
_AIM, _SHRINKING, _GROWTH = Accuracy(5, 0.5), 0.25, 5.0
# A variable's size includes its change in this many steps, since it may be passing through 0.
_STEPS_IN_A_SIZE = 4.0
_LEAST_SIZE = 1e-150
# A lane may take this many steps for each that the Taylor integrator may take. An oscillation needs about three.
_MORE_STEPS = 6.0
# A solution that blows up or meets a pole takes ever shorter steps. It is given up at this fraction of its longest.
_STUCK = 2.0**-17
# Newton's method has reached the section after a step that is this fraction of the one that crossed it.
_LANDED = 2.0**-12


class RoughEquations(VariationalEquations):
    def __init__(self, field: Field, order: int, columns: int, tolerance: float) -> None:
        """A step's error in a variable may be that fraction of its size."""
        super().__init__(field, order, columns)
        self.tolerance = tolerance
        if order == 1 and field.size <= _MOST_FOR_A_MATRIX:
            self.column = min(self.column, self._matrix_times_column(), key=self._operations)
        # Beside the state there are its value before the step, its rates at each stage, and a weight for each variable.
        self.rows = self.state_rows * (2 + _STAGES) + field.size
        self.work_of_a_step = _STAGES * 10 * (self._operations(self.column) + self.state_rows)

    def integrator(
        self, code: Code, memory: Rows, parameter: Callable[[int], Vector], lookout: Lookout
    ) -> Integrator:
        return _RungeKutta(code, self, memory, parameter, lookout)

    def _matrix_times_column(self) -> list[int]:
        """A column's rates by way of the Jacobian, which saves work where long formulas depend on few variables."""
        graph, size, rates = self.field.graph, self.field.size, []
        for rate in self.field.rates:
            total = zero = graph.constant(0.0)
            for j, slope in enumerate(slopes_of(graph, rate, size)):
                total = total if slope == zero else graph.apply("fma", slope, graph.input("column", j), total)
            rates.append(total)
        return rates

    def _operations(self, column: list[int]) -> int:
        graph = self.field.graph
        own = len(graph.depending_on(column, "column"))
        return len(graph.needed_for(self.leading + column)) + own * (self.columns - 1)


class _Crossing:
    """Writes the search for the section. Once a step has crossed it, Newton's method chooses the further steps."""

    def __init__(self, code: Code, level: Vector) -> None:
        self._code, zero = code, level.like(0.0)
        self.height = code.variable(level)
        # `span` is the length of the step that crossed, or 0. The section lies between the times `low` and `high`,
        # which are counted from now.
        self.span, self._low, self._high = (code.variable(zero) for _ in range(3))

    def may_hide_a_return(self, rise: Vector, after: Vector) -> Vector:
        """Whether the parabola through both ends of a step, with this first `rise`, crosses the section twice."""
        height = self.height.value
        bend = after - height - rise
        turns = (rise * bend < 0.0) & (abs(rise) < 2.0 * abs(bend))
        vertex = height - rise * rise / (4.0 * bend)
        return turns & (vertex * after < 0.0) & (height * after >= 0.0)

    def follow(self, length: Vector, speed: Vector, after: Vector, moves: Vector) -> Vector:
        """Take note of a step that ends at the level `after`. Returns the next one for the lanes that have crossed."""
        height, span, low, high = self.height.value, self.span, self._low, self._high
        crosses = moves & span.value.equals(0.0) & (height < 0.0) & (after >= 0.0)
        span.value = where(crosses, length, span.value)
        low.value = where(after < 0.0, 0.0, where(crosses, -length, low.value - length))
        high.value = where(after < 0.0, high.value - length, after.like(0.0))
        # The parabola gives the speed at the end of the step, for which no stage has been computed.
        step = -after / (2.0 * (after - height) / length - speed)
        is_inside = (step >= low.value) & (step <= high.value)
        return where(is_inside, step, (low.value + high.value) * 0.5)

    def forget(self) -> None:
        for variable in (self.height, self.span, self._low, self._high):
            self._code.forget(variable)


def _power(base: Vector, exponent: Vector) -> Vector:
    """A small whole exponent, as a Hill function's mostly is, needs only a few products."""
    product, left = base.like(1.0), exponent
    for digit in (8.0, 4.0, 2.0, 1.0):
        product *= product
        has_digit = left >= digit
        product, left = where(has_digit, product * base, product), where(has_digit, left - digit, left)
    return product.replace_rarely(~left.equals(0.0), lambda: power(base, exponent))


class _RungeKutta(Integrator):
    _equations: RoughEquations
    _operations = OPERATIONS | {"pow": _power, "exp": rough_exp}

    def run(
        self,
        until: Vector | None,
        level: Vector | None = None,
        after_step: Callable[[Vector], None] | None = None,
    ) -> None:
        code, time, steps = self._code, self.time, self.steps
        wanted = code.variable(self._first_unit() * 0.25 if until is None else (until - time.value) * 0.125)
        crossing, steps.value = _Crossing(code, level or self.zero), self.zero
        longest = code.variable(self.zero)
        # This is 1 for a lane that has arrived, -1 for one that is lost, and otherwise 0.
        fate = code.variable(where(abs(self.state[0, 0]) < math.inf, 0.0, self.zero.like(-1.0)))
        for _ in code.repeat(lambda: fate.value.equals(0.0).any() & self.lookout.goes_on):
            goes, begin = fate.value.equals(0.0), time.value
            length = wanted.value if until is None else smaller(until - begin, wanted.value)
            self._try(length)
            error = self._error(length)
            if until is None:
                error, moves, arrives, landing = self._towards_the_section(crossing, length, error, goes)
            else:
                moves = goes & (error <= 1.0)
                arrives = moves & (length >= until - begin)
            factor = smaller(larger(longest_step(error, _AIM), error.like(_SHRINKING)), error.like(_GROWTH))
            wanted.value = length * where(error < math.inf, factor, error.like(_SHRINKING))
            if until is None:
                wanted.value = where(crossing.span.value > 0.0, landing, wanted.value)
            for row in self._rows(self._equations.state_rows):
                self.state[row, 0] = where(moves, self.state[row, 0], self._before[row, 0])
            time.value = where(moves, begin + length, begin)
            steps.value = where(goes, steps.value + 1.0, steps.value)
            longest.value = where(moves, larger(length, longest.value), longest.value)
            is_stuck = (wanted.value <= longest.value * _STUCK) & crossing.span.value.equals(0.0)
            is_lost = goes & (is_stuck | (steps.value > self._max_steps * _MORE_STEPS))
            fate.value = where(arrives, 1.0, where(is_lost, -1.0, fate.value))
            if after_step:
                after_step(moves)
            self.lookout.count(self._equations.work_of_a_step)
        code.forget(wanted)
        code.forget(longest)
        crossing.forget()
        self._lose_all_but(code.forget(fate) > 0.0)

    def _towards_the_section(
        self, crossing: _Crossing, length: Vector, error: Vector, goes: Vector
    ) -> tuple[Vector, Vector, Vector, Vector]:
        """The error of the step as a search for the section, the lanes that move and arrive, and their next steps."""
        height, span = crossing.height.value, crossing.span.value
        change = self._across([self.state[i, 0] - self._before[i, 0] for i in self._crossing])
        speed = self._across([self._rates(0)[i, 0] for i in self._crossing])
        is_too_long = crossing.may_hide_a_return(speed * length, height + change)
        if self._field.turn is not None:
            is_too_long |= abs(change) > self.values([self._field.turn])[0] * 0.5
        error = where(is_too_long, math.inf, error)
        moves = goes & ((error <= 1.0) | (span > 0.0))
        landing = crossing.follow(length, speed, height + change, moves)
        crossing.height.value = where(moves, self.within_a_turn(height + change), height)
        self.farthest.value = larger(abs(crossing.height.value), self.farthest.value)
        return error, moves, moves & (span > 0.0) & (abs(length) <= span * _LANDED), landing

    @property
    def _before(self) -> Rows:
        return self.state.after(self._equations.state_rows)

    def _rates(self, stage: Index) -> Rows:
        return self.state.after((2 + stage) * self._equations.state_rows)

    def _try(self, length: Vector) -> None:
        """Replace the state by its value after a step of that length. The time is left at that of the last stage."""
        code, equations, begin = self._code, self._equations, self.time.value
        times = Array(code.table(np.array(TIMES, dtype=float)).address, 1)
        for row in self._rows(equations.state_rows):
            self._before[row, 0] = self.state[row, 0]
        for stage in code.range(0, _STAGES):
            self.time.value = fma(times[stage].spread(self.state.width), length, begin)
            for first, rates in self._evaluated(equations.leading, equations.column):
                for row, rate in enumerate(rates):
                    self._rates(stage)[first + row, 0] = rate
            for case in code.cases(stage, _STAGES):
                for row in self._rows(equations.state_rows):
                    self.state[row, 0] = fma(self._sum(_WEIGHTS[case], row), length, self._before[row, 0])

    def _error(self, length: Vector) -> Vector:
        """The error of the step, as a multiple of what is tolerated. It is infinite if the step has failed."""
        code, size = self._code, self._field.size
        weights = self._rates(_STAGES)
        error, total = code.variable(self.zero), code.variable(self.zero)
        for i in self._rows(size):
            reach = abs(self.state[i, 0]) + abs(self._rates(0)[i, 0] * length) * _STEPS_IN_A_SIZE
            weights[i, 0] = weight = 1.0 / (reach + _LEAST_SIZE)
            own = abs(self._sum(ERROR, i)) * weight
            error.value = larger(own * (1 / self._equations.tolerance), error.value)
            total.value += own + reach
        for _, first in self._columns():
            miss, norm = code.variable(self.zero), code.variable(self.zero.like(_LEAST_SIZE))
            for i in self._rows(size):
                miss.value = larger(abs(self._sum(ERROR, first + i)) * weights[i, 0], miss.value)
                norm.value = larger(abs(self.state[first + i, 0]) * weights[i, 0], norm.value)
            error.value = larger(code.forget(miss) / (code.forget(norm) * _COLUMN_TOLERANCE), error.value)
        return where(code.forget(total) < math.inf, code.forget(error) * abs(length), length.like(math.inf))

    def _sum(self, weights: Sequence[float], row: Index) -> Vector:
        total = self._rates(0)[row, 0] * weights[0]
        for stage, weight in enumerate(weights):
            total = fma(self._rates(stage)[row, 0], weight, total) if stage and weight else total
        return total

    def _rows(self, count: int) -> Iterator[Index]:
        return self._code.range(0, count, unroll=count <= _MOST_UNROLLED)
