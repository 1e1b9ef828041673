"""How runs end: the arrays that the engine makes and storage keeps."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Outcome(IntEnum):
    """Databases store these numbers, so they never change."""

    CONVERGED = 0
    WRONG_PERIOD = 1
    SPURIOUS = 2
    TIMEOUT = 3
    DIVERGED = 4


OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome)


class Runs(NamedTuple):
    """One entry for each run. A missing number is NaN, and a missing `found_period` is 0."""

    outcome: NDArray[np.int8]
    iterations: NDArray[np.int64]
    # Applications of f: a whole number, so that sums of it are exact.
    steps: NDArray[np.int64]
    final_mu: NDArray[np.float64]
    residual: NDArray[np.float64]
    found_period: NDArray[np.int16]
    largest_perturbation: NDArray[np.float64]
    state: NDArray[np.float64]

    @property
    def size(self) -> int:
        return len(self.outcome)

    def part(self, first: int, stop: int) -> "Runs":
        return Runs._make(column[first:stop] for column in self)

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        return Runs._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
