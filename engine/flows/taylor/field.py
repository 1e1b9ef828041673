"""A flow's equations as the integrator needs them: smooth pieces, the switches between them, and the section."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from stallwart._base.arithmetic import whole_power
from stallwart._base.errors import InputError
from stallwart.engine.compiler.formulas.derivatives import differentiate
from stallwart.engine.compiler.formulas.graph import Graph, Node, Program
from stallwart.engine.flows.taylor import idioms
from stallwart.engine.flows.taylor.continuity import is_continuous
from stallwart.engine.flows.taylor.removable import Singularities

_SMOOTHER = "write a steep but smooth step instead, such as tanh(v/0.01)"


class ReturnCondition(NamedTuple):
    """What ends a return, as the value of a program's last node."""

    # The variable that follows from the others on the section, or None for a strobe.
    pivot: int | None
    max_steps: int
    revision: int


def flow_program(
    graph: Graph, rates: list[int], moduli: list[int], end: int, ending: ReturnCondition
) -> Program:
    """The program that defines a return map. `end` is the strobe's period, or rises through 0 at the section."""
    return Program.extract(graph, [*rates, *moduli, graph.add(Node("return", (end,), ending))])


def slopes_of(graph: Graph, node: int, size: int) -> list[int]:
    """The derivative of the node with respect to each variable."""
    one = graph.constant(1.0)
    return [differentiate(graph, [node], {graph.input("state", i): one})[0] for i in range(size)]


