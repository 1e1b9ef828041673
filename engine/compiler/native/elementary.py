"""Elementary functions on vectors, good to 2 ulp.

The C library's functions take one number at a time, and their last bit differs between machines.
A pair (high, low) stands for the unrounded sum of its parts.
"""

import math
import operator
from collections.abc import Callable, Sequence

from stallwart.engine.compiler.native import cases, series
from stallwart.engine.compiler.native.vector import Vector, fma, where

Pair = tuple[Vector, Vector]

# Adding this rounds to a whole number, which then sits in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_REDUCED_ANGLE = 2.0**40


def exp(x: Vector, low: Vector | None = None) -> Vector:
    rounded, rest = _reduce_exponent(where(x > 710.0, 710.0, x), bias=2 * 1023)
    return _doubled(_exp_near_zero(rest if low is None else rest + low), rounded)


def rough_exp(x: Vector) -> Vector:
    """exp x to ten digits, as is exp x - 1 near 0. It is never below 1e-308, and overflows a little early."""
    x = where(x > 710.0, 710.0, where(x < -708.0, -708.0, x))
    rounded = fma(x, 1 / series.LN2[0], _ROUNDER + 1023)
    rest = fma(rounded - (_ROUNDER + 1023), -series.LN2[0], x)
    mantissa = fma(rest * rest, _polynomial(rest, series.ROUGH_EXP), 1.0 + rest)
    return mantissa * (rounded.bits() << 52).as_double()


def log(x: Vector) -> Vector:
    return _log_pair(x)[0]


def power(x: Vector, y: Vector) -> Vector:
    high, low = _log_pair(abs(x))
    product, error = _exact_product(y, high)
    size = exp(product, where(abs(product) < 746.0, fma(y, low, error), x.like(0.0)))
    size = where(y.equals(0.0) | abs(x).equals(1.0) & (x.equals(1.0) | y.equals(y)), 1.0, size)
    half, rounded = y * 0.5, y.call("floor")
    odd = rounded.equals(y) & (half.call("floor") < half)
    not_real = (x < 0.0) & (x > -math.inf) & (rounded < y)
    return where(not_real, math.nan, where(odd, size.call("copysign", x), size))


def sin(x: Vector) -> Vector:
    return _finish_angle(where(x.equals(0.0), x, _turned_sine(x, 0)), "sin", x)


def cos(x: Vector) -> Vector:
    return _finish_angle(_turned_sine(x, 1), "cos", x)


def tan(x: Vector) -> Vector:
    quarter, sine, cosine = _reduce_angle(x)
    even = (quarter & 1).equals(0)
    above = where(even, sine[0], -cosine[0]), where(even, sine[1], -cosine[1])
    below = where(even, cosine[0], sine[0]), where(even, cosine[1], sine[1])
    high, low = _divide(above, below)
    far = abs(x) > _LARGEST_REDUCED_ANGLE
    return where(x.equals(0.0), x, where(far, sin(x) / cos(x), high + low))


def atan(x: Vector) -> Vector:
    size = abs(x)
    middle, large = size > 0.5, size > 2.0
    above = where(large, -1.0, where(middle, size - 1.0, size))
    rest = above / where(large, size, where(middle, size + 1.0, x.like(1.0)))
    quarters = where(large, 1.0, where(middle, 0.5, x.like(0.0)))
    square = rest * rest
    small = fma(rest * square, _polynomial(square, series.ATAN), quarters * series.HALF_PI[1])
    return fma(quarters, series.HALF_PI[0], rest + small).call("copysign", x)


def atan2(y: Vector, x: Vector) -> Vector:
    rise, run = abs(y), abs(x)
    # Only their ratio matters, and their sum must neither overflow nor be 0.
    infinite, huge = rise.equals(math.inf) | run.equals(math.inf), (rise > 2.0**1000) | (run > 2.0**1000)
    rise, run = (
        where(
            infinite & (size < math.inf),
            0.0,
            where(size.equals(math.inf), 1.0, where(huge, size * 0.25, size)),
        )
        for size in (rise, run)
    )
    run = where((rise + run).equals(0.0), 1.0, run)
    return _angle(rise, run.call("copysign", x), 0.0).call("copysign", y)


def asin(x: Vector) -> Vector:
    side, low = _other_side(x)
    return _angle(abs(x), side, -abs(x) * low).call("copysign", x)


def acos(x: Vector) -> Vector:
    side, low = _other_side(x)
    return _angle(side, x, x * low)


def sinh(x: Vector) -> Vector:
    size, square = abs(x), x * x
    near = fma(size * square, _polynomial(square, series.SINH), size)
    high, low = _half_exp(size)
    return where(size < 1.0, near, high + (low - 0.25 / high)).call("copysign", x)


