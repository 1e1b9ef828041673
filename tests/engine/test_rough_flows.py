"""The rough integrator beside the exact one, the search that it screens, and the exponents that it measures."""

import numpy as np
import pytest

import stallwart as sw
from stallwart.engine.dynamics import rough_chaos as shortcut
from stallwart.engine.dynamics.overview import overviews
from stallwart.engine.flows.equations import FlowEquations
from stallwart.engine.flows.taylor.field import Field
from stallwart.engine.orbits.matching import OrbitIndex
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.orbits.seeds import make_seeds
from stallwart.engine.registry import BUILTIN_SYSTEMS
from stallwart.engine.systems.stepping import gaps, images, jacobians
from tests.support.flows import chua, excitable_cell, relay, rotor

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "make",
    [
        lambda: BUILTIN_SYSTEMS["rossler"],
        pytest.param(lambda: BUILTIN_SYSTEMS["pendulum"], marks=slow),
        pytest.param(rotor, marks=slow),
        pytest.param(chua, marks=slow),
    ],
    ids=["section", "strobe", "section on an angle", "kinks"],
)
def test_rough_returns_are_near_the_exact_ones_whatever_their_neighbours(make):
    flow = make()
    values, rough, points = flow.parameter_values(), flow.roughly(1e-7), flow.trajectory(60)[10:]
    ends = images(rough, values, points)
    assert 1e-12 < np.abs(gaps(flow, ends, images(flow, values, points))).max() < 1e-3
    assert np.array_equal(images(rough, values, points[::-7]), ends[::-7])
    slopes = jacobians(flow, values, points)
    errors = np.abs(jacobians(rough, values, points) - slopes).max(axis=(1, 2))
    assert np.median(errors / np.abs(slopes).max(axis=(1, 2))) < 1e-2


@slow
def test_a_shallow_dip_through_the_section_is_a_return():
    circle = sw.Flow("circle", variables=["x", "y"], equations=["-y", "x"], section="x - 0.999", start=[1, 0])
    angles = np.linspace(0.2, 6, 40)
    starts = np.column_stack([np.cos(angles), np.sin(angles)])
    way = circle.roughly(1e-5).solver.arrivals((), starts)
    np.testing.assert_allclose(way.time, 2 * np.pi - np.arccos(0.999) - angles, atol=5e-3)


@slow
def test_a_blow_up_is_lost_soon_and_a_jump_gets_no_rough_copy():
    flow = sw.Flow("burst", variables="x", equations="x^2", strobe=1, start=-1)
    way = flow.roughly(1e-5).solver.arrivals((), np.array([[2.0], [0.5], [np.nan]]))
    np.testing.assert_allclose(way.states[:, 0], [np.nan, 1, np.nan], rtol=1e-4)
    assert way.steps.max() < 200
    assert relay().roughly(1e-5) is None
    hidden = sw.Flow(
        "hidden", variables=["x", "v"], equations=["v", "-sin(x)/abs(x)"], strobe=1, start=[1, 0]
    )
    assert hidden.roughly(1e-5) is None


@slow
def test_a_quotient_that_is_smooth_through_zero_is_no_jump():
    assert Field(excitable_cell().program).switches
    assert excitable_cell().roughly(1e-7)


def screened_and_exact_finds(flow, period, count):
    space, none = SearchSpace(flow, flow.parameter_values()), Finds.none(period, flow.dimension)
    seeds, found = make_seeds(space.domain, space.sources, period, count, [0]), []
    assert space.cheap_system is not space.system
    for system in (space.cheap_system, space.system):
        space.cheap_system = system
        finds = space.refine(seeds.copy(), period, OrbitIndex(space.domain, none.points, none.radius))
        found.append(finds.where(OrbitIndex(space.domain, finds.points, finds.radius).firsts()))
    return space, *found


@slow
@pytest.mark.parametrize(("name", "period", "orbits"), [("duffing", 4, 25), ("lorenz", 7, 17)])
def test_the_screen_loses_no_orbit_that_the_same_seeds_find_exactly(name, period, orbits):
    space, screened, exact = screened_and_exact_finds(BUILTIN_SYSTEMS[name], period, 2048)
    assert len(exact.period) >= orbits
    assert (
        not OrbitIndex(space.domain, screened.points, screened.radius).lacks(exact.points, exact.radius).any()
    )


@slow
@pytest.mark.parametrize("distance", [3e-4, 1e-6])
def test_the_screen_keeps_twins_that_the_rough_flow_cannot_tell_apart(distance):
    equation = "((x - 1)^2 - d^2)/sqrt((x - 1)^2 + d^2)"
    keys = {"parameters": {"d": distance}, "strobe": 1, "start": 0.5, "box": [[0, 2]]}
    _, screened, _ = screened_and_exact_finds(
        sw.Flow("twins", variables="x", equations=equation, **keys), 1, 1024
    )
    np.testing.assert_allclose(
        np.sort(screened.points.ravel()), [1 - distance, 1 + distance], atol=1e-11, rtol=0
    )


def cell_at(*values):
    """The excitable cell is chaotic at gkc = 11, and spikes regularly at 10."""
    flow = excitable_cell()
    return flow, [flow.parameter_values({"gkc": value}) for value in values]


