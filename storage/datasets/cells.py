"""A sweep as an xarray dataset."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from stallwart.storage.catalogue import StoredSweep
from stallwart.storage.database import schema
from stallwart.storage.database.store import Store
from stallwart.storage.datasets.frames import point_frame
from stallwart.storage.datasets.layout import dimensions_of, require_room, row_at_each_place
from stallwart.storage.datasets.run_arrays import Chunks, lacking, run_shapes, run_variables

_VARIABLES = (
    *schema.STATISTIC_COLUMNS,
    "runs",
    *schema.COUNT_COLUMNS,
    "regime",
    "lyapunov",
    "lyapunov_error",
)


def in_own_time(sweep: StoredSweep) -> tuple[str, ...]:
    """What a view says of the dynamics in a flow's own time. A sweep of maps alone leaves it out."""
    return ("return_time", "lyapunov_per_time") * sweep.has_flows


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
    axes = sweep.description["axes"]
    # Where the methods differ in these, they are neither axes nor constants.
    known = (*axes, *sweep.description["constants"], *sweep.description["settings"])
    differing = [name for name in ("tolerance", "max_iterations") if name not in known]
    if frame["hold"].any():
        differing += [name for name in ("hold", "hold_radius") if name not in known]
    differing += [name for name in ("from_m", "from_n") if name in frame]
    inner = run_shapes(sweep, chunks) if runs else []
    statistics = [name for name in _VARIABLES if name not in lacking(sweep)]
    switching = ["failed_before"] * ("from_period" in known)
    dataset = on_grid(
        sweep, frame, (*further, *statistics, *in_own_time(sweep), *switching, *differing), inner
    ).set_coords(differing)
    stalling = frame[frame["alpha"].notna()].drop_duplicates(["period", "alpha"])
    dims = ("period", "alpha")
    for count in ("m", "n") if "alpha" in axes else ():
        rows = row_at_each_place(stalling, {axis: axes[axis] for axis in dims}, dims)
        dataset.coords[count] = (dims, _pick(stalling[count].astype(int), rows))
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


def on_grid(
    sweep: StoredSweep, frame: pd.DataFrame, variables: Sequence[str], inner: Sequence[Sequence[int]]
) -> xr.Dataset:
    """Lay one row for each grid point out along the sweep's axes.

    `inner` has a shape for each array of floats that the caller will add at every place, to see that they fit too.
    """
    axes, dims = sweep.description["axes"], list(dimensions_of(sweep, max(map(len, inner), default=0)))
    # An empty pick has the type of a full one. The rows and the cells take a number each as well.
    width = sum(_pick(frame[name], np.empty(0, np.intp)).itemsize for name in variables)
    require_room(sweep, width + 8 * (2 + sum(map(math.prod, inner))))
    rows = row_at_each_place(frame, axes, dims)
    return xr.Dataset(
        {name: (dims, _pick(frame[name], rows)) for name in variables},
        coords={
            **{axis: labels if axis in dims else labels[0] for axis, labels in axes.items()},
            **sweep.description["constants"],
            "cell": (dims, np.append(frame["cell"].to_numpy(np.int64), 0)[rows]),
        },
        attrs=attributes(sweep),
    )


def attributes(sweep: StoredSweep) -> dict[str, Any]:
    provenance = {key: value for key, value in sweep.provenance._asdict().items() if value is not None}
    starts = sweep.description.get("starts")
    return {
        "sweep": sweep.definition.name,
        "kind": sweep.description["kind"],
        **sweep.description["settings"],
        # Enough to tell whether two sweeps have the same.
        **({"starts": hashlib.sha256(json.dumps(starts).encode()).hexdigest()[:16]} if starts else {}),
        "maps": json.dumps(sweep.description["maps"], ensure_ascii=False),
        **provenance,
    }


def _pick(column: "pd.Series[Any]", rows: NDArray[np.intp]) -> NDArray[Any]:
    if not pd.api.types.is_numeric_dtype(column):
        return np.array([*column.fillna("").tolist(), ""], dtype=str)[rows]
    return np.append(column.to_numpy(), np.nan)[rows] if (rows < 0).any() else column.to_numpy()[rows]
