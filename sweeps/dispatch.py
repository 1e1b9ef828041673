"""Keeping a cluster busy with one sweep's shards."""

import queue
import time
import uuid
from typing import TYPE_CHECKING, Any

import dask

from stallwart.errors import StallwartError
from stallwart.sweeps.progress import Progress
from stallwart.sweeps.work import Shard, Work

if TYPE_CHECKING:
    from distributed import Client, Future

# One running and one waiting, so that no thread idles while the submitter writes.
_SHARDS_PER_THREAD = 2
_LOOK_SECONDS = 1.0
_FAILURES_SHOWN = 3


class Dispatcher:
    """A shard counts as in flight until it is stored, so a slow database cannot fill the memory."""

    def __init__(self, client: "Client", work: Work, progress: Progress) -> None:
        self._client, self._work, self._progress = client, work, progress
        self._in_flight: dict[Future[Any], Shard] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._threads = -1
        self._looked = 0.0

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
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._count_threads()
        while len(self._in_flight) < _SHARDS_PER_THREAD * max(1, self._threads):
            shard = self._work.next_shard()
            if shard is None:
                break
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
                future = self._client.submit(shard, key=f"stallwart-{uuid.uuid4().hex}")
            self._in_flight[future] = shard
            future.add_done_callback(self._finished.put)
        return bool(self._in_flight)

    def _count_threads(self) -> None:
        threads = sum(self._client.nthreads().values())
        if threads == 0 != self._threads:
            self._progress.say("waiting for a worker to join the cluster")
        self._threads, self._looked = threads, time.monotonic()

    def _collect(self, future: "Future[Any]") -> None:
        shard = self._in_flight.pop(future)
        if future.cancelled():
            raise StallwartError("the cluster went away; run the same study again to finish it")
        try:
            result = future.result()
        except Exception as error:
            message = str(error) if isinstance(error, StallwartError) else f"{type(error).__name__}: {error}"
            failed = len(self._work.failed)
            self._work.reject(shard, message)
            if failed < len(self._work.failed) <= _FAILURES_SHOWN:
                self._progress.say(f"a cell failed: {message}")
        else:
            self._progress.advance(self._work.accept(shard, result))
        finally:
            future.release()
