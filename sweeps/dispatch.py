"""Keeping a cluster busy with one sweep's shards, whatever happens to its workers."""

import pickle
import queue
import time
import uuid
from asyncio import CancelledError
from collections import deque
from typing import TYPE_CHECKING, Any

from stallwart.errors import StallwartError
from stallwart.sweeps import worker
from stallwart.sweeps.cluster import objection_to
from stallwart.sweeps.progress import Progress
from stallwart.sweeps.work import Shard, Work

if TYPE_CHECKING:
    from distributed import Client, Future

# One running and one waiting, so that no thread idles while the submitter writes.
_SHARDS_PER_THREAD = 2
_LOOK_SECONDS = 1.0
_FAILURES_SHOWN = 3
_CLUSTER_GONE = "lost the dask scheduler"


class Dispatcher:
    """A shard counts as in flight until it is stored, so a slow database cannot fill the memory."""

    def __init__(self, client: "Client", work: Work, progress: Progress) -> None:
        self._client, self._work, self._progress = client, work, progress
        self._in_flight: dict[Future[Any], Shard] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._call = worker.remote_call()
        self._threads = -1
        self._looked = 0.0
        # dask blames a worker's death on all its shards. These are tried again with no other in flight.
        self._accused: deque[Shard] = deque()
        self._alone: Future[Any] | None = None

    def run(self) -> None:
        try:
            while self._top_up():
                try:
                    future = self._finished.get(timeout=_LOOK_SECONDS)
                except queue.Empty:
                    continue
                self._collect(future)
        finally:
            for future in self._in_flight:
                future.release()

    def _top_up(self) -> bool:
        try:
            if time.monotonic() - self._looked > _LOOK_SECONDS:
                self._count_threads()
        except Exception:
            raise StallwartError(_CLUSTER_GONE) from None
        if self._accused and not self._in_flight:
            self._alone = self._submit(self._accused.popleft())
        while not (self._accused or self._alone) and len(self._in_flight) < _SHARDS_PER_THREAD * max(
            1, self._threads
        ):
            shard = self._work.next_shard()
            if shard is None:
                break
            self._submit(shard)
        return bool(self._in_flight)

    def _submit(self, shard: Shard) -> "Future[Any]":
        import dask

        if self._client.status != "running":
            raise StallwartError(_CLUSTER_GONE)
        # A large census travels with its shards, by design.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            key = f"stallwart-{uuid.uuid4().hex}"
            future: Future[Any] = self._client.submit(
                self._call, worker.fingerprint(), pickle.dumps(shard), key=key
            )
        self._in_flight[future] = shard
        future.add_done_callback(self._finished.put)
        return future

    def _count_threads(self) -> None:
        if self._client.status != "running":
            raise StallwartError(_CLUSTER_GONE)
        threads = sum(self._client.nthreads().values())
        if threads == 0 != self._threads:
            self._progress.say("waiting for a worker to join the cluster")
        self._threads, self._looked = threads, time.monotonic()

    def _collect(self, future: "Future[Any]") -> None:
        from distributed import KilledWorker

        shard, was_alone = self._in_flight.pop(future), future is self._alone
        self._alone = None
        try:
            objection, result = future.result()
        except (CancelledError, Exception) as error:
            if future.status != "error":
                raise StallwartError(_CLUSTER_GONE) from None
            if not isinstance(error, KilledWorker):
                self._reject(
                    shard,
                    str(error) if isinstance(error, StallwartError) else f"{type(error).__name__}: {error}",
                )
            elif was_alone:
                self._reject(
                    shard, "it killed its worker, several times over; perhaps that ran out of memory"
                )
                self._accused.extendleft(self._work.suspects()[::-1])
            else:
                self._accused.append(shard)
        else:
            if objection:
                raise StallwartError(objection_to("a worker", objection))
            self._progress.advance(self._work.accept(shard, result))
        finally:
            future.release()

    def _reject(self, shard: Shard, message: str) -> None:
        failed = len(self._work.failed)
        self._work.reject(shard, message)
        if failed < len(self._work.failed) <= _FAILURES_SHOWN:
            self._progress.say(f"a cell failed: {message}")
