"""Newton's step for all points of an orbit at once, for many orbits side by side.

With r_i = f(x_i) - x_(i+1), the corrections solve J_i δ_i - δ_(i+1) = -r_i round the cycle.
Multiplying the Jacobians out would amplify round-off by the orbit's multiplier. Eliminating one δ_i
after another by reflections does not, and is as cheap: O(p). All is in the domain's units.
"""

import math
from typing import NamedTuple

import numpy as np

from stallwart.engine.maps import Map
from stallwart.engine.native.jit import Floats, inlined, lane_rows
from stallwart.engine.native.packs import WIDTH, Pack, Packs, larger, packed, splat, where
from stallwart.engine.orbits.domain import Domain
from stallwart.engine.system import System, displacement

EPSILON = 2.0**-52
_LEAST_PIVOT = 1e-15


class Cycles(NamedTuple):
    """A pseudo-orbit in each lane. A step's rows are its point, then the columns of a Jacobian."""

    system: System
    parameters: Floats
    unit: Floats
    points_by_lane: Floats
    points: Packs
    images: Packs
    # The residuals before `solve`, and the corrections after it.
    vectors_by_lane: Floats
    vectors: Packs
    # For one pack at a time. The columns are δ_i, δ_(i+1), δ_0 and the right-hand side.
    equations: Packs
    eliminated: Packs

    @classmethod
    def empty(cls, map: Map, parameters: tuple[float, ...], domain: Domain, length: int) -> "Cycles":
        size = map.dimension
        values, vectors = lane_rows(len(parameters)), lane_rows(length, size)
        values[:] = np.reshape(parameters, (-1, 1))
        points = lane_rows(length, size * (size + 1))
        points[:, size:] = np.eye(size).reshape(-1, 1)
        return cls(
            System.of(map, order=1),
            values,
            domain.unit,
            points,
            packed(points),
            packed(lane_rows(length, size * (size + 1))),
            vectors,
            packed(vectors),
            packed(lane_rows(2 * size, lanes=WIDTH * (3 * size + 1))),
            packed(lane_rows(length, size, lanes=WIDTH * (3 * size + 1))),
        )


@inlined
def measure_residuals(cycles: Cycles, at: int) -> tuple[Pack, Pack]:
    """Set `vectors` to the r_i. Returns the largest, and how large round-off alone would make it."""
    size, length, points, images = len(cycles.system.moduli), len(cycles.points), cycles.points, cycles.images
    largest, magnitude, total = splat(0.0), splat(1.0), splat(0.0)
    for t in range(length):
        following = t + 1 if t + 1 < length else 0
        for i in range(size):
            inverse = 1.0 / cycles.unit[i]
            gap = displacement(points[following, i, at], images[t, i, at], cycles.system.moduli[i]) * inverse
            terms = abs(images[t, i, at])
            for j in range(size):
                terms += abs(images[t, size * (j + 1) + i, at] * points[t, j, at])
            cycles.vectors[t, i, at] = gap
            largest, total = larger(largest, abs(gap)), total + gap
            # An infinite slope, as of a root at 0, says nothing about round-off.
            magnitude = larger(magnitude, where(terms < math.inf, terms * inverse, 0.0))
    return where(abs(total) < math.inf, largest, math.inf), EPSILON * magnitude


@inlined
def solve(cycles: Cycles, at: int) -> Pack:
    """Replace the residuals in `vectors` by the corrections, and return the largest."""
    size, length = len(cycles.system.moduli), len(cycles.points)
    rows, kept, vectors, right = cycles.equations, cycles.eliminated, cycles.vectors, 3 * size
    # The upper rows carry what the steps so far say about δ_i and δ_0: at first, that they are equal.
    for i in range(size):
        for j in range(right + 1):
            rows[i, j] = 1.0 if j == i else -1.0 if j == 2 * size + i else 0.0
    for t in range(length):
        for i in range(size):
            for j in range(size):
                rows[size + i, j] = cycles.images[t, size * (j + 1) + i, at] * (
                    cycles.unit[j] / cycles.unit[i]
                )
                rows[size + i, size + j] = -1.0 if i == j else 0.0
                rows[size + i, 2 * size + j] = 0.0
            rows[size + i, right] = -vectors[t, i, at]
        _triangularise(rows, size, 2 * size)
        for i in range(size):
            for j in range(right + 1):
                kept[t, i, j] = rows[i, j]
            for j in range(size):
                rows[i, j], rows[i, size + j] = rows[size + i, size + j], splat(0.0)
            for j in range(2 * size, right + 1):
                rows[i, j] = rows[size + i, j]

    # Round the cycle, δ_p is δ_0.
    for i in range(size):
        for j in range(size):
            rows[i, j] += rows[i, 2 * size + j]
            rows[i, 2 * size + j] = 0.0
            vectors[0, j, at] = 0.0
    _triangularise(rows, size, size)
    largest = _substitute(rows, size, vectors, at, 0, 0)
    for t in range(length - 1, 0, -1):
        largest = larger(largest, _substitute(kept[t], size, vectors, at, t, t + 1 if t + 1 < length else 0))
    return largest


@inlined
def _triangularise(rows: Packs, size: int, height: int) -> None:
    """Clear the first `size` columns below the diagonal, by Householder reflections."""
    for k in range(size):
        squares = splat(0.0)
        for i in range(k, height):
            squares += rows[i, k] * rows[i, k]
        norm = math.sqrt(squares)
        diagonal = where(rows[k, k] < 0.0, norm, -norm)
        rows[k, k] -= diagonal
        weight = where(squares > 1e-300, 1.0 / (diagonal * rows[k, k]), 0.0)
        for j in range(k + 1, 3 * size + 1):
            overlap = splat(0.0)
            for i in range(k, height):
                overlap += rows[i, k] * rows[i, j]
            overlap *= weight
            for i in range(k, height):
                rows[i, j] += overlap * rows[i, k]
        rows[k, k] = diagonal


@inlined
def _substitute(rows: Packs, size: int, vectors: Packs, at: int, t: int, following: int) -> Pack:
    largest = splat(0.0)
    for i in range(size - 1, -1, -1):
        rest = rows[i, 3 * size]
        for j in range(size):
            rest -= rows[i, size + j] * vectors[following, j, at] + rows[i, 2 * size + j] * vectors[0, j, at]
        for j in range(i + 1, size):
            rest -= rows[i, j] * vectors[t, j, at]
        vectors[t, i, at] = rest / where(abs(rows[i, i]) < _LEAST_PIVOT, _LEAST_PIVOT, rows[i, i])
        largest = larger(largest, abs(vectors[t, i, at]))
    return largest
