"""What the runner asks of each kind of sweep."""

from collections.abc import Callable
from typing import Any, Protocol

# How long a shard should take.
SHARD_SECONDS = 1.5
# Runs on a worker, and carries all that it needs: workers share no disk with the submitter.
Shard = Callable[[], Any]


class Work(Protocol):
    """What one sweep still lacks. It plans and stores, and knows nothing of dask."""

    unfinished: int
    failed: set[int]
    # How many of the unfinished cells proved to need no more than a check.
    confirmed: int

    def next_shard(self) -> Shard | None:
        """None if there is nothing to do, at least until another shard comes back."""

    def accept(self, shard: Any, result: Any) -> int:
        """Store a result. Returns how many cells it finished."""

    def by_cell(self, shard: Any) -> list[Any]:
        """The shard's work as a shard for each of its cells that has not failed."""

    def fail(self, shard: Any, error: str) -> None:
        """Store the error of a shard of one cell, and give that cell up."""

    def count_unfinished(self) -> int:
        """How many cells the database still lacks."""
