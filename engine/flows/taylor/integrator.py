"""Taylor steps for one SIMD vector of lanes, each with its own step size.

No step is rejected, so the result is smooth up to round-off. A lane waits before its final step, and meanwhile computes
the same series again and again. When all lanes wait, they take their final steps together.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.lookout import Lookout
from stallwart.engine.compiler.native.vector import Vector, Whole, fma, where
from stallwart.engine.flows.integrator import Integrator, VariationalEquations
from stallwart.engine.flows.taylor import polynomials as poly
from stallwart.engine.flows.taylor.expansion import Expansion, Recurrences, evaluate
from stallwart.engine.flows.taylor.field import Field
from stallwart.engine.flows.taylor.order_loop import LoopedExpansion, OrderLoop
from stallwart.engine.flows.taylor.polynomials import Series, larger, smaller
from stallwart.engine.flows.taylor.step_guards import StepGuards, misses

# Beyond this many instructions, the orders are computed in a loop and not unrolled.
_MOST_WRITTEN_OUT = 6000
# Far from their steep part these functions look flat to any order. So a step changes their argument by at most the
# larger of `_LEAST_REACH` and `_REACH` times its size.
_SATURATING, _LEAST_REACH, _REACH = ("exp", "tanh", "sigmoid", "erf"), 4.0, 1 / 3
# If the equations have a high power, a step moves the phase of a sine by at most this much.
_PHASE_REACH = 1.5
# A step is halved to reveal each zero of the section or of a switch, or to satisfy the equations, but not below this
# fraction of its length.
_SHORTEST = 2.0**-30
_LEAST_DERIVATIVE = 1e-300
# This is what a step costs besides its series, in instructions.
_LEAST_WORK = 500


class TaylorEquations(VariationalEquations):
    def __init__(self, field: Field, order: int, columns: int, *, is_for_growth: bool = False) -> None:
        super().__init__(field, order, columns)
        graph = field.graph
        self.variables = [graph.input("state", row) for row in range(len(self.leading))]
        self.entries = [graph.input("column", row) for row in range(len(self.column))]
        self.plan = Recurrences(
            graph, [*self.variables, *self.entries, *self.leading, *self.column, *field.switches]
        )
        self.per_column = graph.depending_on(self.plan.nodes, "column")
        self.loop = OrderLoop(self.plan) if self.plan.instructions > _MOST_WRITTEN_OUT else None
        # With long formulas, most of the work would go into digits of the columns that no exponent shows.
        self.accuracy = poly.FOR_GROWTH if is_for_growth and self.loop else poly.FULL
        self.terms = self.accuracy.order + 1
        varying = [graph.nodes[n] for n in graph.needed_for(field.rates) if self.plan.degree[n]]
        self.saturating = list(dict.fromkeys(node.operands[0] for node in varying if node.op in _SATURATING))
        self.guards = StepGuards(field)
        self.work_of_a_step = _LEAST_WORK + self.plan.instructions * (1 + self.columns)
        self.series_rows = self.columns * len(self.column) * self.terms
        # Each variable has a weight, and each leading row a change.
        self.rows = self.state_rows + self.series_rows + field.size + len(self.leading)
        self.rows += self.loop.rows if self.loop else 0

    def integrator(
        self, code: Code, memory: Rows, parameter: Callable[[int], Vector], lookout: Lookout
    ) -> Integrator:
        return _Taylor(code, self, memory, parameter, lookout)


class _Step(NamedTuple):
    """The next step of each lane. Times are in the unit of the lane's series."""

    expansion: Expansion
    length: Vector
    next_unit: Vector
    sides: list[Vector]
    # This is the series of the section's formula, and then its value at the end of the step.
    level: Series
    next_level: Vector
    ends: Vector
    moves: Vector


