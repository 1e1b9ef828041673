"""Guesses at the orbits that the search's own seeds neglect: far out, by a singularity, or beside another orbit."""

from functools import lru_cache

import numpy as np

from stallwart.engine.native.blocks import Floats
from stallwart.engine.orbits.jumps import apart, rough_points
from stallwart.engine.orbits.newton import wrapped
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.orbits.seeds import SeedSources, Tracks, make_seeds, uniform
from stallwart.engine.systems.stepping import trajectories

_SEGMENTS = 64
# How many halvings of a unit the starts come to a known orbit, and to a singularity.
_ORBIT_HALVINGS, _ROUGH_HALVINGS = 14, 50
_LONGEST_SCATTERED = 10


@lru_cache(maxsize=16)
def singularities(space: SearchSpace) -> Floats:
    """Points at which the map jumps or is infinitely steep, as far as random segments meet them."""
    random = np.random.Philox(1)
    starts, ends = (_anywhere(space, random, _SEGMENTS) for _ in range(2))
    # They overshoot, to meet what lies on the edge of a box or where an angle wraps.
    return rough_points(space, starts, ends + (ends - starts) / 2)


def wide_seeds(space: SearchSpace, known: Finds, length: int, count: int, key: list[int]) -> Floats:
    """At most `count` pseudo-orbits of the given length, decided by the arguments alone."""
    domain, random, share = space.domain, np.random.Philox(key), count // 8
    starts = [_anywhere(space, random, 3 * share)]
    orbit_points = known.points.reshape(-1, len(domain.unit))
    for centres, halvings in ((orbit_points, _ORBIT_HALVINGS), (singularities(space), _ROUGH_HALVINGS)):
        if len(centres):
            starts.append(_beside(space, random, centres, halvings, 2 * share))
    paths = trajectories(
        space.map, space.parameters, wrapped(np.concatenate(starts), domain.moduli), length + 1
    )
    # A very unstable orbit sheds its neighbours at once, so a path that leaves begins again.
    inside = (
        apart(space, paths, domain.bounds.mean(axis=0)) <= apart(space, *domain.bounds)
    ) | domain.moduli.all()
    stays = inside.all(axis=1)
    paths = np.where(inside[..., None], paths, paths[:, :1])[:, :length]
    seeds = [paths[stays][: 4 * share], paths[~stays][:share]]
    if length <= _LONGEST_SCATTERED:
        seeds.append(_anywhere(space, random, share * length).reshape(share, length, -1))
    pieces = Tracks.of([paths])
    found = Tracks.of([known.points]) if len(known.points) else pieces
    spliced = make_seeds(domain, SeedSources(pieces, pieces, found), length, 2 * share, key)
    return np.concatenate([*seeds, spliced])


def distant_seeds(space: SearchSpace, length: int, count: int, widening: float) -> Floats:
    """Paths from all over a region that is so many times as wide as the domain."""
    middle = space.domain.bounds.mean(axis=0)
    starts = middle + widening * (_between(np.random.Philox(2), *space.domain.bounds, count) - middle)
    return trajectories(space.map, space.parameters, wrapped(starts, space.domain.moduli), length)


def _anywhere(space: SearchSpace, random: np.random.Philox, count: int) -> Floats:
    """Half from all of the bounds, and half from boxes between those and the core."""
    core, bounds = space.domain.core, space.domain.bounds
    outwards = np.minimum(2 * uniform(random, count, 1), 1.0)
    low, high = core[:, None] + outwards * outwards * (bounds - core)[:, None]
    return _between(random, low, high, count)


def _between(random: np.random.Philox, low: Floats, high: Floats, count: int) -> Floats:
    return np.asarray(low + (high - low) * uniform(random, count, low.shape[-1]))


def _beside(
    space: SearchSpace, random: np.random.Philox, centres: Floats, halvings: int, count: int
) -> Floats:
    """Points near the centres, at distances of every order of magnitude."""
    which, depth = (uniform(random, 2, count) * [[len(centres)], [halvings]]).astype(np.int64)
    offsets = _between(random, -space.domain.unit, space.domain.unit, count)
    return np.asarray(centres[which] + np.ldexp(offsets, -depth[:, None]))
