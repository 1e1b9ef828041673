import math

import mpmath
import numpy as np
import pytest

import stallwart as sw
from stallwart.engine.systems.stepping import images

RANDOM = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, math.inf, -math.inf, math.nan, 5e-324, -5e-324, 1.0, -1.0, 1e308, -1e308, 710.0, -746.0]


def spread(low, high, count=500):
    return RANDOM.uniform(low, high, count)


def magnitudes(low, high):
    return 10 ** spread(low, high) * RANDOM.choice([-1, 1], 500)


def evaluate(formula, x, y=0.0):
    map = sw.Map("f", variables=["x", "y"], equations=[formula, "y"])
    return images(map, (), np.column_stack(np.broadcast_arrays(x, y)))[:, 0]


def worst_ulps(values, exact, *arguments):
    with mpmath.workdps(60):
        truths = [exact(*map(mpmath.mpf, point)) for point in zip(*arguments, strict=True)]
        return max(abs(mpmath.mpf(v) - t) / math.ulp(float(t)) for v, t in zip(values, truths, strict=True))


ANGLES = [spread(-7, 7, 3000), magnitudes(-20, 12), magnitudes(12, 300), np.arange(1, 500) * (math.pi / 2)]
SINES = [spread(-1, 1, 3000), magnitudes(-300, 0), 1 - abs(magnitudes(-16, 0)), abs(magnitudes(-16, 0)) - 1]
HYPERBOLIC = [spread(-3, 3, 3000), spread(-710.47, 710.47), spread(709, 710.47), magnitudes(-300, 0)]
ARGUMENTS = {
    "exp": [spread(-2, 2, 3000), spread(-745, 709.7), spread(-745, -707), magnitudes(-20, 0)],
    "log": [spread(0.5, 2, 3000), abs(magnitudes(-323, 308)), 1 + magnitudes(-15, -1)],
    "sin": ANGLES,
    "cos": ANGLES,
    "tan": ANGLES,
    "atan": [spread(-3, 3, 3000), magnitudes(-300, 300)],
    "tanh": [spread(-1.5, 1.5, 3000), spread(-25, 25), magnitudes(-300, 3)],
    "sigmoid": [spread(-8, 8, 6000), spread(-745, 50), magnitudes(-20, 0)],
    "asin": SINES,
    "acos": SINES,
    "sinh": HYPERBOLIC,
    "cosh": HYPERBOLIC,
    "erf": [spread(-1.5, 1.5, 3000), spread(-7, 7, 2000), magnitudes(-320, 3)],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_functions_are_within_two_ulp(name):
    x = np.concatenate(ARGUMENTS[name])
    assert worst_ulps(evaluate(f"{name}(x)", x), getattr(mpmath, name), x) <= 2


def test_powers_are_within_two_ulp_up_to_overflow():
    x = np.concatenate([spread(0.01, 30), spread(0.7, 1.42), abs(magnitudes(-300, 300))])
    y = np.concatenate([spread(-20, 20), spread(-700, 700, 1000) / np.log(x[500:])])
    assert worst_ulps(evaluate("x^y", x, y), mpmath.power, x, y) <= 2


def test_atan2_is_within_two_ulp():
    y, x = (
        np.concatenate(
            [spread(-3, 3, 4000), magnitudes(-323, 308), magnitudes(307, 308.2), magnitudes(-323, -305)]
        )
        for _ in range(2)
    )
    assert worst_ulps(evaluate("atan2(y, x)", x, y), mpmath.atan2, y, x) <= 2


def test_mod_has_the_bits_of_python():
    moduli = np.concatenate([spread(-3, 3, 2000), magnitudes(-320, 300), spread(-3, 3)])
    x = np.concatenate(
        [spread(-9, 9, 1500), magnitudes(13, 18), magnitudes(-320, 300), np.arange(500) * moduli[-500:]]
    )
    np.testing.assert_array_equal(evaluate("mod(x, y)", x, moduli), x % moduli)


def assert_alike(found, expected):
    np.testing.assert_allclose(found, expected, rtol=5e-16, atol=0)
    numbers = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found[numbers]), np.signbit(expected[numbers]))


@pytest.mark.parametrize("name", [*ARGUMENTS, "sqrt", "abs", "sign", "floor"])
def test_special_values(name):
    exact = {"erf": np.vectorize(math.erf), "sigmoid": lambda x: 1 / (1 + np.exp(-x))}.get(name) or getattr(
        np, name
    )
    with np.errstate(all="ignore"):
        assert_alike(evaluate(f"{name}(x)", SPECIAL), exact(np.array(SPECIAL)))


def test_special_powers():
    x, y = np.array(np.meshgrid(*[[*SPECIAL[:-2], 2.0, -2.0, 3.0, -3.0, 0.25, -0.25]] * 2)).reshape(2, -1)
    with np.errstate(all="ignore"):
        assert_alike(evaluate("x^y", x, y), np.power(x, y))


@pytest.mark.parametrize("name", ["atan2", "mod"])
def test_special_pairs(name):
    x, y = np.array(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1)
    with np.errstate(all="ignore"):
        assert_alike(evaluate(f"{name}(x, y)", x, y), getattr(np, name)(x, y))


@pytest.mark.parametrize("name", ["min", "max"])
def test_min_and_max_do_not_swallow_nan(name):
    assert np.isnan(evaluate(f"{name}(x, y)", [math.nan, 1.0], [1.0, math.nan])).all()


def test_a_huge_angle_leaves_its_neighbours_bits_alone():
    x = spread(-7, 7, 96)
    beside_huge = evaluate("sin(x)", np.where(np.arange(96) % 2, 1e300, x))
    np.testing.assert_array_equal(beside_huge[::2], evaluate("sin(x)", x)[::2])


def test_angles_stay_inside_their_circle():
    turn = sw.Map("turn", variables=["x"], equations=["x"], modulo={"x": "2*pi"})
    x = np.array([-1e-20, 0, 2 * math.pi, -2 * math.pi, 7, -1, 1e5])
    np.testing.assert_allclose(images(turn, (), x[:, None])[:, 0], [0, 0, 0, 0, *(x[4:] % (2 * math.pi))])
