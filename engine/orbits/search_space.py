"""What a search knows of a map before it looks for any one period."""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.attractor import attractor_paths, measure_dynamics
from stallwart.engine.orbits.cyclic import Cycles, Workspaces
from stallwart.engine.orbits.domain import Domain
from stallwart.engine.orbits.integration import (
    mean_steps,
    round_off_factor_of,
    step_counts,
    with_limited_steps,
    work_of_a_return,
)
from stallwart.engine.orbits.matching import OrbitIndex, least_periods, shifted_to_least_point
from stallwart.engine.orbits.newton import LEAST_RADIUS, Polished, converge, polish, wrapped
from stallwart.engine.orbits.own_units import resolved
from stallwart.engine.orbits.region import domain_of
from stallwart.engine.orbits.screening import Screen, faithful_copy
from stallwart.engine.orbits.seeds import Loops, SeedSources, make_seeds
from stallwart.engine.orbits.shooting import Shooting
from stallwart.engine.systems.stepping import trajectories
from stallwart.engine.systems.system import System
from stallwart.engine.systems.uniform import uniform
from stallwart.engine.systems.units import PERIOD_TOLERANCE

_TRAJECTORIES, _TRAJECTORY_STEPS = 96, 512
_TRANSIENTS, _TRANSIENT_STEPS = 384, 12
_SHORT_PERIODS, _SHORT_SEEDS = range(1, 9), 384
_HELD_OUT_TRAJECTORIES = 8
# An orbit strays if it is farther than this from the attractor's middle, in attractor widths.
_STRAYING = 4.0
_GAPS_ALLOWED, _LEAST_ALLOWANCE = 3.0, 1e-6
# An orbit whose radius is larger than this may be at a bifurcation.
_BLURRED_RADIUS = 3e-8
_FEW_POINTS = 192


class Finds(NamedTuple):
    """Orbits, each repeated to a common length, with their least periods and the seeds that found them."""

    points: Floats
    period: Integers
    radius: Floats
    found_at: Integers

    @classmethod
    def none(cls, length: int, dimension: int) -> "Finds":
        return cls(
            np.empty((0, length, dimension)), np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)
        )

    @classmethod
    def join(cls, parts: list["Finds"]) -> "Finds":
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def where(self, chosen: np.ndarray) -> "Finds":
        return Finds._make(column[chosen] for column in self)


