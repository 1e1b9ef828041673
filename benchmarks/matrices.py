"""Which orbits of the 3D Hénon map only a matrix reaches: those with multipliers above 1 and below -1."""

from collections.abc import Iterator

import stallwart as sw
from benchmarks.measure import Result

PERIODS = range(1, 15)
_OPPOSITE = """
    SELECT orbit, period FROM orbits
    WHERE orbit IN (SELECT orbit FROM multipliers WHERE im = 0 AND re > 1)
      AND orbit IN (SELECT orbit FROM multipliers WHERE im = 0 AND re < -1)
"""


def measure() -> Iterator[Result]:
    gains = {"from": 0.01, "to": 0.4, "count": 6, "scale": "log"}
    control = {"law": "schmelcher-diakonos", "matrix": "all", "mu": gains, "tolerance": 1e-10, "runs": 200}
    sweeps = [
        sw.Sweep("census", kind="orbits", map="henon3d", period=PERIODS),
        sw.Sweep("matrices", map="henon3d", period=PERIODS, **control),
    ]
    with sw.connect(":memory:") as db:
        sw.run(sweeps, db, progress=False)
        census, opposite = db.dataset("census", points=True).squeeze("map"), db.sql(_OPPOSITE)
        reached = db.sql("SELECT DISTINCT orbit FROM run_orbits")["orbit"]
    stable = []
    for period in opposite["period"].unique():
        orbits = census.sel(period=period)
        best = sw.analysis.matrix_optima(orbits)
        stable += list(orbits["orbit_id"].sel(orbit=best["orbit"][best["points"] == period]).to_numpy())
    counts = opposite["period"].value_counts().sort_index()
    for what, ids in (("stable at every point", stable), ("reached from the attractor", list(reached))):
        found = opposite["orbit"].isin(ids).groupby(opposite["period"]).sum()
        detail = ", ".join(f"{period}: {found[period]} of {count}" for period, count in counts.items())
        yield Result(f"opposite-sign orbits {what} with some matrix", float(found.sum()), None, detail)
