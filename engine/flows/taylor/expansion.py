"""The Taylor coefficients of a graph's nodes along a solution, order by order.

Sums, products and quotients have their own recurrences. For any other function w of u, w′ = w_u u′, and the slope w_u
is a further node, which is needed only to a lower order. So a function needs no more than its derivative.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from stallwart.engine.compiler.formulas.derivatives import slope_of
from stallwart.engine.compiler.formulas.graph import Graph, Node
from stallwart.engine.compiler.native.code import Code, Index
from stallwart.engine.compiler.native.elementary import OPERATIONS
from stallwart.engine.compiler.native.vector import Vector, fma

ORDER = 20
_ARITHMETIC = ("add", "sub", "neg", "mul", "fma", "div", "choose", "if_less")
_LEAF_DEGREES = {"state": ORDER, "column": ORDER, "time": 1}

Leaves = Callable[[Node], Vector]


class Recurrences:
    """The nodes to expand, each with the last order at which it can differ from 0."""

    def __init__(self, graph: Graph, outputs: Iterable[int]) -> None:
        self.graph, self.degree = graph, dict[int, int]()
        # For each node that is a function, this lists each varying operand with the partial derivative for it.
        self.slopes: dict[int, list[tuple[int, int]]] = {}
        waiting = self.outputs = list(outputs)
        while fresh := graph.needed_for(waiting, known=self.degree):
            for number in fresh:
                self.degree[number] = min(ORDER, self._degree_of(number))
            waiting = [slope for number in fresh for _, slope in self.slopes.get(number, ())]
        self.nodes = sorted(self.degree)

    @property
    def instructions(self) -> int:
        """Roughly how many instructions the expansion takes if all orders are unrolled."""
        total = 0
        for number in self.nodes:
            op, operands, _ = self.graph.nodes[number]
            factors = operands[:2] if op in ("mul", "fma") else operands[1:] if op == "div" else ()
            is_long = number in self.slopes or min((self.degree[each] for each in factors), default=0) > 1
            total += ORDER**2 // 2 if is_long else 1 + self.degree[number]
        return total

    def _degree_of(self, number: int) -> int:
        graph, (op, operands, _) = self.graph, self.graph.nodes[number]
        degrees = [self.degree[operand] for operand in operands]
        if not any(degrees):
            return _LEAF_DEGREES.get(op, 0)
        if op in ("mul", "fma"):
            return max(sum(degrees[:2]), degrees[-1])
        if op in _ARITHMETIC:
            return ORDER if op == "div" and degrees[1] else max(degrees)
        if op == "pow":
            # The usual derivative of a power is another power, whose derivative is another, and so on without end.
            slope = graph.apply("div", graph.apply("mul", operands[1], number), operands[0])
            # At a base of exactly 0 the power is kept constant, and the integrator takes its shortest step.
            base, zero = operands[0], graph.constant(0.0)
            slope = graph.apply("if_less", zero, base, slope, graph.apply("if_less", base, zero, slope, zero))
            self.slopes[number] = [(base, slope)]
        else:
            varying = (place for place, degree in enumerate(degrees) if degree)
            self.slopes[number] = [(operands[place], slope_of(graph, number, place)) for place in varying]
        return ORDER


def evaluate(
    graph: Graph,
    outputs: Sequence[int],
    leaves: Leaves,
    known: dict[int, Vector],
    operations: Mapping[str, Callable[..., Vector]] = OPERATIONS,
) -> list[Vector]:
    """The values of the outputs. Every node that is computed on the way is added to `known`."""
    for number in graph.needed_for(outputs, known=known):
        node = graph.nodes[number]
        known[number] = operations[node.op](*map(known.get, node.operands)) if node.operands else leaves(node)
    return [known[output] for output in outputs]


class Expansion:
    """The Taylor coefficients for one SIMD vector of lanes, in powers of the time divided by `unit`.

    All orders are written out. This is the fastest for short formulas, and order_loop.py serves the long ones.
    """

    def __init__(self, code: Code, plan: Recurrences, unit: Vector) -> None:
        self._code, self._plan, self._nodes, self._unit = code, plan, plan.graph.nodes, unit
        self.values: dict[int, Vector] = {}
        self._written: dict[tuple[object, ...], Vector | None] = {}
        self._inverses: dict[int, Vector] = {}

    def expand(
        self, nodes: Sequence[int], rates: Mapping[int, int], leaves: Leaves, order: int = ORDER
    ) -> None:
        """Compute the nodes' coefficients up to that order. Any other node that they read must have been expanded.

        `rates` has the time derivative of each variable among the nodes.
        """
        evaluate(self._plan.graph, nodes, leaves, self.values)
        varying = [number for number in nodes if self._plan.degree[number]]
        for number in varying:
            op, operands, _ = self._nodes[number]
            self._keep(number, 0, self.values[number])
            if op == "div":
                self._inverses[number] = 1.0 / self.values[operands[1]]
            for power in range(1, ORDER + 1) if op == "time" else ():
                self._keep(number, power, self._unit if power == 1 else None)
        for k, share in self._orders(order):
            step = self._unit * share
            for variable, rate in rates.items():
                self._keep(variable, k, _times(self._rate(rate, k - 1), step))
            self._expand_order([number for number in varying if self._nodes[number].operands], k, share)

    def series(self, number: int, order: int = ORDER) -> list[Vector]:
        return [self._at(number, k) or self._number(0) for k in range(order + 1)]

    def each_series(self, nodes: Sequence[int], order: int = ORDER) -> Iterable[tuple[Index, list[Vector]]]:
        """A loop over the nodes, with the place and the series of each."""
        return enumerate(self.series(number, order) for number in nodes)

    def _number(self, value: Index | float) -> Vector:
        return self._code.number(value, self._unit.value.type.count)

    def _orders(self, last: int) -> Iterable[tuple[Index, Vector]]:
        """Each order above 0, with its inverse."""
        return ((k, self._number(1 / k)) for k in range(1, last + 1))

    def _expand_order(self, nodes: Sequence[int], k: Index, share: Vector) -> None:
        for number in nodes:
            self._keep(number, k, self._coefficient(number, k, share))

    def _rate(self, number: int, k: Index) -> Vector | None:
        return self._at(number, k)

    def _at(self, number: int, k: Index) -> Vector | None:
        """The node's coefficient of order k, or None if it is 0."""
        if k == 0:
            return self.values[number]
        return self._written[number, k] if self._plan.degree[number] else None

    def _keep(self, number: int, k: Index, value: Vector | None) -> None:
        self._written[number, k] = value

    def _coefficient(self, number: int, k: Index, share: Vector) -> Vector | None:
        op, operands, _ = self._nodes[number]
        match op:
            case "add":
                return self._sum(operands[0], operands[1], k, 1.0)
            case "sub":
                return self._sum(operands[0], operands[1], k, -1.0)
            case "neg":
                return _times(self._at(operands[0], k), -1.0)
            case "mul" | "fma":
                addend = self._at(operands[2], k) if op == "fma" else None
                return self._product(operands[0], operands[1], k, addend)
            case "div":
                above, below = operands
                known = self._convolution(below, number, k, 1) if self._plan.degree[below] else None
                return _times(_plus(self._at(above, k), _times(known, -1.0)), self._inverses[number])
            case "choose" | "if_less":
                cases = (self._at(case, k) or self._number(0) for case in operands[-2:])
                return OPERATIONS[op](*(self.values[each] for each in operands[:-2]), *cases)
        total = None
        for operand, slope in self._plan.slopes[number]:
            total = _plus(total, self._chained(operand, slope, k))
        return _times(total, share)

    def _sum(self, left: int, right: int, k: Index, sign: float) -> Vector | None:
        """The coefficient k of a sum or difference. A constant multiple of a series is added with one instruction."""
        for term, other, signs in ((right, left, (sign, 1.0)), (left, right, (1.0, sign))):
            op, operands, _ = self._nodes[term]
            if op == "mul" and sum(self._plan.degree[each] > 0 for each in operands) == 1:
                factor, series = sorted(operands, key=self._plan.degree.__getitem__)
                rest = _times(self._at(other, k), signs[1])
                return _added_product(_times(self.values[factor], signs[0]), self._at(series, k), rest)
        return _plus(self._at(left, k), _times(self._at(right, k), sign))

    def _product(self, a: int, b: int, k: Index, addend: Vector | None) -> Vector | None:
        a, b = sorted((a, b), key=self._plan.degree.__getitem__)
        if not self._plan.degree[a]:
            return _added_product(self.values[a], self._at(b, k), addend)
        if a == b and isinstance(k, int):
            half = _dot([(self._at(a, j), self._at(a, k - j)) for j in reversed(range((k + 1) // 2))])
            middle = None if k % 2 else self._at(a, k // 2)
            return _added_product(half, self._number(2), _added_product(middle, middle, addend))
        return _plus(self._convolution(a, b, k, 0), addend)

    def _chained(self, operand: int, slope: int, k: Index) -> Vector | None:
        """The coefficient k - 1 of the slope times the operand's derivative."""
        if not self._plan.degree[slope]:
            return _times(_times(self._at(operand, k), self._number(k)), self.values[slope])
        return self._convolution(operand, slope, k, 1, is_derivative=True)

    def _convolution(
        self, a: int, b: int, k: Index, first: int, *, is_derivative: bool = False
    ) -> Vector | None:
        """The sum of a_j b_(k-j) from j = first on, or of j a_j b_(k-j)."""
        assert isinstance(k, int)
        if is_derivative and ("derivative", a, k) not in self._written:
            self._written["derivative", a, k] = _times(self._at(a, k), float(k))
        # The newest coefficients come last, so that most of the sum need not wait for them.
        return _dot(
            (self._written["derivative", a, j] if is_derivative else self._at(a, j), self._at(b, k - j))
            for j in sorted(range(first, k + 1), key=lambda j: max(j, k - j))
        )


def _dot(pairs: Iterable[tuple[Vector | None, Vector | None]]) -> Vector | None:
    total = None
    for a, b in pairs:
        total = _added_product(a, b, total)
    return total


def _added_product(a: Vector | None, b: Vector | None, addend: Vector | None) -> Vector | None:
    return addend if a is None or b is None else a * b if addend is None else fma(a, b, addend)


def _plus(a: Vector | None, b: Vector | None) -> Vector | None:
    return a + b if a and b else a or b


def _times(a: Vector | None, factor: Vector | float) -> Vector | None:
    return a if a is None or factor == 1.0 else -a if factor == -1.0 else a * factor
