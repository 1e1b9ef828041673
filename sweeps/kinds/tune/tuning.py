"""Which μ to try next in the search for the fastest reliable one. Pure arithmetic."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.theory.stability import best_mu

REFINING_ROUNDS = 3
_FASTEST_SEEDS, _SPREAD_SEEDS = 6, 5
_CENTRES = 2
_FARTHEST_STEP = 0.3
_DIGITS = 6
# For each sign, the seeds and one point short of the best; then each round's.
MOST_TRIALS = 2 * (_FASTEST_SEEDS + _SPREAD_SEEDS + 1) + REFINING_ROUNDS * 4 * _CENTRES


class Score(NamedTuple):
    reliability: float
    mean_evaluations: float


def first_trials(multipliers: ArrayLike, m: int, n: int) -> list[float]:
    """For each sign, the optima of the orbits that control reaches fastest, and a spread of the others'."""
    best = best_mu(multipliers, m, n)
    trials: list[float] = []
    for sign in (1, -1):
        mine = np.flatnonzero(sign * best.mu > 0)
        if len(mine):
            # With stalling, the least unstable orbits have the widest intervals and basins; they have the largest μ.
            order = np.argsort(-np.abs(best.mu[mine]) if n else best.radius[mine], kind="stable")
            optima = best.mu[mine[order]]
            spread = np.linspace(0, len(optima) - 1, _SPREAD_SEEDS + 2)[1:-1].round().astype(int)
            # An optimum of PFC lies at the very edge of its interval.
            trials += [*optima[:_FASTEST_SEEDS], *optima[spread], 0.9 * optima[0]]
    return _tidy(trials)


def next_trials(tried: Mapping[float, Score], reliability: float) -> list[float]:
    """Points on both sides of the most promising μ so far, within the gaps to their neighbours."""
    hopeful = [mu for mu in _ranked(tried, reliability) if tried[mu].reliability > 0]
    trials = []
    for centre in hopeful[:_CENTRES]:
        for side in (-1, 1):
            gaps = [gap for mu in tried if (gap := side * (mu - centre)) > 0]
            gap = min([_FARTHEST_STEP * abs(centre), *gaps])
            trials += [centre + side * gap * share for share in (1 / 3, 2 / 3)]
    return [mu for mu in _tidy(trials) if mu not in tried]


def choose(tried: Mapping[float, Score], reliability: float) -> float | None:
    ranked = _ranked(tried, reliability)
    return ranked[0] if ranked and tried[ranked[0]].reliability >= reliability else None


def _ranked(tried: Mapping[float, Score], reliability: float) -> list[float]:
    """The reliable ones by speed, then the others by reliability."""

    def rank(mu: float) -> tuple[float, float, float]:
        score = tried[mu]
        return max(0.0, reliability - score.reliability), score.mean_evaluations, mu

    return sorted(tried, key=rank)


def _tidy(trials: list[float]) -> list[float]:
    return sorted({mu for trial in trials if 0 < abs(mu := float(f"{trial:.{_DIGITS}g}")) < 1})