@slow
def test_only_chaos_takes_the_shortcut_and_no_set_depends_on_another():
    flow, sets = cell_at(10, 11)
    assert list(shortcut.rough_chaos(flow, sets, 4, 0, 1000, 2)) == [1]
    both, alone = overviews(flow, sets, 4000, 3, 0), overviews(flow, sets[1:], 4000, 0, 0)
    assert (both[0].dynamics.regime, both[0].period, both[1].dynamics.regime) == ("regular", 1, "chaotic")
    assert both[1].dynamics == alone[0].dynamics
    np.testing.assert_allclose(flow(both[1].samples[:-1]), both[1].samples[1:], rtol=1e-11)
    assert abs(both[1].dynamics.exponents_per_time[0] - 0.488) < both[1].dynamics.errors_per_time[0] < 0.06


@slow
def test_chaos_that_only_the_rough_copy_has_is_refused(monkeypatch):
    flow, sets = cell_at(11)
    equations = [each.replace("gkc", "(gkc - 1)") for each in flow.equations]
    calm = sw.Flow(**flow.definition() | {"equations": equations})
    monkeypatch.setattr(sw.Flow, "roughly", lambda _, tolerance: FlowEquations.roughly(flow, tolerance))
    assert shortcut.rough_chaos(flow, sets, 4, 0, 1000, 2)
    assert not shortcut.rough_chaos(calm, sets, 4, 0, 1000, 2)


@slow
def test_a_cycle_that_has_been_reached_is_measured_briefly_and_rightly():
    cycle = sw.Flow(
        "cycle",
        variables=["x", "y"],
        equations=["x - y - x*(x^2 + y^2)", "x + y - y*(x^2 + y^2)"],
        section="y",
        start=[0.5, 0],
    )
    found = sw.lyapunov(cycle, progress=False)
    assert found.regime == "regular"
    assert found.exponents[0] == pytest.approx(-4 * np.pi, rel=1e-6)
    assert 1e-3 < found.errors[0] < 1e-2


@slow
def test_the_screen_keeps_a_tiny_cycle_beside_an_equilibrium_on_the_section():
    growth = "(1 - 2*(x^2 + y^2)/(x^2 + y^2 + 1e-8))/10"
    equations = [f"{growth}*x - y", f"x + {growth}*y"]
    keys = {"section": "y", "start": [0.5, 0], "box": [[-1, 1], [-1, 1]]}
    flow = sw.Flow("tiny", variables=["x", "y"], equations=equations, **keys)
    _, screened, _ = screened_and_exact_finds(flow, 1, 1024)
    np.testing.assert_allclose(screened.points[:, 0], [[1e-4, 0]], atol=1e-13)


@slow
def test_the_screen_sees_a_twin_along_the_unstable_direction():
    equations = ["4*((x - 1)^2 - 1e-8)/sqrt((x - 1)^2 + 1e-8)", "-y"]
    keys = {"strobe": 1, "start": [0.5, 0.5], "box": [[0, 2], [-1, 1]]}
    space = SearchSpace(sw.Flow("twins", variables=["x", "y"], equations=equations, **keys), ())
    seeds = np.array([[[1 + 1e-4, 0.0]], [[0.9, 0.1]]])
    assert space.cheap_system is not space.system
    assert space.converge(seeds).tolist() == [0, 1]
    np.testing.assert_allclose(seeds[:, 0, 0], [1 + 1e-4, 1 - 1e-4], atol=1e-7, rtol=0)


@slow
def test_the_screen_follows_an_orbit_that_takes_nearly_all_the_steps_allowed():
    drive = "1 - z + sin(2*pi*t) + 2000*max(0, x - 1.5)^2*sin(56*pi*t)"
    keys = {"strobe": 1, "start": [1.1, 0], "box": [[0, 4], [-99, 99]]}
    flow = sw.Flow("fast", variables=["x", "z"], equations=["-(x - 1)*(x - 2)*(x - 3)", drive], **keys)
    space = SearchSpace(flow, ())
    assert space.cheap_system is not space.system
    assert space.converge(np.array([[[1, 1.0]], [[2, -10]], [[3, -44]]])).tolist() == [0, 1, 2]


@slow
def test_rough_powers_and_exponentials_are_right_whatever_their_neighbours():
    """With a constant x, the integrator adds no error to that of the functions."""
    flow = sw.Flow(
        "functions",
        variables=["x", "power", "exponential"],
        equations=["0", "x^n", "exp(n*x)"],
        parameters={"n": 2},
        strobe=1,
        start=[1, 0, 0],
    )
    x, n = (each.ravel() for each in np.meshgrid([0.3, 2.5, -1.7, 1e-9], [0, 1, 3, 8, 15, 16, 2.5, -2, -0.5]))
    starts, rough = np.column_stack([x, 0 * x, 0 * x]), flow.roughly(1e-7)
    ends = images(rough, n[:, None], starts)
    is_real = (x > 0) | (n % 1 == 0)
    assert np.isnan(ends[~is_real]).all()
    np.testing.assert_allclose(ends[is_real, 1], x[is_real] ** n[is_real], rtol=1e-14)
    np.testing.assert_allclose(ends[is_real, 2], np.exp(n * x)[is_real], rtol=1e-9)
    np.testing.assert_array_equal(images(rough, n[::5, None], starts[::5]), ends[::5])
