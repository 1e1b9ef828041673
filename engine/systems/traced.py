"""The formulas of a map that is written as a Python function."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from stallwart._base import limits
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart._base.forms import Named
from stallwart._base.inputs import as_list, as_table, as_whole, is_list, scalar
from stallwart.engine.formulas.arrays import Number, as_array, node_of
from stallwart.engine.formulas.graph import Graph
from stallwart.engine.formulas.names import as_symbol
from stallwart.engine.formulas.namespaces import for_stand_ins
from stallwart.engine.formulas.printing import Printer

_EXAMPLE = "def henon(state, a=1.4, b=0.3)"


def keys_of(
    function: Any, variables: Any, parameters: Any, start: Any, clock: str | None = None
) -> dict[str, Any]:
    """A map's `variables`, `parameters`, `expressions` and `equations`. The argument `clock` is the time."""
    # numba keeps the function that it was given.
    function = getattr(function, "py_func", function)
    if not callable(function) or isinstance(function, Named):
        raise InputError(f"{brief(function)} is no function; give one such as {_EXAMPLE}")
    with located("parameters"):
        given = as_table({} if parameters is None else parameters, '{"a": 1.4}')
    traceable, arguments = for_stand_ins(function), _signature(function)
    clocks = [each.name for each in arguments if each.name == clock and clock not in given]
    if clocks and not (is_list(variables) and clock in variables):
        traceable, arguments = _with_time_by_name(traceable, arguments, clocks[0])
    else:
        clocks = []
    leading, values = _arguments(function, arguments, given)
    with located("variables"):
        names = _variables(variables, leading, start)
    first, second = (_trace(traceable, names, [*values, *clocks], apart=len(leading) > 1) for _ in range(2))
    if first != second:
        raise InputError(
            "it computes something else at each call; draw random numbers outside it, and keep nothing"
        )
    return {"variables": names, "parameters": values, **first}


def _signature(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:
        return []


def _with_time_by_name(
    function: Callable[..., Any], arguments: list[inspect.Parameter], clock: str
) -> tuple[Callable[..., Any], list[inspect.Parameter]]:
    """The function and its other arguments. SciPy's solvers put the time first, or after the state."""
    place = [each.name for each in arguments].index(clock)

    def call(*state: Any, **named: Any) -> Any:
        time = [named.pop(clock)] if place < len(state) else []
        return function(*state[:place], *time, *state[place:], **named)

    return call, arguments[:place] + arguments[place + 1 :]


def _arguments(
    function: Callable[..., Any], arguments: list[inspect.Parameter], given: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """The names of the arguments that take the state, and the parameters with their values."""
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if not named or named[0].kind is named[0].KEYWORD_ONLY:
        raise InputError(f"the function takes the state and then each parameter by name, as in {_EXAMPLE}")
    leading, values = [named[0].name], {}
    fixed = function.keywords if isinstance(function, partial) else {}
    for each in named[1:]:
        default = scalar(each.default)
        if each.name in given:
            values[each.name] = given[each.name]
        elif default is each.empty:
            if values or each.kind is each.KEYWORD_ONLY:
                raise InputError(f"{each.name} has no value; give it a default, or one in `parameters`")
            leading.append(each.name)
        elif isinstance(default, numbers.Real) and not isinstance(default, bool) and each.name not in fixed:
            values[each.name] = default
    if (others := [name for name in given if name not in values]) and arguments[-1].kind is not arguments[
        -1
    ].VAR_KEYWORD:
        raise InputError(unknown("parameter", others[0], values), "parameters")
    return leading, values | dict(given)


def _variables(given: Any, leading: list[str], start: Any) -> list[str]:
    if given is None:
        given = len(as_list(start)) if len(leading) == 1 and is_list(start) else leading
    if isinstance(scalar(given), numbers.Real):
        count = as_whole(given, 1, limits.DIMENSION)
        given = leading if count == len(leading) else [f"x{k + 1}" for k in range(count)]
    names = [as_symbol(name) for name in as_list(given)]
    # With other names, a parameter that lacks its value could pass for a variable.
    if len(leading) > 1 and names != leading:
        raise InputError(
            f"the function takes {', '.join(leading)} without defaults, and the variables are {brief(names)}; "
            f"give each parameter a default, as in {_EXAMPLE}, or a value in `parameters`"
        )
    return names


def _trace(
    function: Callable[..., Any], variables: Sequence[str], parameters: Sequence[str], *, apart: bool
) -> dict[str, Any]:
    graph = Graph()
    inputs = {name: Number(graph, graph.input("name", name)) for name in (*variables, *parameters)}
    state = as_array([inputs[name] for name in variables])
    try:
        result = function(*(state if apart else [state]), **{name: inputs[name] for name in parameters})
    except InputError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"on a state of {len(variables)} variable(s) the function fails with {error!r}; "
            "check its arguments, and check `variables`"
        ) from error
    outputs = [node_of(graph, entry) for entry in _entries(result, len(variables))]
    texts = Printer(graph, outputs, taken=inputs)
    return {"expressions": texts.expressions, "equations": [texts[output] for output in outputs]}


def _entries(result: Any, size: int) -> list[Any]:
    if result is None or isinstance(result, Mapping | str | set):
        raise InputError(f"it gives {brief(result)}; return the next state, as an array, a list or a tuple")
    if isinstance(result, np.ndarray) and sum(length > 1 for length in result.shape) > 1:
        raise InputError(f"it gives an array of the shape {result.shape}; make it flat with ravel()")
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    entries = list(result) if is_list(result) else [result]
    if len(entries) != size:
        raise InputError(f"it gives {len(entries)} number(s) for {size} variable(s); return one for each")
    return entries
