import math
import signal
import threading
import time
from contextlib import suppress
from itertools import count
from unittest.mock import Mock

import psutil
import pytest
from click.testing import CliRunner

import stallwart as sw
from stallwart import look
from stallwart._base.errors import Caution
from stallwart.cli import main
from stallwart.engine.compiler.native import stopwatch
from stallwart.engine.compiler.native.interruption import stop_if_asked
from stallwart.engine.compiler.native.time_limit import TimeLimit
from stallwart.engine.dynamics.glimpse import glimpses
from stallwart.engine.flows import section_advice
from stallwart.engine.registry import find_systems
from stallwart.look import chosen_map, write_look
from stallwart.look_chapters import verdict_on
from stallwart.sweeps.kinds.dynamics.work import DynamicsShard
from stallwart.sweeps.kinds.orbits.shard import RoundsShard
from tests.support.processes import Site, wait_until

MAPS = """
[maps."<b>ricker"]
variables = ["N"]
equations = ["N*exp(r*(1 - N/K))"]
parameters = { r = 3, K = 1e6 }
start = [5e5]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "maps.toml").write_text(MAPS)
    return tmp_path / "maps.toml"


def test_a_map_is_chosen_by_name_or_by_file(file):
    assert chosen_map("henon", None, ["a = 1.2"]).parameters == {"a": 1.2, "b": 0.3}
    assert chosen_map(str(file), None, []).name == chosen_map("<b>ricker", file, []).name == "<b>ricker"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hennon"], "did you mean henon"),
        (["missing.toml"], "cannot read the study"),
        (["henon", "--set", "a"], "write it like a=1.2"),
        (["henon", "--set", "c=1"], "unknown parameter 'c'"),
        (["henon", "--budget", "0"], "give a positive number of seconds"),
        (["henon", "--budget", "nan"], "give a positive number of seconds"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, arguments, message):
    result = CliRunner().invoke(main, ["look", *arguments, "--out", str(tmp_path / "page")])
    assert result.exit_code
    assert message in result.stderr
    assert not (tmp_path / "page").exists()


@pytest.mark.slow
def test_the_page_has_every_part_and_its_study_runs(client, run, file, tmp_path):
    folder = tmp_path / "page"
    folder.mkdir()
    (folder / "first_look.toml").write_text("# mine")
    page = write_look(chosen_map(str(file), None, []), None, folder, client=client).read_text()
    for text in (
        "The map is chaotic",
        "0.38",
        "attractor.png",
        "speed.png",
        "Automatic control",
        "has no orbit",
    ):
        assert text in page
    assert "<b>ricker" not in page
    assert (folder / "first_look.toml").read_text() == "# mine"
    assert run(sw.load(folder / "first_look_2.toml"), folder / "look.db").computed == 0


@pytest.mark.slow
def test_a_map_that_escapes_gets_a_page_that_says_so(client, tmp_path):
    page = write_look(chosen_map("henon", None, ["a=3"]), None, tmp_path, client=client).read_text()
    assert "The map escapes" in page
    assert "Automatic control" not in page


@pytest.mark.slow
def test_a_page_tells_of_several_attractors_and_of_a_flow_at_rest(client, tmp_path):
    twins = sw.Map("twins", variables="x", equations="2.5*x*(1 - x^2)", start=[0])
    dynamics = sw.lyapunov(twins)
    assert any("has several attractors" in str(part) for part in verdict_on(twins, dynamics))
    assert look._CONTROL in look._parts_for(twins, dynamics)
    growth = sw.Flow("growth", variables=["x", "y"], equations=["x*(1 - x)", "y*(1 - y)"], start=[0.2, 0.7])
    page = write_look(growth, None, tmp_path / "growth", client=client).read_text()
    assert "its regime is rests" in page
    assert "exponents at rest" in page


class Clock:
    """Stands in for real time, which passes only when a test says so."""

    seconds = 0.0

    def overrun(self, *_):
        """Work that has no end, and so uses up a budget."""
        late = stopwatch.WORKING_TIME.now().elapsed + 1000
        while True:
            if stopwatch.WORKING_TIME.now().elapsed < late:
                self.seconds += 1000
            time.sleep(0.01)
            stop_if_asked()


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(stopwatch, "WORKING_TIME", stopwatch._WorkingTime())
    monkeypatch.setattr(stopwatch._WorkingTime, "_real", lambda _: stopwatch.Times(*[clock.seconds] * 2))
    return clock


def early_page(folder, text):
    """The first version of the page that has the text. It is written while the sweeps go on."""
    page = folder / "index.html"
    wait_until(lambda: page.exists() and text in page.read_text())
    return page.read_text()


def test_a_limit_does_not_count_what_another_thread_spends_compiling(clock):
    def compile_for_long():
        with stopwatch.watching(lambda: None), stopwatch.compiling():
            clock.seconds += 100

    passed = []
    with TimeLimit(5).enforced() as limit:
        (thread := threading.Thread(target=compile_for_long)).start()
        thread.join()
        for second in range(1, 10):
            clock.seconds += 1
            stop_if_asked()
            passed.append(second)
    assert (passed, limit.was_reached) == ([1, 2, 3, 4], True)
    stop_if_asked()


@pytest.mark.parametrize(
    ("name", "exponent"), [("henon", 0.419), pytest.param("lorenz", 0.906, marks=pytest.mark.slow)]
)
def test_a_glimpse_comes_near_the_published_exponent(name, exponent):
    (system,) = find_systems(name)
    *_, last = glimpses(system, system.parameter_values())
    assert last.exponent == pytest.approx(exponent, abs=0.02)
    assert (last.arcs is not None) == system.has_own_time


@pytest.mark.slow
def test_an_unfinished_period_is_named_and_not_shown_until_it_is_whole(clock, client, monkeypatch, tmp_path):
    def stall_at_period_six(shard):
        if shard.state.census.period < 6:
            return usual(shard)
        meanwhile.append(early_page(tmp_path, "is chaotic"))
        with sw.connect(tmp_path / "look.db") as db:
            wait_until(lambda: db.status().set_index("sweep").pending["henon-orbits"] == 1)
        return clock.overrun()

    def periods():
        with sw.connect(tmp_path / "look.db") as db:
            assert not db.status().pending.any()
            return db.stats("henon-orbits").period.tolist()

    usual, meanwhile, (henon,) = RoundsShard.__call__, [], find_systems("henon")
    with monkeypatch.context() as patch:
        patch.setattr(RoundsShard, "__call__", stall_at_period_six)
        with pytest.warns(Caution, match="the orbit search at period 6. To get more.*--budget 60"):
            page = write_look(henon, None, tmp_path, 3, client=client).read_text()
    assert all(text in meanwhile[0] for text in ("is chaotic", "attractor.png", "not computed yet"))
    assert all(text in page for text in ("leaves out period 6", "--budget 60", "speed.png", "reliability"))
    assert not any(text in page for text in ("not computed yet", "not measured yet"))
    assert periods() == [1, 2, 3, 4, 5]
    assert "left out" not in write_look(henon, None, tmp_path, math.inf, client=client).read_text().lower()
    assert periods() == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_an_earlier_look_s_results_do_not_stand_in_for_missing_ones(clock, client, monkeypatch, tmp_path):
    assert "speed.png" in write_look(chosen_map("henon", None, []), None, tmp_path, client=client).read_text()
    monkeypatch.setattr(RoundsShard, "__call__", lambda _: clock.overrun())
    page = write_look(chosen_map("henon", None, ["a=1.39"]), None, tmp_path, 3).read_text()
    assert "leaves out periods 1, 2, 3, 4, 5 and 6" in page
    assert "speed.png" not in page


@pytest.mark.slow
@pytest.mark.parametrize("name", ["henon", "logistic", "rossler"])
def test_without_time_for_the_regime_a_page_has_one_trajectory(clock, monkeypatch, tmp_path, name):
    monkeypatch.setattr(DynamicsShard, "__call__", lambda _: clock.overrun())
    result = CliRunner().invoke(main, ["look", name, "--out", str(tmp_path)])
    assert result.exit_code == 0
    page = (tmp_path / "index.html").read_text()
    assert all("the regime and the exponents" in text for text in (page, result.stderr))
    assert all(text in page for text in ("trajectory.png", "does not tell the regime", "needs the regime"))
    assert "is chaotic" not in page
    assert len(sw.load(tmp_path / "first_look.toml").sweeps) == 3


@pytest.mark.slow
def test_a_trajectory_stands_in_for_a_slow_attractor_until_that_is_known(clock, monkeypatch, tmp_path):
    def slow_at_first(shard):
        if next(attempts) == 1:
            clock.overrun()
        meanwhile.append(early_page(tmp_path, "trajectory.png"))
        return usual(shard)

    usual, meanwhile, attempts = DynamicsShard.__call__, [], count(1)
    monkeypatch.setattr(DynamicsShard, "__call__", slow_at_first)
    page = write_look(chosen_map("logistic", None, []), None, tmp_path, math.inf).read_text()
    assert all(text in meanwhile[0] for text in ("trajectory.png", "not measured yet"))
    assert "is chaotic" in page
    assert not any(text in page for text in ("trajectory.png", "Left out"))


@pytest.mark.slow
def test_a_short_measurement_is_called_so(clock, monkeypatch, tmp_path):
    monkeypatch.setattr(look, "measure_dynamics", clock.overrun)
    with pytest.warns(Caution, match="the longer test of the regime"):
        page = write_look(chosen_map("henon", None, []), None, tmp_path).read_text()
    assert all(text in page for text in ("a short measurement", "chaotic", "attractor.png"))


@pytest.mark.slow
def test_a_figure_that_takes_too_long_costs_the_page_only_itself(clock, monkeypatch, tmp_path):
    monkeypatch.setattr(sw.plots, "attractor", lambda *_, **__: clock.overrun())
    with pytest.warns(Caution, match="some figures of the attractor"):
        page = write_look(chosen_map("henon", None, []), None, tmp_path).read_text()
    assert "speed.png" in page
    assert "attractor.png" not in page


@pytest.mark.slow
def test_a_section_is_chosen_once_and_told_of_for_the_chosen_flow_alone(monkeypatch, tmp_path):
    flow = 'variables = ["x", "v"]\nequations = ["v", "(1 - x^2)*v - x"]\nstart = [2, 0]\n'
    (file := tmp_path / "flows.toml").write_text(f"[flows.one]\n{flow}[flows.two]\n{flow}")
    proposals = Mock(wraps=section_advice.proposal_for)
    monkeypatch.setattr(section_advice, "proposal_for", proposals)
    with pytest.warns(Caution) as news:
        assert chosen_map("two", file, []).section
    assert [str(each.message).partition(",")[0] for each in news] == ["two has no section"]
    assert proposals.call_count == 2


def test_a_section_that_takes_too_long_to_choose_is_asked_for(clock, monkeypatch):
    monkeypatch.setattr(look, "_found", clock.overrun)
    with pytest.raises(sw.StallwartError, match=r"took over 60 s; give each flow .* `section`.*--budget 600"):
        chosen_map("flows.toml", None, [])


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_look_that_is_stopped_leaves_no_process(tmp_path, number):
    def has_ended(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    with Site(tmp_path) as site:
        process = site.stallwart("look", "lorenz")
        process.wait_for("You can open")
        children = psutil.Process(process.pid).children()
        assert any("figure_files" in " ".join(child.cmdline()) for child in children)
        process.send_signal(number)
        process.ends_with(-number if number == signal.SIGKILL else 128 + number)
        wait_until(lambda: all(map(has_ended, children)))
