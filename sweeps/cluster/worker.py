"""The worker's side of a shard: making sure that it runs the submitter's code, and noticing a cancellation."""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stallwart.engine.native import stopwatch
from stallwart.sweeps import identity

_SUBPACKAGES = ("_base", "analysis", "engine", "storage", "sweeps")


def fingerprint() -> str:
    """Equal wherever a shard gives the same bits."""
    return f"numerics {identity.NUMERICS_VERSION}, code {_source_digest()}"


def remote_call() -> Callable[..., tuple[str | None, Any]]:
    """A function that runs a pickled shard, if given one. It returns an objection, or what `timed` does.

    Being nested, it travels whole and not by name, so that a worker without stallwart can still say so.
    """

    def stallwart_shard(expected: str, shard: bytes | None, topic: str = "") -> tuple[str | None, Any]:
        try:
            from stallwart.sweeps.cluster import worker

            found = worker.fingerprint()
            if found == expected:
                return None, None if shard is None else worker.timed(shard, topic)
        except ImportError as error:
            return f"cannot import stallwart ({error})", None
        return f"has another stallwart ({found}) than this process ({expected})", None

    return stallwart_shard


def timed(shard: bytes, topic: str) -> tuple[Any, float]:
    """The shard's result, and the seconds that it spent compiling. If those are many, it says so under the topic."""
    with stopwatch.watching(_announce(topic)) as watch:
        return run_pickled(shard), watch.seconds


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


def _announce(topic: str) -> Callable[[], None]:
    from distributed import get_worker

    return partial(get_worker().log_event, topic, "compiling")


@cache
def _source_digest() -> str:
    """Of the whole package, so that nothing that a shard comes to call can be left out."""
    digest = hashlib.sha256()
    # In a clone, the subpackages are not all below the package's own folder.
    for name, pattern in [
        ("stallwart", "*.py"),
        *((f"stallwart.{name}", "**/*.py") for name in _SUBPACKAGES),
    ]:
        spec: Any = find_spec(name)
        for source in sorted(Path(spec.origin).parent.glob(pattern), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
