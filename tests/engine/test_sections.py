"""Proposing a flow's section, and judging the one that it has."""

import warnings

import numpy as np
import pytest

import stallwart as sw
from stallwart._base.errors import Caution
from stallwart.engine.systems.builtin_maps import BUILTIN_MAPS, map_of
from stallwart.engine.systems.proposal import _formula, _roundest, proposal_for
from stallwart.engine.systems.returns import ends_of, timed_images, velocities
from stallwart.engine.systems.section_advice import section_doubt

XYZ, XV, TURN = ["x", "y", "z"], ["x", "v"], {"x": "2*pi"}
LORENZ = ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"]
CHUA = ["9*(y - 2/7*x + 3/14*(abs(x + 1) - abs(x - 1)))", "x - y + z", "-100/7*y"]


def proposed(variables, equations, **keys):
    with pytest.warns(Caution, match="has no section") as caught:
        flow = sw.Flow("mine", variables=variables, equations=equations, **keys)
    (warning,) = caught
    assert f'section = "{flow.section}" and direction = "{flow.direction}"' in str(warning.message)
    assert warning.filename == __file__
    return flow


def changed(name, **keys):
    return sw.Flow(**BUILTIN_MAPS[name].definition() | keys)


def least_sine(flow, parameters=None):
    """Of the angles at which 20,000 returns meet the section, with each variable in units of its range."""
    values, points = flow.parameter_values(parameters), flow.trajectory(20_000, None, parameters)[200:]
    widths = np.ptp(flow.curve(np.arange(1000) * 0.1, points[0], parameters), axis=0)
    rates, normal = velocities(flow, values, points), ends_of(flow, values, points[:1])[0, 1:]
    return (rates @ normal / np.linalg.norm(normal * widths) / np.linalg.norm(rates / widths, axis=1)).min()


@pytest.mark.parametrize(
    ("low", "high", "number"),
    [
        (-1, 5, 0),
        (25.2, 28.9, 27),
        (24, 31, 30),
        (-2.81e-8, -2.55e-8, -2.7e-8),
        (1000026.5, 1000027.9, 1000027),
    ],
)
def test_levels_have_the_fewest_digits(low, high, number):
    assert _roundest(low, high) == number


def test_formulas_are_written_as_people_would():
    assert _formula(("x", "y", "z"), np.array([1, 0, -2.5e-9]), -1000027.0) == "x - 2.5e-9*z + 1000027"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "equations", "keys", "section", "direction"),
    [
        (XYZ, LORENZ, {}, "z - 27", "rising"),
        (XYZ, ["-y - z", "x + 0.2*y", "0.2 + z*(x - 5.7)"], {}, "x", "falling"),
        (
            XYZ,
            ["1e7*(1e-15*y - x)", "1e6*(1e15*x*(28 - 1e9*z) - y)", "x*y - 8e6/3*z"],
            {"start": [1e-9, 1e6, 1e-9]},
            "z - 2.7e-8",
            "rising",
        ),
        (["q", "x", "v"], ["-q", "v", "30*(1 - x^2)*v - x"], {}, "x", "rising"),
        (XV, ["v", "-sin(x) - 0.3*v - 1.5"], {"modulo": TURN}, "x", "falling"),
        (XV, ["v", "-sin(x) + (0.1 - v^2)*v"], {"modulo": TURN}, "x", "rising"),
    ],
    ids=["lorenz", "rossler", "other units", "relaxation", "rotation", "libration"],
)
def test_a_flow_without_a_section_gets_one(variables, equations, keys, section, direction):
    flow = proposed(variables, equations, **keys)
    assert (flow.section, flow.direction) == (section, direction)
    assert map_of(flow.definition()).program == flow.program


