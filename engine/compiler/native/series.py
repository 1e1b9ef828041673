"""The constants of the elementary functions, derived in exact arithmetic."""

from collections.abc import Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from math import cos, factorial, isqrt, pi

_TERMS = 32


def _economise(series: Sequence[Fraction], low: float, high: float, degree: int) -> list[float]:
    """Shorten a power series by Chebyshev's method, which spreads the error over [low, high]."""
    slope = 2 / (Fraction(str(high)) - Fraction(str(low)))
    offset = -1 - slope * Fraction(str(low))
    chebyshev = [[Fraction(1)], [offset, slope]]
    zero = Fraction()
    while len(chebyshev) < len(series):
        older, last = chebyshev[-2:]
        shifted = zip([*last, zero], [zero, *last], [*older, zero, zero], strict=True)
        chebyshev.append([2 * (offset * a + slope * b) - c for a, b, c in shifted])
    kept = list(series)
    while len(kept) > degree + 1:
        highest = chebyshev[len(kept) - 1]
        weight = kept[-1] / highest[-1]
        kept = [a - weight * b for a, b in zip(kept[:-1], highest, strict=False)]
    return [float(coefficient) for coefficient in kept]


def _split(value: Fraction, parts: int) -> list[float]:
    """Doubles whose sum is the value to 53 bits a part."""
    doubles: list[float] = []
    for _ in range(parts):
        doubles.append(float(value - sum(map(Fraction, doubles))))
    return doubles


def _inverse_tangent(denominator: int, sign: int) -> Fraction:
    """atan (sign -1) or atanh (sign 1) of 1/denominator."""
    return sum((Fraction(sign**k, (2 * k + 1) * denominator ** (2 * k + 1)) for k in range(60)), Fraction())


def _tanh_series() -> list[Fraction]:
    # This follows from tanh' = 1 - tanh². Entry k is the coefficient of x^(2k+1).
    series = [Fraction(1)]
    for k in range(1, _TERMS):
        series.append(-sum((series[j] * series[k - 1 - j] for j in range(k)), Fraction()) / (2 * k + 1))
    return series


def _erfc_series(count: int) -> list[float]:
    """exp(x²) erfc x for 1 ≤ x ≤ 6, by the polynomial in (x - 2.5)/(x + 2.5) through Chebyshev's points."""
    with localcontext(Context(prec=60)):
        # The points are rounded, so that the last bit of the C library's cosine plays no part.
        points = [Decimal(round(430 * cos(pi * (k + 0.5) / count)) - 8) / 1000 for k in range(count)]
        values = []
        for x in (5 * (1 + t) / (2 * (1 - t)) for t in points):
            term, total = x * _ERF_SLOPE.numerator / _ERF_SLOPE.denominator, (x * x).exp()
            for k in range(200):
                total, term = total - term, term * 2 * x * x / (2 * k + 3)
            values.append(total)
        for order in range(1, count):
            for k in range(count - 1, order - 1, -1):
                values[k] = (values[k] - values[k - 1]) / (points[k] - points[k - order])
        series: list[Decimal] = []
        for point, value in zip(points[::-1], values[::-1], strict=True):
            series = [a - point * b for a, b in zip([value, *series], [*series, Decimal(0)], strict=True)]
        return [float(coefficient) for coefficient in series]


_HALF_PI = 8 * _inverse_tangent(5, -1) - 2 * _inverse_tangent(239, -1)
# 2/√π
_ERF_SLOPE = Fraction(isqrt(int(2 * 4**200 / _HALF_PI)), 2**200)

LN2 = _split(2 * _inverse_tangent(3, 1), 2)
HALF_PI = _split(_HALF_PI, 3)
TWO_THIRDS = _split(Fraction(2, 3), 2)

# exp x = 1 + x + x² EXP(x)
EXP = _economise([Fraction(1, factorial(k + 2)) for k in range(16)], -0.347, 0.347, 9)
ROUGH_EXP = _economise([Fraction(1, factorial(k + 2)) for k in range(10)], -0.347, 0.347, 5)
# 2 atanh x = 2x + 2x³/3 + x⁵ LOG(x²)
LOG = _economise([Fraction(2, 2 * k + 5) for k in range(16)], 0, 0.0295, 7)
# sin x = x + x³ SIN(x²), cos x = 1 - x²/2 + x⁴ COS(x²)
SIN = _economise([Fraction((-1) ** (k + 1), factorial(2 * k + 3)) for k in range(12)], 0, 0.62, 6)
COS = _economise([Fraction((-1) ** k, factorial(2 * k + 4)) for k in range(12)], 0, 0.62, 5)
# atan x = x + x³ ATAN(x²), tanh x = x + x³ TANH(x²)
ATAN = _economise([Fraction((-1) ** (k + 1), 2 * k + 3) for k in range(_TERMS)], 0, 0.25, 12)
TANH = _economise(_tanh_series()[1:22], 0, 0.3025, 10)
# sinh x = x + x³ SINH(x²), erf x = x + x ERF(x²)
SINH = _economise([Fraction(1, factorial(2 * k + 3)) for k in range(12)], 0, 1, 6)
ERF = _economise(
    [_ERF_SLOPE * (-1) ** k / (factorial(k) * (2 * k + 1)) - (k == 0) for k in range(20)], 0, 1, 12
)
ERFC = _erfc_series(17)
