"""Compiling, caching and calling generated code.

Routines reach each other by address. So a law is compiled once for all maps of a dimension,
and a new map or law costs a fraction of a second.
"""

import ctypes
import threading
from collections.abc import Callable, Hashable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from stallwart.engine.native import cache, stopwatch
from stallwart.engine.native.code import SYMBOL, Code
from stallwart.engine.native.internals import relying_on
from stallwart.engine.native.waiting import interruptibly


class Routine:
    """Machine code. Called from Python, it takes whole numbers and contiguous arrays, and releases the GIL."""

    def __init__(self, object_code: bytes) -> None:
        self.size = len(object_code)
        # The code lives as long as its engine.
        with relying_on("llvmlite"):
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(SYMBOL)
        self._function = ctypes.CFUNCTYPE(None)(self.address)

    def __call__(self, *arguments: Any) -> None:
        self._function(
            *(
                ctypes.c_int64(each.ctypes.data if isinstance(each, np.ndarray) else each)
                for each in arguments
            )
        )


_lock = threading.Lock()
# Never emptied, since another thread may be running any of them.
_loaded: dict[Hashable, Routine] = {}


def compiled(write: Callable[..., Code], *arguments: Hashable) -> Routine:
    """The routine that `write` makes of the arguments, whose repr must say all there is to them."""
    if (routine := _loaded.get((write, arguments))) is None:
        with stopwatch.compiling(), _lock:
            routine = _loaded.get((write, arguments)) or Routine(_object_code(write, arguments))
            _loaded[write, arguments] = routine
    return routine


def _object_code(write: Callable[..., Code], arguments: tuple[Hashable, ...]) -> bytes:
    name = cache.cached_name(write.__name__, arguments)
    return cache.read_cached(name) or interruptibly(_compile, write(*arguments).finish(), name)


def _compile(assembly: str, name: str) -> bytes:
    with relying_on("llvmlite"):
        machine = _target_machine()
        module = llvm.parse_assembly(assembly)
        module.triple = machine.triple
        module.verify()
        code = bytes(machine.emit_object(module))
    cache.write_cached(name, code)
    return code


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = cache.processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)
