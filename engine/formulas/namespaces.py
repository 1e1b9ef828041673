"""A copy of a Python function in which `np.zeros` makes room for stand-ins, and `math.sin` takes one.

NumPy lets an argument take over a function. But these have no such argument, or would ask it for its digits.
Nothing is changed for other code: the copy has globals of its own.
"""

import math
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from stallwart.engine.formulas.arrays import Number, as_array, is_traced


def for_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """The copy. Functions of its own module that it calls by name are copied too."""
    if isinstance(function, partial):
        return partial(for_stand_ins(function.func), *function.args, **function.keywords)
    if not isinstance(function, FunctionType):
        return function
    home, names = function.__globals__, dict[str, Any]()

    def replaced(value: Any) -> Any:
        if type(value) is not FunctionType or value.__globals__ is not home:
            return _REPLACEMENTS.get(id(value), value)
        copy = FunctionType(value.__code__, names, value.__name__, value.__defaults__, value.__closure__)
        copy.__kwdefaults__, copy.__dict__ = value.__kwdefaults__, value.__dict__
        return copy

    names.update((name, replaced(value)) for name, value in list(home.items()))
    return replaced(function)  # type: ignore[no-any-return]


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        return _REPLACEMENTS.get(id(value), value)


def _new_array(make: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    made = make(*arguments, **options)
    return as_array(made) if made.dtype == float or (made.dtype == object and made.ndim) else made


def _converted(make: Callable[..., Any], given: Any, dtype: Any = None, **options: Any) -> Any:
    if is_traced(given) and dtype in (None, float, np.float64, object):
        made = as_array(make(given, object, **options))
        return made if made.ndim else made.item()
    return _new_array(make, given, dtype, **options)


def _of_list(function: Callable[..., Any], given: Any, *arguments: Any, **options: Any) -> Any:
    return function(as_array(given) if is_traced(given) else given, *arguments, **options)


def _of_math(function: Callable[..., Any], op: str, *arguments: Any) -> Any:
    if not is_traced(arguments):
        return function(*arguments)
    # The state of a map with one variable is an array of one.
    numbers = [each.item() if isinstance(each, np.ndarray) else each for each in arguments]
    if op == "log" and len(numbers) == 2:
        return np.log(numbers[0]) / np.log(numbers[1])
    return next(each for each in numbers if isinstance(each, Number))._apply(op, *numbers)


_IN_MATH = [
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "tanh",
    "erf",
    "floor",
    "pow",
]
# By the identity of what they replace, since a global need not be hashable.
_REPLACEMENTS: dict[int, Any] = {
    id(np): _Module(np),
    id(math): _Module(math),
    **{id(make): partial(_new_array, make) for make in (np.zeros, np.ones, np.full, np.eye)},
    id(np.empty): partial(_new_array, np.zeros),
    **{id(make): partial(_converted, make) for make in (np.array, np.asarray)},
    **{id(getattr(math, op)): partial(_of_math, getattr(math, op), op) for op in _IN_MATH},
    **{id(each): partial(_of_list, each) for each in (np.min, np.max, np.any, np.all)},
    id(math.fabs): partial(_of_math, math.fabs, "abs"),
}
