import numpy as np
import pytest

import stallwart as sw
from stallwart.sweeps.cluster import sizing
from stallwart.sweeps.cluster.work import Size
from stallwart.sweeps.kinds.control import shard as control_shard
from stallwart.sweeps.kinds.control import work as control_work
from tests.support.examples import assert_same_bits, contents, network, scan


def counts(report):
    return report.computed, report.reused, report.failed


def runs_in(shards):
    return sum(piece.stop - piece.first for shard in shards for piece in shard.pieces)


def test_only_what_is_missing_is_computed(db, lite, run, submitted):
    steps = [
        (scan(), (6, 0, 0), 6 * 40),
        (scan(), (0, 6, 0), 0),
        (scan("renamed", period=[5.0], mu=np.array([0.1 + 0.2])), (0, 1, 0), 0),
        (scan(period=[2, 5, 4]), (3, 6, 0), 3 * 40),
        (scan(mu=[0.02, 0.09, 0.16, 0.3]), (2, 6, 0), 2 * 40),
        (scan(runs=25), (0, 6, 0), 0),
        (scan(runs=100, keep="summary"), (6, 0, 0), 6 * 60),
        (scan(runs=33, keep="summary"), (0, 6, 0), 0),
        (scan(runs=70), (6, 0, 0), 6 * 30),
        (scan(runs=100), (6, 0, 0), 6 * 30),
    ]
    for sweep, expected, runs in steps:
        submitted.clear()
        assert counts(run(sweep, db, dry_run=True)) == expected
        assert counts(run(sweep, db)) == expected
        assert runs_in(submitted) == runs
    run(scan(runs=100), lite)
    assert_same_bits(contents(db), contents(lite))


def test_a_smaller_sweep_sees_its_own_runs_alone(db, lite, run):
    run([scan("large", runs=90), scan()], db)
    run(scan(), lite)
    assert_same_bits(contents(db), contents(lite))
    assert len(contents(db, "large")[1]) == 6 * 90


def test_a_dry_run_counts_shared_cells_as_the_run_does(lite, run):
    study = [scan("a", alpha=["1/3", "1/(p+1)"]), scan("b", runs=10), scan("c", runs=50)]
    planned = run(study, lite, dry_run=True)
    assert lite.status().empty
    assert planned == run(study, lite)
    assert [counts(report) for report in planned.sweeps.values()] == [(9, 0, 0), (0, 6, 0), (6, 0, 0)]


@pytest.mark.parametrize("keep", ["runs", "summary"])
def test_bits_do_not_depend_on_how_the_work_is_cut(tmp_path, lite, run, submitted, monkeypatch, keep):
    sweep = scan(adaptation=["none", "gradient"], nu0=1e-3, runs=300, max_iterations=400, keep=keep)
    run(sweep, lite)
    usual = len(submitted)
    monkeypatch.setattr(control_work, "_FEWEST_RUNS", 130)
    monkeypatch.setattr(sizing.Sizing, "size", lambda *_: Size(1e-9, 4000))
    with sw.connect(tmp_path / "cut.db") as cut:
        run(sweep, cut)
        assert len(submitted) > 3 * usual
        assert_same_bits(contents(cut), contents(lite))


def test_escaping_cells_have_no_runs_and_the_rest_go_on(db, run):
    sweep = scan(map="henon", parameters={"a": [2.5, 1.4, 0.2]}, period=1, mu=0.3)
    assert counts(run(sweep, db)) == (3, 0, 0)
    cells, runs = contents(db)
    assert list(cells.regime) == ["escapes", "chaotic", "regular"]
    assert list(cells.runs) == [0, 40, 40]
    assert list(cells.reliability.isna()) == list(cells.converged.isna()) == [True, False, False]
    assert cells.lyapunov[1] == sw.lyapunov("henon").exponents[0]
    assert len(runs) == 80
    assert counts(run(sweep, db)) == (0, 3, 0)


