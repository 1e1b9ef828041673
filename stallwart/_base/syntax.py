"""Reading a typed formula. Nothing here evaluates the text."""

import ast
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterable
from itertools import accumulate
from typing import Literal, NamedTuple, TypeVar

from stallwart._base import limits
from stallwart._base.collection import collection_paused
from stallwart._base.errors import InputError, brief

_PASTED_SIGNS = str.maketrans("−–‐‑×·⋅∗÷⁄∕", "----****///") | {ord("≤"): "<=", ord("≥"): ">=", ord("≠"): "!="}
_SUPERSCRIPTS = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = (
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_COMPARISON = r"(?P<comparison>[<>=!]=|[<>])"
_TOKENS = {False: re.compile(_TOKEN), True: re.compile(f"{_COMPARISON}|{_TOKEN}")}
_RELATIONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ADVICE = {
    "%": "for a remainder write mod(a, b), for an angle set modulo, and for a share write a fraction",
    "|": "write abs(x)",
    "=": "give only the right-hand side",
    "`": "remove the Markdown marks around it",
    "[": "name each variable, as in x1, and group with ( )",
}
_ADVICE_IN_MAPS = _ADVICE | {
    "|": 'write abs(x), and join comparisons with "or"',
    "&": 'join comparisons with "and"',
    "?": "write where(a < b, yes, no)",
}
_ADVICE_IN_LAWS = _ADVICE_IN_MAPS | {
    "%": "for a remainder write mod(a, b), and for a share write a fraction",
    "|": 'write abs(a) or norm(v), and join comparisons with "or"',
    "‖": "write norm(v)",
    "=": "give only the right-hand side, and compare with ==",
    "[": "write entry(x, 1) for a coordinate, vector(a, b) for a vector, and group with ( )",
}
_ADVICE_WITHIN = {"number": _ADVICE, "map": _ADVICE_IN_MAPS, "law": _ADVICE_IN_LAWS}

# This says what a formula is a part of.
Within = Literal["number", "map", "law"]
Meaning = TypeVar("Meaning")


class Term(NamedTuple):
    """One entry of a formula in postfix order; it takes `arity` values off the stack."""

    kind: Literal["number", "name", "operator", "call"]
    text: str
    arity: int = 0


def plain_text(text: str) -> str:
    """Replace what word processors and PDFs put into mathematics by what a keyboard types."""
    text = _SUPERSCRIPTS.sub(lambda power: f"^({power[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_PASTED_SIGNS).strip()


def read_formula(text: str, within: Within = "number", names: Container[str] = ()) -> list[Term]:
    """The formula in postfix order, with its operations as typed. A map's or a law's may hold comparisons.

    The word `not` is an operator unless it is one of the user's `names`.
    """
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters and the limit is {limits.FORMULA_LENGTH:,}; "
            "move parts of it into named expressions"
        )
    source, leaves = _mask_leaves(text, within, names)
    check_nesting(source)
    try:
        with collection_paused():
            tree = ast.parse(source, mode="eval")
        return _postfix(tree.body, leaves)
    except (RecursionError, MemoryError):
        raise InputError("the formula is nested too deeply; move parts into named expressions") from None
    except SyntaxError:
        if within != "number" and re.search(r"\bif\b", text):
            raise InputError(
                f"{brief(text)} is not a formula; for `if`, write where(a < b, yes, no)"
            ) from None
        raise InputError(
            f"{brief(text)} is not a formula; check the brackets, and write every product with *, "
            "as in 1 - a*x^2"
        ) from None


def evaluate(terms: Iterable[Term], meaning: Callable[[Term, list[Meaning]], Meaning]) -> Meaning:
    """What a formula means, given what each term means for the meanings of its operands."""
    stack: list[Meaning] = []
    for term in terms:
        operands = [stack.pop() for _ in range(term.arity)][::-1]
        stack.append(meaning(term, operands))
    return stack.pop()


def evaluate_text(
    text: str, within: Within, names: Container[str], meaning: Callable[[Term, list[Meaning]], Meaning]
) -> Meaning:
    """Read one of several formulas and evaluate it. An error says which formula it is in."""
    terms = read_formula(text, within, names)
    try:
        return evaluate(terms, meaning)
    except InputError as error:
        raise InputError(f"in {brief(text)}: {error.cause}") from None


def check_nesting(text: str) -> None:
    depth = max(accumulate(((sign == "(") - (sign == ")") for sign in text), initial=0))
    if depth > limits.NESTED_BRACKETS:
        raise InputError(
            f"the formula's brackets are nested {depth} deep and the limit is {limits.NESTED_BRACKETS}; "
            "remove some, or move parts of it into named expressions"
        )


def _mask_leaves(text: str, within: Within, names: Container[str]) -> tuple[str, dict[str, Term]]:
    # Python never sees the user's words, so `lambda` is a name like any other.
    pieces: list[str] = []
    leaves: dict[str, Term] = {}
    compares = within != "number"
    for token in _TOKENS[compares].finditer(plain_text(text)):
        word = token[0]
        if token["other"]:
            advice = _ADVICE_WITHIN[within].get(
                word, "a formula is not code: use numbers, names, + - * / ^ and functions"
            )
            raise InputError(f"{word!r} is not allowed in the formula {brief(text)}; {advice}")
        after_value = bool(pieces) and (pieces[-1] == ")" or pieces[-1] in leaves)
        is_logic = word in ("and", "or") if after_value else word == "not" and word not in names
        if token.lastgroup in ("sign", "comparison") or (compares and is_logic):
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
            case ast.UnaryOp(ast.Not(), operand):
                backwards.append(Term("operator", "not", 1))
                waiting.append(operand)
            case ast.Compare(left, [relation], [right]):
                backwards.append(Term("operator", _RELATIONS[type(relation)], 2))
                waiting += [left, right]
            case ast.Compare(left, [relation, *relations], [middle, *others]):
                backwards.append(Term("operator", "and", 2))
                waiting += [ast.Compare(left, [relation], [middle]), ast.Compare(middle, relations, others)]
            case ast.BoolOp(joint, operands):
                backwards.append(Term("operator", "and" if type(joint) is ast.And else "or", len(operands)))
                waiting += operands
            case ast.Call(ast.Name(leaf), arguments, []) if leaves[leaf].kind == "name":
                backwards.append(Term("call", leaves[leaf].text, len(arguments)))
                waiting += arguments
            case _:
                raise SyntaxError
    return backwards[::-1]
