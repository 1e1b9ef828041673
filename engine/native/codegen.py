"""The LLVM routine that steps a block of lanes through a map.

    routine(source, target, parameters, steps, live)

Each array has rows of LANES doubles. The rows of a state depend on the order of derivatives:

    0   x
    1   x, then each column of a matrix M that the Jacobian multiplies
    2   x and its derivative by some quantity, then each column of M followed by its derivative
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from stallwart.engine.formulas.derivatives import differentiate
from stallwart.engine.formulas.graph import Graph, Program
from stallwart.engine.native.elementary import OPERATIONS
from stallwart.engine.native.vector import DOUBLE, INT64, Vector

# A multiple of every vector width. Not a power of two, or the rows would fight over a few cache sets.
LANES = 96
SIGNATURE = ir.FunctionType(ir.VoidType(), [*[DOUBLE.as_pointer()] * 3, INT64, INT64])
SYMBOL = "routine"
_LONG_FORMULA = 300
# A map this small keeps its state in registers, for enough lanes to hide its latency. They divide LANES.
_CHEAP_OPERATIONS = {"add", "sub", "mul", "neg", "abs", "min", "max"}
_FEW_OPERATIONS, _FEW_VARIABLES, _REGISTER_LANES = 12, 3, 32


def routine_source(program: Program, order: int) -> str:
    graph, shared, column = _with_derivatives(program, order)
    module = ir.Module()
    function = ir.Function(module, SIGNATURE, SYMBOL)
    source, target, parameters, steps, live = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    needed = graph.needed_for(shared + column)
    if not order and _fits_in_registers(graph, needed, len(shared)):
        _step_in_registers(builder, graph, needed, shared)
        return str(module)
    per_column = _column_nodes(graph, needed)

    def step_lanes(current: Any, first: Any, stop: Any, width: int) -> None:
        with _loop(builder, first, stop, width) as lane:
            chunk = _Chunk(builder, graph, width)
            chunk.evaluate([n for n in needed if n not in per_column], current, parameters, lane)
            chunk.store(shared, target, lane)
            if column:
                begin, stride = len(shared) * LANES, len(column) * LANES
                with _loop(
                    builder, INT64(begin), INT64(begin + len(program.outputs) * stride), stride
                ) as start:
                    offset = builder.add(start, lane)
                    chunk.evaluate([n for n in needed if n in per_column], current, parameters, offset)
                    chunk.store(column, target, offset)

    with _loop(builder, INT64(0), steps, 1) as step:
        current = builder.select(builder.icmp_signed("==", step, INT64(0)), source, target)
        # Eight lanes at a time hide a short formula's latency; four are quicker for the last few runs.
        wide = INT64(0)
        if len(needed) < _LONG_FORMULA:
            wide = builder.and_(builder.add(live, INT64(3)), INT64(-8))
            step_lanes(current, INT64(0), wide, 8)
        step_lanes(current, wide, live, 4)
    builder.ret_void()
    return str(module)


def _fits_in_registers(graph: Graph, needed: list[int], size: int) -> bool:
    operations = [graph.nodes[n].op for n in needed if graph.nodes[n].operands]
    return (
        size <= _FEW_VARIABLES and len(operations) <= _FEW_OPERATIONS and set(operations) <= _CHEAP_OPERATIONS
    )


def _step_in_registers(builder: Any, graph: Graph, needed: list[int], outputs: list[int]) -> None:
    """All steps for some lanes, then for the next. Storing so cheap a step would take longer than making it."""
    source, target, parameters, steps, live = builder.function.args
    stop = builder.select(builder.icmp_signed(">", steps, INT64(0)), live, INT64(0))
    with _loop(builder, INT64(0), stop, _REGISTER_LANES) as lane:
        chunk = _Chunk(builder, graph, _REGISTER_LANES)
        start, before = [chunk.load(source, lane, row) for row in range(len(outputs))], builder.block
        with _loop(builder, INT64(0), steps, 1) as step:
            # The loop's head carries the state from one step to the next.
            with builder.goto_block(step.parent):
                builder.position_after(step)
                state = [builder.phi(value.type) for value in start]
            for number in needed:
                if graph.nodes[number].op == "state":
                    chunk.assume(number, state[int(graph.nodes[number].value)])
                else:
                    chunk.evaluate([number], source, parameters, lane)
            for phi, first, number in zip(state, start, outputs, strict=True):
                phi.add_incoming(first, before)
                phi.add_incoming(chunk.value(number), builder.block)
        chunk.store_values(state, target, lane)
    builder.ret_void()


def _with_derivatives(program: Program, order: int) -> tuple[Graph, list[int], list[int]]:
    """The graph, its outputs for the leading rows, and its outputs for each column of M."""
    graph, image = Graph(program.nodes), list(program.outputs)
    if order == 0:
        return graph, image, []
    size = len(image)
    states = [graph.input("state", row) for row in range(2 * size)]
    columns = [graph.input("column", row) for row in range(2 * size)]
    pushed = differentiate(graph, image, dict(zip(states[:size], columns[:size], strict=True)))
    if order == 1:
        return graph, image, pushed
    rates = dict(zip(states[:size] + columns[:size], states[size:] + columns[size:], strict=True))
    return graph, image + differentiate(graph, image, rates), pushed + differentiate(graph, pushed, rates)


def _column_nodes(graph: Graph, needed: list[int]) -> set[int]:
    found: set[int] = set()
    for number in needed:
        node = graph.nodes[number]
        if node.op == "column" or not found.isdisjoint(node.operands):
            found.add(number)
    return found


@contextmanager
def _loop(builder: Any, first: Any, stop: Any, stride: int) -> Iterator[Any]:
    before = builder.block
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    index = builder.phi(INT64)
    index.add_incoming(first, before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INT64(stride)), builder.block)
    builder.branch(head)
    builder.position_at_end(after)


class _Chunk:
    """The values of a graph's nodes for one vector of lanes."""

    def __init__(self, builder: Any, graph: Graph, width: int) -> None:
        self._builder = builder
        self._graph = graph
        self._type = ir.VectorType(DOUBLE, width)
        self._values: dict[int, Vector] = {}

    def evaluate(self, numbers: list[int], state: Any, parameters: Any, offset: Any) -> None:
        for number in numbers:
            op, operands, value = self._graph.nodes[number]
            if operands:
                self._values[number] = OPERATIONS[op](*(self._values[operand] for operand in operands))
            elif op == "constant":
                self._values[number] = Vector(self._builder, self._type([value] * self._type.count))
            else:
                self.assume(number, self.load(parameters if op == "parameter" else state, offset, int(value)))

    def assume(self, number: int, value: Any) -> None:
        self._values[number] = Vector(self._builder, value)

    def value(self, number: int) -> Any:
        return self._values[number].value

    def load(self, array: Any, offset: Any, row: int) -> Any:
        return self._builder.load(self._address(array, offset, row), align=8)

    def store(self, numbers: list[int], state: Any, offset: Any) -> None:
        self.store_values([self.value(number) for number in numbers], state, offset)

    def store_values(self, values: list[Any], state: Any, offset: Any) -> None:
        for row, value in enumerate(values):
            self._builder.store(value, self._address(state, offset, row), align=8)

    def _address(self, array: Any, offset: Any, row: int) -> Any:
        element = self._builder.gep(array, [self._builder.add(offset, INT64(row * LANES))])
        return self._builder.bitcast(element, self._type.as_pointer())
