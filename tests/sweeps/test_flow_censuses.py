"""The orbits and the dynamics of flows, through storage and back."""

import numpy as np
import pandas as pd
import pytest

import stallwart as sw
from stallwart.engine.orbits import census, checkpoint, search_space
from stallwart.storage.results import censuses
from stallwart.sweeps.kinds.orbits import shard
from stallwart.sweeps.kinds.orbits.rivals import OrbitWithRivals
from tests.support.examples import assert_same_bits, orbit_contents, reference, spectrum

pytestmark = pytest.mark.slow
# Rössler's flow with x in units of 1e-9, y in units of 1e6, and a time that is a thousand times as fast.
ODD_UNITS = sw.Flow(
    "odd",
    variables=["x", "y", "z"],
    equations=["-y*1e-12 - z*1e-6", "x*1e18 + 200*y", "200 + z*(x*1e12 - 5700)"],
    start=[0, 6e6, 1],
    section="x",
    direction="falling",
)
FIXED_POINT = reference("flow_orbits").query("system == 'rossler' and period == 1").iloc[0]


def test_a_census_has_times_and_no_trivial_multiplier_wherever_it_is_shown(db, lite, run, tmp_path):
    run(spectrum(map=[ODD_UNITS, "henon"], period=1), db)
    time, values = FIXED_POINT.time / 1000, [FIXED_POINT.leading, FIXED_POINT.small]
    orbits = db.sql("SELECT orbit, time FROM orbits ORDER BY map DESC")
    np.testing.assert_allclose(orbits.time, [time, np.nan, np.nan], rtol=1e-11)

    data = db.dataset("spectrum", points=True).sel(map="odd", period=1, orbit=0)
    np.testing.assert_allclose(sw.analysis.multipliers(data), values, rtol=1e-8)
    np.testing.assert_allclose(data.points[0], [0, FIXED_POINT.u1 * 1e6, FIXED_POINT.u2], rtol=1e-11)
    assert data.orbit_exponent == pytest.approx(np.log(-values[0]) / time, rel=1e-9)
    assert data.rho_g_best == pytest.approx(2 / (2 - values[0]), rel=1e-9)
    assert db.stats("spectrum").lyapunov_per_time[0] == pytest.approx(71.7, abs=3)

    db.export("spectrum", tmp_path / "orbits.csv")
    row = pd.read_csv(tmp_path / "orbits.csv").iloc[0]
    assert [row.time, row.lambda1_re, row.lambda2_re] == pytest.approx([time, *values], rel=1e-8, abs=0)
    assert "x3" in row
    assert "lambda3_re" not in row

    rivalled = db._store.read(OrbitWithRivals.of, int(orbits.orbit[0]))
    np.testing.assert_allclose(rivalled.multipliers, values, rtol=1e-8)

    db.copy("spectrum", to=lite)
    assert_same_bits(orbit_contents(lite), orbit_contents(db))
    for query in ("* FROM lyapunov_exponents ORDER BY cell, rank", "* FROM scales ORDER BY cell, coordinate"):
        assert_same_bits([lite.sql(f"SELECT {query}")], [db.sql(f"SELECT {query}")])
    scales = db.sql(
        "SELECT s.value FROM scales s JOIN censuses USING (cell) WHERE map = 'odd' ORDER BY coordinate"
    )
    assert np.log10(scales.value).tolist() == pytest.approx([-8, 7, 0], abs=0.7)


def test_runs_are_linked_to_the_orbits_of_a_flow(lite, run):
    run([spectrum(map="rossler", period=1), sw.Sweep("c", map="rossler", period=1, mu=0.4, runs=8)], lite)
    times = lite.sql("SELECT o.time FROM run_orbits r JOIN orbits o USING (orbit) WHERE r.sweep = 'c'").time
    assert times.tolist() == pytest.approx([FIXED_POINT.time] * 8, rel=1e-11)


def test_a_census_in_pieces_and_killed_ends_at_the_same_budget_with_the_same_bits(
    lite, run, monkeypatch, tmp_path
):
    def until_the_budget_is_nearly_spent(store, sweep, updates):
        store_censuses(store, sweep, updates)
        if updates[-1].evidence.seeds >= 2048:
            raise KeyboardInterrupt

    monkeypatch.setattr(census, "_MOST_RETURN_WORK", 1)
    monkeypatch.setattr(census, "_LEAST_FLOW_SEEDS", 3000)
    sweep, store_censuses = spectrum(map="lorenz", period=3), censuses.store_censuses
    run(sweep, lite)
    assert lite.sql("SELECT orbits, seeds, saturated FROM censuses").to_numpy().tolist() == [[2, 3072, 0]]

    search_space.search_space_of.cache_clear()
    monkeypatch.setattr(checkpoint, "_LEAST_WORK", 1)
    monkeypatch.setattr(checkpoint, "_PIECE_WORK", 1e7)
    monkeypatch.setattr(checkpoint, "without_compiling", lambda: 0.0)
    monkeypatch.setattr(shard, "PIECES_SECONDS", 0.0)
    with sw.connect(tmp_path / "killed.db") as db:
        monkeypatch.setattr(censuses, "store_censuses", until_the_budget_is_nearly_spent)
        with pytest.raises(KeyboardInterrupt):
            run(sweep, db)
        assert db.sql("SELECT status FROM censuses").status.tolist() == ["pending"]
        monkeypatch.setattr(censuses, "store_censuses", store_censuses)
        run(sweep, db)
        assert_same_bits(orbit_contents(db), orbit_contents(lite))


def test_a_sweep_of_dynamics_has_the_exponents_in_the_flows_own_time(db, lite, run):
    keys = {"map": ["lorenz", "duffing"], "parameters": {"rho": [10, 28]}, "steps": 2000, "samples": 2}
    run(sw.Sweep("scan", kind="dynamics", **keys), db)
    db.copy("scan", to=lite)
    data = lite.dataset("scan")
    assert data.regime.sel(map="lorenz", param_rho=[10, 28]).values.tolist() == ["rests", "chaotic"]
    resting = data.exponents_per_time.sel(map="lorenz", param_rho=10)
    assert resting.values == pytest.approx([-0.595497, -0.595497, -12.475672], abs=1e-6)
    moving = data.where(data.regime == "chaotic")
    assert moving.exponents_per_time.sum(["param_rho", "rank"]).values == pytest.approx(
        [-41 / 3, -0.3], rel=1e-2
    )
    assert float(data.return_time.sel(map="duffing").max()) == pytest.approx(2 * np.pi / 1.2, rel=1e-12)
    assert (data.sizes["rank"], data.sizes["coordinate"]) == (3, 3)
    stats, spectra = db.stats("scan"), db.sql("SELECT * FROM lyapunov_exponents ORDER BY cell, rank")
    assert spectra["rank"].tolist() == [1, 2, 3, 1, 2, 1, 2]
    assert len(db.sql("SELECT * FROM scales")) == 8
    largest = spectra[spectra["rank"] == 1]
    assert stats.lyapunov_per_time.dropna().tolist() == largest.per_time.tolist()
    assert (np.abs(largest.per_time[1:] - [0.907, 0.105]) < largest.per_time_error[1:]).all()
