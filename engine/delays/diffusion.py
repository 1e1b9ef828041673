"""The returns of a flow with white noise in continuous time, for the laws that act at returns.

    routine(source, target, parameters, steps, live, clock, diffusion, step, generator, first, stride)

The first six arguments are those of a solver's "timed" routine. Then come the rows of each variable's diffusion, of the
integrator's step, and of each run's key and counter. Return number k of the call draws at that counter plus `first` + k
`stride`. Noise acts as a constant force during each step, so the method has the strong order 1.
"""

import math
from typing import Any, NamedTuple

from stallwart.engine.compiler.formulas.graph import Node, Program
from stallwart.engine.compiler.native.blocks import LANES, WIDTH
from stallwart.engine.compiler.native.code import Code, Rows, Variable
from stallwart.engine.compiler.native.elementary import wrap
from stallwart.engine.compiler.native.lookout import Lookout, looking_out
from stallwart.engine.compiler.native.vector import Vector, Whole, fma, where
from stallwart.engine.delays.field import DelayField
from stallwart.engine.delays.runge_kutta import RungeKuttaStep, normals_at
from stallwart.engine.flows.cash_karp import TIMES
from stallwart.engine.flows.taylor.field import slopes_of

# Increase this with any change to the bits of such returns. It enters their cells' keys.
DIFFUSION_REVISION = 1
# A return whose estimated relative error exceeds this is made again with a quarter of the step, in up to so many tries.
_ERROR, _TRIES = 1e-5, 5
# A return may take this many times `max_steps`, which counts the far longer steps of the Taylor method.
_MORE_STEPS = 10
# A lane takes whole steps in phase 0. In the next phases, the secant method shortens its last step to end on the
# section. Then it takes that step, and has returned, unless it is lost.
_LAST_STEP, _RETURNED, _LOST = 5.0, 6.0, 7.0


def diffusing_routine(program: Program) -> Code:
    code, field = Code(11), DelayField(program)
    source, target, parameters, steps, live, clock, diffusion, step, generator, first, stride = code.arguments
    states, targets, times, keys = (Rows(at, LANES, WIDTH) for at in (source, target, clock, generator))
    given = {"parameter": parameters, "diffusion": diffusion, "step": step}
    lanes = Vector(code.builder, code.number(0.0, WIDTH).value.type([float(k) for k in range(WIDTH)]))
    with looking_out(code) as lookout:
        for at in code.range(0, live, WIDTH):
            writer, is_live = (
                _ReturnWriter(code, lookout, field, given, at),
                lanes < (live - at).spread(WIDTH),
            )
            state = [code.variable(states[i, at]) for i in range(field.size)]
            for number in code.range(0, steps):
                noise = _Noise(keys[0, at], keys[1, at] + (first + number * stride).spread(WIDTH))
                ends, duration = writer.write([x.value for x in state], noise, is_live)
                for x, end in zip(state, ends, strict=True):
                    x.value = end
                times[0, at] += where(is_live, duration, duration.like(0.0))
            for i, x in enumerate(state):
                targets[i, at] = code.forget(x)
    return code


class _Noise(NamedTuple):
    key: Vector
    counter: Vector


