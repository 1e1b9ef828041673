"""numba's side of the engine: how the orbit search's kernels are compiled, and how they call a map."""

import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray

from stallwart.engine.native import stopwatch
from stallwart.engine.native.cache import cache_folder
from stallwart.engine.native.code import signature as routine_signature
from stallwart.engine.native.vector import INT64

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, which spares every call the atomic counting of references to its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# numba has one cache folder for the whole process, and a worker's threads define kernels at once.
_cache_setting = threading.Lock()


class _CompilerListener(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        if watch := stopwatch.current():
            watch.start()

    def on_end(self, _: Any) -> None:
        if watch := stopwatch.current():
            watch.stop()


event.register("numba:compiler_lock", _CompilerListener())


def kernel(function: Function, variant: str = "") -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached in the user's folder.

    Each set of argument types or of globals needs a variant of its own: processes that add different
    ones to one numba cache at the same moment can mix them up.
    """
    # numba names both the cache's files and the compiled symbols after the function.
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__qualname__}_{variant}"
    with _cache_setting:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(named))
        finally:
            numba.config.CACHE_DIR = usual


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def _step(_: Any, routine: Any, source: Any, target: Any, parameters: Any, steps: Any, live: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, *arrays, steps, live = arguments
        pointers = [
            builder.ptrtoint(context.make_array(kind)(context, builder, array).data, INT64)
            for kind, array in zip(signature.args[1:4], arrays, strict=True)
        ]
        builder.call(builder.inttoptr(address, routine_signature(5).as_pointer()), [*pointers, steps, live])

    return numba.void(numba.int64, source, target, parameters, numba.int64, numba.int64), emit


# step(routine, source, target, parameters, steps, live) calls a map's routine from a kernel.
step: Callable[[int, NDArray[Any], NDArray[Any], NDArray[Any], int, int], None] = intrinsic(_step)