class _Taylor(Integrator):
    _equations: TaylorEquations

    def __init__(
        self,
        code: Code,
        equations: TaylorEquations,
        memory: Rows,
        parameter: Callable[[int], Vector],
        lookout: Lookout,
    ) -> None:
        super().__init__(code, equations, memory, parameter, lookout)
        self._kept = memory.after(equations.state_rows)
        self._weights = self._kept.after(equations.series_rows)
        self._changes = self._weights.after(self._field.size)
        self._memory = self._changes.after(len(equations.leading))
        self._sides = [code.variable(self.zero) for _ in self._field.switches]
        self._next_sides: list[Vector] = []

    def run(
        self,
        until: Vector | None,
        level: Vector | None = None,
        after_step: Callable[[Vector], None] | None = None,
    ) -> None:
        code = self._code
        for side, switch in zip(self._sides, self._field.switches, strict=True):
            side.value = where(self.values([switch])[0] > 0.0, 1.0, self.zero)
        unit = code.variable(self._first_unit() if until is None else (until - self.time.value) * (1 / 32))
        # The level is carried along, since its formula could give round-off of either sign at the start.
        height, planned = code.variable(level or self.zero), list[_Step]()
        self.steps.value = self.zero

        def some_move() -> Whole:
            planned.append(self._plan(unit.value, height.value, until))
            return planned[0].moves.any() & self.lookout.goes_on

        for _ in code.repeat(some_move):
            (step,), moves = planned, planned[0].moves
            self._advance(step.length, moves)
            self.time.value = where(moves, fma(step.length, unit.value, self.time.value), self.time.value)
            self.steps.value = where(moves, self.steps.value + 1.0, self.steps.value)
            unit.value = where(moves, step.next_unit, unit.value)
            height.value = where(moves, self.within_a_turn(step.next_level), height.value)
            self.farthest.value = larger(abs(height.value), self.farthest.value)
            self._switch(step)
            if after_step:
                after_step(moves)
            self.lookout.count(self._equations.work_of_a_step)
        self._land(planned[0], code.forget(unit), until)
        code.forget(height)
        if after_step:
            after_step(planned[0].ends)

    def _plan(self, unit: Vector, height: Vector, until: Vector | None) -> _Step:
        equations, field = self._equations, self._field
        expansion = (
            LoopedExpansion(self._code, equations.loop, unit, self._memory)
            if equations.loop
            else Expansion(self._code, equations.plan, unit)
        )
        shared = [number for number in equations.plan.nodes if number not in equations.per_column]
        expansion.expand(
            shared, dict(zip(equations.variables, equations.leading, strict=True)), self._leaves()
        )
        switches = [
            [where(side.value > 0.0, -term, term) for term in expansion.series(switch)]
            for side, switch in zip(self._sides, field.switches, strict=True)
        ]
        error, in_columns = self._errors(expansion, switches)
        longest, level = poly.longest_step(error, poly.FULL), list[Vector]()
        if equations.columns:
            longest = smaller(poly.longest_step(in_columns, equations.accuracy), longest)
            error = larger(in_columns, error)
        if until is None:
            series = [expansion.series(equations.variables[i]) for i in self._crossing]
            level = [height, *map(self._across, list(zip(*series, strict=True))[1:])]
        length = self._shortened(longest, unit, expansion, level, switches)
        next_unit = unit * smaller(length * 16.0, longest)
        length, sides = self._to_first_switch(length, switches)
        if until is not None:
            left = (until - self.time.value) / unit
            ends, length = ~(length < left), smaller(left, length)
        self._set_changes(expansion, length)
        next_level = height
        if until is None:
            next_level = height + self._across([self._changes[i, 0] for i in self._crossing])
            ends = (height < 0.0) & (next_level >= 0.0)
        total = self._code.variable(error)
        for i in self._first_rows(field.size):
            total.value += abs(self.state[i, 0] + self._changes[i, 0])
        is_sound = (self._code.forget(total) < math.inf) & (self.steps.value < self._max_steps)
        for passes in equations.guards.passes_a_kink(expansion, length, self.values):
            is_sound &= ~passes
        return _Step(
            expansion, length, next_unit, sides, level, next_level, ends & is_sound, ~ends & is_sound
        )

    def _errors(self, expansion: Expansion, switches: Sequence[Series]) -> tuple[Vector, Vector]:
        """The errors of a step of length 1 in the leading rows and in the columns, which this also expands.

        They are relative to each variable's size, so that the units do not matter.
        """
        code, equations, size = self._code, self._equations, self._field.size
        error = code.variable(self.zero)
        for i, each in expansion.each_series(equations.variables[:size]):
            self._weights[i, 0] = weight = 1.0 / poly.size_of(each)
            error.value = larger(poly.tail_of(each) * weight, error.value)
        for switch in switches:
            error.value = larger(poly.tail_of(switch) / poly.size_of(switch), error.value)

        def include(nodes: Sequence[int], order: int) -> None:
            """Include the error of the derivatives, which can vary faster than the state, even if that is at rest."""
            for first in range(0, len(nodes), size):
                tail, norm = code.variable(self.zero), code.variable(self.zero)
                for i, each in expansion.each_series(nodes[first : first + size], order):
                    weight = self._weights[i, 0]
                    tail.value = larger(tail.value, poly.tail_of(each) * weight)
                    norm.value = larger(norm.value, poly.size_of(each, _LEAST_DERIVATIVE) * weight)
                error.value = larger(code.forget(tail) / code.forget(norm), error.value)

        include(equations.variables[size:], poly.FULL.order)
        leading, error.value, order = error.value, self.zero, equations.accuracy.order
        own = [number for number in equations.plan.nodes if number in equations.per_column]
        for column, first in self._columns():
            expansion.expand(
                own, dict(zip(equations.entries, equations.column, strict=True)), self._leaves(first), order
            )
            include(equations.entries, order)
            for i, each in expansion.each_series(equations.entries, order):
                kept = self._kept.after((column * len(equations.entries) + i) * equations.terms)
                for k, term in enumerate(each):
                    kept[k, 0] = term
        return leading, code.forget(error)

    def _shortened(
        self, longest: Vector, unit: Vector, expansion: Expansion, level: Series, switches: Sequence[Series]
    ) -> Vector:
        limits = [
            (argument, larger(abs(argument[0]) * _REACH, longest.like(_LEAST_REACH)))
            for argument in map(expansion.series, self._equations.saturating)
        ]
        if level and self._field.turn is not None:
            limits.append((list(level), self.values([self._field.turn])[0] * 0.5))
        guards = self._equations.guards
        if guards.has_high_powers:
            share = guards.share_of_a_step(expansion, longest.like(1.0))
            longest *= share
            limits += [(expansion.series(phase), share * _PHASE_REACH) for phase in guards.phases]
        watched = [each for each in (level, *switches) if each]
        if not (watched or limits or guards.bases or guards.has_high_powers):
            return longest
        length, doubts = self._code.variable(longest), list[Vector]()

        def some_doubt() -> Whole:
            is_long = length.value > longest * _SHORTEST
            reasons = [poly.may_hide_zeros(each, length.value) & is_long for each in watched]
            reasons += [poly.reach_of(each, length.value) > most for each, most in limits]
            reasons += [each & is_long for each in guards.outruns_a_base(expansion, length.value)]
            if guards.has_high_powers:
                is_off = self._misses_the_equations(expansion, length.value, unit) & is_long
                # Shorter and shorter steps would creep over a hidden jump unnoticed.
                for passes in guards.passes_a_kink(expansion, length.value, self.values):
                    is_off &= ~passes
                reasons.append(is_off)
            doubts.append(reduce(Vector.__or__, reasons))
            return doubts[0].any()

        for _ in self._code.repeat(some_doubt):
            length.value = where(doubts[0], length.value * 0.5, length.value)
        return self._code.forget(length)

    def _misses_the_equations(self, expansion: Expansion, length: Vector, unit: Vector) -> Vector:
        field, leaves = self._field, self._leaves()
        series = [expansion.series(state) for state in field.states]
        ends = [poly.value_at(each, length) for each in series]
        known = dict(zip(field.states, ends, strict=True))
        known[field.graph.input("time", 0)] = fma(length, unit, self.time.value)
        rates, terms = (
            [value * unit for value in evaluate(field.graph, nodes, leaves, known)]
            for nodes in (field.rates, self._equations.guards.terms)
        )
        rows = zip(series, ends, rates, terms, strict=True)
        return reduce(Vector.__or__, (misses(each, length, *rest) for each, *rest in rows))

    def _to_first_switch(self, longest: Vector, switches: Sequence[Series]) -> tuple[Vector, list[Vector]]:
        """The step cut at the first switch, and the sides after it. Each series is below 0 until its switch."""
        length, first = longest, longest.like(-1.0)
        for j, series in enumerate(switches):
            end, cut = poly.value_at(series, length), self._code.variable(length)
            # Just after a switch, round-off may leave the state a little short of it.
            passes = (end > 0.0) & (end > series[0])
            with self._code.when(passes.any()):
                zero = poly.zero_of(self._code, series, length, end, passes & (series[0] < 0.0))
                cut.value = where(passes, where(series[0] < 0.0, zero, self.zero), length)
            length, first = self._code.forget(cut), where(passes, float(j), first)
        return length, [where(first.equals(j), 1.0 - s.value, s.value) for j, s in enumerate(self._sides)]

    def _switch(self, step: _Step) -> None:
        self._next_sides = [
            where(step.moves, new, old.value) for new, old in zip(step.sides, self._sides, strict=True)
        ]
        # At a kink without a jump, first derivatives pass through unchanged.
        if self._sides and self._equations.order > (not self._field.has_jumps):
            pairs = zip(self._next_sides, self._sides, strict=True)
            switched = reduce(Vector.__or__, (~new.equals(old.value) for new, old in pairs))
            with self._code.when(switched.any()):
                point = [self.state[i, 0] for i in range(self._field.size)]
                self.transform(self._field.switching(), switched, order=self._equations.order)
                self._store(0, point)
        for side, new in zip(self._sides, self._next_sides, strict=True):
            side.value = new

    def _land(self, step: _Step, unit: Vector, until: Vector | None) -> None:
        length = step.length
        if until is None:
            length = poly.zero_of(self._code, step.level, length, step.next_level, step.ends)
            self._set_changes(step.expansion, length)
        self._advance(length, step.ends)
        self.time.value = where(step.ends, until or fma(length, unit, self.time.value), self.time.value)
        self._lose_all_but(step.ends)

    def _set_changes(self, expansion: Expansion, length: Vector) -> None:
        for i, each in expansion.each_series(self._equations.variables):
            self._changes[i, 0] = poly.change_in(each, length)

    def _first_rows(self, count: int) -> Iterator[Index]:
        return self._code.range(0, count, unroll=not self._equations.loop)

    def _advance(self, length: Vector, chosen: Vector) -> None:
        leading, terms = len(self._equations.leading), self._equations.terms
        for i in self._first_rows(leading):
            self._store(i, [self.state[i, 0] + self._changes[i, 0]], chosen)
        for row in (
            self._code.range(0, self._equations.state_rows - leading) if self._equations.columns else ()
        ):
            kept = [self._kept[row * terms + k, 0] for k in range(terms)]
            self._store(leading + row, [kept[0] + poly.change_in(kept, length)], chosen)

    def _readers(self, column: Index) -> dict[str, Callable[..., Vector]]:
        sides = {"side": lambda j: self._sides[j].value, "next side": lambda j: self._next_sides[j]}
        return super()._readers(column) | sides
