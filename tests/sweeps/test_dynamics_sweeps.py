"""Sweeps of the uncontrolled dynamics, from the keys to the report."""

import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest

import stallwart as sw
from stallwart._base.errors import Caution
from stallwart.analysis.tables import dynamics_at_a_glance
from stallwart.engine.dynamics.overview import overviews
from stallwart.engine.registry import BUILTIN_SYSTEMS
from stallwart.report import write_report
from stallwart.storage.results import pending
from stallwart.sweeps.kinds.dynamics import work

HENON, LOGISTIC = BUILTIN_SYSTEMS["henon"], BUILTIN_SYSTEMS["logistic"]
CIRCLE = sw.Map(
    "circle",
    variables="x",
    equations="x + w - K/(2*pi)*sin(2*pi*x)",
    parameters={"K": 1, "w": 0.5},
    modulo={"x": 1},
)


def dynamics(name="look", **keys):
    return sw.Sweep(name, kind="dynamics", **keys)


def mixed(name="look", **keys):
    parameters = {"r": [2, 3.2, 3.9, 4.5], "b": [0, 0.3]}
    return dynamics(name, **{"map": ["logistic", "henon"], "parameters": parameters, "samples": 4} | keys)


def looks(map, sets, steps=20_000, samples=0):
    return list(
        overviews(map, [tuple(values) for values in np.reshape(sets, (len(sets), -1))], steps, samples, 0)
    )


def logistic_exponent(r):
    """Of the fixed point or of the orbit of period 2."""
    return math.log(abs(2 - r)) if r <= 3 else math.log(abs(4 + 2 * r - r * r)) / 2


def test_the_logistic_map_has_its_known_periods_and_exponents(lite, run):
    periods = {2.5: 1, 3.2: 2, 3.4: 2, 3.5: 4, 3.55: 8, 3.566: 16, 3.63: 6, 3.74: 5, 3.83: 3}
    run(dynamics(map="logistic", parameters={"r": [*periods, 2, 4, 4.5]}), lite)
    found = lite.stats("look").set_index("param_r")
    assert found.attractor_period.dropna().to_dict() == periods | {2: 1}
    assert found.regime.tolist() == ["regular"] * 10 + ["chaotic", "escapes"]
    for r in (2.5, 3.2, 3.4):
        assert found.lyapunov[r] == pytest.approx(logistic_exponent(r), abs=1e-12)
    assert abs(found.lyapunov[4] - math.log(2)) < found.lyapunov_error[4] < 0.005
    assert found.lyapunov[2] == -math.inf
    assert math.isnan(found.lyapunov[4.5])


def test_an_orbit_is_measured_over_whole_turns():
    (found,) = looks(LOGISTIC, [3.83], samples=3)
    exact = np.log(np.abs(3.83 * (1 - 2 * found.samples))).mean()
    assert found.dynamics.exponents[0] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("steps", [100, 20_000, 400_000])
def test_periods_are_right_on_both_sides_of_a_doubling(steps):
    second = 1 + math.sqrt(6)
    values = [3 - 1e-3, 3 - 1e-5, 3 + 1e-5, 3 + 1e-3, second - 1e-5, second + 1e-5]
    found = looks(LOGISTIC, values, steps)
    assert [each.period for each in found] == [1, 1, 2, 2, 2, 4]
    for r, each in zip(values[:5], found, strict=False):
        assert abs(each.dynamics.exponents[0] - logistic_exponent(r)) < each.dynamics.errors[0]


def test_henon_has_its_published_exponent_and_the_sum_is_that_of_the_determinant():
    sets = [(1.4, 0.3), (1.24, 0.3), (0.2, 0.3), (1.4, -0.1), (1.7, 1e-9)]
    found = looks(HENON, sets, steps=200_000)
    assert abs(found[0].dynamics.exponents[0] - 0.41922) < found[0].dynamics.errors[0] < 0.01
    assert [each.period for each in found[:3]] == [0, 7, 1]
    for (_, b), each in zip(sets, found, strict=True):
        assert sum(each.dynamics.exponents) == pytest.approx(math.log(abs(b)), abs=1e-9)


