"""An orbit sweep as a dataset, or as a table with a row for each orbit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa
import xarray as xr
from numpy.typing import NDArray

from stallwart.storage.catalogue import StoredSweep
from stallwart.storage.database import schema
from stallwart.storage.database.bulk import select_numbers
from stallwart.storage.datasets.cells import on_grid, with_coordinates
from stallwart.storage.datasets.frames import point_frame
from stallwart.storage.datasets.run_arrays import state_size
from stallwart.storage.results.censuses import of_cell, read_multipliers, read_points

EVIDENCE = ("saturated", "seeds", "seeds_since_last_find", "index_sum", "degenerate_orbits")
_FLAGS = ("on_attractor", "degenerate")
_COLUMNS = ("orbit_id", *_FLAGS, *schema.OPTIMUM_COLUMNS)
_SELECTED = ", ".join(["id", *(f"CAST({flag} AS INTEGER)" for flag in _FLAGS), *schema.OPTIMUM_COLUMNS])


def orbit_dataset(
    connection: sa.Connection, sweep: StoredSweep, *, points: bool, only: Sequence[str] = ()
) -> xr.Dataset:
    """The orbits of a cell lie along `orbit`, padded with NaN. `only` names the columns wanted, if not all."""
    frame, size = point_frame(connection, sweep, "censuses"), state_size(sweep)
    frame["saturated"] = frame["saturated"].astype(float)
    most, longest = int(frame["orbits"].fillna(0).max()), int(frame["period"].max())
    shapes: dict[str, dict[str, int]] = {name: {} for name in only or _COLUMNS}
    if not only:
        shapes |= {name: {"rank": size} for name in ("multiplier_re", "multiplier_im")}
    if points:
        shapes["points"] = {"step": longest, "coordinate": size}
    inner = {name: (max(most, 1), *shape.values()) for name, shape in shapes.items()}
    variables = ("orbits", *EVIDENCE, "regime", "lyapunov", "lyapunov_error")
    # The statistics over the orbits need about three more arrays on their way.
    dataset = on_grid(sweep, frame, variables, [*inner.values(), (3 * most,)])
    grid = dataset["cell"]
    arrays = {name: np.full((*grid.shape, *shape), np.nan) for name, shape in inner.items()}
    for place in np.argwhere(dataset["orbits"].to_numpy() > 0):
        cell, period = int(grid.to_numpy()[*place]), sweep.description["axes"]["period"][place[-1]]
        for name, values in _read_cell(connection, cell, period, shapes).items():
            arrays[name][*place, *map(slice, values.shape)] = values
    dataset = dataset.assign({name: ([*grid.dims, "orbit", *shapes[name]], arrays[name]) for name in arrays})
    firsts = {"orbit": 0, "rank": 1, "step": 0}
    dataset = dataset.assign_coords(
        {dim: first + np.arange(dataset.sizes[dim]) for dim, first in firsts.items() if dim in dataset.dims}
    )
    return with_coordinates(dataset, sweep) if points else dataset


def orbit_frames(connection: sa.Connection, sweep: StoredSweep) -> Iterator[pd.DataFrame]:
    """For each cell: its orbits with their first points and their multipliers."""
    frame, size = point_frame(connection, sweep, "censuses"), state_size(sweep)
    wide = [f"x{i}" for i in range(1, size + 1)] + [
        f"lambda{i}_{part}" for i in range(1, size + 1) for part in ("re", "im")
    ]
    labels = frame[["sweep", "cell", *sweep.description["axes"], "saturated"]].astype(
        {"saturated": "boolean"}
    )
    types: dict[str, Any] = {
        "orbit_id": "int64",
        "bounded_m": "Int64",
        "bounded_n": "Int64",
        **dict.fromkeys(_FLAGS, bool),
    }

    def table(row: int, columns: dict[str, NDArray[Any]]) -> pd.DataFrame:
        values = pd.DataFrame(columns).reindex(columns=[*_COLUMNS, *wide]).astype(types)
        own = labels.iloc[[row] * len(values)].reset_index(drop=True)
        return own.join(values.rename(columns={"orbit_id": "orbit"}))

    # The columns are there even if no orbit is.
    yield table(0, {})
    for row in np.flatnonzero(frame["orbits"] > 0).tolist():
        found = _read_cell(
            connection,
            int(frame["cell"][row]),
            int(frame["period"][row]),
            [*_COLUMNS, "multiplier_re", "points"],
        )
        first = {f"x{i}": x for i, x in enumerate(found.pop("points")[:, 0].T, 1)}
        parts = {
            f"lambda{i}_{part}": x
            for part in ("re", "im")
            for i, x in enumerate(found.pop(f"multiplier_{part}").T, 1)
        }
        yield table(row, found | first | parts)


def _read_cell(
    connection: sa.Connection, cell: int, period: int, wanted: Any
) -> dict[str, NDArray[np.float64]]:
    mine = f"{of_cell('o.id', cell)} AND o.period = {period:d}"
    table = select_numbers(
        connection, f"SELECT {_SELECTED} FROM sw_orbits o WHERE {mine} ORDER BY id", len(_COLUMNS)
    )
    found = {name: column for name, column in zip(_COLUMNS, table.T, strict=True) if name in wanted}
    if "multiplier_re" in wanted:
        parts = read_multipliers(connection, cell, period)
        found["multiplier_re"], found["multiplier_im"] = parts.T.reshape(2, len(table), -1)
    if "points" in wanted:
        found["points"] = read_points(connection, cell, period).reshape(len(table), period, -1)
    return found
