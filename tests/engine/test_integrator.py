"""A flow's returns, against exact solutions and SciPy."""

import hashlib
import math
import os
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad

import stallwart as sw
from stallwart._base.arithmetic import FUNCTIONS, value_of
from stallwart.engine.compiler.native import routines
from stallwart.engine.flows.equilibria import VectorField
from stallwart.engine.flows.taylor import integrator
from stallwart.engine.flows.taylor.field import Field
from stallwart.engine.registry import BUILTIN_SYSTEMS
from stallwart.engine.systems.stepping import gaps, images, jacobians
from tests.support import flows

pytestmark = pytest.mark.slow
LORENZ, ROSSLER = BUILTIN_SYSTEMS["lorenz"], BUILTIN_SYSTEMS["rossler"]
# Of u, which goes from -0.8 to 0.9.
INTEGRANDS = [
    *(f"{name}(u)" for name in ("exp", "sin", "cos", "tan", "atan", "tanh", "sigmoid", "asin", "acos")),
    *(f"{name}(u)" for name in ("sinh", "cosh", "erf", "abs", "sign")),
    *(
        "log(1 + u)",
        "sqrt(1 + u)",
        "1/(1 + u)",
        "u/(2 + u)",
        "(1 + u)^1.7",
        "(1 + u)^u",
        "2^u",
        "u^7",
        "(1 + u)^-2",
    ),
    *("min(u, 0.3, u^2)", "max(u, -u^2)", "atan2(u, 0.5)", "atan2(u, -0.5)", "atan2(0.3, u)", "sqrt(u^2)"),
]


def on_attractor(flow, count):
    return flow.trajectory(count + 50)[-count:]


def test_each_function_is_tried_or_refused():
    assert {name for name in FUNCTIONS if not any(f"{name}(" in text for text in INTEGRANDS)} == {
        "floor",
        "mod",
    }


@pytest.mark.parametrize("is_looped", [False, True])
def test_each_function_and_its_derivatives(is_looped, monkeypatch):
    monkeypatch.setattr(integrator, "_MOST_WRITTEN_OUT", 0 if is_looped else 10**9)
    for first in range(0, len(INTEGRANDS), 30 if is_looped else 6):
        texts = INTEGRANDS[first : first + (30 if is_looped else 6)]
        names = [f"y{k}" for k in range(len(texts))]
        flow = sw.Flow(
            "sums", variables=["u", *names], equations=["1", *texts], strobe=1.7, max_steps=999 + is_looped
        )
        start = [-0.8] + [0.0] * len(texts)
        for text, found, slope in zip(texts, flow(start)[1:], flow.jacobian(start)[1:, 0], strict=True):

            def integrand(u, text=text):
                return value_of(text, {"u": u})

            exact = quad(integrand, -0.8, 0.9, points=[0, 0.3**0.5], epsabs=1e-14, limit=200)[0]
            assert found == pytest.approx(exact, abs=2e-13), text
            assert slope == pytest.approx(integrand(0.9) - integrand(-0.8), abs=2e-12), text


@pytest.mark.parametrize(
    "flow", [*("rossler", "lorenz", "duffing", "pendulum"), flows.oblique_rossler, flows.lattice, flows.chua]
)
def test_returns_and_their_times_are_scipy_s(flow):
    flow = BUILTIN_SYSTEMS.get(flow) or flow()
    states = on_attractor(flow, 3)
    ends, times = flow.solver.timed_images(flow.parameter_values(), states)
    np.testing.assert_array_equal(ends, images(flow, flow.parameter_values(), states))
    for state, end, time in zip(states, ends, times, strict=True):
        expected, duration = flows.by_scipy(flow, state)
        assert np.abs(gaps(flow, expected, end)).max() < 2e-10
        assert time == pytest.approx(duration, abs=2e-11)


def test_a_limit_cycle_to_the_last_digits():
    """In polar form r′ = r (1 - r²), and the angle turns at the rate 1."""
    flow = sw.Flow(
        "hopf",
        variables=["x", "y"],
        equations=["x - y - x*q", "x + y - y*q"],
        expressions={"q": "x^2 + y^2"},
        section="y",
    )
    radii = np.array([1e-8, 0.01, 0.5, 3.0])
    ends, times = flow.solver.timed_images((), np.c_[radii, 0 * radii])
    decay = math.exp(-4 * math.pi)
    np.testing.assert_allclose(ends[:, 0], (1 + (radii**-2 - 1) * decay) ** -0.5, rtol=2e-14)
    np.testing.assert_allclose(times, 2 * math.pi, rtol=2e-14)
    assert flow.jacobian([1, 0])[0, 0] == pytest.approx(decay, rel=1e-9)


