"""The settings of a control run."""

from typing import NamedTuple

DEFAULT_TOLERANCE = 1e-13
DEFAULT_MAX_ITERATIONS = 3000


class Control(NamedTuple):
    """All that decides a run but the map and the start. Of `mu` and `nu0`, the rule's own is set."""

    period: int
    m: int = 1
    n: int = 0
    law: str = "predictive"
    adaptation: str = "none"
    mu: float | None = None
    nu0: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    max_iterations: int = DEFAULT_MAX_ITERATIONS

    @property
    def schedule(self) -> tuple[int | str, ...]:
        """What runs must have in common to be stepped side by side."""
        return self.period, self.m, self.n, self.law, self.adaptation

    @property
    def steps_per_iteration(self) -> int:
        return self.period * (self.m + self.n)
