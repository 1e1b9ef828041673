"""Results do not depend on the units of a map's variables, nor on how slowly it reaches its attractor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stallwart as sw
from stallwart._base.errors import Caution

RICKER = sw.Map("ricker", variables="N", equations="N*exp(3*(1 - N/K))", parameters={"K": 1}, start=[0.5])
BEETLES = sw.Map(
    "beetles",
    variables=["L", "P", "A"],
    equations=["6.598*A*exp(-0.01209*L - 0.01155*A)", "0.7945*L", "P*exp(-0.35*A) + 0.04*A"],
    start=[250, 5, 100],
)
factors = st.floats(-9, 9).map(lambda power: 10**power)


def henon_in(u, v):
    """With x in units of 1/u, and y in units of 1/v."""
    equations = ["u*(1 - 1.4*(x/u)^2 + y/v)", "v*0.3*x/u"]
    parameters = {"u": u, "v": v}
    return sw.Map(
        "scaled", variables=["x", "y"], equations=equations, parameters=parameters, start=[u / 10, v / 10]
    )


def neuron(offset, **keys):
    equations = ["4.3/(1 + x^2) + y", "y - 1e-4*(x + c)"]
    return sw.Map("neuron", variables=["x", "y"], equations=equations, parameters={"c": offset}, **keys)


@settings(max_examples=12)
@given(factors, factors)
def test_exponents_do_not_depend_on_units(u, v):
    found = sw.lyapunov(henon_in(u, v))
    assert found.regime == "chaotic"
    assert (np.abs(np.subtract(found.exponents, (0.4192, -1.6232))) < np.array(found.errors)).all()
    assert max(found.errors) < 0.02


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_orbits_and_control_do_not_depend_on_units(run, lite, seed):
    u, v = 10 ** np.random.default_rng(seed).uniform(-9, 9, 2)
    found = []
    for map in (henon_in(1, 1), henon_in(u, v)):
        run(sw.Sweep("orbits", kind="orbits", map=map, period=[1, 2, 3, 4, 6]), lite)
        keys = {"period": 2, "m": 1, "n": 1, "mu": [0.1, 0.25], "adaptation": ["none", "auto"]}
        run(sw.Sweep("control", map=map, runs=400, tolerance=1e-10, **keys), lite)
        run(sw.Sweep("best", kind="tune", map=map, period=1, runs=100), lite)
        found.append((lite.dataset("orbits", points=True), lite.stats("control"), lite.stats("best")))
    (orbits, control, best), (scaled_orbits, scaled_control, scaled_best) = found
    assert (
        orbits.orbits.values.ravel().tolist()
        == scaled_orbits.orbits.values.ravel().tolist()
        == [2, 1, 0, 1, 2]
    )
    multipliers = [np.sort(each.multiplier_re.values, axis=None) for each in (orbits, scaled_orbits)]
    np.testing.assert_allclose(*multipliers, rtol=1e-7)
    points = [
        (each.points.values / units).reshape(-1, 2) for each, units in ((orbits, 1), (scaled_orbits, [u, v]))
    ]
    np.testing.assert_allclose(*(np.sort(each, axis=0) for each in points), atol=1e-9)
    assert (scaled_control.reliability_low <= control.reliability_high).all()
    assert (control.reliability_low <= scaled_control.reliability_high).all()
    assert control.reliability.max() > 0.9
    np.testing.assert_allclose(scaled_control.mean_evaluations, control.mean_evaluations, rtol=0.25)
    assert min(best.reliability[0], scaled_best.reliability[0]) > 0.85
    np.testing.assert_allclose(scaled_best.mean_evaluations, best.mean_evaluations, rtol=0.25)


def test_a_population_is_counted_alike_at_every_capacity(run, db):
    run(sw.Sweep("orbits", kind="orbits", map=RICKER, parameters={"K": [1, 1e3, 1e6]}, period=[1, 2, 3]), db)
    found = db.dataset("orbits")
    assert found.orbits.values.reshape(3, 3).tolist() == [[2, 1, 0]] * 3
    np.testing.assert_allclose(found.lyapunov, 0.386, atol=0.01)


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (["3.9*x*(1 - x)", "0*y"], [0.3, 0]),
        (["3.9*x*(1 - x)", "0.5*y + 3e8"], [0.3, 6e8]),
        (["1e6 + 3.9*(x - 1e6)*(1 - (x - 1e6))", "0.5*y"], [1e6 + 0.3, 1]),
    ],
)
def test_a_variable_may_be_zero_or_constant_or_far_from_the_origin(equations, start):
    found = sw.lyapunov(sw.Map("odd", variables=["x", "y"], equations=equations, start=start))
    assert (found.regime, found.exponents[0]) == ("chaotic", pytest.approx(0.496, abs=0.01))


@pytest.mark.slow
@pytest.mark.parametrize("centre", [300, 1e4])
def test_round_off_from_a_variable_far_from_the_origin_is_not_the_size_of_another(run, lite, centre):
    flow = sw.Flow(
        "shifted",
        variables=["x", "y"],
        equations=["y", "-0.1*y - (1 + 0.5*cos(2.4*t))*(x - c) - (x - c)^3"],
        parameters={"c": centre},
        strobe="2*pi/2.4",
        start=[centre + 0.001, 0],
        box=[[centre - 3, centre + 3], [-3, 3]],
    )
    run(sw.Sweep("orbits", kind="orbits", map=flow, period=2), lite)
    assert lite.sql("SELECT orbits FROM censuses").orbits.tolist() == [2]


def test_the_error_covers_trajectories_that_run_out_of_digits():
    found = sw.lyapunov(
        sw.Map("far", variables="x", equations="1e6 + 4*(x - 1e6)*(1 - (x - 1e6))", start=[1e6 + 0.3])
    )
    assert abs(found.exponents[0] - np.log(2)) < found.errors[0]


def hump(origin, width):
    """Chaotic with the exponent 0.217, beside a fixed point at the origin whose basin is close by."""
    formula = f"{origin} + {width}*5.76*((x - {origin})/{width})^2*exp(-1.5*((x - {origin})/{width})^2)"
    return sw.Map("hump", variables="x", equations=formula, start=[origin + 0.25 * width])


@pytest.mark.parametrize(("origin", "width"), [(0, 1), (0, 0.01), (300, 0.1), (101325, 10)])
def test_starts_stay_in_a_basin_that_is_narrow_or_far_from_the_origin(origin, width):
    assert sw.lyapunov(hump(origin, width)).exponents[0] == pytest.approx(0.217, abs=0.01)


def test_a_variable_that_keeps_any_value_keeps_that_of_the_start():
    equations = ["3.83*exp(8000*(1/300 - 1/T))*x*(1 - x)", "T"]
    found = sw.lyapunov(sw.Map("warm", variables=["x", "T"], equations=equations, start=[0.3, 300]))
    assert found.exponents == pytest.approx((0, -0.37), abs=0.005)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e9])
def test_a_variable_that_stays_at_zero_is_disturbed_in_its_own_unit(unit):
    equations = [f"N*exp(3*(1 - N) - P/{unit})", "0.5*N*P"]
    found = sw.lyapunov(sw.Map("prey", variables=["N", "P"], equations=equations, start=[0.5, 0]))
    assert found.exponents[0] == pytest.approx(0.386, abs=0.01)


def test_a_slow_angle_is_waited_for():
    equations = ["(3.2 + 0.7*sin(a))*x*(1 - x)", "a - 1e-4*sin(a)"]
    map = sw.Map("tilt", variables=["x", "a"], equations=equations, start=[0.3, 1.5], modulo={"a": "2*pi"})
    assert sw.lyapunov(map).regime == "regular"


def test_a_slow_invader_is_waited_for():
    equations = ["(3.9 - 0.7*z)*x*(1 - x)", "z + 1e-5*z*(1 - z)"]
    found = sw.lyapunov(sw.Map("invaded", variables=["x", "z"], equations=equations, start=[0.3, 1e-3]))
    assert (found.regime, found.is_settled) == ("regular", True)
    assert found.exponents == pytest.approx((-1e-5, np.log(0.16) / 2), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_map_that_escapes_is_controlled_in_the_unit_of_its_start(run, lite, unit):
    map = sw.Map("leaky", variables="N", equations=f"4.5*N*(1 - N/{unit})", start=[0.3 * unit])
    run(sw.Sweep("s", map=map, period=1, mu=0.25, tolerance=1e-13, starts=[[0.7 * unit], [0.8 * unit]]), lite)
    found = lite.sql("SELECT outcome, x1 FROM runs")
    assert set(found.outcome) == {"converged"}
    np.testing.assert_allclose(found.x1, 7 / 9 * unit, rtol=1e-11)


def test_a_given_scale_and_transient_override_the_measured_ones():
    found = sw.lyapunov(sw.Map(**BEETLES.definition(), scale={"L": 1000}, transient=50))
    assert (found.scale[0], found.transient) == (1000, 50)
    assert sw.lyapunov(BEETLES).scale == (128, 128, 64)


def test_large_numbers_do_not_keep_runs_from_converging(run, lite):
    keys = {"period": 11, "alpha": "1/(p+1)", "adaptation": "simple", "nu0": [1e-7, 1e-6, 1e-5, 1e-4]}
    run(sw.Sweep("beetles", map=BEETLES, runs=30, **keys), lite)
    assert lite.stats("beetles").reliability.min() > 0.9


def test_datasets_name_the_variables(run, lite):
    run(sw.Sweep("beetles", map=BEETLES, period=1, mu=0.5, runs=2), lite)
    state = lite.dataset("beetles", runs=True).state
    assert (state["coordinate"].values.tolist(), state["variable"].values.tolist()) == (
        [1, 2, 3],
        ["L", "P", "A"],
    )


def test_a_slow_variable_is_waited_for():
    bursting, resting = sw.lyapunov(neuron(1)), sw.lyapunov(neuron(1.8, start=[-1, -2]))
    assert abs(bursting.exponents[0] - 0.334) < max(bursting.errors[0], 0.001) < 0.03
    assert bursting.transient > 10_000
    assert resting.regime == "regular"


def test_a_transient_that_outlasts_the_limit_is_told(run, lite):
    drifting = sw.Map(
        "drift", variables=["x", "y"], equations=["3.9*x*(1 - x)", "y + 1e-9*(5 - y)"], start=[0.3, 1]
    )
    with pytest.warns(Caution, match="transient was not over"):
        found = sw.lyapunov(drifting)
    assert (found.regime, found.is_settled) == ("undecided", False)
    with pytest.warns(Caution, match="for drift, the transient was not over"):
        run(sw.Sweep("control", map=drifting, period=1, mu=0.3, runs=5), lite)


def test_an_underflow_to_an_unstable_point_is_told(run, lite):
    boom = sw.Map("boom", variables="N", equations="N*exp(8*(1 - N))", start=[0.5])
    with pytest.warns(Caution, match="round-off leaves trajectories on an unstable point"):
        found = sw.lyapunov(boom)
    assert (found.regime, found.errors) == ("undecided", (np.inf,))
    with pytest.warns(Caution, match="for boom, round-off leaves"):
        run(sw.Sweep("control", map=boom, period=1, mu=0.1, runs=5), lite)


def test_a_modulus_may_depend_on_parameters(run, lite):
    keys = {
        "variables": "x",
        "equations": "3*x",
        "parameters": {"L": 1},
        "modulo": {"x": "L"},
        "start": [0.1],
    }
    run(
        sw.Sweep(
            "s", kind="orbits", map=sw.Map("triple", **keys), parameters={"L": [1, 7, 1e5]}, period=[1, 2]
        ),
        lite,
    )
    assert lite.dataset("s").orbits.values.reshape(3, 2).tolist() == [[2, 3]] * 3