@pytest.mark.parametrize("units", [(1e-9, 1e6, 1e-30, 1e-18), (1e12, 1.0, 1e12, 1e17)])
def test_no_unit_matters(units):
    flow, states, lengths = flows.rossler_in_units(*units), on_attractor(ROSSLER, 20), np.array(units[:3])
    ends, times = flow.solver.timed_images((), states * lengths)
    usual, usual_times = ROSSLER.solver.timed_images(ROSSLER.parameter_values(), states)
    np.testing.assert_allclose(ends / lengths, usual, rtol=1e-11)
    np.testing.assert_allclose(times / units[3], usual_times, rtol=1e-12)
    dynamics = sw.lyapunov(flow)
    assert np.array(dynamics.exponents_per_time) * units[3] == pytest.approx([0.0714, -5.3943], abs=0.003)


def test_two_crossings_within_one_step_are_seen():
    circle = sw.Flow(
        "circle", variables=["x", "y"], equations=["-y", "x"], parameters={"level": 0.5}, section="x - level"
    )
    levels = 1 - 10.0 ** -np.arange(1, 12)
    found = circle.solver.arrivals(levels[:, None], np.tile([-1.0, 0.0], (len(levels), 1)))
    np.testing.assert_allclose(found.time, np.pi - np.arccos(levels), atol=1e-8)


def test_a_start_on_the_section_is_no_crossing_whichever_way_it_goes():
    circle = sw.Flow("circle", variables=["x", "y"], equations=["-y", "x"], section="0.3*x + 0.7*y - 0.1")
    rising = circle([1.0, -2.0])
    falling = 2 * 0.1 / 0.58 * np.array([0.3, 0.7]) - rising
    ends, times = circle.solver.timed_images(
        (), np.array([rising, rising * (1 + 1e-15), rising * (1 - 1e-15), falling])
    )
    np.testing.assert_allclose(ends, [rising] * 4, rtol=1e-13)
    assert times[:3] == pytest.approx(2 * math.pi)
    assert 2 < times[3] < 4
    np.testing.assert_allclose(circle(rising.round(6)), rising, atol=1e-5)


def test_a_section_on_an_angle_is_a_strobe():
    pendulum, rotor = BUILTIN_SYSTEMS["pendulum"], flows.rotor()
    states = on_attractor(pendulum, 20)
    ends = rotor(np.c_[states, np.zeros(20)])
    assert np.abs(gaps(pendulum, pendulum(states), ends[:, :2])).max() < 1e-10
    assert not ends[:, 2].any()


def test_derivatives_at_a_state_of_rest():
    """Mathieu's equation has the multiplier 1 twice at each of its characteristic values."""
    flow = sw.Flow(
        "swing",
        variables=["x", "v"],
        equations=["v", "-(a - 2*cos(2*t))*sin(x)"],
        parameters={"a": special.mathieu_a(4, 1)},
        strobe="pi",
    )
    jacobian = flow.jacobian([0, 0])
    assert (np.trace(jacobian), np.linalg.det(jacobian)) == pytest.approx((2, 1), abs=1e-12)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("exp(-((u - 0.7)/1e-4)^2)", 1e-4 * math.sqrt(math.pi)),
        ("tanh(1e5*(u - 0.7))", -0.4),
        ("erf(1e5*(u - 0.7))", -0.4),
        ("sigmoid(1e5*(u - 0.7))", 0.3),
        ("sign(sin(40*u))", (13 * math.pi - 40 - math.pi) / -40),
        ("(1 - cos(2*pi*u))^12", special.comb(24, 12) / 2**12),
        ("sin(pi*u)^24", special.comb(24, 12) / 2**24),
        ("sin(3*pi*u)^1000", special.comb(1000, 500, exact=True) / 2**1000),
        ("sin(3*pi*u)^n", special.comb(300, 150, exact=True) / 2**300),
        ("sqrt((u - 0.4)^2 + 1e-14)", 0.26),
        ("(u - 0.4)^33", (0.6**34 - 0.4**34) / 34),
        ("u^12*sin(u)^3", quad(lambda u: u**12 * math.sin(u) ** 3, 0, 1)[0]),
    ],
)
def test_nothing_narrow_is_stepped_over(rate, exact):
    flow = sw.Flow("narrow", variables=["u", "y"], equations=["1", rate], parameters={"n": 300}, strobe=1)
    assert flow([0, 0])[1] == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("power", [1, 2, 2.5, 3, 20])