class SearchSpace:
    """The region, units and seed sources of a search. They depend only on the system and its parameters."""

    def __init__(self, system: System, parameters: tuple[float, ...]) -> None:
        self.system, self.parameters = system, parameters
        self.dynamics = measure_dynamics(system, parameters)
        self._attractor = np.empty((0, _TRAJECTORY_STEPS, system.dimension))
        if self.dynamics.has_attractor:
            self._attractor = attractor_paths(system, parameters, _TRAJECTORIES, _TRAJECTORY_STEPS)
        self.is_searchable = system.box is not None or len(self._attractor) > 0
        # This is the cost of one return with its derivative, and 0 for a map.
        self.return_work = 0.0
        if system.solver and self.is_searchable:
            counts = step_counts(
                system,
                parameters,
                self._attractor if len(self._attractor) else self._scattered(self.domain.core)[0],
            )
            self.system, self._steps = with_limited_steps(system, counts), mean_steps(counts)
            strays = self._scattered(self.domain.bounds)[0]
            self.return_work = work_of_a_return(self.system, parameters, self._steps, strays)

    @cached_property
    def round_off_factor(self) -> float:
        """The round-off of a step, as a multiple of that of a formula."""
        if not self.system.solver:
            return 1.0
        return round_off_factor_of(self.system, self.parameters, self._few_points, self.domain.unit)

    @cached_property
    def cheap_system(self) -> System:
        """The system for making seeds, which is a flow's rough copy if that is faithful."""
        if not self.system.solver:
            return self.system
        samples = self._few_points, self._scattered(self.domain.core)[0, :_FEW_POINTS]
        return faithful_copy(self.system, self.parameters, samples, self.domain.unit) or self.system

    @property
    def blurred_radius(self) -> float:
        """The radius above which an orbit may be at a bifurcation, where its error is the root of the round-off."""
        return _BLURRED_RADIUS * math.sqrt(self.round_off_factor)

    @cached_property
    def domain(self) -> Domain:
        attractor = self._attractor.reshape(-1, self.system.dimension)
        return domain_of(self.system, self.parameters, attractor, is_chaotic=self._is_chaotic)

    @cached_property
    def sources(self) -> SeedSources:
        pieces = Loops.of([self._transients, *self.short_orbits.values()])
        return SeedSources(self._paths, pieces, pieces)

    @cached_property
    def short_orbits(self) -> dict[int, Floats]:
        """The orbits of short periods that a brief search finds, by period."""
        orbits, longest = dict[int, Floats](), 1
        for period in _SHORT_PERIODS:
            pieces = Loops.of([self._transients, *orbits.values()])
            seeds = make_seeds(
                self.domain, SeedSources(self._paths, pieces, pieces), period, _SHORT_SEEDS, [period]
            )
            finds = self.refine(seeds, period, OrbitIndex(self.domain, seeds[:0], np.empty(0)))
            orbits[period] = finds.points[finds.period == period]
            longest = period if len(orbits[period]) else longest
            # A flow's seeds are costly. Without chaos, longer orbits are left to the searches of their own periods.
            if self.return_work and self.dynamics.regime == "regular" and period > 2 * longest:
                break
        return orbits

    def refine(self, seeds: Floats, length: int, known: OrbitIndex) -> Finds:
        """The distinct new orbits from the seeds, each repeated to `length`, a multiple of the seeds' length."""
        domain, seeds = self.domain, self.on_section(seeds)
        numbers = self.converge(seeds, in_segments=bool(self.return_work))
        # Most seeds lead to known orbits, and are dropped before the costlier steps.
        orbits, tight = repeated(seeds[numbers], length), np.full(len(numbers), LEAST_RADIUS)
        fresh = np.flatnonzero(known.lacks(orbits, tight))
        nothing = Finds.none(length, self.system.dimension)
        if len(fresh):
            orbits, tight = orbits[fresh], tight[fresh]
            fresh = fresh[OrbitIndex(domain, orbits, tight).firsts() & domain.holds(orbits, tight + 0.1)]
        if not len(fresh):
            return nothing
        finds = Finds.join([nothing, *self._reduce(seeds[numbers[fresh]], numbers[fresh], length)])
        finds = finds.where(np.argsort(finds.found_at))
        return finds.where(known.lacks(finds.points, finds.radius) & domain.holds(finds.points, finds.radius))

    def converge(self, seeds: Floats, *, in_segments: bool = False) -> Integers:
        """Turn seeds into orbits in place, and return their indices. Duplicates may be left out."""
        improve = (lambda some: self._shooting.improve(some)) if in_segments else None
        if self.cheap_system is self.system:
            return converge(self.cycles(seeds.shape[1]), seeds, improve)
        return self._screen.converge(seeds, improve)

    def polished(self, orbits: Floats) -> Polished:
        """Refine the orbits. An equilibrium on a flow's section looks like a fixed point, but is marked as not
        existing.
        """
        cycles = self.cycles(orbits.shape[1])
        if not self.system.solver:
            return resolved(self.system, self.parameters, cycles, orbits)
        points, radius, exists = polish(cycles, orbits)
        points, (_, length, size) = self.on_section(points), points.shape
        blur = np.maximum(1.0, np.repeat(radius, length)[:, None] * self.domain.unit.max() / PERIOD_TOLERANCE)
        at_rest = self.system.is_at_rest(self.parameters, points.reshape(-1, size), blur)
        return Polished(points, radius, exists & ~at_rest.reshape(-1, length).any(axis=1))

    def on_section(self, points: Floats) -> Floats:
        """The points, which lie along the last axis, projected onto the section if there is one."""
        if self.system.pivot is None:
            return points
        rows = self.system.projected(self.parameters, points.reshape(-1, self.system.dimension))
        return wrapped(rows, self.domain.moduli).reshape(points.shape)

    def on_attractor(self, orbits: Floats) -> np.ndarray:
        """Whether all of an orbit's points are about as near to a sample of the attractor as its own points are."""
        if len(self._attractor) <= _HELD_OUT_TRAJECTORIES:
            return np.zeros(len(orbits), dtype=bool)
        tree, allowance = self._sample
        gaps = tree.query(self._embedded(orbits), eps=0.25, distance_upper_bound=allowance)[0]
        return np.asarray(np.isfinite(gaps).all(axis=1))

    def strays(self, orbits: Floats) -> bool:
        """Whether an orbit lies far off a chaotic attractor in a direction in which that is thin or flat."""
        if not self._is_chaotic:
            return False
        middle, axes, reach = self._principal_axes
        offsets = (self._embedded(orbits) - middle) @ axes
        return bool((np.abs(offsets) > reach).any())

    def cycles(self, length: int) -> Cycles:
        """This thread's memory for Newton's method on orbits of that length."""
        return self._workspaces[length]

    @cached_property
    def _workspaces(self) -> Workspaces:
        return Workspaces(self.system, self.parameters, self.domain, self.round_off_factor, self.return_work)

    @cached_property
    def _shooting(self) -> Shooting:
        return Shooting(self._workspaces, self._few_points, self._steps)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self._workspaces, self.cheap_system, self._few_points, self._steps)

    def _reduce(self, orbits: Floats, numbers: Integers, length: int) -> list[Finds]:
        """Polish each orbit at its least period."""
        points, radius, exists = self.polished(orbits)
        points, radius, numbers = points[exists], radius[exists], numbers[exists]
        periods, parts = least_periods(self.domain, points, radius), []
        for period in np.unique(periods).tolist():
            chosen = periods == period
            if period < orbits.shape[1]:
                seeds = np.ascontiguousarray(points[chosen, :period])
                if len(kept := converge(self.cycles(period), seeds)):
                    parts += self._reduce(seeds[kept], numbers[chosen][kept], length)
            else:
                entered = repeated(shifted_to_least_point(self.domain, points[chosen]), length)
                parts.append(Finds(entered, periods[chosen], radius[chosen], numbers[chosen]))
        return parts

    @property
    def _is_chaotic(self) -> bool:
        """Whether the attractor is chaotic. If the regime leaves that open, the most unstable trajectories decide."""
        regime, exponents = self.dynamics.regime, self.dynamics.exponents
        if regime in ("several", "undecided") and len(self._attractor):
            return exponents[0] > self.dynamics.errors[0]
        return regime == "chaotic" and len(self._attractor) > 0

    @cached_property
    def _principal_axes(self) -> tuple[Floats, Floats, Floats]:
        """The attractor's middle, its principal axes as columns, and how far along each an orbit counts as near it."""
        points = self._embedded(self._attractor[:, ::8].reshape(-1, self.system.dimension))
        offsets = points - points.mean(axis=0)
        axes = np.linalg.eigh(offsets.T @ offsets)[1]
        return points.mean(axis=0), axes, _LEAST_ALLOWANCE + _STRAYING * np.ptp(offsets @ axes, axis=0)

    @cached_property
    def _paths(self) -> Loops:
        return Loops.of([self._attractor if len(self._attractor) else self._transients])

    @property
    def _few_points(self) -> Floats:
        points = self._paths.points
        return points[:: len(points) // _FEW_POINTS | 1]

    def _scattered(self, box: Floats) -> Floats:
        (low, high), shape = box, (_TRANSIENT_STEPS, _TRANSIENTS, self.system.dimension)
        return self.on_section(low + (high - low) * uniform(np.random.Philox(0), *shape))

    @cached_property
    def _transients(self) -> Floats:
        """Short paths from random points, begun afresh wherever they leave the domain."""
        paths = self._scattered(self.domain.core)
        for t in range(1, _TRANSIENT_STEPS):
            image = trajectories(self.system, self.parameters, paths[t - 1], 2)[:, 1:]
            with np.errstate(invalid="ignore"):
                inside = self.domain.holds(image, np.zeros(_TRANSIENTS))
            paths[t, inside] = image[inside, 0]
        return np.ascontiguousarray(paths.transpose(1, 0, 2))

    @cached_property
    def _sample(self) -> tuple[Any, float]:
        from scipy.spatial import KDTree

        points = self._embedded(self._attractor)
        held_out, sample = np.split(points, [_HELD_OUT_TRAJECTORIES])
        # A periodic attractor repeats a few points, which a tree cannot split.
        sample = sample.reshape(-1, points.shape[2])
        sample = sample if self.dynamics.regime == "chaotic" else np.unique(sample, axis=0)
        tree = KDTree(sample, balanced_tree=False)
        return tree, max(_LEAST_ALLOWANCE, _GAPS_ALLOWED * tree.query(held_out, eps=0.25)[0].max())

    def _embedded(self, points: Floats) -> Floats:
        """The points in the domain's units, with each angle embedded as a circle."""
        angles = self.domain.moduli > 0
        turns = 2 * np.pi * points[..., angles] / self.domain.moduli[angles]
        circles = [np.cos(turns) / (2 * np.pi), np.sin(turns) / (2 * np.pi)]
        return np.concatenate([(points / self.domain.unit)[..., ~angles], *circles], axis=-1)


search_space_of = lru_cache(maxsize=16)(SearchSpace)


def repeated(orbits: Floats, length: int) -> Floats:
    return orbits if orbits.shape[1] == length else np.tile(orbits, (1, length // orbits.shape[1], 1))
