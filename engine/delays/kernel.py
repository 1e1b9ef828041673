"""The routine that advances packs of lanes through a scheme.

    routine(memory, packs, rows, span, first, stop, begin, on, held, records, capacity)

Each pack has `rows` rows of memory to itself, and takes the steps from number `first` to before `stop`. `DelayLanes`
describes the other numbers of steps. Each lane writes its returns into its own ring of
`capacity` records, which is a power of two. The lanes of a pack have the same parameters, so they
read the same rows of their history.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from llvmlite import ir

from stallwart.engine.compiler.formulas.graph import Graph, Node
from stallwart.engine.compiler.native.blocks import WIDTH
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import log
from stallwart.engine.compiler.native.lookout import looking_out
from stallwart.engine.compiler.native.vector import INT64, Vector, Whole, fma, where
from stallwart.engine.delays.runge_kutta import RungeKuttaStep, normals_at
from stallwart.engine.delays.scheme import RECENT, SHORTEST_DELAY, SPARE_STEPS, STENCIL, VARYING, Scheme
from stallwart.engine.flows.cash_karp import TIMES

_STAGES, _NEWTON_STEPS = len(TIMES), 3
_TINY = 1e-300
# The counters of `drawn` numbers begin this far from those of white noise.
_HELD_COUNTERS = 2.0**50


def advancing_routine(scheme: Scheme) -> Code:
    code = Code(11)
    memory, packs, rows, span, first, stop, begin, on, held, records, capacity = code.arguments
    length, work = span + SPARE_STEPS, 4 * _STAGES * len(scheme.nodes)
    with looking_out(code) as lookout:
        for number in code.range(0, packs):
            pack = _Pack(code, scheme, memory + number * rows * (8 * WIDTH), length)
            own_records = Rows(records, scheme.record_size).after(number * WIDTH * capacity)
            slot = code.variable(first % length)
            for count in lookout.range(first, stop, work=work):
                writer = _StepWriter(pack, count, slot.value, _Steps(span, begin, on, held))
                writer.write()
                with code.when(count > STENCIL - 2):
                    _note_returns(pack, writer, own_records, capacity)
                slot.value = (slot.value + 1 < length).choose(slot.value + 1, 0)
                if scheme.vectors:
                    with code.when(slot.value < 1):
                        _orthonormalize(pack)
            code.forget(slot)
    return code


class _Steps(NamedTuple):
    span: Whole
    begin: Whole
    on: Whole
    held: Whole


class _Pack:
    """The memory of one pack. `pack["state", i]` is a row of it, and `pack["time"]` the first row of that name."""

    def __init__(self, code: Code, scheme: Scheme, address: Whole, length: Whole) -> None:
        self.code, self.scheme, self.length = code, scheme, length
        self.rows, self.first = (
            Rows(address, WIDTH, WIDTH),
            {name: rows.start for name, rows in scheme.rows().items()},
        )

    def __getitem__(self, place: str | tuple[str, Index]) -> Vector:
        return self.rows[self._row(place), 0]

    def __setitem__(self, place: str | tuple[str, Index], value: Vector | float) -> None:
        self.rows[self._row(place), 0] = value

    def history_row(self, slot: Whole, signal: Index, stage: Index = 0) -> Whole:
        """The row of that value within "history"."""
        return slot * (_STAGES * len(self.scheme.signals)) + (signal * _STAGES + stage)

    def recent_row(self, count: Whole, entry: int) -> Whole:
        """The row within "recent" of the level, which is entry 0, or of a recorded value, at that step."""
        return (count & (RECENT - 1)) * (1 + len(self.scheme.recorded)) + entry

    def _row(self, place: str | tuple[str, Index]) -> Index:
        return self.first[place] if isinstance(place, str) else place[1] + self.first[place[0]]


class _StepWriter:
    def __init__(self, pack: _Pack, count: Whole, slot: Whole, steps: _Steps) -> None:
        self._pack, self.count, self._slot, self.steps = pack, count, slot, steps
        self._graph, self._step, self._time = Graph(pack.scheme.nodes), pack["step"], pack["time"]
        self._state = [pack["state", i] for i in range(len(pack.scheme.rates))]
        self.method = RungeKuttaStep(self._graph, pack.scheme.rates, self._state, self._step, self._given)
        # Each delay has a stencil, and each signal that is read at it has its differences there.
        self._stencils: dict[int, tuple[Vector, list[Vector]]] = {}
        self._differences: dict[Node, list[Vector]] = {}
        self._normals = cache(self._draw)

    def write(self) -> None:
        pack, scheme, method = self._pack, self._pack.scheme, self.method
        integrands: list[list[Vector]] = [[] for _ in scheme.integrands]
        for stage in method.stages():
            for signal, node in enumerate(scheme.signals):
                pack["history", pack.history_row(self._slot, signal, stage)] = method.value(node)
            for values, node in zip(integrands, scheme.integrands, strict=True):
                values.append(method.value(node))
            if not stage:
                self._observe()
        for k, values in enumerate(integrands):
            pack["integrals", k] += method.integral(values)
        for i, (x, change, error) in enumerate(
            zip(self._state, method.changes(), method.errors(), strict=True)
        ):
            pack["state", i] = x + change
            pack["error", i] += error
            pack["variation", i] += abs(change)
            if i < len(self._state) // (1 + scheme.vectors) and scheme.vectors:
                pack["sum", i] += x
        pack["time"] = self._time + self._step
        total = sum(
            (abs(x) for x in self._state[1 : len(self._state) // (1 + scheme.vectors)]), abs(self._state[0])
        )
        pack["life"] += where(total < float("inf"), 1.0, total.like(0.0))

    def _observe(self) -> None:
        pack, scheme, value = self._pack, self._pack.scheme, self.method.value
        level = self._time if scheme.ending.is_strobe else value(scheme.ending.level)
        for entry, each in enumerate([level, *map(value, scheme.recorded)]):
            pack["recent", pack.recent_row(self.count, entry)] = each
        for k, node in enumerate(scheme.peaks):
            pack["peaks", k] = where(value(node) > pack["peaks", k], value(node), pack["peaks", k])

    def _given(self, node: Node, stage: int, operands: list[Vector]) -> Vector:
        pack, step = self._pack, self._step
        match node.op:
            case "parameter":
                return pack["parameters", node.value]
            case "step":
                return step
            case "time":
                return fma(step, TIMES[stage], self._time)
            case "elapsed":
                return step * ((self.count - self.steps.begin).spread(WIDTH) + TIMES[stage])
            case "is_on":
                return (self.count < self.steps.on).choose(0, 1).spread(WIDTH)
            case "white":
                return self._normals(node.op, node.value // 2)[node.value % 2] / step.call("sqrt")
            case "drawn":
                return self._normals(node.op, node.value // 2)[node.value % 2]
            case "aligned":
                slot = self._slot - self.steps.span
                return pack[
                    "history",
                    pack.history_row((slot < 0).choose(slot + pack.length, slot), node.value, stage),
                ]
        return self._interpolated(node, stage, operands[0] / step)

    def _draw(self, kind: str, pair: int) -> tuple[Vector, Vector]:
        pairs = 1 + max(node.value for node in self._graph.nodes if node.op == kind) // 2
        count, offset = (
            (self.count, 0.0) if kind == "white" else (self.count // self.steps.held, _HELD_COUNTERS)
        )
        return normals_at(
            self._pack["key"], self._pack["counter"] + (count * pairs + pair).spread(WIDTH) + offset
        )

    def _interpolated(self, node: Node, stage: int, steps_back: Vector) -> Vector:
        """One polynomial serves all stages. Its points lie about the middle of the delayed step."""
        (delay,), pack = node.operands, self._pack
        if delay not in self._stencils:
            length = pack.length.spread(WIDTH)
            first = (0.5 - steps_back).call("floor").call("minnum", -float(SHORTEST_DELAY)) - (
                STENCIL // 2 - 1
            )
            first = first.call("maxnum", -length)
            places = (first + self._slot.spread(WIDTH) + k for k in range(STENCIL))
            self._stencils[delay] = first, [where(slot < 0.0, slot + length, slot) for slot in places]
        first, slots = self._stencils[delay]
        varies = self._graph.depending_on([delay], *VARYING)
        if node not in self._differences:
            read = self._gathered if varies else self._row
            self._differences[node] = _differences([read(slot, node.value) for slot in slots])
        value = _polynomial(self._differences[node], TIMES[stage] - steps_back - first)
        if not varies:
            return value
        # A run is lost if its delay leaves the history.
        is_kept = (steps_back >= SHORTEST_DELAY - 0.5) & (steps_back <= self.steps.span.spread(WIDTH) + 0.5)
        return where(is_kept, value, value.like(float("nan")))

    def _row(self, slot: Vector, signal: int) -> Vector:
        return self._pack["history", self._pack.history_row(slot.first_as_whole(), signal)]

    def _gathered(self, slots: Vector, signal: int) -> Vector:
        """The signal, with each lane's from a slot of its own."""
        pack, builder = self._pack, slots.builder
        numbers, found = Rows(pack.rows.after(pack.first["history"]).address, WIDTH), slots.value
        for lane in range(WIDTH):
            slot = Whole(builder, builder.fptosi(builder.extract_element(slots.value, _lane(lane)), INT64))
            number = builder.extract_element(numbers[pack.history_row(slot, signal), lane].value, _lane(0))
            found = builder.insert_element(found, number, _lane(lane))
        return Vector(builder, found)