class _ReturnWriter:
    """Writes one return of a pack of lanes. `given` has the address of the rows for each kind of input."""

    def __init__(
        self, code: Code, lookout: Lookout, field: DelayField, given: dict[str, Whole], at: Whole
    ) -> None:
        self._code, self._lookout, self._field, self._given, self._at = code, lookout, field, given, at
        self._graph = graph = field.graph
        self._zero = code.number(0.0, WIDTH)
        diffusion = {i: graph.input("diffusion", i) for i in range(field.size)}
        self._rates = [
            graph.apply("fma", diffusion[i], graph.input("white", i), rate)
            for i, rate in enumerate(field.rates)
        ]
        self._usual_step = graph.input("step", 0)
        self._margin = field.margin(self._usual_step, diffusion, {})
        self._slopes = slopes_of(graph, field.ending.level, field.size)

    def write(self, start: list[Vector], noise: _Noise, is_live: Vector) -> tuple[list[Vector], Vector]:
        """The state at the next return, which is NaN if there is none, and the time that it takes."""
        code = self._code
        found = [code.variable(self._zero + math.nan) for _ in range(len(start) + 1)]
        is_open, tries = code.variable(is_live & self._is_finite(start)), code.variable(code.whole(0))
        step = code.variable(self._value(self._usual_step, start))
        for _ in code.repeat(lambda: is_open.value.any() & (tries.value < _TRIES) & self._lookout.goes_on):
            values, stands = self._attempt(start, step.value, noise, is_open.value)
            for variable, value in zip(found, values, strict=True):
                variable.value = where(is_open.value & stands, value, variable.value)
            is_open.value &= ~stands
            step.value, tries.value = step.value * 0.25, tries.value + 1
        code.forget(is_open), code.forget(step), code.forget(tries)
        *ends, duration = map(code.forget, found)
        return self._landed(ends), duration

    def _attempt(
        self, start: list[Vector], step: Vector, noise: _Noise, is_open: Vector
    ) -> tuple[list[Vector], Vector]:
        """The state and the time at the return with at most this step, and whether the step was short enough."""
        code, zero, ending = self._code, self._zero, self._field.ending
        level = self._value(ending.level, start)
        if ending.is_strobe:
            count = (level / step).call("ceil")
            step = level / count
        state = [code.variable(x) for x in start]
        errors, ways = ([code.variable(zero) for _ in start] for _ in range(2))
        phase, taken = code.variable(where(is_open, 0.0, zero + _LOST)), code.variable(zero)
        search = _Crossing(
            code, level, step, *(self._value_if_any(each, start) for each in (ending.turn, self._margin))
        )
        for _ in code.repeat(lambda: (phase.value < _RETURNED).any() & self._lookout.goes_on):
            self._lookout.count(4 * len(TIMES) * len(self._graph.nodes))
            method = self._step([x.value for x in state], search.length.value, step, taken.value, noise)
            changes = method.changes()
            ends = [x.value + change for x, change in zip(state, changes, strict=True)]
            if ending.is_strobe:
                following = where(taken.value + 1.5 > count, _RETURNED, zero)
                moves = phase.value < _RETURNED
            else:
                following = search.next_phase(phase.value, self._value(ending.level, ends))
                moves = following.equals(0.0) | phase.value.equals(_LAST_STEP)
            for x, end in zip(state, ends, strict=True):
                x.value = where(moves, end, x.value)
            for total, part in zip([*errors, *ways], [*method.errors(), *map(abs, changes)], strict=True):
                total.value += where(moves, part, zero)
            is_going = phase.value < _RETURNED
            taken.value += where(is_going & following.equals(0.0), 1.0, zero)
            is_lost = ~self._is_finite(ends) | (taken.value > float(_MORE_STEPS * self._field.max_steps))
            phase.value = where(is_going, where(is_lost, _LOST, following), phase.value)
        last_length, steps, has_returned = (
            search.finish(),
            code.forget(taken),
            code.forget(phase).equals(_RETURNED),
        )
        ends, totals, sums = ([code.forget(variable) for variable in each] for each in (state, errors, ways))
        least = 1e-8 * sum((way + steps * abs(end) for way, end in zip(sums, ends, strict=True)), zero)
        stands = zero.equals(0.0)
        for error, way in zip(totals, sums, strict=True):
            stands &= error <= _ERROR * (way + least)
        values = [*ends, fma(steps, step, last_length)]
        return [where(has_returned, value, zero + math.nan) for value in values], stands

    def _step(
        self, state: list[Vector], length: Vector, step: Vector, taken: Vector, noise: _Noise
    ) -> RungeKuttaStep:
        """A step of that length, with the normal numbers of the step that comes after so many."""
        pairs = (len(state) + 1) // 2
        # The run's own key serves the noise at returns.
        keys = (noise.key + taken * float(pairs) + float(1 + pair) for pair in range(pairs))
        forces = [
            normal / (length + 1e-300).call("sqrt")
            for key in keys
            for normal in normals_at(key, noise.counter)
        ]

        def given(node: Node, stage: int, _: list[Vector]) -> Vector:
            if node.op == "time":
                return fma(length, TIMES[stage], taken * step)
            return forces[node.value] if node.op == "white" else self._read(node)

        method = RungeKuttaStep(self._graph, self._rates, state, length, given)
        for _ in method.stages():
            pass
        return method

    def _read(self, node: Node, *_: object) -> Vector:
        return Rows(self._given[node.op], LANES, WIDTH)[node.value, self._at]

    def _value(self, node: int, state: list[Vector]) -> Vector:
        return RungeKuttaStep(self._graph, [], state, self._zero, self._read).value(node)

    def _value_if_any(self, node: int | None, state: list[Vector]) -> Vector | None:
        return None if node is None else self._value(node, state)

    def _is_finite(self, state: list[Vector]) -> Vector:
        return sum(map(abs, state), self._zero) < math.inf

    def _landed(self, state: list[Vector]) -> list[Vector]:
        """The state exactly on the section, and with its angles wrapped."""
        field, state, no_angle = self._field, list(state), self._graph.constant(0.0)
        if (pivot := field.pivot) is not None:
            others = [self._zero if i == pivot else x for i, x in enumerate(state)]
            rest = self._value(field.ending.level, others) / self._value(self._slopes[pivot], state)
            # A lost state stays NaN throughout.
            state[pivot] = (state[pivot] - state[pivot]) - rest
        pairs = zip(state, field.moduli, strict=True)
        return [x if modulus == no_angle else wrap(x, self._value(modulus, state)) for x, modulus in pairs]


