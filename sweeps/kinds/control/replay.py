"""Computing a stored run again, iteration by iteration."""

from typing import Any

import numpy as np
import sqlalchemy as sa
import xarray as xr

from stallwart._base.errors import InputError, located
from stallwart._base.inputs import as_list, as_whole, is_list
from stallwart._base.outcomes import OUTCOMES
from stallwart.engine import lanes
from stallwart.engine.control import Job, mu_of, storable, trace
from stallwart.engine.probe import probe
from stallwart.engine.settings import Control
from stallwart.engine.systems.attractor import draw_starts
from stallwart.engine.systems.maps import Map
from stallwart.storage.catalogue import StoredSweep, find_sweep
from stallwart.storage.database.store import Store
from stallwart.storage.datasets.cells import attributes
from stallwart.storage.datasets.labels import with_long_names
from stallwart.sweeps.identity import NUMERICS_VERSION


def replay_run(store: Store, name: str, cell: Any, run: Any) -> xr.Dataset:
    with located("cell"):
        cell = as_whole(cell.item() if getattr(cell, "size", None) == 1 else cell, 0, 2**63 - 1)
    with store.reading() as connection:
        sweep = find_sweep(connection, name)
        if sweep.definition.kind != "control":
            raise InputError(f"{name!r} is an orbit sweep, and has no runs to replay; name a control sweep")
        with located("run"):
            numbers = [as_whole(number, 0, sweep.definition.runs - 1) for number in as_list(run)]
        map, job = _job_of(connection, sweep, cell, numbers)
    traces = [trace(map, job._replace(starts=start[None])) for start in job.starts]
    records = np.full((len(traces), max(len(rows) for _, rows in traces), lanes.X + map.dimension), np.nan)
    for padded, (_, rows) in zip(records, traces, strict=True):
        padded[: len(rows)] = rows
    state, mu, lived = records[..., lanes.X :], records[..., lanes.MU], np.isfinite(records[..., lanes.RUN])
    g2, method = np.full(mu.shape, np.nan), job.control.method
    # G2 belongs to the paper's h.
    if method.law_module == "predictive":
        g2[lived] = probe(map, job.parameters, job.control, state[lived], mu[lived]).g2
    series = {
        "mu": mu_of(job.control, records),
        "g1": records[..., lanes.G1],
        "g2": g2,
        "residual": records[..., lanes.RESIDUAL],
    }
    absent = ("mu",) if method.stalling else ("mu", "m", "n")
    settings = {
        key: value for key, value in job.control._asdict().items() if value is not None and key not in absent
    }
    dataset = xr.Dataset(
        {
            "state": (("run", "iteration", "variable"), storable(state)),
            **{name: (("run", "iteration"), values) for name, values in series.items()},
            "outcome": ("run", [OUTCOMES[result.outcome[0]] for result, _ in traces]),
            "iterations": ("run", [result.iterations[0] for result, _ in traces]),
        },
        coords={"run": numbers, "iteration": np.arange(records.shape[1]), "variable": list(map.variables)},
        attrs={**attributes(sweep), **settings, "map": map.name, "cell": cell},
    )
    if not is_list(run):
        one = {"run": numbers[0], "outcome": dataset["outcome"].item()}
        dataset = dataset.drop_vars(["outcome", "iterations"]).isel(run=0, drop=True).assign_attrs(one)
    return with_long_names(dataset)


def _job_of(connection: sa.Connection, sweep: StoredSweep, cell: int, runs: list[int]) -> tuple[Map, Job]:
    description, keys = sweep.description, {"sweep": sweep.definition.name, "cell": cell}
    if description["settings"]["numerics_version"] != NUMERICS_VERSION:
        raise InputError("a release with other numerics computed this sweep; run its study again first")
    row = connection.execute(
        sa.text("SELECT * FROM cells WHERE sweep = :sweep AND cell = :cell"), keys
    ).first()
    if row is None:
        raise InputError(f"the sweep has no cell {cell} with runs; take one from the view `cells`", "cell")
    map = next(Map(**map) for map in description["maps"] if map["name"] == row.map)
    values = connection.execute(sa.text("SELECT name, value FROM parameters WHERE cell = :cell"), keys)
    parameters = map.parameter_values({row.name: row.value for row in values})
    if description["starts"]:
        start = np.array(description["starts"])[runs]
    elif row.regime == "escapes":
        raise InputError(f"the map escapes in cell {cell}, so it has no runs; take another cell", "cell")
    else:
        start = np.vstack([draw_starts(map, parameters, row.seed, run, run + 1) for run in runs])
    settings = {field: value for field in Control._fields if (value := getattr(row, field)) is not None}
    return map, Job(Control(**settings), parameters, start)
