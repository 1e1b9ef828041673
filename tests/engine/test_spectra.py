"""Enclosures of multipliers, against mpmath's eigenvalues of matrices within the given intervals."""

from itertools import permutations

import mpmath
import numpy as np
import pytest

from stallwart.engine.proofs.spectra import MOST_DIMENSIONS, enclose_multipliers


def widened(factors, width=1e-13):
    factors = np.asarray(factors, float)
    return np.stack([factors - abs(factors) * width, factors + abs(factors) * width], axis=-1)


def eigenvalues(factors, digits=150):
    """Largest first, and of a complex pair the upper."""
    with mpmath.workdps(digits):
        product = mpmath.eye(factors.shape[-1])
        for factor in factors:
            product = mpmath.matrix(factor.tolist()) * product
        values = [product[0, 0]] if len(product) == 1 else mpmath.eig(product, left=False, right=False)
        values = [z.real if abs(z.imag) <= abs(z) * 1e-40 else z for z in values]
    with mpmath.workdps(25):
        return sorted(values, key=lambda z: (-abs(z), -z.imag))


def holds(boxes, values):
    return all(
        box[0] <= z.real <= box[1] and box[2] <= z.imag <= box[3]
        for box, z in zip(boxes.tolist(), values, strict=True)
    )


def assert_tight(boxes, values, within):
    assert holds(boxes, values)
    for box, z in zip(boxes, values, strict=True):
        assert max(box[1] - box[0], box[3] - box[2]) <= within * abs(z)
        assert (box[2] == box[3] == 0) == (z.imag == 0)


@pytest.mark.parametrize("width", [0, 1e-13])
@pytest.mark.parametrize(
    ("size", "period", "count"),
    [
        (1, 1, 3),
        (1, 30, 10),
        (2, 1, 10),
        (2, 19, 6),
        (3, 7, 3),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, 30, 30), (4, 5, 20), (8, 3, 2)]),
    ],
)
def test_each_multiplier_is_enclosed_tightly_and_in_order(size, period, count, width):
    random = np.random.default_rng([size, period])
    given = widened(random.normal(size=(count, period, size, size)), width)
    corners = np.where(random.random(given.shape[:-1]) < 0.5, given[..., 0], given[..., 1])
    for boxes, corner in zip(enclose_multipliers(given), corners, strict=True):
        assert_tight(boxes, eigenvalues(corner), 1e-6)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_wide_intervals_hold_their_corners(size):
    random = np.random.default_rng(size)
    given = widened(random.normal(size=(8, 2, size, size)), 10 ** random.uniform(-3, 0, (8, 1, 1, 1)))
    corners = np.where(random.random(given.shape[:-1]) < 0.5, given[..., 0], given[..., 1])
    for boxes, corner in zip(enclose_multipliers(given), corners, strict=True):
        assert any(holds(boxes, order) for order in permutations(eigenvalues(corner, 50)))


def test_rounding_is_allowed_for_where_a_determinant_cancels():
    factors = np.array([[0.1, 0.3], [0.7, 2.1]]) * np.random.default_rng(0).uniform(1, 2, (20, 1, 1, 1))
    for boxes, each in zip(enclose_multipliers(widened(factors, 0)), factors, strict=True):
        assert holds(boxes, eigenvalues(each))


def test_two_hundred_rotations_do_not_wrap():
    angles = np.random.default_rng(0).uniform(0.6, 1.0, 200)
    factors = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).T
    assert_tight(enclose_multipliers(widened([factors]))[0], eigenvalues(factors), 1e-8)


def test_a_tiny_multiplier_keeps_its_digits_whatever_the_units():
    factors = np.array([[[-2.8 * x, 1e30], [0.3e-30, 0]] for x in np.linspace(0.5, 1.3, 200)])
    values = eigenvalues(factors, 400)
    assert abs(values[1]) < 1e-180
    assert_tight(enclose_multipliers(widened([factors]))[0], values, 1e-9)


def test_multipliers_beyond_the_range_of_doubles_are_still_bounded():
    large, middle, small = enclose_multipliers(widened([[np.diag([-1e3, 1.0, 1e-3])] * 199]))[0]
    assert large[0] == -np.inf
    assert large[1] < -1e308
    assert middle[0] < 1 < middle[1] < middle[0] + 1e-9
    assert -1e-300 < small[0] <= 0 < small[1] < 1e-300
    assert not np.any([large[2:], middle[2:], small[2:]])


@pytest.mark.parametrize(
    ("matrix", "values"),
    [
        ([[2, 1], [0, 2]], [2, 2]),
        ([[0, 0], [0, 0]], [0, 0]),
        (np.eye(3) * -3, [-3, -3, -3]),
        ([[5, 1, 1], [0, 0, 0], [0, 0, 0]], [5, 0, 0]),
    ],
)
def test_a_repeated_multiplier_is_enclosed_but_not_called_real(matrix, values):
    boxes = enclose_multipliers(widened([[matrix]]))[0]
    assert holds(boxes, values)
    assert (boxes[:, 1] - boxes[:, 0] < 0.05).all()
    assert (boxes[-2:, 2] < 0).all()


def test_slopes_of_one_sign_keep_it_however_wide():
    (box,) = enclose_multipliers(np.tile([-2.0, -1.5], (1, 5, 1, 1, 1)))[0]
    assert box == pytest.approx([-32, -(1.5**5), 0, 0])


def test_nothing_is_said_of_what_is_unbounded_or_too_large():
    given = widened(np.ones((3, 4, 2, 2)))
    given[0, 1, 0, 1, 1], given[1, 3, 1, 1] = np.inf, np.nan
    assert np.isnan(enclose_multipliers(given)).all(axis=(1, 2)).tolist() == [True, True, False]
    assert np.isnan(enclose_multipliers(widened([[np.eye(MOST_DIMENSIONS + 1)]]))).all()
    assert enclose_multipliers(given[:0]).shape == (0, 2, 4)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_orbit_has_the_same_bits_in_any_company(size):
    given = widened(np.random.default_rng(0).normal(size=(400, 11, size, size)))
    together = enclose_multipliers(given)
    assert np.isfinite(together).all()
    for k in (0, 7, 399):
        assert enclose_multipliers(given[k : k + 1]).tobytes() == together[k].tobytes()
