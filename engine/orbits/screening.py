"""Sparing the exact integrator, since nearly all of a flow's seeds lead nowhere, or to the same few orbits.

Newton's method first runs on a rough copy of the flow. Of the seeds that it brings to one place, the first goes on
exactly. If that gives an orbit near which there can be no other, the rest are dropped. If not, they all begin again
exactly. A seed that the rough copy brings nowhere is dropped too. An orbit's points never come from the rough copy.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.orbits.checkpoint import in_pieces
from stallwart.engine.orbits.cyclic import ROUGH_FACTOR, Workspaces
from stallwart.engine.orbits.matching import OrbitIndex
from stallwart.engine.orbits.newton import converge, corrections_for, neutral_direction, run_newton, wrapped
from stallwart.engine.orbits.shooting import Shooting
from stallwart.engine.systems.stepping import gaps, images, jacobians
from stallwart.engine.systems.system import System

# This is the error of one step of the rough integrator.
_TOLERANCE = 1e-5
# A rough return is about this many times cheaper than an exact one.
_CHEAPER = 4
# Rough orbits within this distance, in the domain's units, count as being at one place. The second is about
# the least at which two exact orbits can be told apart.
_NEAR, _TINY = 1e-3, 1e-9
# A rough copy is used if this fraction of its returns are right, with derivatives that have at most this error.
_MOSTLY, _SLOPE_ERROR = 0.9, 0.1


def faithful_copy(
    flow: System, parameters: tuple[float, ...], samples: Sequence[Floats], unit: Floats
) -> System | None:
    """The flow's rough copy, if it has one that agrees with it on each of these samples of points."""
    rough = flow.roughly(_TOLERANCE)
    return rough if rough and all(_agree(flow, rough, parameters, each, unit) for each in samples) else None


@np.errstate(all="ignore")
def _agree(flow: System, rough: System, parameters: tuple[float, ...], points: Floats, unit: Floats) -> bool:
    ends, rough_ends = (images(each, parameters, points) for each in (flow, rough))
    slopes, rough_slopes = (
        jacobians(each, parameters, points) * (unit / unit[:, None]) for each in (flow, rough)
    )
    steepness = np.abs(slopes).max(axis=(1, 2), initial=1.0)
    agrees = (np.abs(gaps(flow, ends, rough_ends) / unit).max(axis=1) < _NEAR / 4 * steepness) & (
        np.abs(rough_slopes - slopes).max(axis=(1, 2)) < _SLOPE_ERROR * steepness
    )
    return bool(agrees.sum() > _MOSTLY * np.isfinite(steepness).sum())


class Screen:
    """Newton's method for one flow, with its rough copy in front. `points` and `steps` are as for `Shooting`."""

    def __init__(self, exact: Workspaces, rough: System, points: Floats, steps: float) -> None:
        self._exact = exact
        self._rough = replace(
            exact, system=rough, round_off_factor=ROUGH_FACTOR, return_work=exact.return_work / _CHEAPER
        )
        self._shooting = Shooting(self._rough, points, steps)

    def converge(self, seeds: Floats, improve: Callable[[Floats], object] | None = None) -> Integers:
        """Like newton.py's `converge`, but it leaves out most seeds that lead to the same orbit as an earlier one."""
        cycles, places = self._exact[seeds.shape[1]], seeds.copy()
        solver = partial(self._run_roughly, in_segments=improve is not None)
        numbers = np.flatnonzero(in_pieces(solver, places, self._rough.return_work))
        places = places[numbers]
        firsts = np.flatnonzero(self._index(places).firsts())
        orbits = places[firsts]
        found = converge(cycles, orbits)
        # An exact orbit may lie far from the place that led to it, and then it explains nothing there.
        found = found[~self._lacks(orbits[found], places[firsts[found]])]
        found = found[self._are_isolated(orbits[found])]
        settled, others = numbers[firsts[found]], numbers[self._lacks(orbits[found], places)]
        again = seeds[others]
        converged = converge(cycles, again, improve)
        seeds[settled], seeds[others] = orbits[found], again
        return np.sort(np.concatenate([settled, others[converged]]))

    def _run_roughly(self, seeds: Floats, *, in_segments: bool) -> np.ndarray:
        # A solution in segments is not tried as a whole, since a rough return would lose a very unstable orbit.
        is_improved = self._shooting.improve(seeds) if in_segments else np.zeros(len(seeds), dtype=bool)
        has_rested, others = np.isfinite(seeds[:, 0, 0]), seeds[~is_improved]
        has_rested[~is_improved] = run_newton(self._rough[seeds.shape[1]], others)
        seeds[~is_improved] = others
        return has_rested

    @np.errstate(all="ignore")
    def _are_isolated(self, orbits: Floats) -> np.ndarray:
        """Whether each orbit's equations are so nearly linear around it that no other can be near.

        A twin would lie in the direction in which the orbit moves most easily, or beyond a fold in its steepest
        direction. So the orbit is moved those ways, by much and by very little, and the two ways back must be in
        proportion. Each side counts by itself, since the return map has a kink at an equilibrium on the section.
        """
        if not len(orbits):
            return np.zeros(0, dtype=bool)
        flow, cycles = self._exact.system, self._exact[orbits.shape[1]]
        slopes = jacobians(flow, self._exact.parameters, orbits.reshape(-1, flow.dimension))
        rows = np.abs(slopes * (cycles.unit / cycles.unit[:, None])).max(axis=2).argmax(axis=1)
        steepest = np.sign(slopes[np.arange(len(rows)), rows]).reshape(orbits.shape)
        easiest = neutral_direction(cycles, orbits)
        directions, copies = (
            np.concatenate([easiest, -easiest, steepest, -steepest]),
            np.tile(orbits, (4, 1, 1)),
        )
        far, close = (self._way_back(copies, size * directions) / size for size in (_NEAR, _TINY))
        are_linear = np.abs(far - close).max(axis=(1, 2)) < np.abs(close).max(axis=(1, 2)) / 4
        return np.asarray(are_linear.reshape(4, -1).all(axis=0))

    def _way_back(self, orbits: Floats, shifts: Floats) -> Floats:
        """Newton's step from the shifted orbits, with the Jacobians of the orbits themselves."""
        flow, cycles = self._exact.system, self._exact[orbits.shape[1]]
        moved = wrapped(orbits + shifts * cycles.unit, cycles.moduli)
        ends = images(flow, self._exact.parameters, moved.reshape(-1, flow.dimension)).reshape(moved.shape)
        return corrections_for(cycles, orbits, gaps(flow, np.roll(moved, -1, axis=1), ends) / cycles.unit)

    def _index(self, orbits: Floats) -> OrbitIndex:
        return OrbitIndex(self._exact.domain, orbits, np.full(len(orbits), _NEAR))

    def _lacks(self, orbits: Floats, places: Floats) -> np.ndarray:
        return self._index(orbits).lacks(places, np.full(len(places), _NEAR))
