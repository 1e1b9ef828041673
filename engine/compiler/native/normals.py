"""Gaussian numbers on the lanes, from generators that can jump to any of their numbers at no cost.

Philox2x32-10 (Salmon, Moraes, Dror and Shaw, 2011) has a stream for each key. SplitMix64 (Steele, Lea and Flood, 2014)
has only one, and takes less than half the time. The transform is Box and Muller's. It works in single precision, which
doubles the speed. So the numbers have seven digits, and end at 6.66.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from stallwart.engine.compiler.native.code import Held
from stallwart.engine.compiler.native.vector import DOUBLE, Vector, fma

_MULTIPLIER, _KEY_STEP, _ROUNDS = 0xD256D193, 0x9E3779B9, 10
_LOW_HALF = 0xFFFFFFFF
# The state of SplitMix64 grows by this from one number to the next.
SPLITMIX_STEP = 0x9E3779B97F4A7C15
_INT32, _FLOAT = ir.IntType(32), ir.FloatType()
_ROOT_OF_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))


def philox(key: Vector, counter: Vector) -> tuple[Vector, Vector]:
    """Two random 32-bit words, each in the low half of a lane. The high halves are meaningless."""
    first, second = counter, counter >> 32
    for _ in range(_ROUNDS):
        product = (first & _LOW_HALF) * _MULTIPLIER
        first, second, key = (product >> 32) ^ key ^ second, product, key + _KEY_STEP
    return first, second


def splitmix(state: Held) -> Held:
    """The 64 random bits that SplitMix64 gives in that state."""
    word = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    return word ^ (word >> 31)


def normal_pair(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """Two independent standard normal doubles, from two random words."""
    first, second = (_cast(word, "trunc", _INT32) for word in (first, second))
    uniform = fma(_cast(first >> 1, "sitofp", _FLOAT), 2.0**-31, 2.0**-32)
    radius = _minus_twice_the_log(uniform).call("sqrt")
    # Half a turn needs no reduction. The first word's spare bit chooses the half.
    angle = _cast(second, "sitofp", _FLOAT) * (math.pi / 2**32)
    square = angle * angle
    sine = angle * _horner(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)])
    cosine = _horner(square, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    cosine = _cast(_cast(cosine, "bitcast", _INT32) ^ (first << 31), "bitcast", _FLOAT)
    return _cast(radius * cosine, "fpext", DOUBLE), _cast(radius * sine, "fpext", DOUBLE)


def _minus_twice_the_log(x: Vector) -> Vector:
    """-2 log x, for x in (0, 1]. With x = 2^k m, log m is 2 atanh((m - 1) / (m + 1))."""
    shifted = _cast(x, "bitcast", _INT32) + ((127 << 23) - _ROOT_OF_HALF)
    halvings = _cast(shifted.like(127) - (shifted >> 23), "sitofp", _FLOAT)
    mantissa = _cast((shifted & (2**23 - 1)) + _ROOT_OF_HALF, "bitcast", _FLOAT)
    ratio = (1.0 - mantissa) / (mantissa + 1.0)
    return fma(halvings, 2 * math.log(2), ratio * _horner(ratio * ratio, [4 / (2 * k + 1) for k in range(4)]))


def _horner(x: Vector, coefficients: list[float]) -> Vector:
    return reduce(lambda total, term: fma(total, x, term), coefficients[-2::-1], x.like(coefficients[-1]))


def _cast(vector: Vector, instruction: str, element: Any) -> Vector:
    kind = ir.VectorType(element, vector.value.type.count)
    return Vector(vector.builder, getattr(vector.builder, instruction)(vector.value, kind))