def test_a_power_with_a_parameter_may_begin_at_zero(power):
    flow = sw.Flow("hill", variables=["u", "y"], equations=["1", "u^n"], parameters={"n": power}, strobe=1)
    assert flow([0, 0])[1] == pytest.approx(1 / (power + 1), rel=1e-12)
    assert flow.jacobian([0, 0])[1, 0] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("power", [2, 3, 5])
def test_a_whole_power_may_be_a_parameter(power):
    ours, theirs = (
        sw.Flow("f", variables=["x", "v"], equations=["v", f"x - x^{n}"], parameters={"n": power}, strobe=1)
        for n in ("n", power)
    )
    states = np.array([[x, v] for x in (0, 1e-12, -1e-9, 1e-4, 0.1) for v in (0.5, -0.5)])
    np.testing.assert_allclose(ours(states), theirs(states), atol=1e-12, equal_nan=False)
    np.testing.assert_allclose(ours.jacobian(states), theirs.jacobian(states), atol=1e-11, equal_nan=False)


@pytest.mark.parametrize(
    ("rate", "plain"),
    [
        ("0.1*(u + 40)/(1 - exp(-(u + 40)/10))", lambda u: 1 / special.exprel(-(u + 40) / 10)),
        ("(0.3 + 0.01*u)/(3*(exp(-3 - 0.1*u) - 1))", lambda u: -0.1 / 3 / special.exprel(-3 - 0.1 * u)),
        (
            "cos(u)*(u - half)/(-1 + exp((u - half)/7))",
            lambda u: 7 * math.cos(u) / special.exprel((u + 33.3) / 7),
        ),
        ("(u + 40)/(1 - exp(-u/10))", lambda u: (u + 40) / (1 - math.exp(-u / 10))),
        ("where(u < -45, 1/(u + 35), -0.1)", lambda u: 1 / (u + 35) if u < -45 else -0.1),
    ],
)
def test_a_gate_s_rate_passes_its_zero_over_zero(rate, plain):
    flow = sw.Flow("gate", variables=["u", "y"], equations=["1", rate], parameters={"half": -33.3}, strobe=30)
    starts = np.c_[[-40, *np.random.default_rng(0).uniform(-58, -41, 60)], np.zeros(61)]
    for (u, _), end, slopes in zip(starts, flow(starts), flow.jacobian(starts), strict=True):
        kinks = [-45] if u < -45 else None
        assert end[1] == pytest.approx(quad(plain, u, u + 30, points=kinks, epsabs=1e-11)[0], abs=1e-10)
        assert slopes[1, 0] == pytest.approx(plain(u + 30) - plain(u), abs=1e-11)


QUOTIENTS = [
    ("sin(u)/u", 0),
    ("u^2/(1 - cos(u))", 0),
    ("(exp(a*u) - 1)/u", 0),
    ("(u - sin(u))/u^3", 0),
    ("1/tanh(u) - 1/u", 0),
    ("(1 - cos(u))/u/u", 0),
    ("w*log(u)/(u - 1)", 1),
    ("(sin(u) - sin(w))/(u - w)", 0.7),
    ("sin(u*w)/u", 0),
    ("((1 + u)^a - 1)/u", 0),
    ("(u - a)/sinh((u - a)/7)", 2.5),
    ("sin(abs(u))/abs(u)", 0),
    ("(tan(u) + (30*u)^9)/u", 0),
]


def exactly(formula, u):
    """With enough digits to spare for the cancellation, right beside u."""
    names = vars(mpmath) | {"u": mpmath.mpf(u) + mpmath.mpf(10) ** -30, "w": mpmath.mpf(0.7), "a": 2.5}
    return eval(formula.replace("^", "**"), names)


def quotient_flow(formula):
    return sw.Flow(
        "f", variables=["u", "w", "y"], equations=["1", "0", formula], parameters={"a": 2.5}, strobe=1
    )


@pytest.mark.parametrize(("formula", "zero"), QUOTIENTS)
def test_a_removable_singularity_costs_no_digits(formula, zero):
    field = VectorField(quotient_flow(formula).program, np.array([2.5]))
    with mpmath.workdps(150):
        for u in zero + np.outer([0, *np.geomspace(1e-13, 0.4, 30)], [1, -1]).ravel():
            assert field.rates(np.array([u, 0.7, 0]))[2] == pytest.approx(
                float(exactly(formula, u)), 1e-13, 1e-14
            )


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "zero"), QUOTIENTS[:2] + QUOTIENTS[4:8:3])
def test_a_flow_and_its_derivatives_pass_a_removable_singularity(formula, zero):
    flow = quotient_flow(formula)
    starts = np.array([[zero - way, 0.7, 0] for way in (0, 1e-9, 0.05, 0.3, 0.5, 1)])
    with mpmath.workdps(150):
        for (u, *_), end, slopes in zip(starts, flow(starts), flow.jacobian(starts), strict=True):
            assert end[2] == pytest.approx(quad(lambda x: float(exactly(formula, x)), u, u + 1)[0], abs=1e-13)
            assert slopes[2, 0] == pytest.approx(
                float(exactly(formula, u + 1) - exactly(formula, u)), abs=1e-11
            )