def _lane(number: int) -> ir.Constant:
    return ir.IntType(32)(number)


def _differences(values: Sequence[Vector]) -> list[Vector]:
    """The forward differences of all orders at the first of some evenly spaced values."""
    found = []
    while values:
        found.append(values[0])
        values = [later - earlier for earlier, later in pairwise(values)]
    return found


def _polynomial(differences: Sequence[Vector], place: Vector) -> Vector:
    """Newton's interpolation, at so many spacings after the first value."""
    value = differences[-1]
    for order in reversed(range(len(differences) - 1)):
        value = fma(value, (place - order) * (1 / (order + 1)), differences[order])
    return value


def _root(differences: Sequence[Vector], place: Vector, low: float) -> Vector:
    """The polynomial's zero within one spacing after `low`, by Newton's method from `place`."""
    for _ in range(_NEWTON_STEPS):
        value, slope = differences[-1], place.like(0.0)
        for order in reversed(range(len(differences) - 1)):
            factor = (place - order) * (1 / (order + 1))
            slope, value = (
                fma(slope, factor, value * (1 / (order + 1))),
                fma(value, factor, differences[order]),
            )
        place = (place - value / slope).call("maxnum", low).call("minnum", low + 1)
    return place


def _note_returns(pack: _Pack, writer: _StepWriter, records: Rows, capacity: Whole) -> None:
    """Look for a crossing in the middle one of the latest steps, so that there are points on both sides of it."""
    code, scheme, ending, value = pack.code, pack.scheme, pack.scheme.ending, writer.method.value
    first, middle = writer.count - (STENCIL - 1), STENCIL // 2 - 1

    def recent(entry: int, point: int) -> Vector:
        return pack["recent", pack.recent_row(first + point, entry)]

    target = value(ending.level) if ending.is_strobe else pack["target"]
    before, after = recent(0, middle) - target, recent(0, middle + 1) - target
    margin = before.like(0.0) if scheme.margin is None else value(scheme.margin)
    turn = None if ending.turn is None else value(ending.turn)
    is_armed = (pack["is_armed"] > 0.0) | (before < -margin)
    returns = is_armed & (after >= 0.0)
    pack["is_armed"] = where(is_armed & ~returns, 1.0, before.like(0.0))
    if turn is not None:
        pack["target"] = where(returns, target + turn, where(after < -turn - margin, target - turn, target))
    kicks = [(i, value(deviation)) for i, deviation in scheme.kicks]
    with code.when(returns.any()):
        _kick(pack, kicks, returns)
        levels = _differences([recent(0, point) - target for point in range(STENCIL)])
        place = _root(levels, before / (before - after) + middle, middle)
        record = [
            where(returns, 1.0, place.like(0.0)),
            ((first - writer.steps.begin).spread(WIDTH) + place) * pack["step"],
        ]
        for entry in range(1, 1 + len(scheme.recorded)):
            record.append(
                _polynomial(_differences([recent(entry, point) for point in range(STENCIL)]), place)
            )
        for name, nodes in (("integrals", scheme.integrands), ("peaks", scheme.peaks)):
            for k in range(len(nodes)):
                record.append(pack[name, k])
                pack[name, k] = where(returns, 0.0, record[-1])
        for k, each in enumerate(record):
            pack["record", k] = each
        if ending.is_strobe:
            # A clock that begins anew keeps all its digits, however long the run.
            clocks: list[tuple[str, Index]] = [
                ("recent", pack.recent_row(code.whole(k), 0)) for k in range(RECENT)
            ]
            clocks.append(("time", 0))
            for clock in clocks:
                pack[clock] -= where(returns, target, target.like(0.0))
        _copy_records(pack, records, capacity)


