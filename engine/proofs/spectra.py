"""Enclosures of an orbit's multipliers, from those of its steps' Jacobians.

The k-th coefficient of a matrix's characteristic polynomial is, but for its sign, the trace of the matrix of its
k × k minors. That of a product is the product of the factors' own (Cauchy and Binet). So each coefficient comes from
a product of its own, in which the small multipliers do not drown: the last multiplies the steps' determinants.

Factors are multiplied in pairs, then pairs of pairs, and so on. Each level overestimates by some factor, so the
widths grow as a power of the period, where one step after another would make them grow exponentially.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import numpy as np

from stallwart.engine.native.blocks import Floats, Integers
from stallwart.engine.proofs.intervals import PLACE, TINY
from stallwart.engine.proofs.roots import enclose_roots

# The work grows about sevenfold with each further dimension.
MOST_DIMENSIONS = 8
# So many stay in the processor's cache.
_NUMBERS_AT_ONCE = 30_000


def enclose_multipliers(jacobians: Floats) -> Floats:
    """Boxes around the eigenvalues of jacobians[k, -1] ⋯ jacobians[k, 0], for each k.

    `jacobians` is (count, period, dimension, dimension, 2), with each entry's low and high end. The result is
    (count, dimension, 4), with the ends of the real and of the imaginary part, or NaN if nothing can be said. The
    latter are both 0 where a multiplier is proven to be real. The largest comes first, and of a complex pair the
    upper. Where two are too close in modulus to tell which is larger, each still has a box, in either order.
    """
    count, period, size = jacobians.shape[:3]
    if not count or size > MOST_DIMENSIONS:
        return np.full((count, size, 4), np.nan)
    at_once = max(1, _NUMBERS_AT_ONCE // (period * comb(size, size // 2) ** 2))
    with np.errstate(all="ignore"):
        parts = [_polynomial(jacobians[first : first + at_once]) for first in range(0, count, at_once)]
        return enclose_roots(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


class _Balls(NamedTuple):
    """The numbers within `radius` of `middle`. Matrices have their rows and columns first."""

    middle: Floats
    radius: Floats

    def at(self, *index: Any) -> "_Balls":
        return _Balls(self.middle[index], self.radius[index])

    def signed(self, power: int) -> "_Balls":
        """Times (-1)^power."""
        return _Balls(-self.middle, self.radius) if power % 2 else self

    def normalised(self) -> tuple["_Balls", Integers]:
        """Matrices whose largest entry is near 1, and the powers of two that were taken out of them."""
        exponent = np.frexp((abs(self.middle) + self.radius).max(axis=(0, 1)))[1].clip(-1000, 1000)
        factor = np.ldexp(1.0, -exponent)
        return _Balls(self.middle * factor, self.radius * factor + TINY), exponent.astype(np.int64)


def _polynomial(jacobians: Floats) -> tuple[Floats, Floats, Integers]:
    """The characteristic polynomials, as `enclose_roots` takes them."""
    low, high = np.ascontiguousarray(jacobians.transpose(4, 2, 3, 1, 0))
    middle = low / 2 + high / 2
    steps, exponents = _Balls(middle, np.maximum(high - middle, middle - low) * (1 + 2 * PLACE)).normalised()
    count, one = len(jacobians), _Balls(np.ones((1, 1, 1)), np.zeros((1, 1, 1)))
    coefficients = [(np.ones(count), np.zeros(count), np.zeros(count, np.int64))]
    for order, minors in enumerate(_minors(steps), 1):
        product, exponent = _chain(minors)
        trace, rest = _dot((product.at(i, i), one) for i in range(len(product.middle))).normalised()
        exponent += rest + order * exponents.sum(axis=0)
        coefficients.append((*trace.signed(order).at(0, 0), exponent))
    middles, radii, powers = map(np.array, zip(*coefficients, strict=True))
    return middles, radii, powers


def _minors(matrices: _Balls) -> Iterator[_Balls]:
    """The matrices of their minors of each order, by expansion along the first row."""
    size, minors = len(matrices.middle), matrices
    yield minors
    for order in range(2, size + 1):
        member, rest = _subsets(size, order)
        minors = _dot(
            (matrices.at(member[0, :, None], member[k]).signed(k), minors.at(rest[0, :, None], rest[k]))
            for k in range(order)
        )
        yield minors


@cache
def _subsets(size: int, order: int) -> tuple[Integers, Integers]:
    """Row k has each subset's k-th member, and the number that the subset has without it."""
    subsets, smaller = (list(combinations(range(size), members)) for members in (order, order - 1))
    rest = [[smaller.index(subset[:k] + subset[k + 1 :]) for subset in subsets] for k in range(order)]
    return np.array(subsets).T, np.array(rest)


def _chain(factors: _Balls) -> tuple[_Balls, Integers]:
    """The product of (rows, columns, period, count), last step first, and the power of two taken out of it."""
    size, every = len(factors.middle), slice(None)
    factors, exponents = factors.normalised()
    exponent = exponents.sum(axis=0)
    while (length := factors.middle.shape[2]) > 1:
        early, late = slice(0, length - 1, 2), slice(1, length, 2)
        pairs, exponents = _dot(
            (factors.at(every, k, None, late), factors.at(None, k, every, early)) for k in range(size)
        ).normalised()
        exponent += exponents.sum(axis=0)
        if length % 2:
            last = factors.at(every, every, slice(-1, None))
            pairs = _Balls._make(np.concatenate(both, axis=2) for both in zip(pairs, last, strict=True))
        factors = pairs
    return factors.at(every, every, 0), exponent


def _dot(pairs: Iterable[tuple[_Balls, _Balls]]) -> _Balls:
    """The sum of the pairs' products, for factors below 2⁵⁰⁰, with which TINY covers all underflow.

    In a sum of n products no term passes more than n roundings of 2⁻⁵³, so the middle is off by less than
    n 2⁻⁵² Σ |a b|. The radius is a sum of positive terms, of which none passes more than n + 4.
    """
    terms = list(pairs)
    middle: Any = 0.0
    radius: Any = TINY
    for a, b in terms:
        size = abs(b.middle)
        middle += a.middle * b.middle
        radius += abs(a.middle) * (b.radius + size * (len(terms) * PLACE)) + a.radius * (size + b.radius)
    return _Balls(middle, radius * (1 + (len(terms) + 6) * PLACE))
