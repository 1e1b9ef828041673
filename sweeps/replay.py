"""Computing a stored run again, iteration by iteration."""

from typing import Any

import numpy as np
import sqlalchemy as sa
import xarray as xr

from stallwart.engine import lanes
from stallwart.engine.attractor import draw_starts
from stallwart.engine.control import Job, storable, trace
from stallwart.engine.maps import Map
from stallwart.engine.probe import probe
from stallwart.engine.settings import Control
from stallwart.errors import InputError, located
from stallwart.inputs import as_whole
from stallwart.outcomes import OUTCOMES
from stallwart.storage.catalogue import StoredSweep, find_sweep
from stallwart.storage.datasets import attributes
from stallwart.storage.labels import with_long_names
from stallwart.storage.store import Store
from stallwart.sweeps.identity import NUMERICS_VERSION


def replay_run(store: Store, name: str, cell: Any, run: Any) -> xr.Dataset:
    with located("cell"):
        cell = as_whole(cell.item() if getattr(cell, "size", None) == 1 else cell, 0, 2**63 - 1)
    with store.reading() as connection:
        sweep = find_sweep(connection, name)
        if sweep.definition.kind != "control":
            raise InputError(f"{name!r} is an orbit sweep, and has no runs to replay; name a control sweep")
        with located("run"):
            run = as_whole(run, 0, sweep.definition.runs - 1)
        map, job = _job_of(connection, sweep, cell, run)
    result, records = trace(map, job)
    state, mu = records[:, lanes.X :], records[:, lanes.MU]
    dataset = xr.Dataset(
        {
            "state": (("iteration", "variable"), storable(state)),
            "mu": ("iteration", storable(mu)),
            "g1": ("iteration", records[:, lanes.G1]),
            "g2": ("iteration", probe(map, job.parameters, job.control, state, mu).g2),
            "residual": ("iteration", records[:, lanes.RESIDUAL]),
        },
        coords={"iteration": np.arange(len(records)), "variable": list(map.variables)},
        attrs={
            **attributes(sweep),
            **{
                key: value
                for key, value in job.control._asdict().items()
                if value is not None and key != "mu"
            },
            "map": map.name,
            "cell": cell,
            "run": run,
            "outcome": OUTCOMES[result.outcome[0]],
        },
    )
    return with_long_names(dataset)


def _job_of(connection: sa.Connection, sweep: StoredSweep, cell: int, run: int) -> tuple[Map, Job]:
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
        start = np.array([description["starts"][run]])
    elif row.regime == "escapes":
        raise InputError(f"the map escapes in cell {cell}, so it has no runs; take another cell", "cell")
    else:
        start = draw_starts(map, parameters, row.seed, run, run + 1)
    return map, Job(Control._make(getattr(row, field) for field in Control._fields), parameters, start)
