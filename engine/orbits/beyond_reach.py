"""Signs that a period has orbits that no search can list: infinitely many, or too close for doubles."""

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.orbits.degeneracy import is_nearly_neutral, may_have_a_twin
from stallwart.engine.orbits.integration import step_counts
from stallwart.engine.orbits.jumps import distance_in_units, image_of
from stallwart.engine.orbits.matching import OrbitIndex, least_periods
from stallwart.engine.orbits.newton import (
    LARGEST_RADIUS,
    LEAST_RADIUS,
    converge,
    neutral_direction,
    neutral_sensitivity,
    sensitivity,
    wrapped,
)
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.orbits.wide_seeds import distant_seeds, singularities
from stallwart.engine.systems.stepping import gaps, trajectories

_WIDENING, _DISTANT_SEEDS = 8.0, 4096
# These are distances in the domain's units. A neutral orbit is moved by `_SLIDE` to see whether it lies on a line, a
# radius above `_WIDE_BLUR` makes an orbit poorly resolved, and orbits within `_TWINS` of each other are twins.
_SLIDE, _WIDEST_SPACING, _WIDE_BLUR, _TWINS = 1e-3, 0.05, 1e-4, 1e-7
_MOST_RAYS, _RAY_POINTS = 8, 2048


def has_distant_orbits(space: SearchSpace, period: int) -> bool:
    """Whether there are orbits of the period far beyond a region that the user did not choose."""
    domain = space.domain
    if space.system.box is not None or domain.moduli.all():
        return False
    seeds = distant_seeds(space, period, _DISTANT_SEEDS, _WIDENING)
    orbits = seeds[space.converge(seeds)]
    orbits = orbits[~domain.holds(orbits, np.full(len(orbits), distance_in_units(space, *domain.bounds)))]
    if not len(orbits):
        return False
    points, radius, exists = space.polished(orbits)
    return bool((exists & (least_periods(domain, points, radius) == period)).any())


def has_line_of_orbits(space: SearchSpace, finds: Finds) -> bool:
    """Whether an orbit lies on a line of neutral orbits that is too short for the search to notice."""
    period = finds.points.shape[1]
    domain, cycles = space.domain, space.cycles(period)
    # Such a line may lie within the radius of a shorter orbit.
    orbits = finds.points[(finds.period < period) | (finds.radius > space.blurred_radius)]
    orbits = orbits[_are_neutral(space, orbits)]
    if not len(orbits):
        return False
    slide = _SLIDE * neutral_direction(cycles, orbits) * domain.unit
    seeds = wrapped(np.concatenate([orbits - slide, orbits + slide]), domain.moduli)
    numbers = converge(cycles, seeds)
    slid, tight = seeds[numbers], np.full(len(numbers), _SLIDE / 16)
    away = distance_in_units(space, slid, orbits[numbers % len(orbits)]).max(axis=1) > _SLIDE / 2
    slid = slid[away & domain.holds(slid, tight) & (least_periods(domain, slid, tight) == period)]
    return bool(_are_neutral(space, slid).any())


def has_close_twins(space: SearchSpace, finds: Finds) -> bool:
    """Whether an orbit may have a twin, a second orbit so close to it that hardly any seed tells the two apart."""
    orbits = finds.points[(finds.period == finds.points.shape[1]) & (finds.radius < LEAST_RADIUS)]
    return bool(may_have_a_twin(space, orbits, np.full(len(orbits), 2 * LEAST_RADIUS)).any())


def is_unresolved(space: SearchSpace, finds: Finds) -> bool:
    """Whether double precision cannot tell if an orbit is one, two or none, although it is not at a bifurcation."""
    finds = finds.where(finds.period == finds.points.shape[1])
    blurred = finds.where(finds.radius > _WIDE_BLUR)
    blurred = blurred.where(~is_nearly_neutral(space, blurred.points))
    if (blurred.radius >= LARGEST_RADIUS).any() or may_have_a_twin(
        space, blurred.points, blurred.radius
    ).any():
        return True
    if not (is_close := finds.radius < LEAST_RADIUS).any():
        return False
    # If an orbit may have a twin, that must have been found, and both must be clear of the fold between them.
    apart_by = np.full(len(is_close), _TWINS)
    forwards, backwards = (
        OrbitIndex(space.domain, finds.points[::k], apart_by).firsts()[::k] for k in (1, -1)
    )
    reach = 2 * np.where(forwards & backwards, LEAST_RADIUS, finds.radius)
    orbits = finds.points[is_close][may_have_a_twin(space, finds.points[is_close], reach[is_close])]
    # An orbit that closes exactly on a kink, as the fixed point of 2|x| does, is its own twin.
    return bool((image_of(space, orbits) != np.roll(orbits, -1, axis=1)).any())


def nears_the_step_limit(space: SearchSpace, finds: Finds) -> bool:
    """Whether an orbit's return takes half the steps that the search allows, so that other orbits may need more."""
    if not (solver := space.system.solver):
        return False
    counts = step_counts(space.system, space.parameters, finds.points)
    return bool(2 * counts.max(initial=0) > solver.max_steps)


def are_crowded(space: SearchSpace, finds: Finds, reach: float) -> bool:
    """Whether three orbits of the full period lie within reach of each other. Two may be a saddle-node pair."""
    orbits = finds.points[finds.period == finds.points.shape[1]]
    for _ in range(2):
        orbits = orbits[~OrbitIndex(space.domain, orbits, np.full(len(orbits), reach)).firsts()]
    return len(orbits) > 0


def returns_to_a_pole(space: SearchSpace, period: int) -> bool:
    """Whether an orbit may pass a logarithmic pole too closely to be resolved, and yet stay in the region."""
    domain = space.domain
    singular = np.unique(singularities(space), axis=0)
    sides = np.concatenate([domain.unit * np.eye(len(domain.unit)), -domain.unit * np.eye(len(domain.unit))])
    near, middle, far = (
        image_of(space, singular[:, None] + LEAST_RADIUS * factor * sides).reshape(-1, len(domain.unit))
        for factor in (1, 1e2, 1e4)
    )
    growth = distance_in_units(space, middle, near)
    poles = (growth > np.maximum(0.9 * distance_in_units(space, far, middle), _SLIDE)) & domain.holds(
        near[:, None], 0 * growth
    )
    shares = np.linspace(0, 1, _RAY_POINTS)[:, None] * distance_in_units(space, *domain.bounds)
    for k in np.flatnonzero(poles)[:_MOST_RAYS]:
        # Points yet closer to the pole have their images further along this ray.
        ray = near[k] + shares * gaps(space.system, middle[k], near[k]) / growth[k]
        ray = wrapped(ray[domain.holds(ray[:, None], np.zeros(len(ray)))], domain.moduli)
        paths = trajectories(space.system, space.parameters, ray, period)
        spacing = np.minimum(distance_in_units(space, paths[1:], paths[:-1]), _WIDEST_SPACING)
        if any((distance_in_units(space, paths[1:], point) <= spacing).any() for point in singular):
            return True
    return False


def _are_neutral(space: SearchSpace, orbits: Floats) -> np.ndarray:
    if not len(orbits):
        return np.zeros(0, dtype=bool)
    cycles = space.cycles(orbits.shape[1])
    are_neutral = sensitivity(cycles, orbits) >= neutral_sensitivity(cycles)
    are_neutral[are_neutral] = is_nearly_neutral(space, orbits[are_neutral])
    return are_neutral
