"""How tight the transcendental functions' enclosures are. test_intervals.py checks that they hold."""

import math
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from stallwart.engine.proofs.functions import FUNCTIONS, PI
from stallwart.engine.proofs.functions.power_series import Series
from stallwart.engine.proofs.intervals import Interval
from tests.support import exact
from tests.support.intervals import Elementwise, backward, forward

INF = math.inf
ALL = (-INF, INF)
# The operands' range, and the greatest width on a point as a share of the value.
WIDTHS = {
    "exp": (-300, 709, 1e-15),
    "log": (0, 1e300, 1.3e-15),
    "sigmoid": (-300, 300, 1.4e-15),
    "sigmoid_slope": (-300, 300, 1.7e-15),
    "tanh": (-40, 40, 2.2e-15),
    "sinh": (-709, 709, 1.8e-15),
    "cosh": (-709, 709, 1.3e-15),
    "sin": (-1e12, 1e12, 1.2e-15),
    "cos": (-1e12, 1e12, 1.2e-15),
    "tan": (-1e9, 1e9, 2e-15),
    "asin": (-1, 1, 2e-15),
    "acos": (-1, 1, 2e-15),
    "atan": (-1e20, 1e20, 1.6e-15),
    "atan2": (-1e20, 1e20, 1.6e-15),
    "erf": (-7, 7, 1.5e-15),
}


def ordinary_points(op, count):
    """Of all sizes in the operation's range, and many near 1: (operands, count)."""
    random, shape = np.random.default_rng(0), (len(exact.operands_of(op)), 20 * count)
    low, high, _ = WIDTHS[op]
    spread = 10 ** random.uniform(-20, math.log10(high), shape) * random.choice([-1, 1], shape)
    points = np.where(random.random(shape) < 0.5, spread, random.uniform(-7, 7, shape))
    return points[:, np.all((low < points) & (points < high), axis=0)][:, :count]


def enclosure(op, *box):
    return tuple(forward(FUNCTIONS[op], len(box))(np.array(box, float)[..., None])[0][:, 0])


def narrowed(op, result, *box):
    """What is left of each operand, or None if nothing is left of one."""
    left = backward(FUNCTIONS[op], len(box))(
        np.array(result, float)[:, None], np.array(box, float)[..., None]
    )
    return None if np.any(left[:, 0] > left[:, 1]) else left[..., 0]


def test_pi_lies_between_two_neighbours():
    with mp.workprec(200):
        assert PI[0] < mp.pi < PI[1] == math.nextafter(PI[0], INF)


@pytest.mark.parametrize(("count", "last"), [(4, 0), (9, 0), (40, 0), (40, 3)])
def test_a_series_keeps_to_its_bound_whether_truncation_or_rounding_rules(count, last):
    series = Series(lambda n: Fraction(1, 3**n), count, 1.0, last)
    x = np.linspace(-1, 1, 401)
    values = Elementwise(lambda x: [Interval(series(x.low), x.low)], 1)([[x, x]])[0, 0]
    worst = max(abs(Fraction(value) - 3 / (3 - Fraction(at))) for value, at in zip(values, x, strict=True))
    assert series.error / 8 < worst <= series.error


@pytest.mark.slow
@pytest.mark.parametrize("op", WIDTHS)
def test_a_point_gives_a_few_places_around_the_exact_value(op):
    points = ordinary_points(op, 4000)
    (low, high), _ = forward(FUNCTIONS[op], len(points))(np.stack([points, points], axis=1))
    below, above = np.array([exact.doubles_around(op, point) for point in points.T.tolist()]).T
    assert np.all((low <= below) & (above <= high))
    assert np.max((high - low) / abs(high)) < WIDTHS[op][2]


