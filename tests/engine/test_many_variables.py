"""The methods that keep systems of many variables affordable give the values of the plain ones."""

import numpy as np
import pytest

import stallwart as sw
from stallwart._base.dynamics import Dynamics
from stallwart._base.dynamics_table import DynamicsTable
from stallwart.engine.compiler.native.code import Code
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.control.kernel.linear_system import LinearSystem, column_length
from stallwart.engine.dynamics.attractor import measure_dynamics
from stallwart.engine.dynamics.bundle import Bundle
from stallwart.engine.dynamics.growth import Growth
from stallwart.engine.dynamics.lyapunov import growth_of_frames
from stallwart.engine.dynamics.overview import positive_exponents
from stallwart.engine.dynamics.units import survey_of
from stallwart.engine.orbits.census import BATCH_SEEDS, Census
from stallwart.engine.orbits.records import take_census
from stallwart.engine.orbits.search_space import Finds, search_space_of
from stallwart.engine.theory import stability
from stallwart.engine.theory.multipliers import product_eigenvalues
from tests.support.examples import logistic_ring
from tests.support.worlds import runs_of


def solver(size):
    code = Code(1)
    LinearSystem(code, code.arguments[0], size).solve()
    return code


@pytest.mark.parametrize(("size", "filled"), [(3, 1), (13, 1), (13, 0.15)])
def test_elimination_solves_dense_and_sparse_equations(size, filled):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < filled)
    matrix += 2 * np.eye(size)[random.permutation(size)]
    right, columns = random.normal(size=size), np.zeros((size + 1, column_length(size)))
    columns[:, :size] = [*matrix.T, right]
    compiled(solver, size)(columns)
    np.testing.assert_allclose(columns[size, :size], np.linalg.solve(matrix, right), rtol=1e-11)


def test_a_noisy_ring_is_held_at_the_distance_of_the_linear_theory():
    runs = runs_of(runs=8, map=logistic_ring(20), period=1, mu=0.3, noise=1e-4)
    multipliers = -1.9 * (0.9 + 0.1 * np.cos(2 * np.pi * np.arange(20) / 20))
    variances = 1e-8 / (1 - (0.7 + 0.3 * multipliers) ** 2)
    assert runs.found_period.tolist() == [1] * 8
    assert runs.rms_distance.mean() == pytest.approx(np.sqrt(variances.sum()), rel=0.02)


def test_the_regime_needs_only_the_leading_exponents():
    ring = logistic_ring(20)
    leading, whole = measure_dynamics(ring, ring.parameter_values()), sw.lyapunov(ring)
    assert (len(leading.exponents), len(whole.exponents)) == (16, 20)
    assert leading.regime == whole.regime == "chaotic"
    gaps = np.abs(np.subtract(leading.exponents, whole.exponents[:16]))
    assert (gaps < np.add(leading.errors, whole.errors[:16])).all()


@pytest.mark.parametrize("vectors", [16, 20])
def test_a_large_frame_grows_as_under_qr_factorisation(vectors):
    ring, random = logistic_ring(20), np.random.default_rng(0)
    frames, scales = random.random((9, 1 + vectors, 20)), 1 + random.random((9, 20))
    expected = np.zeros((9, vectors))
    for k, (frame, scale) in enumerate(zip(frames, scales, strict=True)):
        state, basis = frame[0], (frame[1:] / scale).T
        for _ in range(10):
            basis, triangle = np.linalg.qr(ring.jacobian(state) * scale / scale[:, None] @ basis)
            state = ring(state)
            expected[k] += np.log(np.abs(triangle.diagonal()))
    found = growth_of_frames(ring, np.tile(ring.parameter_values(), (9, 1)), scales, frames, 10)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(("b", "keeps"), [(1, True), (0.999, False)])
def test_a_partial_frame_still_tells_whether_volume_is_kept(b, keeps):
    equations = ["x + b*y + 2*sin(x)", "b*y + 2*sin(x)"]
    modulo = dict.fromkeys("xy", 2 * np.pi)
    map = sw.Map("m", variables=["x", "y"], equations=equations, parameters={"b": b}, modulo=modulo)
    bundle = Bundle.of(map, [(b,)], survey_of(map, (b,)))
    for vectors in (1, 2):
        assert (Growth(bundle, vectors, 20_000, bundle.scale, None).keeps_volume == keeps).all()


@pytest.mark.parametrize(
    ("regime", "exponents", "error", "expected"),
    [
        ("chaotic", (0.4, 0.1, -1), 0.01, (2, 2)),
        ("chaotic", (0.4, 0.005, -1), 0.01, (1, 1)),
        ("chaotic", (0.4, 0.2, 0.1), 0.01, (3, 3)),
        ("chaotic", (0.4, 0.2), 0.01, (None, 2)),
        ("chaotic", (0.4, -0.2), 0.01, (1, 1)),
        ("regular", (1e-4,), 1e-5, (0, 0)),
        ("undecided", (0.4, 0.2, 0.1), np.inf, (None, None)),
        ("escapes", (), 0, (None, None)),
    ],
)
def test_exponents_count_as_positive_by_evidence(regime, exponents, error, expected):
    dynamics = Dynamics(regime, exponents, (error,) * len(exponents))
    found = positive_exponents(logistic_ring(3), DynamicsTable.of([dynamics]))
    np.testing.assert_array_equal(np.ravel(found), np.array(expected, dtype=float))


@pytest.mark.slow
def test_recombination_finds_every_orbit_of_a_ring_early():
    # By Bézout's theorem, f_2 has at most 4⁶ fixed points.
    ring = logistic_ring(6)
    census, _ = take_census(search_space_of(ring, ring.parameter_values()), 2)
    assert census.finds.period.sum() == 4**6
    assert census.is_saturated(1)
    assert census.finds.found_at.max() < 60_000


@pytest.mark.parametrize(("place", "share", "quiet_seeds"), [(0, 1 / 16, 42_667), (1000, 3 / 4, 40_000)])
def test_recombined_seeds_are_evidence_only_where_they_find_more(place, share, quiet_seeds):
    found_at = np.arange(1000) // 100 * BATCH_SEEDS + place
    finds = Finds(np.zeros((1000, 1, 4)), np.ones(1000, int), np.zeros(1000), found_at)
    census = Census(1, found_at[-1] + 1 + quiet_seeds, finds, np.ones(1000, int), np.ones(1000, int))
    assert census.recombined_share == share
    assert census.is_saturated(1)
    assert not census._replace(seeds=census.seeds - 1).is_saturated(1)


@pytest.mark.parametrize("values", [(3, -2.5, 2, 1.5, -1), (30, -2.5, 2, 1e-2, -1e-3)])
def test_multipliers_keep_their_digits_whether_or_not_they_are_alike(values):
    bases = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 5, 5)))[0]
    factors = np.roll(bases, -1, axis=0) * values @ bases.transpose(0, 2, 1)
    np.testing.assert_allclose(product_eigenvalues(factors[None])[0], np.power(values, 3), rtol=1e-10)


def test_orbits_that_are_given_up_at_once_have_no_optimum(monkeypatch):
    random = np.random.default_rng(0)
    values = 1.5 * random.normal(size=(200, 3)) + 1j * random.normal(size=(200, 3)) * [0, 0, 1]
    assert 40 < stability._is_hopeless(values).sum() < 160
    quick = stability.spfc_optimum(values), stability.best_steps(values, 10)
    monkeypatch.setattr(stability, "_is_hopeless", lambda rows: np.zeros(len(rows), bool))
    np.testing.assert_equal(quick, (stability.spfc_optimum(values), stability.best_steps(values, 10)))
