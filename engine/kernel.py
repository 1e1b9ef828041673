"""The one control kernel, compiled for each pair of a law and a rule."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import FunctionType, ModuleType

from stallwart.engine import laws
from stallwart.engine.lanes import Lanes, Queue, admit, conclude
from stallwart.engine.laws import Method
from stallwart.engine.laws.fixed import adapt
from stallwart.engine.laws.predictive import iterate
from stallwart.engine.systems.stepping import lane_kernel


def _run(lanes: Lanes, queue: Queue) -> None:
    while admit(lanes, queue):
        iterate(lanes)
        adapt(lanes)
        conclude(lanes, queue)


@cache
def kernel_of(method: Method) -> Callable[[Lanes, Queue], None]:
    # They go in as globals: numba never finds a function in its cache if it takes or closes over another.
    parts = {"iterate": _module(method.law_module).iterate, "adapt": _module(method.rule_module).adapt}
    run = FunctionType(_run.__code__, globals() | parts)
    return lane_kernel(run, variant=f"{method.law_module}_{method.rule_module}_")


def memory_rows(method: Method, dimension: int) -> int:
    """How many numbers the law keeps for each run from one iteration to the next."""
    return int(getattr(_module(method.law_module), "memory_rows", lambda _: 0)(dimension))


def _module(name: str) -> ModuleType:
    return import_module(f"{laws.__name__}.{name}")