@pytest.mark.parametrize(
    "formula", ["sin(u)/u^2", "cos(u)/u", "sin(u)/(u - a)", "u/(a + u)", "u^4/(a^4 + u^4)"]
)
def test_a_true_pole_is_left_as_it_is(formula):
    assert not Field(quotient_flow(formula).program).switches


def test_a_kink_may_be_the_section():
    flow = flows.chua(section="x - 1")
    for state in on_attractor(flow, 3):
        np.testing.assert_allclose(flow(state), flows.by_scipy(flow, state, 500)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("asin(sin(t))", "atan2(sin(t), abs(cos(t)))"),
        ("asin(cos(3*x))", "atan2(cos(3*x), abs(sin(3*x)))"),
        ("acos(cos(t + 0.3))", "atan2(abs(sin(t + 0.3)), cos(t + 0.3))"),
        ("atan(tan(t/2))", "atan2(sin(t), cos(t))/2"),
        ("-2*x/abs(x)", "-2*sign(x)"),
        ("-abs(x)/x", "-sign(x)"),
        ("-x/sqrt(x^2)", "-sign(x)"),
    ],
)
def test_waves_and_relays_as_people_type_them(typed, plain):
    ours, theirs = (
        sw.Flow("f", variables=["x", "v"], equations=["v", f"cos(t) - x - 0.2*v + {term}"], strobe="2*pi")
        for term in (typed, plain)
    )
    states = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    np.testing.assert_allclose(ours(states), theirs(states), atol=1e-11, equal_nan=False)
    np.testing.assert_allclose(ours.jacobian(states), theirs.jacobian(states), atol=1e-9, equal_nan=False)


@pytest.mark.parametrize(
    "rate",
    [
        "sqrt(4*u^2)",
        "(u^2)^1.5",
        "u*(u^2)^0.25",
        "atan(1/u)",
        "asin(1 - u^2/8)",
        "acos(1 - u^2/8)",
        "sin(u)/abs(u)",
        "sin(u)/u",
        "(1 - cos(u))/(2*u^2)",
        "(exp(u) - 1)/u",
        "u^6 + atan(1/u)",
    ],
)
def test_a_hidden_kink_loses_the_state_and_gives_no_wrong_one(rate):
    def integrand(u):
        return value_of(rate, {"u": u})

    flow = sw.Flow("hidden", variables=["u", "y"], equations=["1", rate], strobe=2)
    assert flow([1, 0])[1] == pytest.approx(quad(integrand, 1, 3)[0], rel=1e-12)
    starts = np.c_[np.random.default_rng(0).uniform(-1.9, -0.1, 40), np.zeros(40)]
    for (u, _), end, slopes in zip(starts, flow(starts), flow.jacobian(starts), strict=True):
        assert np.isnan(end[1]) or end[1] == pytest.approx(
            quad(integrand, u, u + 2, points=[0])[0], abs=1e-10
        )
        # Near 1, asin and acos have only half of their digits.
        assert np.isnan(slopes[1, 0]) or slopes[1, 0] == pytest.approx(
            integrand(u + 2) - integrand(u), abs=1e-7
        )


def test_states_that_never_return_end_and_disturb_no_other():
    states, values = on_attractor(LORENZ, 8), LORENZ.parameter_values()
    mixed = states.copy()
    # An equilibrium, the axis that leads to another, a stiff region and an overflow.
    mixed[:4] = [[0, 0, 27], [0, 0, 27], [1e8, 1e8, 27], [1e200, 1e200, 27]]
    ends = images(LORENZ, values, mixed)
    assert np.isnan(ends[[0, 1, 3]]).all()
    np.testing.assert_array_equal(ends[4:], images(LORENZ, values, states)[4:])
    stiff = sw.Flow("stiff", variables="x", equations="-1e9*(x - cos(t))", strobe="2*pi")
    assert stiff.solver.arrivals((), np.ones((1, 1))).steps == 10_000
    assert np.isnan(sw.Flow("blast", variables="x", equations="x^2", strobe=2)([1.0, 0.25])).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("name", "exponent", "divergence"),
    [
        ("rossler", 0.0717, None),
        ("lorenz", 0.907, -41 / 3),
        ("duffing", 0.105, -0.3),
        ("pendulum", 0.132, -0.5),
    ],
)
def test_exponents_in_the_flow_s_time(name, exponent, divergence):
    dynamics = sw.lyapunov(name)
    assert dynamics.exponents_per_time[0] == pytest.approx(exponent, rel=0.03)
    # The bound adds the trend between the halves of the measurement to three standard errors.
    assert dynamics.errors_per_time[0] < 0.05 * exponent
    assert dynamics.exponents_per_time[0] == pytest.approx(exponent, abs=dynamics.errors_per_time[0])
    if divergence:
        assert sum(dynamics.exponents_per_time) == pytest.approx(divergence, rel=1e-4)


