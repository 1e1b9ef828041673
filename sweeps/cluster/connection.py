"""Finding the dask cluster: the user's, or a local one that starts only if there is work."""

import json
import logging
import math
import os
import sys
import time
from concurrent.futures import wait
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stallwart._base.errors import InputError, as_path, brief, located, without_password
from stallwart._base.inputs import as_whole
from stallwart.sweeps.cluster import worker
from stallwart.sweeps.cluster.roster import Roster, in_the_background, talking_to_the_scheduler
from stallwart.sweeps.cluster.versions import VersionCheck, objection_to_scheduler_at

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 4
_FILE_SECONDS = 30
_MOST_WORKERS = 4096
# A nanny restarts its worker well within this time.
_RESTART_SECONDS = 30
# dask opens a web port on every interface unless it is told otherwise.
_LOOPBACK = "127.0.0.1:0"
_LOCAL_SETTINGS = {
    # Its sampling thread would take the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # These measurements are for a dashboard, and would take a fortieth of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1h",
    # These logs would keep the last thousand shards alive.
    "distributed.admin.low-level-log-length": 0,
    # Nothing would replace a worker or a scheduler that dask gave up, as it would after Ctrl-Z or a laptop's sleep.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.worker.lifetime.duration": None,
}


class _OtherVersionError(InputError):
    """The scheduler is there, so waiting for it is no use."""


class Cluster(ExitStack):
    """Closes what it opened itself, and leaves a user's client alone."""

    def __init__(
        self,
        client: "Client | None" = None,
        *,
        scheduler: str | None = None,
        scheduler_file: str | os.PathLike[str] | None = None,
        workers: int | None = None,
    ) -> None:
        super().__init__()
        if sum(choice is not None for choice in (client, scheduler, scheduler_file, workers)) > 1:
            raise InputError(
                "a client, a scheduler, a scheduler file and workers exclude each other; give one"
            )
        if client is not None and not hasattr(client, "submit"):
            raise InputError(f"{brief(client)} is not a client; give distributed.Client(...)", "client")
        if client is not None and client.status != "running":
            raise InputError("the client is closed; open a new one", "client")
        with located("workers"):
            self._workers = None if workers is None else as_whole(workers, 1, _MOST_WORKERS)
        if scheduler is not None and not str(scheduler).strip():
            raise InputError("the address is empty; give one like tcp://host:8786", "scheduler")
        self._client = client
        self._versions: VersionCheck | None = None
        self._address = scheduler
        self._file = None if scheduler_file is None else as_path(scheduler_file)
        # Only the cluster that this process starts is known to keep its size.
        self.is_local = client is None and scheduler is None and scheduler_file is None

    def connect(self, *, progress: bool = False) -> None:
        """Reach the user's cluster, if there is one, and check that its workers can take part."""
        if self._file is not None:
            self._reach_by_file(self._file, progress)
        elif self._address is not None:
            self._reach(self._address)
        if self._client is not None:
            self._versions = self.enter_context(closing(VersionCheck(self._client)))
            if objection := self.objection():
                raise InputError(objection)
            for address, (objection, _) in _ask_the_workers(self._client).items():
                if objection:
                    raise InputError(objection_to(f"the worker at {address}", objection))

    def objection(self) -> str | None:
        """To the dask of a worker that has joined since the last call."""
        return self._versions.objection() if self._versions else None

    @property
    def patience(self) -> float:
        """For how many seconds a worker is worth waiting for, once there is none."""
        from distributed import LocalCluster

        if self.is_local:
            return 0
        owner = self.client.cluster
        is_fixed = isinstance(owner, LocalCluster) and getattr(owner, "_adaptive", None) is None
        return _RESTART_SECONDS if is_fixed else math.inf

    def _reach_by_file(self, file: Path, progress: bool) -> None:
        """A job script starts its scheduler just before us, so the file may be missing, half written or an old one."""
        deadline, has_said = time.monotonic() + _FILE_SECONDS, False
        while True:
            try:
                return self._reach(_address_in(file))
            except _OtherVersionError:
                raise
            except InputError:
                if time.monotonic() > deadline or file.is_dir() or not file.parent.is_dir():
                    raise
            if progress and not has_said:
                print(
                    f"waiting up to {_FILE_SECONDS} s for a scheduler to write {file}",
                    file=sys.stderr,
                    flush=True,
                )
            has_said = True
            time.sleep(0.2)

    def _reach(self, address: str) -> None:
        from distributed import Client

        # It would print tracebacks of its own beside the one message that a lost scheduler gets.
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            self.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        # Made in two steps, because one that fails to connect must be closed too, or it holds up the exit.
        client = Client.__new__(Client)
        try:
            Client.__init__(client, address, timeout=_CONNECT_SECONDS, set_as_default=False)
            self._client = self.enter_context(client)
        except Exception as error:
            with suppress(Exception):
                client.close()
            if isinstance(error, OSError):
                cause = "no answer"
            elif objection := objection_to_scheduler_at(address, _CONNECT_SECONDS):
                raise _OtherVersionError(objection) from None
            elif "@" in address:
                # The error could quote a part of a password.
                cause = "the address does not work"
            else:
                cause = f"{type(error).__name__}: {error}"
            secure = address.startswith("tls:")
            advice = "your certificates" if secure else "that the address is like tcp://host:8786"
            raise InputError(
                f"cannot reach the dask scheduler at {without_password(address)} ({cause}); "
                f"check that it runs, and {advice}"
            ) from None

    @property
    def client(self) -> "Client":
        if self._client is None:
            self._client = self._start_local()
        return self._client

    def _start_local(self) -> "Client":
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster

        self.enter_context(dask.config.set(_LOCAL_SETTINGS))
        # Kernels release the GIL, so threads do, and they start fifty times as fast as processes.
        options: dict[str, Any] = {
            "processes": False,
            "n_workers": 1,
            "threads_per_worker": self._workers or CPU_COUNT,
            "memory_limit": 0,
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard": False, "dashboard_address": _LOOPBACK},
            "worker_dashboard_address": _LOOPBACK,
            "silence_logs": logging.CRITICAL,
        }
        cluster = self.enter_context(LocalCluster(**options))
        # A thread may be within a pass of numba's compiler, and ends by itself after that.
        self.callback(cluster.sync, cluster.workers[0].close, executor_wait=False)
        client: Client = self.enter_context(Client(cluster, set_as_default=False))
        # If one of dask's timers expires just as its loop stops, asyncio would print an error that concerns nobody.
        self.callback(cluster.loop.asyncio_loop.set_exception_handler, lambda *_: None)
        return client


def _ask_the_workers(client: "Client") -> dict[str, Any]:
    """The answers of those that are present. Each shard asks again, so the others need not be waited for."""
    ask = partial(client.run, worker.remote_call(), worker.request(), on_error="ignore")
    while asked := Roster.of(client).present.keys():
        answers = in_the_background(client, partial(ask, workers=list(asked)))
        while not wait([answers], timeout=0.5).done and asked <= Roster.of(client).present.keys():
            pass
        if not answers.cancel():
            with talking_to_the_scheduler(client):
                return dict(answers.result())
    return {}


def objection_to(worker: str, objection: str) -> str:
    return f"{worker} {objection}; install the same Python and stallwart on every worker, and restart them"


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_text(encoding="utf-8-sig"))["address"])
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it holds no address"
        raise InputError(
            f"cannot read the scheduler file: {cause}; write it with `dask scheduler --scheduler-file`",
            file=str(file),
        ) from None
