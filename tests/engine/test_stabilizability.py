"""Proven stabilizability, against the optima that are found in floating point, and the intervals that it uses."""

import operator

import mpmath
import numpy as np
import pytest

from stallwart.engine.proofs.bounds import Bounds
from stallwart.engine.proofs.stabilizability import stabilizable
from stallwart.engine.theory.stability import pfc_optimum, spfc_optimum, stability_function

OPEN = np.nan


def boxes(values, width=1e-12):
    values = np.asarray(values, complex)
    parts = (values.real, values.imag)
    return np.stack([part + side * width * abs(part) for part in parts for side in (-1, 1)], axis=-1)


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([-1e8, 1e-40], [1, 1]),
        ([1e8, 1e-40], [0, 1]),
        ([1e300, 1e200, 1e-300], [0, 1]),
        ([3, 2, 0], [0, 1]),
        ([1.5], [1, 1]),
        ([5, -0.9], [0, 1]),
        ([1.5, -0.9], [0, 0]),
        ([3, -2, 0.1], [0, 0]),
        ([3, 2j, -2j], [0, 0]),
        ([1.001 + 9j, 1.001 - 9j, 1e-200], [0, 0]),
        ([0.6 + 0.8j, 0.6 - 0.8j], [1, 1]),
        ([1], [OPEN, OPEN]),
        ([-3, 1], [OPEN, OPEN]),
        ([1 + 2j, 1 - 2j, 0.1], [OPEN, OPEN]),
        ([5, -1], [0, OPEN]),
        ([5, 1, 0.1], [0, OPEN]),
        ([1.5, -2 / 3], [0, 0]),
        ([np.nan, np.nan], [OPEN, OPEN]),
        ([-3, np.nan], [OPEN, OPEN]),
        ([3, np.nan, -3], [0, 0]),
    ],
)
def test_known_spectra(values, verdict):
    np.testing.assert_array_equal(stabilizable(boxes([values])), [verdict])


def test_a_multiplier_of_exactly_one_and_unbounded_ones():
    assert stabilizable(boxes([[1, 0.5], [2, -1], [2, -0.999]], 0)).tolist() == [[0, 0], [0, 0], [0, 1]]
    huge = np.array([[[1e308, np.inf, 0, 0], [-1e-308, 1e-308, 0, 0]]])
    assert stabilizable(huge).tolist() == [[0, 1]]
    assert stabilizable(huge[:0]).shape == (0, 2)


def test_the_boundary_of_stalling_is_left_open_and_its_sides_are_not():
    # With μ = -1, the multipliers 1.5 and λ < 0 are on it if ln 2 ln|λ| + ln 1.5 ln(2 - λ) = 0.
    edge = float(
        mpmath.findroot(lambda x: mpmath.log(2) * mpmath.log(-x) + mpmath.log(1.5) * mpmath.log(2 - x), -0.6)
    )
    found = stabilizable(boxes([[1.5, edge + step] for step in (-1e-6, 0, 1e-6)]))
    np.testing.assert_array_equal(found[:, 1], [0, OPEN, 1])


def test_a_narrow_window_of_stalling_is_found():
    values = [6.7023, 1.0176, 0.3553 + 0.4135j, 0.3553 - 0.4135j]
    assert stability_function(values, alpha=0.2805 / 1.2805, mu=-0.278) < 1
    assert stabilizable(boxes([values])).tolist() == [[0, 1]]


def spectra_on_both_sides(count):
    random = np.random.default_rng(0)
    right = 1 + 10 ** random.uniform(-2, 1.5, (count, 2)) + 0j
    pair = right[:, 0] + 1j * 10 ** random.uniform(-2, 1, count)
    right[::2] = np.column_stack([pair, pair.conj()])[::2]
    left = random.uniform(-1.1, 1, (count, 2)) + 0j
    pair = random.uniform(0, 1.1, count) * np.exp(1j * random.uniform(0, np.pi, count))
    left[::3] = np.column_stack([pair, pair.conj()])[::3]
    return np.column_stack([right, left])


@pytest.mark.parametrize("count", [40, pytest.param(1500, marks=pytest.mark.slow)])
def test_verdicts_agree_with_the_optima(count):
    values = spectra_on_both_sides(count)
    found = stabilizable(boxes(values))
    expected = np.column_stack([optimum(values).radius < 1 for optimum in (pfc_optimum, spfc_optimum)])
    assert 0.2 < expected[:, 1].mean() < 0.8
    assert np.isnan(found).mean() < 0.002
    assert ((found == expected) | np.isnan(found)).all()


def test_a_verdict_on_wide_enclosures_holds_all_over_them():
    wide = boxes(spectra_on_both_sides(60), 0.03)
    found = stabilizable(wide)[:, 1]
    assert np.isnan(found).any()
    random = np.random.default_rng(1)
    for _ in range(3):
        corners = np.where(random.random((60, 4, 2)) < 0.5, wide[..., 0::2], wide[..., 1::2])
        assert not (stabilizable(boxes(corners @ [1, 1j]))[:, 1] == 1 - found).any()


def hard_numbers():
    random = np.random.default_rng(0)
    near_one = 1 + random.normal(size=60) * 10 ** random.uniform(-16, -1, 60)
    return np.concatenate(
        [10 ** random.uniform(-320, 308, 60), random.uniform(0.3, 3, 60), near_one, [0.7, 1.4]]
    )


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (operator.add, operator.add),
        (operator.sub, operator.sub),
        (operator.mul, operator.mul),
        (lambda x, _: x.squared(), lambda x, _: x * x),
        (lambda x, _: x.reciprocal(), lambda x, _: 1 / x),
        (lambda x, _: x.log(), lambda x, _: mpmath.log(x)),
        (lambda x, _: x.log_slope(), lambda x, _: mpmath.log(x) / (x - 1) if x != 1 else 1),
    ],
)
def test_bounds_hold_the_exact_result(ours, exact):
    first = hard_numbers()
    second = np.random.default_rng(1).permutation(first)
    with np.errstate(all="ignore"):
        found = ours(Bounds.exactly(first), Bounds.exactly(second))
    with mpmath.workprec(2200):
        for x, y, low, high in np.column_stack([first, second, found.low, found.high]).tolist():
            value = exact(mpmath.mpf(x), mpmath.mpf(y))
            assert low <= value <= high
            assert high - low <= 1e-11 * abs(value) + 1e-307 or abs(value) > 1e308
