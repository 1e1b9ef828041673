import html
import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import stallwart as sw
from stallwart.analysis.pages.control_drawings import control_parts
from stallwart.analysis.pages.drawing import Drawing
from stallwart.report import write_report
from stallwart.sweeps import runner
from stallwart.sweeps.kinds.control import shard as control_shard
from tests.support.browser import check_page
from tests.support.examples import network, scan, spectrum
from tests.support.postgres import PASSWORD

AWKWARD = "../<script>$x^$ a'b\" {{ 7*7 }} :p %s \\" + "w" * 80
LOGISTIC = sw.Map("<img src=x>$x^$'", variables=["x"], equations=["r*x*(1 - x)"], parameters={"r": 3.9})


def plots_in(index):
    return re.findall(r'<figure id="figure-sweep\d+-\d+-(\w+)"', index.read_text())


def code_in(index):
    return [html.unescape(code) for code in re.findall(r"<code>(.*?)</code>", index.read_text(), re.DOTALL)]


def drawings_of(dataset):
    return [part for part in control_parts(dataset) if isinstance(part, Drawing)]


@pytest.mark.slow
def test_every_kind_of_sweep_gives_a_sound_page_whose_code_runs(lite, run, tmp_path):
    adaptive = {"adaptation": "gradient", "nu0": [1e-3, 1e-2]}
    control = sw.Sweep(AWKWARD, map=LOGISTIC, period=[1, 2], runs=20, max_iterations=200, **adaptive)
    tune = sw.Sweep("tuned", kind="tune", map="henon", period=[2, 3], alpha="1/3", runs=20, tolerance=1e-10)
    run([control, tune], lite)
    folder = tmp_path / "deep" / "a page"
    index = write_report(lite, [], folder)

    assert plots_in(index) == [
        *("reliability_map", "scan", "basins", "adaptation", "g2_landscape"),
        *("fastest", "speed", "theoretical_times", "orbits", "stability", "domain"),
    ]
    assert list(folder.parent.iterdir()) == [folder]
    assert len(list(folder.glob("figures/*.pdf"))) == 11
    text = check_page(index)
    for expected in (AWKWARD, LOGISTIC.name, "x' = r*x*(1 - x)", "tuned/trials", "best worst case", "numba"):
        assert expected in text

    programs = [code for code in code_in(index) if code.startswith("import")]
    assert len(programs) == 11 + 4
    for program in programs:
        names = {}
        exec(program, names)
        assert names["ax"].get_xlabel() if "sw.plots" in program else len(names["table"])
        plt.close("all")
    queries = [code for code in code_in(index) if code.startswith("SELECT")]
    assert [len(lite.sql(query)) for query in queries] == lite.status()["cells"].tolist()


def test_code_quotes_names_for_either_database_and_holds_no_password(db, address, run, tmp_path, monkeypatch):
    monkeypatch.setattr(runner.Runner, "_check_some_map_stays", lambda *_: None)
    run([scan(AWKWARD, map=LOGISTIC, parameters={"r": 5}), scan("other")], db)
    index = write_report(db, [AWKWARD, AWKWARD], tmp_path / "page")
    assert PASSWORD not in index.read_text()
    assert "other" not in re.findall("<h2>(.*)</h2>", index.read_text())
    assert "escapes: 6" in index.read_text()
    assert plots_in(index) == []

    program, query, *_ = code_in(index)
    assert db.sql(query)["sweep"].tolist() == [AWKWARD] * 6
    monkeypatch.setenv("STALLWART_DB", address)
    exec(program, names := {})
    pd.testing.assert_frame_equal(names["table"], db.stats(AWKWARD))


def test_an_empty_database_says_so(lite, tmp_path):
    assert "no sweeps yet" in write_report(lite, [], tmp_path / "page").read_text()


def test_an_unknown_sweep_is_refused_before_anything_is_written(lite, run, tmp_path):
    run(scan(), lite)
    with pytest.raises(sw.InputError, match="did you mean scan"):
        write_report(lite, ["scan", "scna"], tmp_path / "page")
    assert not (tmp_path / "page").exists()


