"""The generator, and the plant that it disturbs."""

import numpy as np
import pytest
from scipy import stats

import stallwart as sw
from stallwart._base.outcomes import Outcome, Runs
from stallwart.engine.compiler.native.blocks import LANES, lane_rows
from stallwart.engine.compiler.native.code import Code, Rows
from stallwart.engine.compiler.native.normals import SPLITMIX_STEP, philox, splitmix
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.control.kernel.noise import STATE, divert, noise_origins, noise_routine
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.runs import follow, simulate
from tests.support.examples import reference
from tests.support.worlds import jobs_of, runs_of

IDLE_PARAMETER = sw.Map("idle", variables="x", equations="1 - 1.8*x^2", parameters={"c": 1})
NOISY = {"period": 2, "mu": 0.25, "noise": 1e-3, "measurement_noise": 1e-3, "hold": 20}


def assert_same(one, other):
    for name, *columns in zip(Runs._fields, one, other, strict=True):
        np.testing.assert_array_equal(*columns, err_msg=name)


def bare_philox():
    code = Code(1)
    rows = Rows(code.arguments[0], 4, 4)
    rows[0, 0], rows[1, 0] = (word.as_double() for word in philox(rows[0, 0].bits(), rows[1, 0].bits()))
    return code


def test_the_generator_gives_the_known_answers_of_philox():
    # From the test vectors of Random123, by D. E. Shaw Research.
    words = np.array([[0, 2**32 - 1, 0x13198A2E, 0], [0, 2**64 - 1, 0x85A308D3243F6A88, 0]], dtype=np.uint64)
    compiled(bare_philox)(words)
    expected = [[0xFF1DAE59, 0x2C3F628B, 0xDD7CE038], [0x6CD10DF2, 0xAB4FD7AD, 0xF62A4C12]]
    assert (words[:, :3] & np.uint64(2**32 - 1)).tolist() == expected


def bare_splitmix():
    code = Code(1)
    rows = Rows(code.arguments[0], 4, 4)
    rows[0, 0] = splitmix(rows[0, 0].bits()).as_double()
    return code


def test_the_generator_at_the_steps_gives_the_known_answers_of_splitmix():
    words = np.array([(1234567 + k * SPLITMIX_STEP) % 2**64 for k in range(1, 5)], dtype=np.uint64)
    compiled(bare_splitmix)(words)
    assert words.tolist() == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
    ]


def generators(seed=7):
    return noise_origins(jobs_of(runs=LANES, seed=seed, period=1, mu=0.1)[1][0])


def drawn(origins, streams):
    """Standard normal numbers, by stream, coordinate and run."""
    zeros, ones, generator, numbers = lane_rows(3), lane_rows(3), lane_rows(3), lane_rows(len(streams), 3)
    ones[:], generator[:] = 1, origins.T
    routine = compiled(noise_routine, Shape(3, (False,) * 3))
    for stream, target in zip(streams, numbers, strict=True):
        routine(zeros, target, ones, zeros, generator, stream, LANES)
    return numbers


def assert_independent(one, other):
    error = 4 / np.sqrt(one.size)
    assert abs((one * other).mean()) < error
    assert abs(((one**2 - 1) * (other**2 - 1)).mean()) < 2 * error


def test_the_numbers_are_gaussian_and_independent():
    numbers = drawn(generators(), range(4000))
    assert stats.kstest(numbers.ravel(), "norm").pvalue > 1e-3
    error = 4 / np.sqrt(numbers.size)
    assert (numbers**2).mean() == pytest.approx(1, abs=error * np.sqrt(2))
    assert (numbers**4).mean() == pytest.approx(3, abs=error * np.sqrt(96))
    assert (abs(numbers) > 3.5).sum() == pytest.approx(numbers.size * 2 * stats.norm.sf(3.5), rel=0.2)
    for axis in range(3):
        assert_independent(numbers, np.roll(numbers, 1, axis))


