"""The worker's side of a shard: making sure that it runs the submitter's code, and noticing a cancellation."""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from stallwart import engine, sweeps
from stallwart.sweeps import identity


def fingerprint() -> str:
    """Equal wherever a shard gives the same bits."""
    return f"numerics {identity.NUMERICS_VERSION}, code {_source_digest()}"


def remote_call() -> Callable[[str, bytes | None], tuple[str | None, Any]]:
    """A function that runs a pickled shard, if given one. It returns (objection, result).

    Being nested, it travels whole and not by name, so that a worker without stallwart can still say so.
    """

    def stallwart_shard(expected: str, shard: bytes | None) -> tuple[str | None, Any]:
        try:
            from stallwart.sweeps.cluster import worker

            found = worker.fingerprint()
            if found == expected:
                return None, None if shard is None else worker.run_pickled(shard)
        except ImportError as error:
            return f"cannot import stallwart ({error})", None
        return f"has another stallwart ({found}) than this process ({expected})", None

    return stallwart_shard


def run_pickled(shard: bytes) -> Any:
    return pickle.loads(shard)()


def stop_if_abandoned() -> None:
    """dask cannot interrupt a running task, so long shards call this now and then."""
    from distributed import Reschedule, get_worker

    try:
        worker = get_worker()
    except ValueError:
        return
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled" or worker.status.name.startswith("clos"):
        # Any other exception would count against the shard, when it is only its worker that leaves.
        raise Reschedule


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for package in (engine, sweeps):
        for source in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
