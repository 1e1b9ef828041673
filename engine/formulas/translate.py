"""Giving meaning to a formula's names and functions."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce

from stallwart._base import limits
from stallwart._base.errors import InputError, brief, unknown
from stallwart._base.syntax import Term, read_formula
from stallwart.engine.formulas.graph import Graph

FUNCTIONS: dict[str, Callable[..., float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "atan": math.atan,
    "tanh": math.tanh,
    "sigmoid": lambda x: (1 + math.tanh(x / 2)) / 2,
    "abs": abs,
    "min": min,
    "max": max,
}
CONSTANTS = {"pi": math.pi, "π": math.pi}

# Only these round alike on every machine, so only these are worked out in advance.
_EXACT: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
_OPERATIONS: dict[str, Callable[..., float]] = {**_EXACT, **FUNCTIONS, "pow": math.pow}
_OTHER_SPELLINGS = {
    "ln": "log(x)",
    "arctan": "atan(x)",
    "pow": "x^y",
    "sinh": "(exp(x) - exp(-x))/2",
    "cosh": "(exp(x) + exp(-x))/2",
    "log10": "log(x)/log(10)",
    "mod": "modulo = { x = ... }",
}
_LARGEST_MULTIPLIED_POWER = 16


class Translator:
    """Adds formulas to one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._constant_values: dict[int, float] = {}

    def translate(self, text: str, names: Mapping[str, int]) -> int:
        """The node that computes the formula, given the node of each name."""
        stack: list[int] = []
        for term in read_formula(text):
            operands = [stack.pop() for _ in range(term.arity)][::-1]
            try:
                stack.append(self._node_of(term, operands, names))
            except InputError as error:
                raise InputError(f"in {brief(text)}: {error.cause}") from None
        if len(self.graph.nodes) > limits.MAP_OPERATIONS:
            raise InputError(f"the map passes the limit of {limits.MAP_OPERATIONS:,} operations; simplify it")
        return stack.pop()

    def value_of(self, text: str) -> float:
        """The value of a formula without variables, such as 2*pi."""
        return self._constant_values[self.translate(text, {})]

    def _node_of(self, term: Term, operands: list[int], names: Mapping[str, int]) -> int:
        if term.kind == "number":
            return self._constant(float(term.text))
        if term.kind == "name":
            return self._look_up(term.text, names)
        if term.kind == "call":
            return self._call(term.text, operands, names)
        return self._power(*operands) if term.text == "pow" else self._apply(term.text, *operands)

    def _look_up(self, name: str, names: Mapping[str, int]) -> int:
        if name in names:
            return names[name]
        if name in CONSTANTS:
            return self._constant(CONSTANTS[name])
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function; write {name}(x)")
        if name == "e":
            raise InputError("unknown symbol 'e'; write exp(x) for e^x, or make e a parameter")
        raise InputError(unknown("symbol", name, [*names, "pi"]))

    def _call(self, name: str, operands: list[int], names: Mapping[str, int]) -> int:
        if name not in FUNCTIONS:
            if name in names:
                raise InputError(f"{name} is not a function; for a product write {name}*(...)")
            if name in _OTHER_SPELLINGS:
                raise InputError(f"unknown function {name!r}; write {_OTHER_SPELLINGS[name]}")
            raise InputError(unknown("function", name, FUNCTIONS))
        if name in ("min", "max"):
            if len(operands) < 2:
                raise InputError(f"{name} takes two or more arguments; write {name}(x, y)")
            return reduce(lambda left, right: self._apply(name, left, right), operands)
        if len(operands) != 1:
            raise InputError(f"{name} takes one argument; write {name}(x)")
        return self._apply(name, *operands)

    def _power(self, base: int, exponent: int) -> int:
        power = self._constant_values.get(exponent)
        if power is not None and abs(power) > limits.EXPONENT:
            raise InputError(f"the power {power:g} is too large; keep exponents within ±{limits.EXPONENT}")
        if power is None or power != int(power) or abs(power) > _LARGEST_MULTIPLIED_POWER:
            return self._apply("pow", base, exponent)
        if power == 0:
            return self._constant(1.0)
        product = base
        for bit in f"{abs(int(power)):b}"[1:]:
            product = self._apply("mul", product, product)
            if bit == "1":
                product = self._apply("mul", product, base)
        return product if power > 0 else self._apply("div", self._constant(1.0), product)

    def _apply(self, op: str, *operands: int) -> int:
        if op == "div" and self._constant_values.get(operands[1]) == 0:
            raise InputError("it divides by zero; change the divisor")
        if not all(operand in self._constant_values for operand in operands):
            return self.graph.apply(op, *operands)
        try:
            value = _OPERATIONS[op](*(self._constant_values[operand] for operand in operands))
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError("a constant part is too large or not a real number; check its powers and roots")
        if op in _EXACT and all(self.graph.nodes[operand].op == "constant" for operand in operands):
            return self._constant(value)
        node = self.graph.apply(op, *operands)
        self._constant_values[node] = value
        return node

    def _constant(self, value: float) -> int:
        node = self.graph.constant(value)
        self._constant_values[node] = value
        return node
