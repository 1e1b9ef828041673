"""What the runner asks of each kind of sweep."""

from collections.abc import Callable
from typing import Any, Protocol

# Runs on a worker, and carries all that it needs: workers share no disk with the submitter.
Shard = Callable[[], Any]


class Work(Protocol):
    """What one sweep still lacks. It plans and stores, and knows nothing of dask."""

    unfinished: int
    failed: set[int]

    def next_shard(self) -> Shard | None:
        """None if there is nothing to do, at least until another shard comes back."""

    def accept(self, shard: Any, result: Any) -> int:
        """Store a result. Returns how many cells it finished."""

    def reject(self, shard: Any, error: str) -> None:
        """Narrow a failure down, or store it once it is a single cell's."""

    def suspects(self) -> list[Any]:
        """Take the shards into which failed ones were narrowed, which `next_shard` would otherwise give."""

    def count_unfinished(self) -> int:
        """How many cells the database still lacks."""