@pytest.mark.slow
def test_a_plane_is_oblique_where_none_on_a_variable_is_clean():
    # Lorenz's flow in x + z, y and x - z.
    rates = ["dx + dz", "x*(28 - z) - y", "dx - dz"]
    old = {"x": "(u + w)/2", "z": "(u - w)/2", "dx": LORENZ[0], "dz": LORENZ[2]}
    flow = proposed(["u", "y", "w"], rates, expressions=old, start=[1, 2, 3])
    assert flow.section.startswith("u ")
    assert "w" in flow.section
    assert least_sine(flow) > 0.1
    assert timed_images(flow, (), flow.trajectory(2000))[1].mean() == pytest.approx(0.751, rel=0.02)


@pytest.mark.slow
def test_both_scrolls_are_cut():
    flow = proposed(XYZ, CHUA, start=[0.7, 0, 0])
    # A change of scroll takes half a turn, so one direction does not see both equally often.
    x = flow.trajectory(5000)[:, 0]
    assert min((x > 0).mean(), (x < 0).mean()) > 0.3
    assert least_sine(flow) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        (["v", "2 - x - v"], "comes to rest, at x = 2, v = 0"),
        (["v", "-x - 1e-4*v"], "slowly comes to rest"),
        (["v", "x^3"], "blows up"),
        (["v", "0.1*v - x"], "blows up"),
        (["v", "1.5 - sin(x) - 0.3*v"], "x grows without bound"),
    ],
)
def test_without_an_attractor_none_is_proposed(equations, cause):
    with pytest.raises(sw.InputError, match=f"^section: .*{cause}"):
        sw.Flow("mine", variables=XV, equations=equations)


@pytest.mark.slow
def test_a_proposal_ignores_the_section_that_there_is():
    flow = changed("lorenz", section="z - 500")
    assert proposal_for(flow, flow.parameter_values())[:2] == ("z - 27", "rising")


@pytest.mark.slow
def test_grazing_is_told_where_returns_show_it():
    lorenz, grazed = BUILTIN_MAPS["lorenz"], changed("lorenz", section="z - 38")
    for flow, parameters, grazes in ((lorenz, {}, False), (grazed, {}, True), (lorenz, {"rho": 60}, True)):
        assert (least_sine(flow, parameters) < 0.1) == grazes
        assert bool(section_doubt(flow, [flow.parameter_values(parameters)])) == grazes
    with pytest.warns(Caution, match='grazes .* section = "z - 27" and direction = "rising"'):
        sw.lyapunov(grazed)


@pytest.mark.slow
def test_built_in_sections_are_not_doubted():
    # At rho = 20 the flow comes to rest, and at 23 it does so after long chaos.
    for name, parameter, values in (("lorenz", "rho", (20, 23, 28, 160)), ("rossler", "c", (2.5, 5.7, 13))):
        flow = BUILTIN_MAPS[name]
        assert section_doubt(flow, [flow.parameter_values({parameter: value}) for value in values]) is None


@pytest.mark.slow
def test_a_section_on_one_scroll_is_crossed_too_rarely():
    flow = sw.Flow("chua", variables=XYZ, equations=CHUA, start=[0.7, 0, 0], section="x - 1.5")
    assert "of the attractor's turns" in section_doubt(flow, [()])


@pytest.mark.slow
@pytest.mark.parametrize("damping", [10, 100])
def test_a_relaxation_oscillator_crosses_once_in_a_turn(damping):
    flow = sw.Flow(
        "mine", variables=XV, equations=["v", f"{damping}*(1 - x^2)*v - x"], start=[2, 0], section="x"
    )
    assert section_doubt(flow, [()]) is None


@pytest.mark.slow
def test_a_study_warns_once_before_any_work(tmp_path):
    keys = {
        "kind": "dynamics",
        "map": changed("lorenz", section="z - 38"),
        "parameters": {"rho": np.linspace(27, 29, 500)},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sw.run([sw.Sweep(name, **keys) for name in "ab"], tmp_path / "none.db", dry_run=True)
    assert [str(each.message)[:50] for each in caught] == [
        "lorenz at rho = 27: the section z - 38 = 0 grazes "
    ]
