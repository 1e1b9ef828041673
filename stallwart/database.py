"""A database of results, as users see it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Self

from stallwart._base.errors import as_path
from stallwart.storage.catalogue import with_companions
from stallwart.storage.database.location import Address
from stallwart.storage.database.queries import query
from stallwart.storage.database.store import Store
from stallwart.storage.housekeeping.cleaning import Freed, prune, remove_sweeps

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from stallwart.storage.housekeeping.copying import Copied


class Database:
    """Results in SQLite or PostgreSQL. Open one with `connect`."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __repr__(self) -> str:
        return f"<Database {self._store.location}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.close()

    def sql(self, sql: str, params: Mapping[str, Any] | None = None) -> "pd.DataFrame":
        """Run one read-only statement on the views. `:name` in it stands for `params["name"]`."""
        import pandas as pd

        with query(self._store, sql, params) as (columns, rows):
            return pd.DataFrame.from_records([tuple(row) for row in rows], columns=columns, coerce_float=True)

    def dataset(
        self,
        sweep: str,
        *,
        runs: bool = False,
        points: bool = False,
        chunks: int | str | Mapping[str, int | str] | None = None,
    ) -> "xr.Dataset":
        """A sweep's results, with a dimension for each of its axes. Whatever is not computed is missing.

        Args:
            sweep: The sweep's name.
            runs: For a control sweep, add the dimension `run`, and each run's outcome, time and final state.
            points: For an orbit sweep, add every orbit's points.
            chunks: Read runs lazily, in dask chunks: "auto", a size, or sizes by dimension.
        """
        from stallwart.views import sweep_dataset

        return sweep_dataset(self._store, sweep, runs=runs, points=points, chunks=chunks)

    def stats(self, sweep: str, *, on_attractor: bool = False) -> "pd.DataFrame":
        """A row for each grid point: its reliability with the 95% Wilson interval, or its ρ and ν.

        With `on_attractor`, ρ and ν are over the orbits on the attractor alone.
        """
        from stallwart.views import sweep_stats

        return sweep_stats(self._store, sweep, on_attractor=on_attractor)

    def status(self) -> "pd.DataFrame":
        """A row for each sweep: how many cells are done, pending and failed."""
        from stallwart.storage.housekeeping.status import sweep_status

        return sweep_status(self._store)

    def export(self, sweep: str, path: str | os.PathLike[str], *, runs: bool = False) -> None:
        """Write a sweep as .nc, .zarr, .parquet or .csv; with `runs`, its runs too."""
        from stallwart.views import export_sweep

        export_sweep(self._store, sweep, as_path(path), runs=runs)

    def remove(self, *sweeps: str, dry_run: bool = False) -> list[str]:
        """Forget sweeps, and return their names. Their cells stay for reuse until you `prune`."""
        if not dry_run:
            self._store.require_writable()
        return remove_sweeps(self._store, sweeps, dry_run=dry_run)

    def prune(self, *, dry_run: bool = False) -> Freed:
        """Delete the cells that no sweep uses. Returns how many `cells`, `runs` and `orbits` that is."""
        if not dry_run:
            self._store.require_writable()
        return prune(self._store, dry_run=dry_run)

    def copy(self, *sweeps: str, to: "Database | Address", replace: bool = False) -> "dict[str, Copied]":
        """Copy sweeps, by default all, into another database, leaving out what it has.

        Returns each one's counts of cells: `copied`, `skipped` and `unfinished`. A different sweep of
        the same name there is an error, unless `replace` is set.
        """
        from stallwart.storage.housekeeping.copying import copy_sweeps
        from stallwart.sweeps.kinds.orbits.linking import link_runs

        self._store.read(with_companions, sweeps)
        with store_of(to, create=True) as target:
            target.require_writable()
            copied = copy_sweeps(self._store, target, sweeps, replace=replace)
            link_runs(target)
        return copied


def connect(database: Address = None) -> Database:
    """Open a SQLite file or a PostgreSQL URL, creating or upgrading its tables as needed.

    The default is $STALLWART_DB, else stallwart.db.
    """
    return Database(Store.open(database))


@contextmanager
def store_of(database: Database | Address, *, create: bool) -> Iterator[Store]:
    """The store behind an open database, or one opened just for this block."""
    if isinstance(database, Database):
        yield database._store
    else:
        with closing(Store.open(database, create=create)) as store:
            yield store
