"""The settings of a control run."""

import math
from typing import NamedTuple

from stallwart.engine.laws import METHODS, Method

ESCAPE_RADIUS = 1e6
PERIOD_TOLERANCE = 1e-6


class Control(NamedTuple):
    """All that decides a run but the map and the start. What its method does not take stays at the default.

    Cell keys leave out settings at their defaults, so those never change.
    """

    period: int
    m: int = 1
    n: int = 0
    law: str = "predictive"
    adaptation: str = "none"
    mu: float | None = None
    nu0: float | None = None
    tolerance: float = 1e-13
    max_iterations: int = 3000
    q: int | None = None
    k: int | None = None
    epsilon: float | None = None
    # "(2,-1)" is the matrix that turns r into (r₂, -r₁).
    matrix: str | None = None
    max_perturbation: float | None = None

    @property
    def method(self) -> Method:
        return METHODS[self.law, self.adaptation]

    @property
    def schedule(self) -> tuple[int | str | None, ...]:
        """What runs must have in common to be stepped side by side."""
        return self.period, self.m, self.n, self.law, self.adaptation, self.q, self.k, self.matrix

    @property
    def steps_per_iteration(self) -> int:
        return self.method.steps(self)

    @property
    def squared_bound(self) -> float:
        return math.inf if self.max_perturbation is None else self.max_perturbation * self.max_perturbation


def signed_places(matrix: str) -> list[int]:
    """For each row of a signed permutation, its entry's column, counted from 1, with that entry's sign."""
    return [int(place) for place in matrix.strip("()").split(",")]
