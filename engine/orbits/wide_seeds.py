"""Seeds for the orbits that the usual seeds neglect: far out, near a singularity, or near another orbit."""

from functools import lru_cache

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.orbits.jumps import distance_in_units, singular_points
from stallwart.engine.orbits.newton import wrapped
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.orbits.seeds import Loops, SeedSources, make_seeds
from stallwart.engine.systems.stepping import jacobians, trajectories
from stallwart.engine.systems.uniform import uniform

_SEGMENTS = 64
# Starts come as close as 2^-n units to a known orbit and to a singularity, with these values of n.
_ORBIT_HALVINGS, _SINGULAR_HALVINGS = 30, 80
# An orbit with a slope above `_STEEP_SLOPE` may have a twin that few seeds lead to, as close as 2^-34 units.
_STEEP_SLOPE, _TWIN_HALVINGS = 1e3, 34
_LONGEST_SCATTERED = 10


@lru_cache(maxsize=16)
def singularities(space: SearchSpace) -> Floats:
    """Points at which the map jumps or is infinitely steep, as far as random segments meet them."""
    random = np.random.Philox(1)
    starts, ends = (_anywhere(space, random, _SEGMENTS) for _ in range(2))
    # The segments overshoot, to meet what lies on the edge of a box or where an angle wraps.
    return singular_points(space, starts, ends + (ends - starts) / 2)


def wide_seeds(space: SearchSpace, known: Finds, length: int, count: int, key: list[int]) -> Floats:
    """At most `count` pseudo-orbits of the given length, decided by the arguments alone."""
    domain, random, share = space.domain, np.random.Philox(key), count // 8
    starts = [_anywhere(space, random, 3 * share)]
    orbit_points = known.points.reshape(-1, len(domain.unit))
    for centres, halvings, number in (
        (orbit_points, _ORBIT_HALVINGS, 2 * share),
        (singularities(space), _SINGULAR_HALVINGS, 2 * share),
        # Near 0, doubles resolve structure that is too fine for any segment to show.
        (np.zeros((1, len(domain.unit))), _SINGULAR_HALVINGS, share // 2),
    ):
        if len(centres):
            chosen = centres[_below(random, len(centres), number)]
            starts.append(chosen + _offsets(space, random, halvings, number))
    # The kinds of start are interleaved, since only the first ones are used.
    turns = np.argsort(np.concatenate([np.arange(len(each)) / len(each) for each in starts]), kind="stable")
    origins = space.on_section(wrapped(np.concatenate(starts)[turns], domain.moduli))
    paths = trajectories(space.cheap_system, space.parameters, origins, length + 1)
    # A very unstable orbit repels its neighbours at once, so a path's points outside the region become its start.
    inside = (
        distance_in_units(space, paths, domain.bounds.mean(axis=0))
        <= distance_in_units(space, *domain.bounds)
    ) | domain.moduli.all()
    stays = inside.all(axis=1)
    paths = np.where(inside[..., None], paths, paths[:, :1])[:, :length]
    seeds = [paths[stays][: 3 * share], paths[~stays][:share]]
    if length <= _LONGEST_SCATTERED:
        seeds.append(_anywhere(space, random, share * length).reshape(share, length, -1))
    seeds.append(_twins(space, random, known.points[known.period == length, :length], share))
    pieces = Loops.of([paths])
    found = Loops.of([known.points]) if len(known.points) else pieces
    spliced = make_seeds(domain, SeedSources(pieces, pieces, found), length, 2 * share, key)
    return np.concatenate([*seeds, spliced])


def distant_seeds(space: SearchSpace, length: int, count: int, widening: float) -> Floats:
    """Paths from all over a region that is `widening` times as wide as the domain."""
    low, high = space.domain.bounds
    middle = (low + high) / 2
    starts = middle + widening * (_between(np.random.Philox(2), low, high, count) - middle)
    return trajectories(space.cheap_system, space.parameters, wrapped(starts, space.domain.moduli), length)


def _twins(space: SearchSpace, random: np.random.Philox, orbits: Floats, count: int) -> Floats:
    """Very unstable orbits with one point moved, which may take it across a fold or a kink."""
    if not len(singularities(space)):
        return orbits[:0]
    unit, (_, length, size) = space.domain.unit, orbits.shape
    slopes = jacobians(space.system, space.parameters, orbits.reshape(-1, size)) * (unit / unit[:, None])
    steep = orbits[(np.abs(slopes) > _STEEP_SLOPE).reshape(-1, length * size * size).any(axis=1)]
    if not len(steep):
        return steep
    which, step = _below(random, len(steep), count), _below(random, length, count)
    seeds = steep[which]
    seeds[np.arange(count), step] += _offsets(space, random, _TWIN_HALVINGS, count)
    return wrapped(seeds, space.domain.moduli)


def _anywhere(space: SearchSpace, random: np.random.Philox, count: int) -> Floats:
    """Random points, half from within the bounds and half from boxes between those and the core."""
    core, bounds = space.domain.core, space.domain.bounds
    outwards = np.minimum(2 * uniform(random, count, 1), 1.0)
    share = outwards * outwards
    if space.domain.halvings:
        # Any order of magnitude may hold orbits, but the nearest are the likeliest.
        halvings = _below(random, 2 * space.domain.halvings, count).clip(max=space.domain.halvings)
        share = np.ldexp(share, -halvings[:, None])
    low, high = core[:, None] + share * (bounds - core)[:, None]
    return _between(random, low, high, count)


def _between(random: np.random.Philox, low: Floats, high: Floats, count: int) -> Floats:
    return np.asarray(low + (high - low) * uniform(random, count, low.shape[-1]))


def _offsets(space: SearchSpace, random: np.random.Philox, halvings: int, count: int) -> Floats:
    """Random offsets of every order of magnitude, from one unit down to 2^-halvings."""
    offsets = _between(random, -space.domain.unit, space.domain.unit, count)
    return np.asarray(np.ldexp(offsets, -_below(random, halvings, count)[:, None]))


def _below(random: np.random.Philox, bound: int, count: int) -> Integers:
    return (uniform(random, count) * bound).astype(np.int64)
