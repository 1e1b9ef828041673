"""Compiling, caching and calling generated code.

Routines reach each other by address. So a law is compiled once for all maps of a dimension,
and a new map or law costs a fraction of a second.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor, wait
from subprocess import PIPE, Popen
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from stallwart._base.activity import COMPILING, doing
from stallwart._base.errors import StallwartError
from stallwart.engine.compiler.native import cache, compiler, stopwatch
from stallwart.engine.compiler.native.blocks import address_of
from stallwart.engine.compiler.native.code import SETTING_SYMBOL, SYMBOL, Code
from stallwart.engine.compiler.native.internals import relying_on
from stallwart.engine.compiler.native.interruption import stop_if_asked

# Assembly of this many characters compiles in less than a second.
_BRIEF_ASSEMBLY = 1_000_000
# On Windows no signal ends a wait, so a wait is broken off this often to check for Ctrl-C.
_GLANCE_SECONDS = 0.1


class Routine:
    """Machine code. Called from Python, it takes whole numbers and contiguous arrays, and releases the GIL."""

    def __init__(self, object_code: bytes, settings: tuple[int, ...] = ()) -> None:
        self.size = len(object_code)
        # The code lives as long as its engine.
        with relying_on("llvmlite"):
            machine = compiler.target_machine(*cache.processor())
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(SYMBOL)
            for place, value in enumerate(settings):
                if address := self._engine.get_global_value_address(SETTING_SYMBOL.format(place)):
                    ctypes.c_int64.from_address(address).value = value
        self._function = ctypes.CFUNCTYPE(None)(self.address)

    def __call__(self, *arguments: Any) -> None:
        self._function(
            *[
                ctypes.c_int64(address_of(each) if isinstance(each, np.ndarray) else each)
                for each in arguments
            ]
        )
        stop_if_asked()


_lock = threading.Lock()
# This is never emptied, since another thread may be running any of the routines.
_loaded: dict[Hashable, Routine] = {}


def compiled(write: Callable[..., Code], *arguments: Hashable, settings: tuple[int, ...] = ()) -> Routine:
    """The routine that `write` generates from the arguments, whose repr must identify them completely.

    It reads the `settings` with `Code.setting`.
    """
    key = write, arguments, settings
    if (routine := _loaded.get(key)) is None:
        with doing(COMPILING), stopwatch.compiling(), _lock:
            routine = _loaded[key] = _loaded.get(key) or Routine(_object_code(write, arguments), settings)
    return routine


def _object_code(write: Callable[..., Code], arguments: tuple[Hashable, ...]) -> bytes:
    name = cache.cached_name(write.__name__, arguments)
    return cache.read_cached(name) or _compile(write(*arguments).finish(), name)


def _compile(assembly: str, name: str) -> bytes:
    if len(assembly) > _BRIEF_ASSEMBLY:
        code = _compile_in_a_process(assembly)
    else:
        with relying_on("llvmlite"):
            code = compiler.object_code(assembly, *cache.processor())
    cache.write_cached(name, code)
    return code


def _compile_in_a_process(assembly: str) -> bytes:
    """Compile in another process, which can be killed, since LLVM cannot be interrupted."""
    command = [sys.executable, "-P", compiler.__file__, *cache.processor()]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with (
        ThreadPoolExecutor(1) as pool,
        Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=settings) as process,
    ):
        exchange = pool.submit(process.communicate, assembly.encode())
        try:
            while not wait([exchange], _GLANCE_SECONDS).done:
                stop_if_asked()
        finally:
            process.kill()
            code, complaints = exchange.result()
    if process.returncode:
        cause = (
            complaints.decode(errors="replace").strip().rpartition("\n")[2] or "perhaps it ran out of memory"
        )
        raise StallwartError(f"the compiler's process ended with status {process.returncode}: {cause}")
    return code