class _Crossing:
    """The search for the section, from a start at which the section's formula has that level."""

    def __init__(
        self, code: Code, level: Vector, step: Vector, turn: Vector | None, margin: Vector | None
    ) -> None:
        self._code, self._step, self._turn, zero = code, step, turn, level.like(0.0)
        self._margin = zero if margin is None else margin
        # This is the length of the next step.
        self.length = code.variable(step)
        self._goal = code.variable(zero if turn is None else ((level / turn).call("rint") + 1.0) * turn)
        self._is_armed = code.variable(zero > 0.0)
        # These are the secant's earlier point: the length of a step, and the level after it.
        self._earlier, self._earlier_level = code.variable(zero), code.variable(level)

    def next_phase(self, phase: Vector, level: Vector) -> Vector:
        """The phase after a step that would end at this level."""
        length, excess, is_marching = self.length.value, level - self._goal.value, phase.equals(0.0)
        stays = is_marching & ~(self._is_armed.value & (excess >= 0.0))
        is_seeking = ~stays & (phase < _LAST_STEP)
        secant = length - excess * (length - self._earlier.value) / (level - self._earlier_level.value)
        self.length.value = where(is_seeking & (secant >= 0.0) & (secant <= self._step), secant, length)
        self._earlier.value, self._earlier_level.value = where(is_seeking, length, self._earlier.value), level
        # Noise could cross the section again at once, so a lane must first get well below it.
        self._is_armed.value |= excess < -self._margin
        if self._turn is not None:
            falls_back = is_marching & (excess < -self._turn - self._margin)
            self._goal.value -= where(falls_back, self._turn, level.like(0.0))
        return where(stays, 0.0, phase + 1.0)

    def finish(self) -> Vector:
        """The length of the last step."""
        others: list[Variable[Any]] = [self._goal, self._is_armed, self._earlier, self._earlier_level]
        for variable in others:
            self._code.forget(variable)
        return self._code.forget(self.length)