def cosh(x: Vector) -> Vector:
    high, low = _half_exp(abs(x))
    return high + (low + 0.25 / high)


def erf(x: Vector) -> Vector:
    size = where(abs(x) > 6.0, 6.0, abs(x))
    square, low = _exact_product(size, size)
    near = fma(size, _polynomial(square, series.ERF), size)
    far = fma(-exp(-square, -low), _polynomial((size - 2.5) / (size + 2.5), series.ERFC), 1.0)
    return where(size < 1.0, near, far).call("copysign", x)


def tanh(x: Vector) -> Vector:
    size, square = abs(x), x * x
    near = fma(size * square, _polynomial(square, series.TANH), size)
    decay = _decay(2.0 * x)
    return where(size < 0.55, near, 1.0 - 2.0 * decay / (1.0 + decay)).call("copysign", x)


def sigmoid(x: Vector) -> Vector:
    decay = _decay(x)
    return where(x > 0.0, 1.0, decay) / (1.0 + decay)


def sigmoid_slope(x: Vector) -> Vector:
    value = sigmoid(x)
    return value * where(x > 0.0, _decay(x) * value, 1.0 - value)


def inverse_root_as_power_of_two(x: Vector) -> Pair:
    """The whole number k for which x / 4^k lies in [1, 4), and 2^-k. x must be positive and finite."""
    biased = ((x.bits() >> 52) + 1) >> 1
    k = (biased | x.like(_ROUNDER).bits()).as_double() - (_ROUNDER + 512)
    return k, ((1023 + 512 - biased) << 52).as_double()


def wrap(x: Vector, modulus: Vector) -> Vector:
    """x brought into [0, modulus)."""
    rest = fma((x / modulus).call("floor"), -modulus, x)
    rest = where(rest < 0.0, rest + modulus, rest)
    return where(rest >= modulus, 0.0, rest)


def short_way(difference: Vector, modulus: Vector) -> Vector:
    """The difference of two angles, brought within half a turn."""
    return difference - modulus * (difference / modulus).call("rint")


OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": lambda x: x.call("sqrt"),
    # A NaN on either side must survive, or a diverged run could come back to life.
    "min": lambda x, y: where((x < y) | x.is_nan(), x, y),
    "max": lambda x, y: where((x > y) | x.is_nan(), x, y),
    "if_less": lambda x, y, yes, no: where(x < y, yes, no),
    "pow": power,
    # These two ignore a NaN.
    "smaller": lambda x, y: x.call("minnum", y),
    "larger": lambda x, y: x.call("maxnum", y),
    "lt": operator.lt,
    "le": operator.le,
    "eq": Vector.equals,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "where": where,
    "fma": fma,
    "held": lambda x: x,
    **{f.__name__: f for f in (exp, log, sin, cos, tan, atan, tanh, sigmoid, sigmoid_slope, wrap)},
    **{f.__name__: f for f in (asin, acos, atan2, sinh, cosh, erf)},
    **cases.OPERATIONS,
}


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    # Horner's rule in x² halves the chain of operations that wait for each other.
    terms = [x.like(coefficient) for coefficient in coefficients]
    pairs = [
        fma(x, terms[k + 1], terms[k]) if k + 1 < len(terms) else terms[k] for k in range(0, len(terms), 2)
    ]
    square, total = x * x, pairs.pop()
    while pairs:
        total = fma(total, square, pairs.pop())
    return total


def _reduce_exponent(x: Vector, bias: int) -> Pair:
    """Split x into k log 2 + r. The first result has k + bias in its lowest bits, and the second is r."""
    x = where(x < -746.0, -746.0, x)
    rounded = fma(x, 1 / series.LN2[0], _ROUNDER + bias)
    doublings = rounded - (_ROUNDER + bias)
    return rounded.bits(), fma(doublings, -series.LN2[1], fma(doublings, -series.LN2[0], x))


def _doubled(value: Vector, doublings: Vector) -> Vector:
    # It takes two factors, because one power of two cannot reach both overflow and the subnormals.
    first = doublings >> 1
    return value * (first << 52).as_double() * ((doublings - first) << 52).as_double()


def _half_exp(x: Vector) -> Pair:
    """exp(x)/2, which is finite a little longer than exp(x)."""
    rounded, rest = _reduce_exponent(where(x > 711.0, 711.0, x), bias=2 * 1023 - 1)
    high, low = _exact_sum(x.like(1.0), fma(rest * rest, _polynomial(rest, series.EXP), rest))
    return _doubled(high, rounded), _doubled(low, rounded)


def _exp_near_zero(x: Vector) -> Vector:
    return 1.0 + fma(x * x, _polynomial(x, series.EXP), x)


