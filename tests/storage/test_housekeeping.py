"""Removing, pruning and copying."""

import pytest
from click.testing import CliRunner

import stallwart as sw
from stallwart.cli import main
from stallwart.storage.database import schema
from stallwart.storage.results import control_runs
from stallwart.sweeps.kinds.control.work import ControlWork
from tests.support.examples import assert_same_bits, contents, network, orbit_contents, scan, spectrum


def sizes(db):
    kept = set(schema.metadata.tables) - {"sw_retired_ids"}
    return {table: db.sql(f"SELECT count(*) FROM {table}").iloc[0, 0] for table in kept}


def test_pruning_frees_what_no_sweep_uses_and_nothing_else(db, run):
    run([scan(), scan("wide", period=[2, 5, 7]), spectrum()], db)
    before, whole = contents(db), sizes(db)
    assert db.remove("wide", "spectrum", dry_run=True) == ["wide", "spectrum"]
    assert db.prune(dry_run=True) == (0, 0, 0)
    assert sizes(db) == whole
    with pytest.raises(sw.InputError, match="did you mean wide"):
        db.remove("spectrum", "wdie")
    db.remove("wide", "spectrum")
    assert list(db.status().sweep) == ["scan"]
    assert db.prune(dry_run=True) == (6, 120, 4)
    assert run(spectrum(), db, dry_run=True).computed == 0
    assert db.prune() == (6, 120, 4)
    assert_same_bits(contents(db), before)
    assert run([scan("wide", period=[2, 5, 7]), spectrum()], db).computed == 6
    db.remove("scan", "wide", "spectrum")
    db.prune()
    assert set(sizes(db).values()) == {0}


def test_a_sweep_that_is_pruned_while_it_runs_writes_into_no_other(db, run, monkeypatch):
    def pruned_first(work, shard, result):
        monkeypatch.undo()
        db.remove("scan")
        db.prune()
        run(scan("other", map="henon", runs=1), db)
        return work.accept(shard, result)

    monkeypatch.setattr(ControlWork, "accept", pruned_first)
    with pytest.raises(sw.StallwartError, match="pruned"):
        run(scan(), db)
    assert sizes(db)["sw_runs"] == 6


def test_a_copy_has_the_same_rows_and_needs_no_computing(db, lite, run, submitted):
    study = [
        spectrum(),
        scan(map=["henon", network(13)], parameters={"a": [1.4, 2.5]}, period=1),
        scan("brief", keep="summary", alpha=["1/3", "1/(p+1)"]),
        sw.Sweep("best", kind="tune", map="neuromodule", period=2, runs=20),
    ]
    run(study, lite)
    assert lite.copy("spectrum", to=db) == {"spectrum": (3, 0, 0)}
    run(scan("theirs", map="henon", period=1, mu=[0.5, 0.3], runs=15), db)
    copied = lite.copy(to=db)
    assert (copied["spectrum"], copied["scan"], copied["brief"]) == ((0, 3, 0), (9, 0, 0), (9, 0, 0))
    for name in ("scan", "brief", "best", "best/trials"):
        assert_same_bits(contents(db, name), contents(lite, name))
        assert db.dataset(name).attrs == lite.dataset(name).attrs
    for view in ("further_coordinates", "multipliers", "orbit_points"):
        query = f"SELECT {'re' if view == 'multipliers' else 'value'} FROM {view} ORDER BY 1"
        assert_same_bits([db.sql(query)], [lite.sql(query)])
    submitted.clear()
    assert run(study, db).computed == len(submitted) == 0


def test_a_copied_census_goes_on_as_the_original_would(db, lite, run, tmp_path):
    run(spectrum(period=[6, 18], effort=1e-4), db)
    db.copy(to=tmp_path / "copy.db")
    with sw.connect(tmp_path / "copy.db") as copy:
        for each in (copy, lite):
            run(spectrum(period=[6, 18]), each)
        assert_same_bits(orbit_contents(copy), orbit_contents(lite))


def test_an_unfinished_sweep_is_copied_as_far_as_it_goes(db, lite, run, monkeypatch):
    def lose_cell_2(store, sweep, computed, dynamics):
        return store_results(store, sweep, [part for part in computed if part.cell != 2], dynamics)

    store_results = control_runs.store_results
    with monkeypatch.context() as patch:
        patch.setattr(control_runs, "store_results", lose_cell_2)
        run(scan(), lite)
    assert lite.copy(to=db) == {"scan": (5, 0, 1)}
    assert run(scan(), db).computed == 1


def test_a_copy_redefines_no_sweep_unless_told_to(db, lite, run):
    run([scan("first"), scan()], lite)
    run(scan(period=4), db)
    before = sizes(db)
    with pytest.raises(sw.InputError, match=r"another sweep called 'scan'.*--replace"):
        lite.copy(to=db)
    assert sizes(db) == before
    lite.copy("scan", to=db, replace=True)
    assert_same_bits(contents(db), contents(lite))


@pytest.mark.slow
def test_a_study_is_stored_once_however_its_sweeps_are_copied(db, lite, run):
    run([scan(name) for name in "abcd"], lite)
    lite.copy("a", "b", to=db)
    for _ in range(2):
        lite.copy(to=db)
    assert sizes(db) == sizes(lite)
    assert sizes(db)["sw_submissions"] == 1


def test_the_commands(tmp_path, monkeypatch, run):
    def stallwart(line):
        return CliRunner().invoke(main, line.split(), catch_exceptions=False).output

    monkeypatch.chdir(tmp_path)
    run(scan(), None)
    assert "unknown sweep" in stallwart("copy scna --to team.db")
    assert not (tmp_path / "team.db").exists()
    assert stallwart("copy --to team.db") == "scan: 6 copied, 0 skipped, 0 unfinished\n"
    assert stallwart("copy --to team.db") == "scan: 0 copied, 6 skipped, 0 unfinished\n"
    assert stallwart("remove scan --dry-run") == "would remove scan\n"
    assert stallwart("remove scan") == "removed scan\n"
    assert stallwart("prune --dry-run") == "would free 6 cells, with 240 runs and 0 orbits\n"
    assert stallwart("prune") == "freed 6 cells, with 240 runs and 0 orbits\n"
