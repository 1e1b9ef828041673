"""The public functions that compute."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from stallwart._base.errors import RESUME, InputError, StallwartError, located, unknown
from stallwart._base.inputs import as_number, as_table
from stallwart.database import Database, store_of
from stallwart.engine.systems.maps import Map
from stallwart.storage.database.location import Address, Location
from stallwart.storage.database.store import Store
from stallwart.sweeps.cluster.connection import Cluster
from stallwart.sweeps.study import Study, load
from stallwart.sweeps.sweep import Sweep, find_maps

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from stallwart.engine.systems.attractor import Dynamics
    from stallwart.sweeps.runner import Report


def run(
    study: Study | Sweep | Iterable[Sweep] | str | os.PathLike[str],
    db: Database | Address = None,
    *,
    client: "Client | None" = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> "Report":
    """Compute whatever the database lacks. Returns counts of cells: `computed`, `reused` and `failed`.

    Args:
        study: A sweep, several, a loaded study, or the path of a study file.
        db: An open database, a file name or a URL.
        client: Your dask client. Without it, or one of the next two, a local cluster is started.
        scheduler: The address of a dask scheduler.
        scheduler_file: The file that a dask scheduler wrote its address to.
        workers: Compute threads of the local cluster; by default one for each core.
        dry_run: Only count the cells.
        progress: Show progress on standard error.
    """
    given = load(study) if isinstance(study, str | os.PathLike) else study
    with Cluster(client, scheduler=scheduler, scheduler_file=scheduler_file, workers=workers) as cluster:
        is_empty = not isinstance(db, Database) and _is_empty(db)
        if not dry_run:
            cluster.connect()
        from stallwart.sweeps.runner import Plan

        plan = Plan(given)
        if dry_run and is_empty:
            return plan.survey(None)
        with store_of(db, create=True) as store:
            if dry_run:
                return plan.survey(store)
            store.require_writable()
            try:
                return plan.execute(store, cluster, progress=progress)
            except StallwartError as error:
                raise StallwartError(f"{error}; {RESUME}") from None
            except KeyboardInterrupt as interruption:
                interruption.add_note(RESUME)
                raise


def replay(db: Database | Address, sweep: str, cell: Any, run: int | Iterable[int] = 0) -> "xr.Dataset":
    """A stored run's `state`, `mu`, `g1`, `g2` and `residual` at each iteration. It ends on the stored bits.

    `cell` is a number from the view `cells`, or from a dataset's coordinate of that name.
    Several runs lie along the dimension `run`, each missing after its end.
    At iteration k, G1 = ‖f_p(x_k) - x_k‖², and G2 is the norm of the Jacobian of h at h(x_k).
    """
    from stallwart.sweeps.kinds.control.replay import replay_run

    with store_of(db, create=False) as store:
        return replay_run(store, sweep, cell, run)


def lyapunov(map: Map | str, parameters: Mapping[str, float] | None = None) -> "Dynamics":
    """An uncontrolled map's `regime` and its Lyapunov `exponents`, per step and largest first."""
    from stallwart.engine.systems.attractor import measure_dynamics

    found = find_maps([map], {})[0]
    changes = {}
    for name, value in as_table(parameters or {}, '{"a": 1.3}').items():
        with located(f"parameters.{name}"):
            if name not in found.parameters:
                raise InputError(unknown("parameter", name, found.parameters))
            changes[name] = as_number(value)
    return measure_dynamics(found, found.parameter_values(changes))


def _is_empty(address: Address) -> bool:
    with closing(Store(Location.parse(address))) as store:
        return store.revision() is None
