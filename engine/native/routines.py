"""Compiling and loading a map's routines.

Kernels reach a map through a routine's address. So they are compiled once for all maps,
and a new map costs a fraction of a second.
"""

import hashlib
import threading
from typing import Any

import llvmlite.binding as llvm

from stallwart.engine.formulas.graph import Program
from stallwart.engine.native import cache
from stallwart.engine.native.codegen import SYMBOL, routine_source

_lock = threading.Lock()
# The code lives as long as its LLVM engine, and a kernel may be running it at any time.
_loaded: dict[tuple[Program, int], tuple[Any, int]] = {}


def routine_address(program: Program, order: int) -> int:
    """The address of the routine that steps the map with its derivatives up to `order`."""
    with _lock:
        if (program, order) not in _loaded:
            _loaded[program, order] = _load(_object_code(program, order))
        return _loaded[program, order][1]


def _object_code(program: Program, order: int) -> bytes:
    name = f"map-{hashlib.sha256(repr(program).encode()).hexdigest()[:32]}-{order}.bin"
    code = cache.read_cached(name)
    if code is None:
        machine = _target_machine()
        module = llvm.parse_assembly(routine_source(program, order))
        module.triple = machine.triple
        module.verify()
        code = bytes(machine.emit_object(module))
        cache.write_cached(name, code)
    return code


def _load(code: bytes) -> tuple[Any, int]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address(SYMBOL)


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = cache.processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)