@pytest.mark.slow
def test_the_tails_are_right_and_no_two_streams_are_related():
    """A run's plant takes every third stream, and its sensors those between."""
    steps, origins = np.arange(0, 180_000, 3), generators()
    numbers = drawn(origins, steps)
    edges = np.array([-np.inf, *np.linspace(-4.75, 4.75, 39), np.inf])
    expected = numbers.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(numbers, edges)[0], expected).pvalue > 1e-3
    for lag in (1, 2, 3, 4, 8, 55, 89, 1024, 4181):
        assert_independent(numbers[lag:], numbers[:-lag])
    # Such sums are what drives a slow system away from its orbit.
    assert (
        stats.kstest(numbers.reshape(-1, 1000, 3 * LANES).sum(axis=1).ravel() / 1000**0.5, "norm").pvalue
        > 1e-3
    )
    # Successive kicks must fill their space evenly, and not lie on planes.
    cells = (stats.norm.cdf(numbers[:, 0]) * 32).astype(int).reshape(-1, 3, LANES)
    assert stats.chisquare(np.bincount((cells * [[1], [32], [1024]]).sum(axis=1).ravel())).pvalue > 1e-3
    assert_independent(numbers, drawn(origins, steps + 1))
    assert_independent(numbers, drawn(generators(seed=8), steps))
    divert(origins)
    assert_independent(numbers, drawn(origins, steps))


@pytest.mark.slow
def test_a_state_of_the_generator_that_looks_like_nan_keeps_its_bits(monkeypatch):
    """Its 64 bits travel among doubles, and any arithmetic on a signalling NaN would change one."""
    origins, blank = (
        generators()[:1],
        sw.Map("blank", variables=["x", "y", "z"], equations=["0*x", "0*y", "0*z"], start=[0, 0, 0]),
    )
    origins.view(np.uint64)[0, STATE] = 0x7FF0000000000001
    monkeypatch.setattr("stallwart.engine.control.holding.noise_origins", lambda job: origins)
    keys = {"law": sw.Law("idle", step="f(x, p)"), "hold_radius": 1e-9, "hold": 2, "max_iterations": 4}
    map, (job,) = jobs_of(map=blank, runs=1, period=1, noise=1, **keys)
    kicks = drawn(origins.repeat(LANES, axis=0), [0, 3, 6, 9])[:, :, 0]
    np.testing.assert_array_equal(follow(map, job)[1].state[1:], kicks)


@pytest.mark.slow
@pytest.mark.parametrize("row", reference("noisy_control").to_dict("records"), ids=lambda row: row["map"])
def test_the_reference_table(row):
    keys = {name: row[name] for name in list(row)[:12] if name != "model_error_a"}
    runs = runs_of(
        runs=4000, **keys, model_error={"a": row["model_error_a"]} if row["model_error_a"] else None
    )
    for name in ("converged", "wrong_period", "timeout", "diverged"):
        error = np.sqrt(2 * row[name] * (1 - row[name]) / 4000)
        assert np.mean(runs.outcome == Outcome[name.upper()]) == pytest.approx(row[name], abs=4 * error)
    if row["converged"]:
        held = runs.outcome == Outcome.CONVERGED
        assert np.median(runs.iterations[held]) == pytest.approx(row["median_iterations"], abs=1)
        assert np.sqrt(np.mean(runs.rms_distance[held] ** 2)) == pytest.approx(row["rms_distance"], rel=0.03)


def test_bits_depend_on_the_seed_and_the_run_and_not_on_the_company():
    map, jobs = jobs_of(runs=130, **NOISY | {"mu": [0.25, 0.2]})
    together, job = simulate(map, jobs), jobs[1]
    assert_same(simulate(map, [job._replace(starts=job.starts[101:], first=101)]), together.part(231, 260))
    assert_same(follow(map, job._replace(starts=job.starts[7:8], first=7))[0], together.part(137, 138))
    for changed in (job._replace(seed=1), job._replace(first=1)):
        assert not (simulate(map, [changed]).state == together.state[130:]).any()


