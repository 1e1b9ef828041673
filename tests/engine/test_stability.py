import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stallwart as sw
from stallwart import stability

REAL = st.floats(-30, 30).map(lambda x: [round(x, 2)]) | st.floats(-1, 1).map(lambda x: [round(x, 3)])
PAIR = st.tuples(st.floats(-6, 6), st.floats(0.1, 6)).map(lambda z: [complex(*z), complex(*z).conjugate()])
MULTIPLIERS = st.lists(REAL | PAIR, min_size=1, max_size=3).map(
    lambda groups: [x for group in groups for x in group]
)
STEPS = st.tuples(st.integers(1, 6), st.integers(0, 3))
MUS = np.linspace(-1, 1, 4001)


def test_the_stability_function_broadcasts():
    values = stability.stability_function([[-3, 0.5], [2, 0]], [[0], [0.5]], 0.25)
    np.testing.assert_allclose(values, [[0.875, 1.25], [math.sqrt(0.4375), math.sqrt(2.5)]])
    assert stability.stability_function([0], 0, 0.25) == 0.75


@given(MULTIPLIERS, STEPS)
def test_the_best_mu_is_attained_and_no_grid_point_beats_it(values, steps):
    best, alpha = stability.best_mu(values, *steps), steps[1] / sum(steps)
    assert best.radius <= stability.stability_function(values, alpha, MUS).min() + 1e-12
    if best.radius < 1:
        # Compared for a whole iteration, where a steep term's round-off is not raised to a small power.
        attained = stability.stability_function(values, alpha, best.mu) ** sum(steps)
        assert attained == pytest.approx(best.radius ** sum(steps), abs=1e-9)
    else:
        assert np.isnan([best.mu, best.alpha]).all()


@given(MULTIPLIERS, STEPS)
def test_the_stable_interval_is_where_the_function_is_below_one(values, steps):
    low, high = stability.stable_interval(values, *steps)
    radius = stability.stability_function(values, steps[1] / sum(steps), MUS)
    assert ((low <= MUS) & (high >= MUS))[radius < 1 - 1e-9].all()
    assert not ((low < MUS) & (high > MUS))[radius > 1 + 1e-9].any()


@given(MULTIPLIERS)
def test_no_stalling_beats_the_spfc_optimum(values):
    best, bounded = stability.spfc_optimum(values), stability.best_steps(values, 12)
    alphas = np.linspace(0, 0.9999, 3000)
    assert best.radius <= stability.best_mu(values, 1 - alphas, alphas).radius.min() + 1e-9
    assert best.radius - 1e-9 <= bounded.radius <= stability.pfc_optimum(values).radius + 1e-12
    if best.radius < 1:
        near = min(best.alpha, 1 - 1e-12)
        assert stability.best_mu(values, 1 - near, near).radius == pytest.approx(best.radius, abs=1e-8)
    if bounded.radius < 1:
        assert stability.best_mu(values, bounded.m, bounded.n).radius == bounded.radius
    assert best.radius < 1 or not stability.locally_stabilizable(values)


def test_a_huge_multiplier_has_a_tiny_exact_mu():
    best = stability.pfc_optimum([-2e8, 0])
    assert (best.mu, 1 - best.radius) == pytest.approx((2 / (2e8 + 2),) * 2, rel=1e-7, abs=0)


def test_the_infimum_is_a_limit_and_a_bounded_pair_approaches_it():
    assert stability.spfc_optimum([-5, 1e-30]) == pytest.approx((1e-30, 1, 1 / 6), abs=0, rel=1e-12)
    assert stability.spfc_optimum([17, 1e-9]) == pytest.approx((1e-9, 1, -1 / 16), abs=0, rel=1e-12)
    assert stability.best_steps([-5, 1e-30], 4)[:3] == pytest.approx(
        (1e-30**0.75 * (5 / 6) ** 0.25, 1, 3), abs=0, rel=1e-12
    )


def test_ties_take_the_least_alpha():
    assert stability.spfc_optimum([-3]) == (0, 0, 0.25)
    assert stability.best_steps([-3], 9) == (0, 1, 0, 0.25)


def test_local_theory_is_computed_and_not_taken_as_a_rule():
    assert stability.regions([5, -0.9, -3, 1 + 1j, 0]).tolist() == [1, 2, 3, 0, 2]
    assert stability.spfc_optimum([3, -2]).radius == 1
    assert not stability.locally_stabilizable([[3, -2], [5, -0.9]]).any()
    assert stability.spfc_optimum([5, -0.9]) == pytest.approx((0.9, 1, -0.25))
    assert stability.stability_domain([0]) == pytest.approx((-math.pi / 2, math.pi / 2))


@given(MULTIPLIERS.filter(lambda values: 0 not in values))
def test_the_domain_is_where_every_term_falls(values):
    beginning, end = stability.stability_domain(values)
    angles, z = np.linspace(-3.1, 3.1, 300), np.array(values, complex)[:, None]
    slope = (np.log(abs(z)) * np.cos(angles) + (z.real - 1) * np.sin(angles)).max(axis=0)
    inside = (angles - beginning) % (2 * math.pi) < end - beginning
    assert inside[slope < -1e-9].all()
    assert not inside[slope > 1e-9].any()


def test_absent_multipliers_are_passed_over():
    found = stability.spfc_optimum([[-3, 0.1, np.nan], [np.nan] * 3]).radius
    np.testing.assert_allclose(found, [0.1, np.nan])


@pytest.mark.parametrize(
    "call",
    [
        lambda: stability.best_mu([], 1, 0),
        lambda: stability.best_mu(["many"]),
        lambda: stability.best_mu([2], 0, 1),
        lambda: stability.best_steps([2], 0),
        lambda: stability.stability_function([2], 1.5, 0),
    ],
)
def test_mistakes_are_input_errors(call):
    with pytest.raises(sw.InputError):
        call()