def _kick(pack: _Pack, kicks: list[tuple[int, Vector]], returns: Vector) -> None:
    """Add the noise of a return, which has a key of its own, to the lanes that have just made one."""
    for k, (i, deviation) in enumerate(kicks):
        normal, _ = normals_at(pack["key"] + float(1 + k), pack["counter"] + pack["kicks"])
        pack["state", i] = where(returns, fma(deviation, normal, pack["state", i]), pack["state", i])
    if kicks:
        pack["kicks"] += where(returns, 1.0, pack["kicks"].like(0.0))


def _copy_records(pack: _Pack, records: Rows, capacity: Whole) -> None:
    code, numbers, record = pack.code, Rows(pack.rows.address, WIDTH), pack.first["record"]
    for lane in code.range(0, WIDTH):
        with code.when((numbers[record, lane] > 0.0).any()):
            count = numbers[pack.first["returns"], lane]
            row = lane * capacity + (count.first_as_whole() & (capacity - 1))
            for k in range(pack.scheme.record_size):
                records[row, k] = numbers[record + 1 + k, lane]
            numbers[pack.first["returns"], lane] = count + 1.0


def _orthonormalize(pack: _Pack) -> None:
    """Gram and Schmidt's method. A tangent vector has a present part and a history, which counts by its mean square."""
    code, scheme = pack.code, pack.scheme
    size, signals = (len(nodes) // (1 + scheme.vectors) for nodes in (scheme.rates, scheme.signals))

    def product(left: Whole, right: Whole) -> Vector:
        total = code.variable(code.number(0.0, WIDTH))
        for slot in code.range(0, pack.length):
            for signal in range(signals):
                a, b = (
                    pack["history", pack.history_row(slot, each * signals + signal)] for each in (left, right)
                )
                total.value = fma(a, b, total.value)
        total.value /= pack.length.spread(WIDTH)
        for i in code.range(0, size):
            total.value = fma(pack["state", left * size + i], pack["state", right * size + i], total.value)
        return code.forget(total)

    def combine(target: Whole, source: Whole, factor: Vector, *, adds: bool) -> None:
        """Put a multiple of the source in the target's place, or add it to the target."""
        for slot in code.range(0, pack.length):
            for k in range(signals * _STAGES):
                to, of = (("history", pack.history_row(slot, each * signals, k)) for each in (target, source))
                pack[to] = fma(factor, pack[of], pack[to]) if adds else factor * pack[of]
        for i in code.range(0, size):
            to, of = (("state", each * size + i) for each in (target, source))
            pack[to] = fma(factor, pack[of], pack[to]) if adds else factor * pack[of]

    for vector in code.range(1, 1 + scheme.vectors):
        whole = product(vector, vector) + _TINY
        for earlier in code.range(1, vector):
            combine(vector, earlier, -product(earlier, vector), adds=True)
        square = product(vector, vector)
        norm = (square + _TINY).call("sqrt")
        combine(vector, vector, 1.0 / norm, adds=False)
        pack["growth", vector - 1] += log(norm)
        pack["independence", vector - 1] = (
            (square / whole).call("sqrt").call("minnum", pack["independence", vector - 1])
        )