@pytest.mark.parametrize("sweep", [scan(), spectrum()], ids=["control", "orbits"])
def test_a_sweep_without_results_says_so(lite, run, tmp_path, monkeypatch, sweep):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(runner.Dispatcher, "__init__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(sweep, lite)
    page = write_report(lite, [], tmp_path / "page").read_text()
    assert re.search(r"Unfinished: (\d) of \1 cells", page)
    assert "nothing to draw" in page


def test_a_period_without_orbits_is_told_in_words(lite, run, tmp_path):
    run(sw.Sweep("tuned", kind="tune", map="henon", period=3, runs=20), lite)
    index = write_report(lite, [], tmp_path / "page")
    assert plots_in(index) == []
    assert "no reliable μ was found" in index.read_text()
    assert "no orbit was found" in index.read_text()


def test_a_failed_cell_is_named_and_missing_from_the_table(lite, run, tmp_path, monkeypatch):
    def faulty(map, jobs, *rest):
        if any(job.control.settings["mu"] == 0.16 for job in jobs):
            raise MemoryError("no <room>")
        return simulate(map, jobs, *rest)

    simulate = control_shard.simulate
    with monkeypatch.context() as patch:
        patch.setattr(control_shard, "simulate", faulty)
        run(scan(period=5, keep="summary"), lite)
    page = write_report(lite, [], tmp_path).read_text()
    assert "Failed: 1 of 3 cells. One of the errors: MemoryError: no &lt;room&gt;" in page
    table = pd.read_csv(tmp_path / "tables" / "sweep1-1-scan.csv")
    assert table["reliability"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "keys",
    [
        {"map": network(5)},
        {"map": LOGISTIC, "parameters": {"r": 5}, "starts": [[0.8], [0.3]], "runs": 2},
    ],
    ids=["five dimensions", "own starts without an attractor"],
)
def test_one_cell_is_drawn(lite, run, tmp_path, keys):
    run(scan(period=1, mu=0.2, **keys), lite)
    assert plots_in(write_report(lite, [], tmp_path / "page")) == ["scan", "basins"]


def test_a_ragged_sweep_is_drawn_only_along_axes_that_apply(lite, run):
    keys = {"adaptation": ["none", "simple"], "nu0": [1e-3, 1e-2], "parameters": {"r": [3.8, 3.9]}}
    run(scan(map=["neuromodule", LOGISTIC], period=2, **keys), lite)
    overviews = drawings_of(lite.dataset("scan"))[:4]
    assert [(x.where["map"], x.where["adaptation"], x.options, len(x.table)) for x in overviews] == [
        ("neuromodule", "none", {"x": "mu"}, 3),
        ("neuromodule", "simple", {"x": "nu0"}, 2),
        (LOGISTIC.name, "none", {"x": "mu", "y": "param_r"}, 6),
        (LOGISTIC.name, "simple", {"x": "nu0", "y": "param_r"}, 4),
    ]
    assert overviews[0].caption.startswith("Map neuromodule, p = 2, α = 1/3, tolerance = 1e-10:")


def test_a_big_grid_gets_few_pictures_and_says_what_is_left_out(lite, run):
    run(scan(alpha=[f"1/{k}" for k in range(2, 22)], runs=2, max_iterations=5), lite)
    cells = lite.dataset("scan")
    cells["reliability"].loc[{"alpha": "1/2"}] = float("nan")
    notes = " ".join(part for part in control_parts(cells) if isinstance(part, str))
    assert "not drawn: 1 of 20" in notes
    assert "8 are drawn and 11 left out" in notes
    shown = [x.where["alpha"] for x in drawings_of(cells) if x.plot == "reliability_map"]
    assert (len(shown), shown[0], shown[-1]) == (8, "1/3", "1/21")

    cells.attrs["max_iterations"] = 10_000_000
    assert "basins are left out" in list(control_parts(cells))[-1]
