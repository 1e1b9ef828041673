"""The LLVM routine that steps a block of lanes through a map.

    routine(source, target, parameters, steps, live)

Each array has rows of LANES doubles. The rows of a state depend on the order of derivatives:

    0   x
    1   x, then each column of a matrix M that the Jacobian multiplies
    2   x and its derivative by some quantity, then each column of M followed by its derivative
"""

from collections.abc import Iterable, Sequence

from stallwart.engine.compiler.formulas.derivatives import with_derivatives
from stallwart.engine.compiler.formulas.graph import CONDITIONS, Graph, Program
from stallwart.engine.compiler.native import cache
from stallwart.engine.compiler.native.blocks import LANES, WIDTH
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import OPERATIONS
from stallwart.engine.compiler.native.interpreter import Evaluation, interpret
from stallwart.engine.compiler.native.vector import Vector, Whole

_SHORT_FORMULA, _LONG_FORMULA = 64, 300
# A routine of more instructions would take over some 3 s to compile, and is interpreted instead.
_MOST_WRITTEN_OUT = 16_000
_INSTRUCTIONS = {
    **dict.fromkeys(["add", "sub", "mul", "div", "neg", "abs", "sqrt", "fma", "floor"], 1),
    **dict.fromkeys([*CONDITIONS, "choose", "if_less", "min", "max", "sign", "wrap", "quotient"], 5),
    **dict.fromkeys(["exp", "atan", "sigmoid", "sigmoid_slope"], 35),
    # Operations with a branch count for more than their length.
    **dict.fromkeys(["pow", "sin", "cos", "mod"], 200),
    "tan": 500,
}
_USUAL_INSTRUCTIONS = 80
# Up to `_MOST_AHEAD` of these functions get a loop of their own, ahead of the derivatives.
_FUNCTIONS = {"exp", "log", "pow", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf"}
_FUNCTIONS |= {"asin", "acos", "atan", "atan2", "sigmoid", "sigmoid_slope"}
_MOST_AHEAD = 16
# A map this small keeps its state in registers.
_CHEAP_OPERATIONS = {"add", "sub", "mul", "neg", "abs", "min", "max"}
_FEW_OPERATIONS, _FEW_VARIABLES = 12, 3


def map_routine(program: Program, order: int, columns: int | None = None) -> Code:
    """The routine with derivatives up to that order. The matrix M is square, unless `columns` is given."""
    columns = columns or len(program.outputs)
    graph = Graph(program.nodes)
    shared, column = with_derivatives(graph, program.outputs, order)
    code, needed = Code(5), graph.needed_for(shared + column)
    source, target, parameters, steps, live = code.arguments
    if not order and _fits_in_registers(graph, needed, len(shared)):
        _step_in_registers(code, graph, needed, shared)
        return code
    per_column = graph.depending_on(column, "column")
    once, each = [n for n in needed if n not in per_column], [n for n in needed if n in per_column]
    if _instructions(graph, needed) > _MOST_WRITTEN_OUT:
        interpret(code, graph, Evaluation(once, shared), Evaluation(each, column), columns)
        return code

    functions = [n for n in once if graph.nodes[n].op in _FUNCTIONS]
    is_split = order > 0 and 0 < len(functions) <= _MOST_AHEAD and len(needed) < _LONG_FORMULA
    kept = code.stack(len(functions) * LANES) if is_split else None

    def step_in_two_loops(current: Whole, rows: Whole) -> Whole:
        """A processor overlaps two short loops better than one long one. Returns how many lanes these have stepped."""
        width = 2 * cache.register_width()
        stop = (live + 3) & -width
        for lane in code.range(0, stop, width):
            chunk = _Chunk(code, graph, width, parameters)
            chunk.evaluate(graph.needed_for(functions), current, lane)
            chunk.store((chunk.values[n] for n in functions), rows, lane)
        step_lanes(current, 0, stop, cache.register_width(), rows)
        return stop

    def step_lanes(current: Whole, first: Index, stop: Index, width: int, rows: Whole | None = None) -> None:
        for lane in code.range(first, stop, width):
            chunk = _Chunk(code, graph, width, parameters)
            if rows:
                chunk.values |= {n: Rows(rows, LANES, width)[row, lane] for row, n in enumerate(functions)}
            chunk.evaluate([n for n in once if n not in chunk.values], current, lane)
            chunk.store((chunk.values[n] for n in shared), target, lane)
            begin, stride = len(shared) * LANES, len(column) * LANES
            for start in code.range(begin, begin + columns * stride, stride) if column else ():
                chunk.evaluate(each, current, start + lane)
                chunk.store((chunk.values[n] for n in column), target, start + lane)

    # Many lanes at a time hide a short formula's latency; four are quicker for the last few runs.
    widths = (
        [4]
        if len(needed) >= _LONG_FORMULA
        else [8, 4]
        if order or len(needed) >= _SHORT_FORMULA
        else [16, 8, 4]
    )
    if kept:
        widths = [width for width in widths if width <= cache.register_width()]
    for step in code.range(0, steps):
        current = (step < 1).choose(source, target)
        done: Index = step_in_two_loops(current, kept) if kept else 0
        for width in widths:
            stop = (live + 3) & -width
            step_lanes(current, done, stop, width)
            done = stop
    return code


def _instructions(graph: Graph, needed: list[int]) -> int:
    nodes = (graph.nodes[number] for number in needed)
    return sum(_INSTRUCTIONS.get(node.op, _USUAL_INSTRUCTIONS) if node.operands else 1 for node in nodes)


def _fits_in_registers(graph: Graph, needed: list[int], size: int) -> bool:
    operations = [graph.nodes[n].op for n in needed if graph.nodes[n].operands]
    return (
        size <= _FEW_VARIABLES and len(operations) <= _FEW_OPERATIONS and set(operations) <= _CHEAP_OPERATIONS
    )


def _step_in_registers(code: Code, graph: Graph, needed: list[int], outputs: list[int]) -> None:
    """Take all steps for some lanes before the next. Storing so cheap a step would take longer than computing it."""
    source, target, parameters, steps, live = code.arguments
    live, every = (steps > 0).choose(live, 0), range(len(outputs))

    def step_groups(begin: Index, end: Index, together: int, width: int, kept: Sequence[int]) -> None:
        for first in code.range(begin, end, together):
            lanes, chunk = (
                [first + k for k in range(0, together, width)],
                _Chunk(code, graph, width, parameters),
            )
            given, result = Rows(source, LANES, width), Rows(target, LANES, width)
            states = [{row: code.variable(given[row, lane]) for row in kept} for lane in lanes]
            for step in code.range(0, steps):
                current = (step < 1).choose(source, target)
                for lane, state in zip(lanes, states, strict=True):
                    for number in needed:
                        if graph.nodes[number].op == "state" and graph.nodes[number].value in kept:
                            chunk.values[number] = state[graph.nodes[number].value].value
                        else:
                            chunk.evaluate([number], current, lane)
                    for row in every:
                        if row in kept:
                            state[row].value = chunk.values[outputs[row]]
                        else:
                            result[row, lane] = chunk.values[outputs[row]]
            for lane, state in zip(lanes, states, strict=True):
                for row in kept:
                    result[row, lane] = state[row].value

    # A group has enough lanes to hide a step's latency, and few enough for the registers. Its size divides LANES.
    if cache.register_width() > 4:
        step_groups(0, live, 32, WIDTH, every)
        return
    # Sixteen registers fall short of that. A variable that does not depend on itself can make room, and wait in memory.
    kept = [row for row in every if graph.input("state", row) in graph.needed_for([outputs[row]])]
    done: Index = 0
    if len(kept) == 1 and len(outputs) <= 2:
        step_groups(0, done := (live + 23) // code.whole(48) * 48, 48, 4, kept)
    step_groups(done, live, 24, WIDTH, every)


class _Chunk:
    """The values of a graph's nodes for one vector of lanes."""

    def __init__(self, code: Code, graph: Graph, width: int, parameters: Whole) -> None:
        self._code, self._graph, self._width, self._parameters = code, graph, width, parameters
        self.values: dict[int, Vector] = {}

    def evaluate(self, numbers: list[int], state: Whole, lane: Index) -> None:
        for number in numbers:
            op, operands, value = self._graph.nodes[number]
            if operands:
                self.values[number] = OPERATIONS[op](*(self.values[operand] for operand in operands))
            elif op == "constant":
                self.values[number] = self._code.number(value, self._width)
            else:
                rows = Rows(self._parameters if op == "parameter" else state, LANES, self._width)
                self.values[number] = rows[value, lane]

    def store(self, values: Iterable[Vector], state: Whole, lane: Index) -> None:
        for row, value in enumerate(values):
            Rows(state, LANES, self._width)[row, lane] = value
