"""The sum of the indices of the fixed points of f_p, as evidence of missed orbits.

For a continuous map that sum is a Lefschetz number, which the short orbits and the winding of the angles decide.
"""

from functools import lru_cache

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.orbits.census import Census
from stallwart.engine.orbits.jumps import image_of
from stallwart.engine.orbits.matching import least_periods
from stallwart.engine.orbits.search_space import SearchSpace
from stallwart.engine.orbits.seeds import make_seeds
from stallwart.engine.orbits.wide_seeds import singularities
from stallwart.engine.systems.stepping import gaps

_LOOP_POINTS, _OUTSIDE_SEEDS = 1024, 2048
# With this many orbits, it is no accident if nearly all have the same index.
_MANY_ORBITS = 8


def index_sum_is_wrong(space: SearchSpace, census: Census) -> bool:
    """Whether the index sum is not what it should be, and nothing but a missed or false orbit explains that."""
    # The sum shows nothing if a section makes the map jump, or if a degenerate orbit's index is not known.
    if census.has_section or not census.sign.all() or census.index_sum in _expected_sums(space, census):
        return False
    return not (
        _grows_with_the_count(census)
        or _is_discontinuous(space, census)
        or _has_orbits_outside(space, census.period)
    )


def _expected_sums(space: SearchSpace, census: Census) -> list[float]:
    """The index sums that the short orbits predict. A map that reverses a direction has f_2's sum at even periods."""
    periods, winding = census.finds.period, _winding(space)
    sums = {1: census.own_sign[periods == 1].sum()}
    if census.period % 2 == 0 and census.period > 2:
        sums[2] = census.sign[periods == 1].sum() + 2 * census.own_sign[periods == 2].sum()
    expected = []
    for period, total in sums.items():
        known, wanted = (np.rint(np.prod(1 - winding**p).real) for p in (period, census.period))
        expected.append(float(total * wanted / known if known else total))
    return expected


@lru_cache(maxsize=16)
def _winding(space: SearchSpace) -> np.ndarray:
    """The eigenvalues of the winding matrix: how often each angle's image goes round while one angle does so once."""
    moduli = space.domain.moduli
    angles = np.flatnonzero(moduli)
    turns = np.zeros((len(angles), len(angles)))
    for column, angle in enumerate(angles):
        loop = np.tile(space.sources.trajectories.points[0], (_LOOP_POINTS, 1))
        loop[:, angle] += moduli[angle] * np.arange(_LOOP_POINTS) / _LOOP_POINTS
        image = image_of(space, loop)
        way = gaps(space.system, image, np.roll(image, -1, axis=0)).sum(axis=0)
        turns[:, column] = np.rint(np.nan_to_num(way[angles] / moduli[angles]))
    return np.linalg.eigvals(turns)


def _grows_with_the_count(census: Census) -> bool:
    """Whether most orbits have the same index, as for z² + c. If the sum is constant, half have each sign."""
    return len(census.sign) >= _MANY_ORBITS and 2 * abs(census.index_sum) > census.finds.period.sum()


def _is_discontinuous(space: SearchSpace, census: Census) -> bool:
    """Whether the map is discontinuous among its orbits. An overflow far from them does not count."""
    domain, singular = space.domain, singularities(space)
    points = np.concatenate([domain.core, census.finds.points.reshape(-1, len(domain.unit))])
    among = domain._replace(bounds=np.array([points.min(axis=0), points.max(axis=0)]))
    return bool(among.holds(singular[:, None], np.full(len(singular), 0.5)).any())


def _has_orbits_outside(space: SearchSpace, period: int) -> bool:
    """Whether an orbit that would count leaves the region. A fixed point that does so is missing at every period."""
    domain = space.domain
    around: Floats = domain.core + np.array([[-1.0], [1.0]]) * domain.unit
    wider = domain._replace(core=around, bounds=2 * domain.bounds - domain.bounds[::-1])
    for length in (length for length in range(2, period + 1) if period % length == 0):
        seeds = make_seeds(wider, space.sources, length, _OUTSIDE_SEEDS, [period, length])
        orbits = seeds[space.converge(seeds)]
        orbits = orbits[~domain.holds(orbits, np.zeros(len(orbits)))]
        if len(orbits):
            points, radius, exists = space.polished(orbits)
            if (exists & ~domain.holds(points, radius) & (least_periods(domain, points, radius) > 1)).any():
                return True
    return False