@pytest.mark.slow
def test_cells_are_paired_whatever_their_law():
    """Where the map forgets its state, each true state is the step's kick, if nothing pushes."""
    blank = sw.Map("blank", variables=["x", "y", "z"], equations=["0*x", "0*y", "0*z"], start=[0, 0, 0])
    idle = sw.Law("idle", step="f(x, p)")
    common = {"map": blank, "runs": 1, "hold_radius": 1e-9, "hold": 2, "max_iterations": 12}

    def states(**keys):
        map, (job,) = jobs_of(**common, **keys)
        return follow(map, job)[1].state[1:]

    kicks = states(period=1, law=idle, noise=1)
    assert len(np.unique(kicks)) == 36
    np.testing.assert_array_equal(states(period=3, law=idle, noise=2)[:4], 2 * kicks[2::3])
    np.testing.assert_array_equal(states(period=2, law=idle, m=2, n=1, noise=1)[:2], kicks[5::6])
    misread = states(
        period=1, law="pyragas", settings={"gain": 0}, noise={"x": 1, "z": 4}, measurement_noise=1
    )
    np.testing.assert_array_equal(misread, kicks * [1, 0, 4])


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["predicted", "measured"])
def test_a_wrong_model_pushes_the_true_system(feedback):
    map, (job,) = jobs_of(
        runs=1, period=2, m=2, n=1, mu=0.25, model_error={"a": 0.01}, feedback=feedback, hold=5
    )
    run, history = follow(map, job)
    model = sw.Map(
        "model", variables=["x", "y"], equations=["1 - a*x^2 + y", "0.3*x"], parameters={"a": 1.41}
    )
    x, energies = history.state[:-1], 0
    for _ in range(2):
        true = map(map(x))
        push = (0.25 - 1) * ((model(model(x)) if feedback == "predicted" else true) - x)
        x, energies = true + push, energies + (push**2).sum(axis=1)
    np.testing.assert_allclose(map(map(x)), history.state[1:], atol=1e-12)
    np.testing.assert_allclose(history.perturbation[:-1] ** 2, energies, rtol=1e-6, atol=1e-24)
    assert run.energy[0] == pytest.approx(energies.sum())


@pytest.mark.slow
def test_a_rule_sees_readings_and_never_the_true_state():
    """The true state is 0 for ever, since the law never pushes."""
    blank = sw.Map("blank", variables="x", equations="0*x", start=0)
    spy = sw.Adaptation("spy", update={"mu": "dot(x, x)"})
    keys = {"law": sw.Law("idle", step="where(mu < 2, f(x, p), x)"), "adaptation": spy, "hold": 400}
    map, (job,) = jobs_of(runs=1, map=blank, period=1, measurement_noise=0.01, **keys)
    _, history = follow(map, job)
    assert not history.state.any()
    np.testing.assert_array_equal(history.mu[1:], history.g1[:-1])
    assert history.g1.mean() == pytest.approx(1e-4, rel=0.3)


@pytest.mark.slow
def test_pyragas_needs_no_model_and_a_perfect_world_no_prediction():
    keys = {"period": 1, "law": "pyragas", "settings": {"gain": -0.7}, "noise": 1e-4}
    plain = runs_of(**keys)
    assert (plain.outcome == Outcome.CONVERGED).any()
    # Only the residual, which this law does not use, can differ.
    for change in ({"model_error": {"a": 0.1}}, {"feedback": "measured"}):
        assert_same(runs_of(**keys, **change)._replace(residual=plain.residual), plain)
    assert_same(runs_of(period=2, mu=0.25, feedback="measured"), runs_of(period=2, mu=0.25))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feedback": "measured", "mu": None, "adaptation": "gradient", "nu0": 1e-3}, "needs derivatives"),
        ({"feedback": "measured", "mu": None, "law": "polyak", "epsilon": 0.1}, "further ahead"),
        ({"feedback": "measured", "law": sw.Law("probe", step="f(x + mu*r, 1)")}, "takes a model"),
        ({"feedback": "guessed"}, "feedback: .*predicted"),
        ({"noise": -1}, "noise: .*between 0 and"),
        ({"noise": {"z": 1}}, "noise: henon: .*variable"),
        ({"measurement_noise": {}}, "table is empty"),
        ({"model_error": {"c": 1}}, "model_error.c: henon: .*parameter"),
        ({"noise": "x1=1e-3, x1=1e-2"}, "names a variable twice"),
        ({"map": IDLE_PARAMETER, "model_error": {"c": 1}}, "c has no effect"),
        ({"model_error": 0.1}, "model_error: "),
        ({"hold": 0}, "hold: 0 is out of range"),
        ({"hold_radius": 0}, "hold_radius: .*out of range"),
        (
            {"hold": 200, "period": 800, "mu": None, "law": "pyragas", "settings": {"gain": 1}},
            "hold: .*the limit is",
        ),
        ({"from_period": 1, "alpha": "1/p"}, "at period 1"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(keys, message):
    with pytest.raises(sw.InputError, match=message):
        sw.Sweep("bad", **{"map": "henon", "period": 2, "mu": 0.2} | keys)
