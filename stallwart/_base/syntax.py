"""Reading a typed formula. Nothing here evaluates the text."""

import ast
import math
import re
import unicodedata
from typing import Literal, NamedTuple

from stallwart._base import limits
from stallwart._base.errors import InputError, brief

_PASTED_SIGNS = str.maketrans("−–‐‑×·⋅∗÷⁄∕", "----****///")
_SUPERSCRIPTS = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ADVICE = {
    "%": "for an angle set modulo, and for a share write a fraction",
    "|": "write abs(x)",
    "=": "give only the right-hand side",
    "[": "name each variable, as in x1, and group with ( )",
}


class Term(NamedTuple):
    """One entry of a formula in postfix order; it takes `arity` values off the stack."""

    kind: Literal["number", "name", "operator", "call"]
    text: str
    arity: int = 0


def plain_text(text: str) -> str:
    """Replace what word processors and PDFs put into mathematics by what a keyboard types."""
    text = _SUPERSCRIPTS.sub(lambda power: f"^({power[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_PASTED_SIGNS).strip()


def read_formula(text: str) -> list[Term]:
    """The formula in postfix order, with its operations as typed."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters and the limit is {limits.FORMULA_LENGTH:,}; "
            "move parts of it into named expressions"
        )
    source, leaves = _mask_leaves(text)
    try:
        return _postfix(ast.parse(source, mode="eval").body, leaves)
    except (RecursionError, MemoryError):
        raise InputError("the formula is nested too deeply; move parts into named expressions") from None
    except SyntaxError:
        raise InputError(
            f"{brief(text)} is not a formula; check the brackets, and write every product with *, "
            "as in 1 - a*x^2"
        ) from None


def _mask_leaves(text: str) -> tuple[str, dict[str, Term]]:
    # Python never sees the user's words, so `lambda` is a name like any other.
    pieces: list[str] = []
    leaves: dict[str, Term] = {}
    for token in _TOKEN.finditer(plain_text(text)):
        word = token[0]
        if token["other"]:
            advice = _ADVICE.get(word, "a formula is not code: use numbers, names, + - * / ^ and functions")
            raise InputError(f"{word!r} is not allowed in the formula {brief(text)}; {advice}")
        if token["sign"]:
            pieces.append("**" if word == "^" else word)
            continue
        if token["number"] and not math.isfinite(float(word)):
            raise InputError(f"the number {brief(word)} is too large; keep it below 1e308")
        pieces.append(f"leaf{len(leaves)}")
        leaves[pieces[-1]] = Term("number" if token["number"] else "name", word)
    if not pieces:
        raise InputError("the formula is empty; write one such as 1 - a*x^2")
    return " ".join(pieces), leaves


def _postfix(root: ast.expr, leaves: dict[str, Term]) -> list[Term]:
    backwards: list[Term] = []
    waiting = [root]
    while waiting:
        match waiting.pop():
            case ast.Name(leaf):
                backwards.append(leaves[leaf])
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                backwards.append(Term("operator", _OPERATORS[type(operator)], 2))
                waiting += [left, right]
            case ast.UnaryOp(ast.USub(), operand):
                backwards.append(Term("operator", "neg", 1))
                waiting.append(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                waiting.append(operand)
            case ast.Call(ast.Name(leaf), arguments, []) if leaves[leaf].kind == "name":
                backwards.append(Term("call", leaves[leaf].text, len(arguments)))
                waiting += arguments
            case _:
                raise SyntaxError
    return backwards[::-1]
