"""Keeping a cluster busy with one sweep's shards, whatever happens to its workers."""

import pickle
import queue
import time
import uuid
from asyncio import CancelledError
from collections import deque
from typing import TYPE_CHECKING, Any

from stallwart._base.errors import StallwartError
from stallwart.sweeps.cluster import worker
from stallwart.sweeps.cluster.connection import objection_to
from stallwart.sweeps.cluster.progress import Progress
from stallwart.sweeps.cluster.work import Shard, Work

if TYPE_CHECKING:
    from distributed import Client, Future

# One running and one waiting, so that no thread idles while the submitter writes.
_SHARDS_PER_THREAD = 2
_LOOK_SECONDS = 1.0
_FAILURES_SHOWN = 3
_CLUSTER_GONE = "lost the dask scheduler"
_KILLER = "it killed its worker, several times over; perhaps that ran out of memory"


class Dispatcher:
    """A shard counts as in flight until it is stored, so a slow database cannot fill the memory."""

    def __init__(self, client: "Client", work: Work, progress: Progress) -> None:
        self._client, self._work, self._progress = client, work, progress
        self._in_flight: dict[Future[Any], Shard] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._call = worker.remote_call()
        self._topic = f"stallwart-{uuid.uuid4().hex}"
        self._threads = -1
        self._looked = -_LOOK_SECONDS
        # The cells of shards that raised, each to be tried by itself.
        self._after_an_error: deque[Shard] = deque()
        # dask blames a worker's death on all its shards. Their cells are tried with nothing else in flight.
        self._after_a_death: deque[Shard] = deque()
        self._alone = False

    def run(self) -> None:
        self._client.subscribe_topic(self._topic, lambda _: self._progress.note_compiling())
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
        self._client.unsubscribe_topic(self._topic)

    def _top_up(self) -> bool:
        if self._client.status != "running":
            raise StallwartError(_CLUSTER_GONE)
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._count_threads()
        while self._after_a_death and not self._in_flight:
            for shard in self._work.by_cell(self._after_a_death.popleft()):
                self._submit(shard)
                self._alone = True
        room = 0 if self._after_a_death or self._alone else _SHARDS_PER_THREAD * max(1, self._threads)
        while len(self._in_flight) < room:
            following = self._after_an_error.popleft() if self._after_an_error else self._work.next_shard()
            if following is None:
                break
            self._submit(following)
        return bool(self._in_flight)

    def _submit(self, shard: Shard) -> None:
        import dask

        arguments, key = (
            (worker.fingerprint(), pickle.dumps(shard), self._topic),
            f"stallwart-{uuid.uuid4().hex}",
        )
        try:
            # A large census travels with its shards, by design.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
                future: Future[Any] = self._client.submit(self._call, *arguments, key=key)
        except Exception:
            if self._client.status == "running":
                raise
            raise StallwartError(_CLUSTER_GONE) from None
        self._in_flight[future] = shard
        future.add_done_callback(self._finished.put)
        # A client keeps its last thousand messages for debugging, which is up to a gigabyte of shards.
        getattr(self._client.scheduler_comm, "recent_message_log", []).clear()

    def _count_threads(self) -> None:
        try:
            threads = sum(self._client.nthreads().values())
        except (CancelledError, Exception):
            raise StallwartError(_CLUSTER_GONE) from None
        if threads == 0 != self._threads:
            self._progress.say("waiting for a worker to join the cluster")
        self._threads, self._looked = threads, time.monotonic()

    def _collect(self, future: "Future[Any]") -> None:
        shard = self._in_flight.pop(future)
        try:
            objection, answer = future.result()
        except (CancelledError, Exception) as error:
            if future.status != "error":
                raise StallwartError(_CLUSTER_GONE) from None
            self._narrow_down(shard, error)
        else:
            if objection:
                raise StallwartError(objection_to("a worker", objection))
            result, compiling = answer
            # The threads that had a shard compiled side by side, or waited for each other.
            self._progress.leave_out(compiling / max(1, min(self._threads, len(self._in_flight) + 1)))
            self._progress.advance(self._work.accept(shard, result))
        finally:
            future.release()
            self._alone = False

    def _narrow_down(self, shard: Shard, error: BaseException) -> None:
        from distributed import KilledWorker

        cells, killed = self._work.by_cell(shard), isinstance(error, KilledWorker)
        if killed and not self._alone:
            self._after_a_death.extend(cells)
        elif len(cells) != 1:
            self._after_an_error.extend(cells)
        else:
            named = str(error) if isinstance(error, StallwartError) else f"{type(error).__name__}: {error}"
            message = _KILLER if killed else named
            self._work.fail(cells[0], message)
            if len(self._work.failed) <= _FAILURES_SHOWN:
                self._progress.say(f"a cell failed: {message}")
