"""G2, the Frobenius norm of the Jacobian of h, and its exact derivative by μ.

A jet holds N + 1 vectors, the point and the columns of the Jacobian so far, each followed by
its derivative by μ. Along a chaotic trajectory it outgrows a double, so it is rescaled by powers
of two, which changes no digit.
"""

import math

from stallwart.engine.lanes import BOUND, LIVE, MU, Lanes, dimension, live_packs, squared_distance
from stallwart.engine.native.jit import inlined, step
from stallwart.engine.native.packs import Pack, Packs, any_of, larger, splat, where
from stallwart.engine.systems.stepping import displacement, on_circle

# Rows of the workspace; two jets follow them. The true Jacobian is SCALE times the jet's,
# and the jet's derivatives are UNIT times the true ones.
G2, SLOPE, NEWTON_STEP, _SCALE, _UNIT, _JETS = range(6)
_TOO_LARGE = 2.0**128


def workspace_rows(size: int) -> int:
    return _JETS + 4 * size * (size + 1)


@inlined
def measure_g2(lanes: Lanes, y: Packs) -> None:
    """Set the rows G2, SLOPE and NEWTON_STEP of the workspace, for the points y."""
    size, work = dimension(lanes), lanes.workspace
    rows = 2 * size * (size + 1)
    jet, image = work[_JETS : _JETS + rows], work[_JETS + rows : _JETS + 2 * rows]
    for at in live_packs(lanes):
        work[_SCALE, at] = work[_UNIT, at] = 1.0
        for row in range(size, rows):
            jet[row, at] = 0.0
        for i in range(size):
            jet[i, at] = y[i, at]
            jet[2 * size * (i + 1) + i, at] = 1.0

    for evaluation in range(lanes.m + lanes.n):
        step(
            lanes.system.derivative_routine, jet, image, lanes.parameters, lanes.period, lanes.counters[LIVE]
        )
        for at in live_packs(lanes):
            if evaluation < lanes.m:
                _control_step(lanes, jet, image, at)
            work[_SCALE, at] /= _shrink(image, at, size, first=2 * size, stride=size)
            work[_UNIT, at] *= _shrink(image, at, size, first=size, stride=2 * size)
        jet, image = image, jet

    for at in live_packs(lanes):
        squares, products, rates = splat(0.0), splat(0.0), splat(0.0)
        for column in range(2 * size, rows, 2 * size):
            for row in range(column, column + size):
                squares += jet[row, at] * jet[row, at]
                products += jet[row, at] * jet[row + size, at]
                rates += jet[row + size, at] * jet[row + size, at]
        norm = math.sqrt(squares)
        work[G2, at] = norm * work[_SCALE, at]
        work[SLOPE, at] = where(norm == 0.0, 0.0, products / norm * work[_SCALE, at] / work[_UNIT, at])
        work[NEWTON_STEP, at] = -products / rates * work[_UNIT, at]


@inlined
def _control_step(lanes: Lanes, jet: Packs, image: Packs, at: int) -> None:
    """Turn the jet of f_p in `image` into that of g. By the product rule each gap enters its derivative."""
    size, mu, unit = dimension(lanes), lanes.record[MU, at], lanes.workspace[_UNIT, at]
    # A step that the bound forbids is a free one, which does not depend on μ.
    excessive = (1.0 - mu) * (1.0 - mu) * squared_distance(lanes, jet, image, at) > lanes.record[BOUND, at]
    mu, unit = where(excessive, 1.0, mu), where(excessive, 0.0, unit)
    for vector in range(0, 2 * size * (size + 1), 2 * size):
        for i in range(size):
            value, rate = vector + i, vector + size + i
            modulus = 0.0 if vector else lanes.system.moduli[i]
            gap = displacement(jet[value, at], image[value, at], modulus)
            image[value, at] = on_circle(jet[value, at] + mu * gap, modulus)
            image[rate, at] = jet[rate, at] + mu * (image[rate, at] - jet[rate, at]) + unit * gap


@inlined
def _shrink(jet: Packs, at: int, size: int, first: int, stride: int) -> Pack:
    """Scale the vectors at first, first + stride, ... until those at first, first + 2N, ... are in range."""
    largest = splat(0.0)
    for vector in range(first, 2 * size * (size + 1), 2 * size):
        for row in range(vector, vector + size):
            largest = larger(largest, abs(jet[row, at]))
    factor = splat(1.0)
    while any_of(largest * factor > _TOO_LARGE):
        shrink = where(largest * factor > _TOO_LARGE, 1.0 / _TOO_LARGE, 1.0)
        factor *= shrink
        for vector in range(first, len(jet), stride):
            for row in range(vector, vector + size):
                jet[row, at] *= shrink
    return factor