def test_a_power_is_as_tight_as_its_logarithm_allows():
    random = np.random.default_rng(0)
    x, y = random.uniform(-20, 20, (2, 500))
    y = np.where(x < 0, np.round(y), y)
    (low, high), is_regular = forward(FUNCTIONS["pow"], 2)(np.array([[x, x], [y, y]]))
    assert is_regular.all()
    assert np.max((high - low) / abs(high) / (1 + abs(y * np.log(abs(x))))) < 2e-15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("op", "box", "expected"),
    [
        ("exp", [ALL], (0, INF)),
        ("log", [(-1, 1)], (-INF, 0)),
        ("sigmoid", [ALL], (0, 1)),
        ("sigmoid_slope", [(-1, INF)], (0, 0.25)),
        ("sigmoid_slope", [(math.log(3), math.log(4))], (4 / 25, 3 / 16)),
        ("tanh", [ALL], (-1, 1)),
        ("sinh", [ALL], ALL),
        ("cosh", [(-2, 1)], (1, math.cosh(2))),
        ("sin", [(1, 3)], (math.sin(3), 1)),
        ("sin", [(-1.5, 1.5)], (-math.sin(1.5), math.sin(1.5))),
        ("sin", [(1e300, 1e300)], (-1, 1)),
        ("cos", [(0.1, 6)], (-1, math.cos(0.1))),
        ("cos", [(-6.2, -3.2)], (math.cos(3.2), math.cos(6.2))),
        ("tan", [(1.6, 4.7)], (math.tan(1.6), math.tan(4.7))),
        ("tan", [(1.5, 1.6)], ALL),
        ("asin", [ALL], (-math.pi / 2, math.pi / 2)),
        ("acos", [(0, 5)], (0, math.pi / 2)),
        ("atan", [ALL], (-math.pi / 2, math.pi / 2)),
        ("atan2", [(-1, 1), (1, 2)], (-math.pi / 4, math.pi / 4)),
        ("atan2", [(-0.0, 1), (-2, -1)], (3 * math.pi / 4, math.pi)),
        ("atan2", [(-2, -1), (-1, 1)], (-3 * math.pi / 4, -math.pi / 4)),
        ("atan2", [(-1, 0), (-2, -1)], (-math.pi, math.pi)),
        ("erf", [ALL], (-1, 1)),
        ("pow", [(-3, -2), (3 - 1e-15, 3 + 1e-15)], (-27, -8)),
        ("pow", [(-3, 2), (2 - 1e-15, 2 + 1e-15)], (0, 9)),
        ("pow", [(-2, -2), (2, 3)], (-8, 8)),
        ("pow", [(-9, 4), (0.5, 0.5)], (0, 2)),
        ("pow", [(0, 0), (0.01, 3)], (0, 0)),
        ("pow", [(0, 0), (0, 0)], (1, 1)),
    ],
)
def test_a_wide_box_gives_the_range_and_no_more(op, box, expected):
    assert enclosure(op, *box) == pytest.approx(expected, rel=1e-14, abs=1e-100)


@pytest.mark.slow
@pytest.mark.parametrize("op", ["exp", "log", "sigmoid", "tanh", "sinh", "asin", "acos", "atan"])
def test_narrowing_finds_the_operand_again(op):
    x = np.random.default_rng(0).uniform(
        *{"log": (0, 3), "asin": (-1, 1), "acos": (-1, 1)}.get(op, (-2, 2)), 200
    )
    results, _ = forward(FUNCTIONS[op], 1)(np.array([[x, x]]))
    (left,) = backward(FUNCTIONS[op], 1)(results, np.array([[x - INF, x + INF]]))
    assert np.max(abs(left - x)) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    ("op", "result", "box", "expected"),
    [
        ("log", ALL, [ALL], [(0, INF)]),
        ("asin", ALL, [ALL], [(-1, 1)]),
        ("acos", ALL, [ALL], [(-1, 1)]),
        ("cosh", (math.cosh(1), math.cosh(2)), [(-5, 0.5)], [(-2, -1)]),
        ("tan", (-1, 1), [(1, 5)], [(3 * math.pi / 4, 5 * math.pi / 4)]),
        ("tan", (-50, 50), [(1.56, 1.58)], None),
        ("pow", ALL, [ALL, (0.5, 0.7)], [(0, INF), (0.5, 0.7)]),
        ("pow", ALL, [(-2, -1), (0.5, 2.5)], [(-2, -1), (1, 2)]),
        ("pow", (-27, -8), [ALL, (3, 3)], [(-3, -2), (3, 3)]),
        ("pow", (4, 9), [(-5, 1), (2, 2)], [(-3, -2), (2, 2)]),
        ("pow", (-9, -4), [ALL, (2, 2)], None),
        ("atan2", (math.pi / 4, math.pi / 4), [ALL, (1, 2)], [(1, 2), (1, 2)]),
        # These boxes lie across the jump.
        ("atan2", (-3, 3), [(-0.1, 0.1), (-2, -1)], None),
        ("atan2", (0, 0), [(-1, 1), (-2, -1)], None),
        ("atan2", (1, 2), [(-1, 1), (-2, -1)], None),
        ("atan2", (3, 4), [(-1, 1), (-2, -1)], [(0, -2 * math.tan(3)), (-2, -1)]),
        ("atan2", (-3 * math.pi / 4, 0), [(-1.5, 3), (-2, -1)], [(-1.5, -1), (-1.5, -1)]),
    ],
)
def test_narrowing_cuts_to_the_domain_and_to_the_right_branch(op, result, box, expected):
    left = narrowed(op, result, *box)
    assert (
        left is None if expected is None else left == pytest.approx(np.array(expected), rel=1e-13, abs=1e-100)
    )
