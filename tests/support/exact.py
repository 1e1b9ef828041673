"""The exact values of a formula's operations, and seeded boxes that are hard for them."""

import inspect
import itertools
import math
import sys

import mpmath as mp
import numpy as np

LARGEST = sys.float_info.max


def _power(x, y):
    if (x < 0 and y != mp.floor(y)) or (x == 0 and y < 0):
        return None
    # mpmath would multiply out a huge whole exponent.
    size = mp.exp(y * mp.log(abs(x))) if x else mp.mpf(y == 0)
    return -size if x < 0 and mp.floor(y / 2) != y / 2 else size


# Each gives None where it is not defined.
TRANSCENDENTAL = {
    "exp": lambda x: mp.exp(x),
    "log": lambda x: mp.log(x) if x > 0 else None,
    "pow": _power,
    "sigmoid": lambda x: 1 / (1 + mp.exp(-x)),
    "sigmoid_slope": lambda x: 1 / (2 + 2 * mp.cosh(x)),
    "tanh": lambda x: mp.tanh(x),
    "sinh": lambda x: mp.sinh(x),
    "cosh": lambda x: mp.cosh(x),
    "sin": lambda x: mp.sin(x),
    "cos": lambda x: mp.cos(x),
    "tan": lambda x: mp.tan(x),
    "asin": lambda x: mp.asin(x) if abs(x) <= 1 else None,
    "acos": lambda x: mp.acos(x) if abs(x) <= 1 else None,
    "atan": lambda x: mp.atan(x),
    "atan2": lambda y, x: mp.atan2(y, x),
    "erf": lambda x: mp.erf(max(-30, min(x, 30))),
}
ALGEBRAIC = {
    "add": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "neg": lambda x: -x,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x / y if y else None,
    "reciprocal": lambda x: 1 / x if x else None,
    "squared": lambda x: x * x,
    "sqrt": lambda x: mp.sqrt(x) if x >= 0 else None,
    "abs": lambda x: abs(x),
    "min": lambda x, y: min(x, y),
    "max": lambda x, y: max(x, y),
    "sign": lambda x: mp.sign(x),
    "floor": lambda x: mp.floor(x),
    "quotient": lambda x, y: mp.floor(x / y) if y else None,
    "mod": lambda x, y: x - y * mp.floor(x / y) if y else None,
    "below": lambda x, y: x < y,
    "at_most": lambda x, y: x <= y,
    "same": lambda x, y: x == y,
    "both": lambda a, b: a and b,
    "either": lambda a, b: a or b,
    "opposite": lambda a: not a,
    "choose": lambda a, x, y: x if a else y,
    "if_less": lambda x, y, yes, no: yes if x < y else no,
}
EXACT = TRANSCENDENTAL | ALGEBRAIC


def operands_of(op):
    """Those named a and b are conditions."""
    return list(inspect.signature(EXACT[op]).parameters)


def doubles_around(op, point):
    """The doubles next below and above the exact value, or None if there is none."""
    # The sum of any two doubles fits into 2200 bits.
    with mp.workprec(200 if op in TRANSCENDENTAL else 2200):
        value = EXACT[op](*map(mp.mpf, point))
        if value is None:
            return None
        value = mp.mpf(value)
        near = float(min(max(value, -LARGEST), LARGEST))
    low = near if near <= value else math.nextafter(near, -math.inf)
    return low, near if near >= value else math.nextafter(near, math.inf)


def _hard_numbers(random, count):
    edges = [
        0,
        5e-324,
        2.0**-1022,
        2.0**-500,
        0.5,
        1,
        2,
        3,
        6,
        350,
        709.4,
        709.78,
        710.4,
        745,
        2.0**40,
        2.0**53,
    ]
    steps = random.integers(0, 9, count) * random.choice([1, 1, 1, 113, 10**6 + 1, 10**11 + 1], count)
    kinds = [
        random.uniform(0, 1, count),
        random.uniform(0, 7, count),
        random.uniform(0, 7, count),
        random.uniform(0, 760, count),
        10 ** random.uniform(-18, 14, count),
        10 ** random.uniform(-323, 308, count),
        1 + random.normal(size=count) * 10 ** random.uniform(-16, -1, count),
        random.choice([*edges, 1e308, LARGEST], count),
        random.integers(0, 5, count),
        # Where the reductions change their case, and where they cancel most.
        steps * (math.pi / 4),
        random.integers(0, 40, count) * (math.log(2) / 2),
        math.sqrt(2) ** random.integers(-5, 6, count),
    ]
    numbers = np.choose(random.integers(len(kinds), size=count), kinds) * random.choice([-1.0, 1.0], count)
    neighbours = np.nextafter(numbers, random.choice([-LARGEST, LARGEST], count))
    return np.where(random.random(count) < 0.25, neighbours, numbers)


def hard_intervals(random, count):
    """Points, and narrow, wide and unbounded intervals: (2, count)."""
    first = _hard_numbers(random, count)
    with np.errstate(over="ignore"):
        seconds = [
            first,
            first,
            first + random.normal(size=count) * 10 ** random.uniform(-16, 0, count),
            first + random.normal(size=count) * 3,
            _hard_numbers(random, count),
            random.choice([-math.inf, math.inf, 0.0, -0.0], count),
        ]
    intervals = np.sort([first, np.choose(random.integers(len(seconds), size=count), seconds)], axis=0)
    intervals[:, random.random(count) < 0.02] = [[-math.inf], [math.inf]]
    return intervals


def hard_boxes(op, random, count):
    return np.array(
        [
            np.sort(random.integers(0, 2, (2, count)), axis=0)
            if name in "ab"
            else hard_intervals(random, count)
            for name in operands_of(op)
        ],
        float,
    )


def _numbers_in(low, high, random):
    """The ends, one between, and those nearest to an extremum, a pole, a jump or the end of a domain."""
    low, high = max(low, -LARGEST), min(high, LARGEST)
    share = random.random()
    inner = min(max(low * share + high * (1 - share), low), high)
    start = low if abs(low) < 1e15 else 0.0
    with mp.workprec(200):
        quarters = [float((mp.ceil(start / (mp.pi / 2)) + k) * mp.pi / 2) for k in range(4)]
    wholes = [float(math.ceil(start) + k) for k in range(2)]
    return sorted({x for x in [low, high, inner, 0.0, -1.0, 1.0, *quarters, *wholes] if low <= x <= high})


def samples(op, boxes, random):
    """Points of the boxes where the operation is defined: each one's box, the point, and doubles around the value."""
    found = []
    for index, box in enumerate(np.moveaxis(boxes, -1, 0).tolist()):
        sides = [
            sorted(set(side)) if name in "ab" else _numbers_in(*side, random)
            for name, side in zip(operands_of(op), box, strict=True)
        ]
        points = list(itertools.product(*([side[0], side[-1]] for side in sides)))
        points += [tuple(side[random.integers(len(side))] for side in sides) for _ in range(8)]
        points += [(x,) for x in sides[0]] if len(sides) == 1 else []
        found += [
            (index, point, value) for point in sorted(set(points)) if (value := doubles_around(op, point))
        ]
    indices, points, values = map(np.array, zip(*found, strict=True))
    return indices, points.T, values.T