def _decay(x: Vector) -> Vector:
    """exp(-|x|). It cannot overflow, which saves a few instructions in every sigmoid."""
    rounded, rest = _reduce_exponent(-abs(x), bias=1023 + 64)
    return _exp_near_zero(rest) * (rounded << 52).as_double() * 2.0**-64


def _exact_sum(a: Vector, b: Vector) -> Pair:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _exact_product(a: Vector, b: Vector | float) -> Pair:
    product = a * b
    return product, fma(a, b, -product)


def _divide(above: Pair, below: Pair) -> Pair:
    high = above[0] / below[0]
    return high, (fma(-high, below[0], above[0]) + fma(-high, below[1], above[1])) / below[0]


def _log_pair(x: Vector) -> Pair:
    """log x to some 64 bits, since a power multiplies its error by up to 700."""
    subnormal = x < 2.0**-1022
    bits = where(subnormal, x * 2.0**54, x).bits()
    biased = (bits + (x.like(1.0).bits() - x.like(math.sqrt(0.5)).bits())) >> 52
    mantissa = (bits - ((biased - 1023) << 52)).as_double()
    doublings = (biased | x.like(_ROUNDER).bits()).as_double() - (_ROUNDER + 1023)
    doublings = where(subnormal, doublings - 54.0, doublings)

    # log m = 2 atanh s, with s = (m - 1) / (m + 1).
    s, s_low = _divide((mantissa - 1.0, x.like(0.0)), _exact_sum(mantissa, x.like(1.0)))
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    third, third_low = _exact_product(cube, series.TWO_THIRDS[0])
    third_low = third_low + fma(square_low, s, cube_low) * series.TWO_THIRDS[0] + cube * series.TWO_THIRDS[1]
    tail = fma(cube * square, _polynomial(square, series.LOG), third_low + 2.0 * s_low / (1.0 - square))

    whole, whole_low = _exact_product(doublings, series.LN2[0])
    high, first_error = _exact_sum(whole, 2.0 * s)
    high, second_error = _exact_sum(high, third)
    high, low = _exact_sum(high, first_error + second_error + fma(doublings, series.LN2[1], whole_low) + tail)
    special = where(x.equals(0.0), -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), high, special), low


def _other_side(x: Vector) -> Pair:
    """√(1 - x²)."""
    square = fma(-x, x, 1.0)
    side = square.call("sqrt")
    return side, where(side.equals(0.0), 0.0, fma(-side, side, square) / (2.0 * side))


def _angle(rise: Vector, run: Vector, low: Vector | float) -> Vector:
    """The angle of a finite point that is not below the axis, plus a small correction."""
    size, zero = abs(run), run.like(0.0)
    middle, large = 2.0 * rise > size, rise > 2.0 * size
    above = where(large, -size, where(middle, rise - size, rise))
    below = _exact_sum(where(middle, rise, zero), where(large, zero, size))
    quarters, way = where(large, 1.0, where(middle, 0.5, zero)), run.like(1.0).call("copysign", run)
    rest, rest_low = _divide((above * way, zero), below)
    quarters, square = where(way < 0.0, 2.0 - quarters, quarters), rest * rest
    whole, whole_low = _exact_product(quarters, series.HALF_PI[0])
    high, error = _exact_sum(whole, rest)
    small = fma(quarters, series.HALF_PI[1], whole_low) + error + fma(-rest_low, square, rest_low) + low
    return high + fma(rest * square, _polynomial(square, series.ATAN), small)


def _reduce_angle(x: Vector) -> tuple[Vector, Pair, Pair]:
    """The number of quarter turns nearest to x, and the sine and cosine of what is left."""
    rounded = fma(x, 1 / series.HALF_PI[0], _ROUNDER)
    quarters = rounded - _ROUNDER
    second, second_low = _exact_product(quarters, -series.HALF_PI[1])
    rest, low = _exact_sum(fma(quarters, -series.HALF_PI[0], x), second)
    low = low + fma(quarters, -series.HALF_PI[2], second_low)
    square = rest * rest
    head = fma(square, -0.5, 1.0)
    sine = _exact_sum(rest, fma(rest * square, _polynomial(square, series.SIN), low * head))
    lost = fma(rest * -0.5, rest, 1.0 - head) - rest * low
    cosine = _exact_sum(head, fma(square * square, _polynomial(square, series.COS), lost))
    return rounded.bits(), sine, cosine


def _turned_sine(x: Vector, quarter_turns: int) -> Vector:
    quarter, sine, cosine = _reduce_angle(x)
    quarter = quarter + quarter_turns
    value = where((quarter & 1).equals(0), sine[0], cosine[0])
    return where((quarter & 2).equals(0), value, -value)


def _finish_angle(value: Vector, name: str, x: Vector) -> Vector:
    return value.replace_rarely(abs(x) > _LARGEST_REDUCED_ANGLE, lambda: x.call(name))