def test_a_cell_has_the_same_bits_whatever_its_neighbours():
    # Among them are escapes, singular Jacobians, other scales and slow approaches.
    sets = [(a, b) for a in (0.3675, 1.0, 1.05, 1.24, 1.4, 2.5) for b in (0, 1e-30, 1e-3, 0.2, 0.3)]

    def bits(found):
        return repr(found.dynamics), found.period, found.samples.tobytes()

    together = [bits(each) for each in looks(HENON, sets, 2000, 3)]
    assert [bits(each) for each in looks(HENON, sets[::-1], 2000, 3)] == together[::-1]
    assert [bits(looks(HENON, [values], 2000, 3)[0]) for values in sets] == together


def test_units_do_not_matter():
    equations = ["1e-9 - 1e9*a*x^2 + 1e-18*y", "1e18*b*x"]
    map = sw.Map(
        "m", variables=["x", "y"], equations=equations, parameters=HENON.parameters, start=[1e-10, 1e8]
    )
    sets = [(1.4, 0.3), (1.24, 0.3), (0.3675 - 1e-4, 0.3), (0.3675 + 1e-4, 0.3), (2, 0.3)]
    for ours, usual in zip(looks(map, sets), looks(HENON, sets), strict=True):
        assert (ours.dynamics.regime, ours.period) == (usual.dynamics.regime, usual.period)
        gaps = np.abs(np.subtract(ours.dynamics.exponents, usual.dynamics.exponents))
        assert (gaps <= np.add(ours.dynamics.errors, usual.dynamics.errors)).all()


@pytest.mark.slow
@pytest.mark.parametrize("steps", [100, 20_000])
def test_rotations_are_regular_and_have_a_period_only_if_they_close(steps):
    golden = (math.sqrt(5) - 1) / 2
    found = looks(
        CIRCLE, [(0, 0.25), (0.9, 0.5), (0.9, 0), (0, 1 / 3 + 1e-7), (0, golden), (0.9, golden)], steps
    )
    assert [each.period for each in found] == [4, 2, 1, 0, 0, 0]
    assert {each.dynamics.regime for each in found} == {"regular"}
    assert abs(found[-1].dynamics.exponents[0]) < found[-1].dynamics.errors[0]


@pytest.mark.slow
def test_a_weak_focus_has_period_one_and_the_circle_born_of_it_has_none():
    map = sw.Map(
        "m", variables=["x", "y"], equations=["r*x*(1 - y)", "x"], parameters={"r": 2}, start=[0.4, 0.3]
    )
    assert [each.period for each in looks(map, [1.999, 1.9999, 2.0001, 2.1, 2.177])] == [1, 1, 0, 0, 7]


@pytest.mark.slow
def test_three_variables_agree_with_the_single_measurement():
    (found,), single = looks(BUILTIN_SYSTEMS["henon3d"], [(1.76, 0.1)]), sw.lyapunov("henon3d")
    gaps = np.abs(np.subtract(found.dynamics.exponents, single.exponents))
    assert (gaps < np.add(found.dynamics.errors, single.errors)).all()
    assert sum(found.dynamics.exponents) == pytest.approx(math.log(0.1), abs=1e-9)


@pytest.mark.slow
def test_a_wide_map_gets_its_leading_exponents(db, lite, run):
    names, rates = [f"x{i}" for i in range(70)], 0.9 * 0.8 ** np.arange(70)
    equations = [f"{rate}*{name} + 1" for name, rate in zip(names, rates, strict=True)]
    run(dynamics(map=sw.Map("wide", variables=names, equations=equations), steps=1000, samples=1), lite)
    lite.copy(to=db)
    found = db.dataset("look").squeeze()
    np.testing.assert_allclose(found.exponents.dropna("rank"), np.log(rates[:16]), atol=1e-9)
    np.testing.assert_allclose(found.state, 1 / (1 - rates))
    assert found.attractor_period == 1


def stretches(count):
    """Circles that are stretched or shrunk, each by its own rate, so that the exponents are known."""
    names, rates = [f"x{i}" for i in range(count)], 2.9 * 0.96 ** np.arange(count)
    equations = [f"{rate}*{name} + 0.1" for name, rate in zip(names, rates, strict=True)]
    return sw.Map("wide", variables=names, equations=equations, modulo=dict.fromkeys(names, 1)), np.log(rates)