def test_a_sweep_in_which_every_map_escapes_is_refused_first(lite, run):
    with pytest.raises(sw.InputError, match=r"sweeps\.lost\.parameters: every map .* escapes"):
        run([scan(), scan("lost", map="henon", parameters={"a": [2.5, 3]})], lite)
    assert lite.status().empty


def test_own_starts_need_no_attractor(db, run):
    line = sw.Map("line", variables="x", equations="-3*x")
    run(scan(map=line, period=1, alpha=0, mu=0.125, starts=np.array([1, 2.0**-10, 2e6]), runs=None), db)
    # Each iteration halves x, and the residual is x/2.
    runs = contents(db)[1]
    assert list(runs.outcome) == ["converged", "converged", "diverged"]
    assert list(runs.iterations) == [33, 23, 0]
    assert list(runs.x1) == [2.0**-33, 2.0**-33, 2e6]


def test_settled_runs_are_timeouts_on_the_orbit(lite, run):
    run(
        scan(
            period=4,
            alpha="1/5",
            adaptation="simple",
            mu=None,
            nu0=1e-4,
            tolerance=1e-13,
            max_iterations=3000,
        ),
        lite,
    )
    cells, runs = contents(lite)
    assert cells.settled[0] == ((runs.outcome == "timeout") & (runs.found_period == 4)).sum() > 0


def test_a_failing_cell_is_singled_out_and_tried_again(db, lite, run, monkeypatch):
    def faulty(map, jobs, *rest):
        if any(job.control.settings["mu"] == 0.16 and job.control.period == 5 for job in jobs):
            raise MemoryError("no room")
        return simulate(map, jobs, *rest)

    simulate = control_shard.simulate
    with monkeypatch.context() as patch:
        patch.setattr(control_shard, "simulate", faulty)
        assert counts(run(scan(), db)) == (5, 0, 1)
    assert db.status().loc[0, ["done", "failed", "error"]].tolist() == [5, 1, "MemoryError: no room"]
    assert np.isnan(db.dataset("scan").converged.sel(period=5, mu=0.16)).all()
    assert counts(run(scan(), db)) == (1, 5, 0)
    run(scan(), lite)
    assert_same_bits(contents(db), contents(lite))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "adaptation": ["simple", "gradient"],
            "mu": None,
            "nu0": [1e-3, 0.05],
            "period": 5,
            "seed": 2**63 - 1,
        },
        {
            "map": "henon",
            "parameters": {"b": 0.29},
            "mu": -0.6,
            "starts": [[0.1, 0.2], [-0.0, 0.3]],
            "runs": 2,
        },
        {"map": network(13), "period": 1, "mu": 0.3},
    ],
    ids=["fixed", "adaptive", "diverging", "network"],
)
def test_a_replay_ends_on_the_stored_bits(db, run, changes):
    run(scan(**{"runs": 3} | changes), db)
    stored = db.dataset("scan", runs=True).stack(each=list(db.dataset("scan").dims))
    for place in range(stored.sizes["each"]):
        for number in stored.run.values:
            row = stored.isel(each=place, run=number)
            trajectory = sw.replay(db, "scan", row.cell, number)
            last = trajectory.isel(iteration=-1)
            assert (trajectory.outcome, last.iteration) == (row.outcome, row.iterations)
            np.testing.assert_array_equal(last.state, row.state)
            np.testing.assert_array_equal(last.mu, row.final_mu)


def test_a_replay_shows_the_objectives_of_a_run_that_was_not_kept(lite, run):
    run(scan(period=2, mu=0.25, starts=[[-9, 0.4]], runs=1, keep="summary"), lite)
    first = sw.replay(lite, "scan", cell=1).isel(iteration=0)
    # A row of the one-step table.
    assert (first.g1, first.g2) == (pytest.approx(0.1289408666057), pytest.approx(0.2244965478343))
    with pytest.raises(sw.InputError, match="run: 1 is out of range"):
        sw.replay(lite, "scan", 1, 1)
    with pytest.raises(sw.InputError, match="no cell 9"):
        sw.replay(lite, "scan", 9)
