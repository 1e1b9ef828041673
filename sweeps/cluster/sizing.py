"""How long shards are, and how many are in flight, for a cluster of a given size."""

import math

from stallwart.sweeps.cluster.work import SHARD_SECONDS, Size

# dask spends some milliseconds on each task, so a large cluster gets longer shards and not more of them.
_SHARDS_A_SECOND = 50
_LONGEST_SECONDS = 60.0
_GOLDEN_TURN = 0.618034
# One running and one waiting, so that no thread idles while the submitter writes.
_FEWEST_A_THREAD = 2
# An adaptive cluster asks for a thread for each 5 s of queued work, so this lets it double and more.
_QUEUED_SECONDS = 12.0
_MOST_A_THREAD = 32
# These bound the submitter's memory.
_MOST_SHARDS, _MOST_CELLS, _MOST_BYTES = 4_000, 120_000, 100_000_000


class Sizing:
    def __init__(self, *, may_grow: bool) -> None:
        self._may_grow = may_grow
        self._shard_seconds, self._phase = SHARD_SECONDS, 0.0

    def note(self, seconds: float) -> None:
        """A shard took this long."""
        self._shard_seconds += (seconds - self._shard_seconds) / 8

    def room(self, threads: int, elapsed: float, unstored: int, bytes_sent: int = 0) -> int:
        """How many shards may be in flight, of which `unstored` are computed and wait for the database."""
        threads = max(1, threads)
        fewest = _FEWEST_A_THREAD * threads
        # More workers are no help to a sweep that waits for its database.
        if not self._may_grow or unstored > fewest or bytes_sent > _MOST_BYTES:
            return fewest
        # The first shards are tiny, so the queue deepens with time.
        depth = min(_QUEUED_SECONDS / max(self._shard_seconds, 1e-3), 1 + elapsed, _MOST_A_THREAD)
        return max(fewest, min(math.ceil(depth * threads), _MOST_SHARDS))

    def size(self, threads: int, room: int, unbegun: int) -> Size:
        """Of the next shard, if so many cells are in none yet."""
        seconds = min(max(threads / _SHARDS_A_SECOND, SHARD_SECONDS), _LONGEST_SECONDS)
        cells = max(1, _MOST_CELLS // room)
        if seconds == SHARD_SECONDS:
            return Size(seconds, cells)
        # Long shards vary, or they would end in waves. They shrink towards the end, or most threads would wait.
        self._phase = (self._phase + _GOLDEN_TURN) % 1
        return Size(seconds * (0.5 + self._phase), min(cells, 1 + math.ceil(unbegun / threads)))
