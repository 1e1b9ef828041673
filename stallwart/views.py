"""A stored sweep of either kind as a dataset, a table of statistics, or a file."""

from pathlib import Path

import pandas as pd
import xarray as xr

from stallwart._base.errors import InputError
from stallwart.analysis import orbit_statistics
from stallwart.analysis.tables import census_table, reliability_table, tuning_table
from stallwart.storage.catalogue import StoredSweep, find_sweep
from stallwart.storage.database.store import Store
from stallwart.storage.datasets.cells import attributes, control_dataset, require_run_rows
from stallwart.storage.datasets.frames import point_frame
from stallwart.storage.datasets.labels import with_long_names
from stallwart.storage.datasets.orbits import EVIDENCE, orbit_dataset, orbit_frames
from stallwart.storage.datasets.run_arrays import Chunks
from stallwart.storage.files import export

_FOR_STATISTICS = ("on_attractor", "pfc_radius", "spfc_radius")


def sweep_dataset(store: Store, name: str, *, runs: bool, points: bool, chunks: Chunks) -> xr.Dataset:
    sweep = _find(store, name, runs=runs, points=points)
    if sweep.definition.kind == "control":
        return control_dataset(store, sweep, runs=runs, chunks=chunks)
    with store.reading() as connection:
        dataset = with_long_names(orbit_dataset(connection, sweep, points=points))
    return dataset.assign(orbit_statistics(dataset).data_vars)


def sweep_stats(store: Store, name: str, *, on_attractor: bool) -> pd.DataFrame:
    sweep = _find(store, name, on_attractor=on_attractor)
    if sweep.description["kind"] == "tune":
        return export.whole_numbers(tuning_table(control_dataset(store, sweep, runs=False, chunks=None)))
    with store.reading() as connection:
        if sweep.definition.kind == "control":
            axes = [*sweep.description["axes"], *(["mu"] if sweep.description["kind"] == "trials" else [])]
            return export.whole_numbers(reliability_table(point_frame(connection, sweep), axes))
        dataset = orbit_dataset(connection, sweep, points=False, only=_FOR_STATISTICS)
        frame = point_frame(connection, sweep, "censuses")
    table = census_table(frame, orbit_statistics(dataset, on_attractor=on_attractor), EVIDENCE)
    return export.whole_numbers(table)


def export_sweep(store: Store, name: str, path: Path, *, runs: bool) -> None:
    suffix = export.check_target(path, (*export.DATASET_FORMATS, *export.TABLE_FORMATS))
    if store.location.path and path.resolve() == store.location.path.resolve():
        raise InputError("this is the database itself; export to another name", file=str(path))
    sweep = _find(store, name, runs=runs)
    has_orbits = sweep.definition.kind == "orbits"
    if suffix in export.DATASET_FORMATS:
        export.write_dataset(sweep_dataset(store, name, runs=runs, points=has_orbits, chunks="auto"), path)
        return
    with store.reading() as connection:
        if has_orbits:
            export.write_tables(orbit_frames(connection, sweep), path, attributes(sweep))
            return
        points = point_frame(connection, sweep)
    export.write_tables(
        export.run_frames(store, sweep, points) if runs else iter([points]), path, attributes(sweep)
    )


def _find(store: Store, name: str, *, runs: bool = False, **for_orbits: bool) -> StoredSweep:
    with store.reading() as connection:
        sweep = find_sweep(connection, name)
    if runs:
        require_run_rows(sweep)
    for option, wanted in for_orbits.items():
        if wanted and sweep.definition.kind != "orbits":
            raise InputError(f"{name!r} is not an orbit sweep; leave this out", option)
    return sweep