def test_a_contraction_beyond_the_range_of_doubles():
    flow = sw.Flow(
        "damped",
        variables=["x", "y"],
        equations=["-200*x + y", "-0.1*y + cos(t)"],
        strobe=2 * math.pi,
        transient=50,
    )
    assert sw.lyapunov(flow).exponents_per_time == pytest.approx((-0.1, -200), rel=1e-9)


def bits():
    digest = hashlib.sha256()
    for flow in (LORENZ, BUILTIN_SYSTEMS["pendulum"], flows.chua()):
        states = on_attractor(flow, 20)
        digest.update(states.tobytes() + jacobians(flow, flow.parameter_values(), states).tobytes())
    return digest.hexdigest()[:16]


def test_bits_are_pinned_and_the_same_on_every_processor():
    """If they change, raise the revision in engine/flows/equations.py."""
    command = [sys.executable, "-c", "from tests.engine.test_integrator import bits; print(bits())"]
    plain = subprocess.check_output(
        command, env=os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+avx2,+fma"}, text=True
    )
    assert plain.strip() == bits() == "7ce155ea89054799"


def test_a_long_formula_gives_each_lane_the_same_bits_whichever_cases_the_others_take():
    """The cell's series for 0/0 are left out while no lane is near their voltages."""
    flow = flows.excitable_cell()
    states, values = on_attractor(flow, 8), flow.parameter_values()
    frames = np.concatenate([states[:, None], np.tile(np.eye(3)[[0, 2]], (8, 1, 1))], axis=1)
    ends, growth = images(flow, values, states), flow.solver.followed_frames(values, 1.0, frames, 1)[1]
    for k, state in enumerate(states):
        assert images(flow, values, state).tolist() == [ends[k].tolist()]
        assert flow.solver.followed_frames(values, 1.0, frames[k, None], 1)[1].tolist() == [
            growth[k].tolist()
        ]


def test_a_long_formula_gives_the_returns_and_the_growth_of_a_written_out_one(monkeypatch):
    found = []
    for most in (0, 10**9):
        monkeypatch.setattr(integrator, "_MOST_WRITTEN_OUT", most)
        equations = ["-y - z", "x + 0.2*y + 0.1*sin(x)/x", "0.2 + z*(x - 5.7)"]
        keys = flows.ROSSLER_KEYS | {"equations": equations, "parameters": {}, "max_steps": 998 + (most > 0)}
        flow = sw.Flow("bent", **keys, section="y")
        frames, sums = flow.solver.followed_frames(
            (), 1.0, np.array([[[5.0, 0, 1], [1, 0, 0], [0, 0, 1]]]), 5
        )
        found.append((frames[0, 0], sums[0]))
    np.testing.assert_allclose(found[0][0], found[1][0], atol=1e-11)
    np.testing.assert_allclose(found[0][1], found[1][1], rtol=1e-6)


def test_a_divisor_that_cannot_vanish_needs_no_series():
    flow = sw.Flow("gate", variables="v", equations="exp(-v)/(exp(-v) + 1/(1 + exp(-2*v))) - v", strobe=1)
    assert not Field(flow.program).switches


def test_copies_with_other_step_limits_share_their_code_and_keep_their_limits(monkeypatch):
    values, states = LORENZ.parameter_values(), on_attractor(LORENZ, 20)
    ends, steps = images(LORENZ, values, states), LORENZ.solver.arrivals(values, states).steps
    monkeypatch.setattr(routines, "_compile", lambda *_: pytest.fail("a routine was compiled again"))
    limit = int(np.median(steps))
    limited = LORENZ.with_step_limit(limit)
    expected = np.where((steps < limit)[:, None], ends, np.nan)
    assert 0 < np.isnan(expected[:, 0]).sum() < len(states)
    np.testing.assert_array_equal(images(limited, values, states), expected)
    np.testing.assert_array_equal(limited.solver.timed_images(values, states)[0], expected)
    np.testing.assert_array_equal(images(LORENZ, values, states), ends)
