"""A sweep as an xarray dataset."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from stallwart.storage.catalogue import StoredSweep
from stallwart.storage.database import schema
from stallwart.storage.database.store import Store
from stallwart.storage.datasets.frames import point_frame
from stallwart.storage.datasets.run_arrays import Chunks, run_variables

_VARIABLES = (
    *schema.STATISTIC_COLUMNS,
    "runs",
    *schema.COUNT_COLUMNS,
    "regime",
    "lyapunov",
    "lyapunov_error",
)


def cell_frame(store: Store, sweep: StoredSweep) -> pd.DataFrame:
    """A row for each grid point, whose columns have the names and values of the dataset's axes."""
    with store.reading() as connection:
        frame = point_frame(connection, sweep)
    frame = frame.drop(columns="alpha").rename(columns={"alpha_label": "alpha"})
    # No bound is a value of that axis, and not a sign that it does not apply.
    return frame.assign(max_perturbation=frame["max_perturbation"].fillna(np.inf))


def control_dataset(
    store: Store, sweep: StoredSweep, frame: pd.DataFrame, *further: str, runs: bool, chunks: Chunks
) -> xr.Dataset:
    """`further` names columns of the frame that are variables too."""
    dataset, axes = on_grid(sweep, frame, (*further, *_VARIABLES)), sweep.description["axes"]
    # Where the methods differ in these, they are neither axes nor constants.
    for name in ("tolerance", "max_iterations"):
        if name not in (*dataset.coords, *dataset.attrs):
            dataset.coords[name] = on_grid(sweep, frame, [name])[name].variable
    stalling = frame[frame["alpha"].notna()].drop_duplicates(["period", "alpha"])
    for count in ("m", "n") if "alpha" in axes else ():
        rows = _row_at_each_place(stalling, {axis: axes[axis] for axis in ("period", "alpha")})
        dataset.coords[count] = (("period", "alpha"), _pick(stalling[count].astype(int), rows))
    if runs:
        dataset = dataset.assign(run_variables(store, sweep, dataset["cell"], chunks))
        dataset.coords["run"] = np.arange(sweep.definition.runs)
        dataset = with_coordinates(dataset, sweep)
    return dataset


def with_coordinates(dataset: xr.Dataset, sweep: StoredSweep) -> xr.Dataset:
    """Number the dimension `coordinate`, and name it by `variable`, which also lies along `map` if the maps differ."""
    size, names = dataset.sizes["coordinate"], [map["variables"] for map in sweep.description["maps"]]
    dataset = dataset.assign_coords(coordinate=np.arange(1, size + 1))
    if all(each == names[0] for each in names):
        return dataset.assign_coords(variable=("coordinate", names[0]))
    return dataset.assign_coords(
        variable=(("map", "coordinate"), [[*each, *[""] * (size - len(each))] for each in names])
    )


def on_grid(sweep: StoredSweep, frame: pd.DataFrame, variables: Sequence[str]) -> xr.Dataset:
    """Lay one row for each grid point out along the sweep's axes."""
    axes = sweep.description["axes"]
    rows = _row_at_each_place(frame, axes)
    return xr.Dataset(
        {name: (list(axes), _pick(frame[name], rows)) for name in variables},
        coords={
            **axes,
            **sweep.description["constants"],
            "cell": (list(axes), np.append(frame["cell"].to_numpy(np.int64), 0)[rows]),
        },
        attrs=attributes(sweep),
    )


def attributes(sweep: StoredSweep) -> dict[str, Any]:
    provenance = {key: value for key, value in sweep.provenance._asdict().items() if value is not None}
    return {
        "sweep": sweep.definition.name,
        "kind": sweep.description["kind"],
        **sweep.description["settings"],
        "maps": json.dumps(sweep.description["maps"], ensure_ascii=False),
        **provenance,
    }


def _row_at_each_place(frame: pd.DataFrame, axes: Mapping[str, Sequence[Any]]) -> NDArray[np.intp]:
    """A row fills the whole of an axis that does not apply to it, as ν₀ does not to a fixed μ. None is -1."""
    places = np.column_stack(
        [pd.Index(labels).get_indexer(pd.Index(frame[axis])) for axis, labels in axes.items()]
    )
    rows = np.full([len(labels) for labels in axes.values()], -1, dtype=np.intp)
    patterns = (places < 0) @ (1 << np.arange(len(axes)))
    for pattern in np.unique(patterns):
        members = np.flatnonzero(patterns == pattern)
        applies = np.flatnonzero(places[members[0]] >= 0)
        leading = np.moveaxis(rows, applies.tolist(), range(len(applies)))
        leading[tuple(places[members][:, applies].T)] = members.reshape(-1, *[1] * (len(axes) - len(applies)))
    return rows


def _pick(column: "pd.Series[Any]", rows: NDArray[np.intp]) -> NDArray[Any]:
    if not pd.api.types.is_numeric_dtype(column):
        return np.array([*column.fillna("").tolist(), ""], dtype=str)[rows]
    return np.append(column.to_numpy(), np.nan)[rows] if (rows < 0).any() else column.to_numpy()[rows]
