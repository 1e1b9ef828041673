"""The machine code of one Runge-Kutta step: the pair of orders 5 and 4 by Cash and Karp."""

from collections.abc import Callable, Iterator, Sequence

from stallwart.engine.compiler.formulas.graph import Graph, Node
from stallwart.engine.compiler.native.elementary import OPERATIONS
from stallwart.engine.compiler.native.normals import normal_pair, philox
from stallwart.engine.compiler.native.vector import Vector, fma
from stallwart.engine.flows.cash_karp import COUPLINGS, ERROR, FIFTH_ORDER

# The values of these nodes differ from stage to stage.
_BY_STAGE = ("state", "time", "elapsed", "past", "aligned")
# Adding this puts a whole number in a double's lowest bits.
_WHOLE = 2.0**52

# given(node, stage, operands) is the value of a node that is neither arithmetic, nor a constant, nor the state.
Given = Callable[[Node, int, list[Vector]], Vector]


class RungeKuttaStep:
    """Writes one step of length `step` from `state`. Its user goes through `stages`, and may ask for values in each."""

    def __init__(
        self, graph: Graph, rates: Sequence[int], state: Sequence[Vector], step: Vector, given: Given
    ) -> None:
        self._graph, self._rates, self._state, self._step, self._given = graph, rates, state, step, given
        self._by_stage = graph.depending_on(range(len(graph.nodes)), *_BY_STAGE)
        self._values: dict[int, Vector] = {}
        self._slopes: list[list[Vector]] = [[] for _ in rates]
        self._stage, self._point = 0, list(state)

    def stages(self) -> Iterator[int]:
        for stage, couplings in enumerate(COUPLINGS):
            self._stage = stage
            self._values = {node: each for node, each in self._values.items() if node not in self._by_stage}
            if stage:
                pairs = zip(self._state, self._slopes, strict=True)
                self._point = [fma(self._step, _weighted(couplings, slopes), x) for x, slopes in pairs]
            for rate, slopes in zip(self._rates, self._slopes, strict=True):
                slopes.append(self.value(rate))
            yield stage

    def value(self, output: int) -> Vector:
        """The node's value at the present stage."""
        for number in self._graph.needed_for([output], known=self._values):
            node = self._graph.nodes[number]
            operands = [self._values[operand] for operand in node.operands]
            if node.op in OPERATIONS:
                self._values[number] = OPERATIONS[node.op](*operands)
            elif node.op == "constant":
                self._values[number] = self._step.like(node.value)
            elif node.op == "state":
                self._values[number] = self._point[node.value]
            else:
                self._values[number] = self._given(node, self._stage, operands)
        return self._values[output]

    def integral(self, values: Sequence[Vector]) -> Vector:
        """The integral over the step of something that has these values at the stages."""
        return self._step * _weighted(FIFTH_ORDER, values)

    def changes(self) -> list[Vector]:
        return [self.integral(slopes) for slopes in self._slopes]

    def errors(self) -> list[Vector]:
        """For each variable, the size of the difference between the two orders."""
        return [abs(self._step * _weighted(ERROR, slopes)) for slopes in self._slopes]


def normals_at(key: Vector, counter: Vector) -> tuple[Vector, Vector]:
    """Two standard normal numbers, from a key and a counter that are whole numbers held in doubles."""
    return normal_pair(*philox((key + _WHOLE).bits(), (counter + _WHOLE).bits() & (2**52 - 1)))


def _weighted(weights: Sequence[float], values: Sequence[Vector]) -> Vector:
    total = values[0] * weights[0]
    for weight, value in zip(weights[1:], values[1:], strict=False):
        total = fma(value, weight, total) if weight else total
    return total
