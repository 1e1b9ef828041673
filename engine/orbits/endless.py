"""Signs that a period has infinitely many orbits."""

import numpy as np

from stallwart.engine.native.blocks import Floats
from stallwart.engine.orbits.census import DEGENERATE_RADIUS
from stallwart.engine.orbits.cyclic import Cycles
from stallwart.engine.orbits.jumps import apart
from stallwart.engine.orbits.matching import Register, least_periods
from stallwart.engine.orbits.newton import (
    NEUTRAL_SENSITIVITY,
    converge,
    polish,
    sensitivity,
    softest,
    wrapped,
)
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.orbits.wide_seeds import distant_seeds

_WIDENING, _DISTANT_SEEDS = 8.0, 4096
# In units.
_SLIDE = 1e-3


def goes_on_outside(space: SearchSpace, period: int) -> bool:
    """Whether there are orbits of the period far beyond a region that the user did not choose."""
    domain, cycles = space.domain, space.cycles(period)
    if space.map.box is not None or domain.moduli.all():
        return False
    seeds = distant_seeds(space, period, _DISTANT_SEEDS, _WIDENING)
    orbits = seeds[converge(cycles, seeds)]
    orbits = orbits[~domain.holds(orbits, np.full(len(orbits), apart(space, *domain.bounds)))]
    if not len(orbits):
        return False
    points, radius, exists = polish(cycles, orbits)
    return bool((exists & (least_periods(domain, points, radius) == period)).any())


def has_a_line(space: SearchSpace, finds: Finds) -> bool:
    """Whether an orbit can slide and stay neutral, as on a line of them too short for the search to notice."""
    period = finds.points.shape[1]
    domain, cycles = space.domain, space.cycles(period)
    # Such a line may lie within the radius of a shorter orbit.
    orbits = finds.points[(finds.period < period) | (finds.radius > DEGENERATE_RADIUS)]
    orbits = orbits[_are_neutral(cycles, orbits)]
    if not len(orbits):
        return False
    slide = _SLIDE * softest(cycles, orbits) * domain.unit
    seeds = wrapped(np.concatenate([orbits - slide, orbits + slide]), domain.moduli)
    numbers = converge(cycles, seeds)
    slid, tight = seeds[numbers], np.full(len(numbers), _SLIDE / 16)
    away = apart(space, slid, orbits[numbers % len(orbits)]).max(axis=1) > _SLIDE / 2
    slid = slid[away & domain.holds(slid, tight) & (least_periods(domain, slid, tight) == period)]
    return bool(_are_neutral(cycles, slid).any())


def pile_up(space: SearchSpace, finds: Finds, reach: float) -> bool:
    """Whether three orbits of the full period lie within reach of each other. Two may be twins from a tangency."""
    orbits = finds.points[finds.period == finds.points.shape[1]]
    for _ in range(2):
        orbits = orbits[~Register(space.domain, orbits, np.full(len(orbits), reach)).firsts()]
    return len(orbits) > 0


def _are_neutral(cycles: Cycles, orbits: Floats) -> np.ndarray:
    return sensitivity(cycles, orbits) >= NEUTRAL_SENSITIVITY if len(orbits) else np.zeros(0, dtype=bool)
