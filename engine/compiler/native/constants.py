"""LLVM's types and constants, each made and printed once, which saves a quarter of writing a routine."""

import math
from functools import cache, lru_cache
from typing import Any

from llvmlite import ir


@cache
def vector_of_doubles(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


@cache
def pointer_to_doubles(width: int) -> Any:
    return vector_of_doubles(width).as_pointer()


def repeated(kind: Any, number: float) -> Any:
    """The vector of that type with the number in every lane."""
    return _repeated(kind, number, math.copysign(1, number))


@lru_cache(maxsize=4096, typed=True)
def _repeated(kind: Any, number: float, _sign: float) -> Any:
    """The sign is a part of the key, since 0.0 equals -0.0."""
    return kind([number] * kind.count)