class Field:
    """A flow's vector field in smooth pieces. Its attributes are nodes of one graph.

    Each kink or jump has a switch, which is a function that changes sign there. In place of that sign, the rates read
    an input called "side", which is 1 or 0. So they are smooth until the integrator changes a side. An integrator that
    needs no series can ask for the rates as they were typed, and not in pieces.
    """

    def __init__(self, program: Program, *, is_in_pieces: bool = True) -> None:
        self.graph = graph = Graph(program.nodes)
        self.size = size = len(program.outputs) // 2
        _, (self.end,), ending = graph.nodes[program.outputs[-1]]
        self.pivot, self.max_steps, _ = ending
        self.states = [graph.input("state", i) for i in range(size)]
        self._zero = graph.constant(0.0)
        self.moduli = {i: node for i, node in enumerate(program.outputs[size:-1]) if node != self._zero}
        self.switches: list[int] = []
        # `_jumps` has the sides at which a value jumps, and `_cuts` those that are the branch cut of an atan2. The
        # latter jump only where x is negative, and not at all inside a sine.
        self._jumps, self._cuts = set[int](), set[int]()
        self._divides = self._has_kinks = False
        # A comparison treats these nodes piece by piece: those of `where` and `sign`, and those of `mod` with its
        # operands.
        self._cases, self._sawteeth = set[int](), dict[int, tuple[int, int]]()
        self.rates = self._smoothed(program.outputs[:size]) if is_in_pieces else list(program.outputs[:size])
        self._refuse_sliding()
        self.normal = slopes_of(graph, self.end, size)
        # A section on an angle comes again after each turn.
        self.turn = None
        if self.pivot in self.moduli:
            self.turn = graph.apply(
                "abs", graph.apply("mul", self.normal[self.pivot], self.moduli[self.pivot])
            )

    @property
    def has_jumps(self) -> bool:
        """Whether the rates may jump. A quotient can turn a kink into a jump, as in sin(x)/abs(x)."""
        return bool(self._jumps) or self._divides

    @property
    def has_typed_jumps(self) -> bool:
        """Like `has_jumps`, but without the switches that only serve to follow a quotient through 0."""
        return self._jumps_in(self.rates, self._jumps) or (self._has_kinks and self._divides)

    def onto_section(self, points: Sequence[int] | None = None) -> list[int]:
        """The point, by default the state, with its pivot set from the other variables."""
        do, points = self.graph.apply, list(points or self.states)
        if (pivot := self.pivot) is not None:
            others = dict(zip(self.states, points, strict=True)) | {self.states[pivot]: self._zero}
            (rest,) = self.graph.substituted([self.end], others)
            # A lost state stays NaN throughout.
            zero = do("sub", points[pivot - 1], points[pivot - 1])
            points[pivot] = do("sub", zero, do("div", rest, self.normal[pivot]))
        return points

    def landing(self) -> list[int]:
        """The function from the state at the end of a return to its image: on the section, and with angles wrapped."""
        points = self.states
        if self.pivot is not None:
            points = self._moved(
                self._time_to_level(self.end), self.rates, self._along(self.rates, self.rates)
            )
        return self.wrapped(self.onto_section(points))

    def wrapped(self, points: Sequence[int]) -> list[int]:
        do = self.graph.apply
        return [do("wrap", x, self.moduli[i]) if i in self.moduli else x for i, x in enumerate(points)]

    def switching(self) -> list[int]:
        """The function whose derivatives carry perturbations across a switch. Its Jacobian is the saltation matrix.

        It leaves the state itself unchanged. A neighbouring state is followed to the switch with the present rates, and
        back for the same time with the rates of the "next side".
        """
        graph, do, before = self.graph, self.graph.apply, self.rates
        sides = {graph.input("side", j): graph.input("next side", j) for j in range(len(self.switches))}
        after, switch = graph.substituted(before, sides), self._zero
        for (old, new), each in zip(sides.items(), self.switches, strict=True):
            switch = do("choose", do("same", old, new), switch, each)
        change = [do("sub", *pair) for pair in zip(before, after, strict=True)]
        accelerations = zip(
            self._along(change, before), self._along(after, before), self._along(after, after), strict=True
        )
        return self._moved(
            self._time_to_level(switch), change, [do("add", do("sub", a, b), c) for a, b, c in accelerations]
        )

    def _time_to_level(self, level: int) -> int:
        """To second order, the time that a neighbouring state needs until `level` has the value that it has here."""
        do = self.graph.apply
        (speed,) = self._along([level], self.rates)
        (acceleration,) = self._along([speed], self.rates)
        first = do("div", do("sub", do("held", level), level), speed)
        return do(
            "sub", first, do("div", do("mul", acceleration, do("mul", first, first)), do("add", speed, speed))
        )

    def _moved(self, time: int, speeds: list[int], accelerations: list[int]) -> list[int]:
        do = self.graph.apply
        half = do("mul", self.graph.constant(0.5), time)
        return [
            do("fma", time, do("fma", half, acceleration, speed), x)
            for x, speed, acceleration in zip(self.states, speeds, accelerations, strict=True)
        ]

    def _along(self, nodes: Sequence[int], rates: Sequence[int]) -> list[int]:
        """The time derivatives of the nodes, when the state moves at these rates."""
        clock = {self.graph.input("time", 0): self.graph.constant(1.0)}
        return differentiate(self.graph, nodes, dict(zip(self.states, rates, strict=True)) | clock)

    def _smoothed(self, outputs: Sequence[int]) -> list[int]:
        graph, new, singularities = self.graph, dict[int, int](), Singularities(self.graph, self._side)
        varying = graph.depending_on(outputs, "state", "time")
        for number in graph.needed_for(outputs):
            op, operands, _ = graph.nodes[number]
            if number not in varying or not operands:
                new[number] = number
                continue
            if op in ("sqrt", "pow") and self._touches_zero(operands[0]):
                raise InputError(
                    "a root or power of abs(x), or of max(0, x), has a kink that is not handled, since its "
                    "derivatives are infinite; round it off, as in (x^2 + 1e-6)^0.75"
                )
            is_constant = operands[-1] not in varying
            self._divides |= op in ("div", "pow") and operands[op == "div"] in varying
            switches = len(self.switches)
            piece = self._piece(op, [new[operand] for operand in operands], is_constant)
            self._has_kinks |= op != "div" and len(self.switches) > switches
            new[number] = singularities.removed(piece)
        rates = [new[output] for output in outputs]
        self.rates_without_series = graph.substituted(rates, singularities.plain)
        return rates

    def _touches_zero(self, number: int) -> bool:
        op, operands, _ = self.graph.nodes[number]
        return op == "abs" or (op == "max" and self._zero in operands)

    def _piece(self, op: str, operands: list[int], last_is_constant: bool) -> int:
        graph, do, a, b = self.graph, self.graph.apply, operands[0], operands[-1]
        match op:
            case "abs":
                return do("choose", self._side(a), a, do("neg", a))
            case "min" | "max":
                return do("choose", self._side(do("sub", a, b)), *(operands if op == "max" else (b, a)))
            case "sign":
                cases = [self._side(a, jumps=True), graph.constant(1.0), graph.constant(-1.0)]
                return self._piece("choose", cases, last_is_constant)
            case "choose":
                self._cases.add(do(op, *operands))
            case "below":
                return self._above(b, a)
            case "at_most":
                return do("opposite", self._above(a, b))
            case "same":
                return do("opposite", do("either", self._above(a, b), self._above(b, a)))
            case "mod" if last_is_constant:
                self._sawteeth[tooth := idioms.sawtooth(graph, self._side, a, b)] = a, b
                return tooth
            case "atan2":
                # Each half-plane gets a formula whose branch cut lies in the other half.
                quarter = graph.constant(math.pi / 2)
                upper = do("sub", quarter, do("atan2", b, a))
                lower = do("sub", do("atan2", b, do("neg", a)), quarter)
                self._cuts.add(side := self._side(a, jumps=True))
                return do("choose", side, upper, lower)
            case "sqrt" if graph.nodes[a].op == "mul" and len(set(graph.nodes[a].operands)) == 1:
                return self._piece("abs", [graph.nodes[a].operands[0]], last_is_constant)
            case "asin" | "acos" | "atan" if (angle := idioms.wave(graph, self._side, op, a)) is not None:
                return angle
            case "div" if not last_is_constant:
                for idiom in (idioms.relay, idioms.gate):
                    if (quotient := idiom(graph, self._side, a, b)) is not None:
                        return quotient
            case "pow" if graph.nodes[b].op == "constant" and graph.nodes[b].value % 1 == 0:
                # The recurrence of a power divides by its base, which may pass through 0.
                return whole_power(a, int(graph.nodes[b].value), graph.constant(1.0), do)
            case "pow" if not last_is_constant:
                return do("exp", do("mul", b, do("log", a)))
            case "floor" | "mod":
                raise InputError(
                    f"{'floor' if op == 'floor' else 'mod by a varying number'} makes a jump that is not handled in a "
                    "flow; use x - mod(x, 1), or abs, min, max, sign or where, as in sign(sin(w*t))"
                )
        return do(op, *operands)

    def _above(self, high: int, low: int) -> int:
        """The condition high > low. A switch must not jump, so each case of an operand is compared by itself."""
        graph, do = self.graph, self.graph.apply
        for place, (each, other) in enumerate([(high, low), (low, high)]):
            if each in self._sawteeth and not self._varies(other):
                switch = idioms.pulse(graph, *self._sawteeth[each], other)
                return self._side(do("neg", switch) if place else switch, jumps=True)
            if each in self._cases and not self._jumps.isdisjoint(graph.needed_for([each])):
                condition, *cases = graph.nodes[each].operands
                yes, no = (self._above(*((high, case) if place else (case, low))) for case in cases)
                return do("choose", condition, yes, no)
        if not self._varies(high) and not self._varies(low):
            return do("below", low, high)
        return self._side(do("sub", high, low), jumps=True)

    def _varies(self, node: int) -> bool:
        return bool(self.graph.depending_on([node], "state", "time", "side"))

    def _jumps_in(self, nodes: Sequence[int], sides: set[int]) -> bool:
        """Whether some of the nodes jump where one of these sides changes."""
        read = sides.intersection(self.graph.needed_for(nodes))
        return not all(is_continuous(self.graph, self.switches, side, nodes) for side in read)

    def _side(self, switch: int, *, jumps: bool = False) -> int:
        if self._jumps_in([switch], self._jumps):
            raise InputError(f"a kink or jump depends on another jump, which is not handled; {_SMOOTHER}")
        if switch not in self.switches:
            self.switches.append(switch)
        side = self.graph.input("side", self.switches.index(switch))
        if jumps:
            self._jumps.add(side)
        return side

    def _refuse_sliding(self) -> None:
        graph = self.graph
        for side in self._jumps - self._cuts:
            read = graph.needed_for([self.switches[graph.nodes[side].value]])
            if self._jumps_in([r for x, r in zip(self.states, self.rates, strict=True) if x in read], {side}):
                raise InputError(
                    "a jump in a variable's own rate is not handled, since the state can stick to it, as with dry "
                    f"friction; {_SMOOTHER}. If it is only a kink, its cases must meet for all values of the "
                    "parameters, as those of abs, min and max do"
                )
