"""Noticing that a sweep waits for its database, and not for its workers."""

_WINDOW_SECONDS = 10.0
# The database is to blame if storing takes most of the submitter's time while workers are idle.
_MOSTLY_STORING, _BUSY_ENOUGH = 0.6, 0.7


class Bottleneck:
    """It judges one window of time after another, and speaks once."""

    def __init__(self, now: float, advice: str | None) -> None:
        self._advice, self._has_spoken = advice, False
        self._since, self._storing, self._computing = now, 0.0, 0.0

    def note_shard(self, seconds: float) -> None:
        self._computing += seconds

    def note_commit(self, began: float, ended: float, threads: int) -> str | None:
        """Returns what the user should be told, if anything."""
        self._storing += ended - began
        window = ended - self._since
        if self._has_spoken or window < _WINDOW_SECONDS:
            return None
        storing, busy = self._storing / window, self._computing / (window * max(1, threads))
        self._since, self._storing, self._computing = ended, 0.0, 0.0
        if storing < _MOSTLY_STORING or busy > _BUSY_ENOUGH:
            return None
        self._has_spoken = True
        return (
            f"the database holds this sweep up: storing takes {storing:.0%} of the time, and the workers "
            f"are {busy:.0%} busy; {self._advice or 'fewer workers would do as well'}"
        )
