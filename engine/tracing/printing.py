"""A traced function as formulas, in which form it is stored, shown, and sent to workers."""

import math
from collections import Counter
from collections.abc import Collection
from itertools import count
from typing import Any

from stallwart._base.errors import InputError
from stallwart.engine.tracing.run import Traced

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_BETWEEN = {
    "or": (" or ", _OR),
    "and": (" and ", _AND),
    "lt": (" < ", _COMPARISON),
    "le": (" <= ", _COMPARISON),
    "eq": (" == ", _COMPARISON),
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "gap": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
}
_LONGEST_INLINED = 70
# A formula, and how tightly it binds.
Text = tuple[str, int]


def formulas_of(traced: Traced, settings: Collection[str], *, is_rule: bool) -> dict[str, Any]:
    """The keys `memory`, `expressions`, `update` and, for a law, `step`."""
    graph, run = traced.graph, traced.run
    texts: dict[int, Text] = {run.r.node: ("r", _ATOM), run.g1.node: ("g1", _ATOM)}
    needed = graph.needed_for(traced.outputs, known=texts)
    uses = Counter(operand for number in needed for operand in graph.nodes[number].operands)
    uses.update(traced.outputs)
    spare_names = (name for k in count(1) if (name := f"t{k}") not in (*settings, *traced.memory))
    expressions, memory = {}, {}
    for number in needed:
        op, operands, detail = graph.nodes[number]
        if op == "memory":
            memory[detail], texts[number] = texts[operands[0]][0], (detail, _ATOM)
            continue
        texts[number] = _text(op, [texts[operand] for operand in operands], detail)
        text = texts[number][0]
        if operands and (len(text) > _LONGEST_INLINED or (uses[number] > 1 and op != "f")):
            expressions[name := next(spare_names)] = text
            texts[number] = name, _ATOM
    update = {name: texts[new.node][0] for name, (old, new) in traced.memory.items() if new.node != old.node}
    keys: dict[str, Any] = {"memory": memory, "expressions": expressions}
    result = texts[traced.result.node][0]
    return keys | ({"update": {"mu": result} | update} if is_rule else {"step": result, "update": update})


def _text(op: str, operands: list[Text], detail: Any) -> Text:
    def within(operand: Text, least: int) -> str:
        return operand[0] if operand[1] >= least else f"({operand[0]})"

    if op == "constant":
        if not math.isfinite(detail):
            raise InputError(f"it uses the number {detail}; take a finite one")
        return repr(detail).removesuffix(".0"), _SIGN if detail < 0 else _ATOM
    if not operands:
        return detail, _ATOM
    if op in _BETWEEN:
        sign, binding = _BETWEEN[op]
        return within(operands[0], binding) + sign + within(operands[1], binding + 1), binding
    if op == "pow":
        return f"{within(operands[0], _ATOM)}^{within(operands[1], _ATOM)}", _POWER
    if op == "neg":
        return f"-{within(operands[0], _POWER)}", _SIGN
    if op == "not":
        return f"not {within(operands[0], _COMPARISON)}", _NOT
    arguments = [text for text, _ in operands] + ([str(detail + 1)] if op == "entry" else [])
    return f"{'vector' if op == 'stack' else op}({', '.join(arguments)})", _ATOM