@pytest.mark.slow
def test_a_wide_map_gets_all_its_exponents_if_asked(db, lite, run, tmp_path):
    map, exact = stretches(66)
    run([dynamics("all", map=map, exponents="all"), dynamics("usual", map=map)], lite)
    lite.copy(to=db)
    found = db.dataset("all").squeeze()
    np.testing.assert_allclose(found.exponents, exact, atol=1e-6)
    assert found.positive_exponents == (exact > 0).sum() == 27
    counts = db.sql("SELECT positive_exponents, positive_exponents_low FROM dynamics ORDER BY sweep")
    np.testing.assert_equal(counts.to_numpy(float), [[27, 27], [np.nan, 16]])
    assert db.sql("SELECT count(value) AS n FROM lyapunov_exponents").n[0] == 66 + 16
    db.export("all", tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv").positive_exponents.tolist() == [27]


def test_a_count_of_positive_exponents_says_if_it_is_a_lower_bound(lite, run, tmp_path):
    study = tmp_path / "study.toml"
    sweep = '[sweeps.{0}]\nkind = "dynamics"\nmap = "henon3d"\nexponents = {1}\n'
    study.write_text(sweep.format("whole", '"all"') + sweep.format("leading", 2))
    run(study, lite)
    assert run(dynamics(map="henon3d"), lite).reused == 1
    for name, shown, ranks in (("whole", "2", 3), ("leading", "≥ 2", 2)):
        assert dynamics_at_a_glance(lite.stats(name))[1].positive_exponents.tolist() == [shown]
        assert lite.dataset(name).exponents.count() == ranks
    write_report(lite, ["whole", "leading"], tmp_path / "report")
    text = " ".join(page.read_text() for page in (tmp_path / "report").glob("*.html"))
    assert "It has 2 positive exponents." in text
    assert "At least 2 exponents are positive" in text
    assert sw.lyapunov("henon3d", exponents=2).exponents == sw.lyapunov("henon3d").exponents[:2]


@pytest.mark.parametrize("asked", [0, 257, 1.5, True, "most"])
def test_an_impossible_number_of_exponents_is_refused(asked):
    with pytest.raises(sw.InputError, match="exponents"):
        dynamics(map="henon", exponents=asked)
    with pytest.raises(sw.InputError, match="exponents"):
        sw.lyapunov("henon", exponents=asked)


@pytest.mark.slow
def test_round_off_is_mended_or_else_reported(lite, run):
    doubling = sw.Map("doubling", variables="x", equations="2*x", modulo={"x": 1}, start=[0.3])
    ricker = sw.Map("ricker", variables="x", equations="x*exp(8*(1 - x))")
    with pytest.warns(Caution, match="for ricker, round-off leaves"):
        run(dynamics(map=[doubling, ricker], samples=100), lite)
    found = lite.dataset("look")
    assert found.lyapunov[0] == pytest.approx(math.log(2))
    assert len(np.unique(found.state[0])) == 100
    assert np.isinf(found.lyapunov_error).to_numpy().tolist() == [False, True]


def test_views_dataset_and_status_agree(db, run):
    assert run(mixed(), db).computed == 6
    view = db.sql("SELECT * FROM dynamics ORDER BY point")
    assert list(view)[:7] == [
        "sweep",
        "cell",
        "map",
        "regime",
        "lyapunov",
        "lyapunov_error",
        "attractor_period",
    ]
    assert view.regime.tolist() == ["regular", "regular", "chaotic", "escapes", "regular", "chaotic"]
    assert view.attractor_period.fillna(0).tolist() == [1, 2, 0, 0, 32, 0]
    assert view.lyapunov[0] == -math.inf
    assert db.status()[["kind", "done", "pending"]].to_numpy().tolist() == [["dynamics", 6, 0]]

    found = db.dataset("look")
    assert found.state.dims == ("map", "param_r", "param_b", "sample", "coordinate")
    henon = found.sel(map="henon", param_r=2, param_b=0.3)
    x, y = henon.state.to_numpy().T
    np.testing.assert_allclose([x[1:], y[1:]], [1 - 1.4 * x[:-1] ** 2 + y[:-1], 0.3 * x[:-1]], atol=1e-15)
    cell = {"cell": henon.cell.item()}
    stored = db.sql("SELECT value FROM samples WHERE cell = :cell ORDER BY sample, coordinate", cell)
    assert stored.value.tolist() == henon.state.to_numpy().ravel().tolist()
    stored = db.sql("SELECT value FROM lyapunov_exponents WHERE cell = :cell ORDER BY rank", cell)
    assert stored.value.tolist() == henon.exponents.to_numpy().tolist()
    assert henon.lyapunov == view.lyapunov[5] == stored.value[0]
    logistic = found.sel(map="logistic", param_b=0)
    assert logistic.state.notnull().sum("sample").to_numpy().tolist() == [[4, 0]] * 3 + [[0, 0]]


def test_cells_are_reused_unless_they_could_differ(lite, run, submitted):
    keys = {"map": "logistic", "parameters": {"r": [3.2, 3.9]}}
    run(dynamics(**keys), lite)
    submitted.clear()
    wider = dynamics("wider", map="logistic", parameters={"r": [3.9, 3.5, 3.2]})
    assert run(wider, lite, dry_run=True).computed == 1
    assert run(wider, lite).reused == 2
    assert [shard.parameters.tolist() for shard in submitted] == [[[3.5]]]
    for change in ({}, {"name": "other"}):
        assert (
            run(
                dynamics(**keys | {"map": sw.Map(**LOGISTIC.definition() | change)}), lite, dry_run=True
            ).reused
            == 2
        )
    own = [sw.Map(**LOGISTIC.definition() | change) for change in ({"transient": 50}, {"scale": {"x": 4}})]
    for change in ({"steps": 1000}, {"seed": 1}, {"samples": 2}, *({"map": map} for map in own)):
        assert run(dynamics(**keys | change), lite, dry_run=True).reused == 0


def test_results_do_not_depend_on_pages_or_on_shards_that_run_out_of_time(db, lite, run, monkeypatch):
    # Each of the logistic map's cells is at two points.
    twin = sw.Map(**LOGISTIC.definition() | {"name": "twin"})
    earlier = dynamics("earlier", map="henon", parameters={"b": [0.1]}, steps=400, samples=2)
    parameters = {"r": [3.2, 3.5, 3.9, 4.5], "b": [0, 0.1, 0.2, 0.3]}
    sweep = dynamics(map=["logistic", "henon", twin], parameters=parameters, steps=400, samples=2)
    run(sweep, lite)
    monkeypatch.setattr(pending, "_CELLS_AT_ONCE", 3)
    monkeypatch.setattr(work, "_WORK_A_LOT", 0)
    monkeypatch.setattr(work, "_fewest_sets", lambda *_: 1)
    monkeypatch.setattr(work.Pace, "work_for", lambda *_, least: 5)
    monkeypatch.setattr(work, "without_compiling", itertools.count(step=2).__next__)
    run(earlier, db)
    done = run(sweep, db)
    assert (done.computed, done.reused) == (7, 1)
    for name in ("regime", "exponents", "attractor_period", "state"):
        np.testing.assert_array_equal(db.dataset("look")[name], lite.dataset("look")[name])


@pytest.mark.slow
def test_a_cell_that_fails_spoils_no_other_and_is_tried_again(lite, run, monkeypatch):
    def failing(map, sets, *others):
        if (3.2,) in sets:
            raise ValueError("no luck")
        return overviews(map, sets, *others)

    with monkeypatch.context() as patch:
        patch.setattr(work, "overviews", failing)
        assert run(mixed(), lite).failed == 1
    assert lite.status()[["done", "failed"]].to_numpy().tolist() == [[5, 1]]
    cell = lite.dataset("look").sel(map="logistic", param_r=3.2, param_b=0)
    assert [text.get_text() for text in sw.plots.attractor(cell, sw.plots.figure()[1][0]).texts] == [
        "no results"
    ]
    assert run(mixed(), lite).computed == 1


@pytest.mark.slow
def test_plots_show_the_stored_numbers(lite, run):
    run([mixed(), dynamics("plane", map="henon", parameters={"a": [2.5, 0.2, 1.4], "b": [0.2, 0.3]})], lite)
    found, plane, (_, axes) = lite.dataset("look"), lite.dataset("plane"), sw.plots.figure(1, 6)
    logistic = found.sel(map="logistic", param_b=0)
    drawn = sw.plots.bifurcation(logistic, ax=axes[0]).lines[0]
    np.testing.assert_array_equal(drawn.get_ydata(), logistic.state.isel(coordinate=0).to_numpy().ravel())
    _, curve, superstable = sw.plots.exponent(logistic, "r", axes[1]).lines
    np.testing.assert_array_equal(curve.get_ydata()[1:], logistic.lyapunov[1:])
    assert superstable.get_xdata().tolist() == [2]
    before, after = sw.plots.attractor(logistic.sel(param_r=3.9), axes[2]).lines[0].get_data()
    np.testing.assert_allclose(after, 3.9 * before * (1 - before))
    mesh = sw.plots.exponent_map(plane, ax=axes[3]).collections[0]
    np.testing.assert_array_equal(mesh.get_array()[:, 1], plane.lyapunov.sel(param_a=1.4).squeeze())
    mesh = sw.plots.period_map(plane, ax=axes[4]).collections[0]
    assert [label.get_text() for label in mesh.colorbar.ax.get_yticklabels()] == ["1", "chaos"]
    assert mesh.get_array().tolist() == [[0, 1, None]] * 2
    with pytest.raises(sw.InputError, match="no samples"):
        sw.plots.attractor(plane, axes[5])
    with pytest.raises(sw.InputError, match="two swept parameters"):
        sw.plots.period_map(logistic.drop_vars("param_b"), ax=axes[5])
    # A parameter that was selected down to one value is drawn as a strip.
    mesh = sw.plots.period_map(logistic, ax=axes[5]).collections[0]
    assert [label.get_text() for label in mesh.colorbar.ax.get_yticklabels()] == ["1", "2", "chaos"]
    assert mesh.get_array().tolist() == [[0, 1, 2, None]]


@pytest.mark.slow
def test_cells_whose_trajectories_disagree_are_marked(lite, run, tmp_path):
    parameters = {"a": [1.24, 1.2648829431438127, 1.4], "b": [0.29397993311036785, 0.3]}
    run(dynamics(map="henon", parameters=parameters, samples=7), lite)
    (several,) = lite.sql("SELECT * FROM dynamics WHERE regime = 'several'").itertuples()
    assert several.lyapunov < 0
    assert pd.isna(several.attractor_period)
    plane, (_, axes) = lite.dataset("look"), sw.plots.figure(1, 2)
    bar = sw.plots.period_map(plane, ax=axes[0]).collections[0].colorbar
    assert "several" in [label.get_text() for label in bar.ax.get_yticklabels()]
    marks = sw.plots.exponent(plane.isel(param_b=0), "a", axes[1]).lines[-1]
    assert (marks.get_label(), marks.get_ydata().tolist()) == ("several", [several.lyapunov])
    assert "has several attractors in 1" in write_report(lite, [], tmp_path / "page").read_text()


@pytest.mark.slow
def test_the_report_draws_what_fits(lite, run, tmp_path):
    scan = dynamics("scan", map="logistic", parameters={"r": [2, 3.2, 3.9, 4.5]}, samples=20)
    plane = dynamics("plane", map="henon", parameters={"a": [0.2, 1.4, 2.5], "b": [0.2, 0.3]})
    run([scan, plane, dynamics("gone", map="logistic", parameters={"r": 5}, samples=5)], lite)
    page = write_report(lite, ["scan", "plane", "gone"], tmp_path / "page").read_text()
    drawn = re.findall(r'<figure id="figure-sweep\d+-\d+-(\w+)"', page)
    assert drawn == ["bifurcation", "exponent_map", "exponent", "attractor", "period_map"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"steps": 99}, "steps"),
        ({"steps": [100, 200]}, "steps"),
        ({"samples": -1}, "samples"),
        ({"sample": 5}, "did you mean samples"),
        ({"period": 2}, "period"),
        ({"a": 1.3}, "belongs to the map"),
        ({"samples": 10**6, "parameters": {"a": {"from": 1, "to": 1.4, "count": 51}}}, "102,000,000 numbers"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(sw.InputError, match=message):
        dynamics(map="henon", **keys)
