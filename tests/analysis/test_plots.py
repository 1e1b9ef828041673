import io

import numpy as np
import pytest

import stallwart as sw
from stallwart import analysis, plots
from tests.support.examples import KICKED_ROTOR, contents, network, scan, spectrum

DOLLARS = sw.Map("$x^$", variables="x", equations="a*x*(1 - x)", parameters={"a": 3.9})


def drawn(plot, data, **options):
    figure, (ax,) = plots.figure()
    assert plot(data, ax=ax, **options) is ax
    figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
@pytest.mark.parametrize("map", [DOLLARS, KICKED_ROTOR, network(4)], ids=["line", "angle", "network"])
def test_every_plot_works_on_any_map(lite, run, map):
    run([scan(map=map, period=[1, 2]), spectrum(map=map, period=[1, 2], effort=0.01)], lite)
    cells, orbits = lite.dataset("scan"), lite.dataset("spectrum", points=True)
    one = cells.sel(period=1, mu=0.3)
    drawn(plots.reliability_map, cells, x="mu")
    drawn(plots.scan, one, x="map")
    drawn(plots.fastest, analysis.fastest_mu(cells))
    drawn(plots.basins, one, size=12)
    drawn(plots.g2_landscape, one)
    drawn(plots.adaptation, sw.replay(lite, "scan", one.cell))
    drawn(plots.adaptation, sw.replay(lite, "scan", one.cell, range(5)))
    drawn(plots.speed, orbits)
    drawn(plots.theoretical_times, orbits)
    drawn(plots.orbits, orbits.sel(period=1))
    for plot in (plots.stability, plots.domain, plots.regions):
        drawn(plot, analysis.multipliers(orbits).sel(period=1, orbit=0))


def test_what_is_missing_or_doubtful_is_marked(lite, run):
    run([scan(map="henon", parameters={"a": [1.4, 3]}), spectrum(period=[1, 3, 18], effort=1e-4)], lite)
    cells = lite.dataset("scan").sel(period=2)
    ax = drawn(plots.reliability_map, cells, x="mu", y="param_a")
    assert ax.collections[0].get_array().mask.tolist() == [[False] * 3, [True] * 3]
    assert legend(ax) == ["no results"]
    assert "no results" in legend(drawn(plots.scan, cells.sel(mu=0.3), x="param_a"))
    assert {"no orbit", "hit its budget"} <= set(legend(drawn(plots.speed, lite.dataset("spectrum"))))
    with pytest.raises(
        sw.InputError, match=r"2 values of param_a; choose one, as with \.sel\(\{'param_a': 1\.4\}\)"
    ):
        plots.scan(cells, x="mu")


def test_basins_and_the_landscape_use_the_cells_own_settings(lite, run):
    starts = [[x, y] for x in (-14, -9, -4) for y in (-1, 1, 3)]
    keys = {"period": 5, "mu": 0.16, "parameters": {"b1": -3.39}, "runs": None, "starts": starts}
    run(scan(**keys), lite)
    cell, runs = lite.dataset("scan"), contents(lite)[1]
    found = analysis.basins(cell, box=[[-14, -4], [-1, 3]], size=3)
    assert list(found.outcome.to_numpy().ravel()) == list(runs.outcome)
    assert list(found.evaluations.to_numpy().ravel()) == list(runs.evaluations)
    replay = sw.replay(lite, "scan", cell.cell, 0)
    assert analysis.g2_landscape(cell, mu=0.16, point=replay.state[1]).item() == replay.g2[0]


def test_several_replays_are_the_single_ones_padded(lite, run):
    run(scan(period=5, adaptation="gradient", mu=None, nu0=1e-3), lite)
    many = sw.replay(lite, "scan", 1, [7, 2])
    for number in (7, 2):
        one = sw.replay(lite, "scan", 1, number)
        np.testing.assert_array_equal(many.mu.sel(run=number).dropna("iteration"), one.mu)
        assert many.outcome.sel(run=number) == one.outcome
