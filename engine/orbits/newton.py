"""Newton's method from seeds to periodic orbits, and the uncertainty of those orbits."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, Floats, Integers
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.orbits.checkpoint import in_pieces
from stallwart.engine.orbits.cyclic import Cycles
from stallwart.engine.orbits.newton_routines import ROUND_OFFS, converging_routine, examining_routine

_SETTLED_STEP = 1e-11
# An orbit's radius is its uncertainty in the domain's units, which is normally kept within these limits.
LEAST_RADIUS, LARGEST_RADIUS = 1e-10, 1e-2
_POLISHING_STEPS = 80
# In an orbit's own units, which change as it moves, the residual may take this many steps to fall.
_OWN_PATIENCE = 12
# What is left of a coordinate after a step is round-off if it is below this fraction of the step.
_CANCELLED = 1e-9


class Polished(NamedTuple):
    """Refined orbits, each with the radius, in units, within which double precision cannot tell another from it."""

    points: Floats
    radius: Floats
    # Just before a saddle-node bifurcation, Newton's method comes close to an orbit that does not exist.
    exists: np.ndarray


def converge(cycles: Cycles, seeds: Floats, improve: Callable[[Floats], object] | None = None) -> Integers:
    """Run `improve` and Newton's method on each seed, in place. Returns the indices of those that became orbits."""

    def solver(some: Floats) -> np.ndarray:
        if improve:
            improve(some)
        return run_newton(cycles, some)

    return np.flatnonzero(in_pieces(solver, seeds, cycles.return_work) if len(seeds) else [])


def run_newton(cycles: Cycles, seeds: Floats, times: Floats | None = None) -> np.ndarray:
    """Run Newton's method in place, and say which seeds converged. `times` has the two times of any segments."""
    points, residuals = np.ascontiguousarray(seeds), np.full(len(seeds), math.inf)
    timed, idle = 0 if times is None else np.ascontiguousarray(times), np.full(LANES, -1, dtype=np.int64)
    compiled(converging_routine, seeds.shape[2])(
        *cycles.memory, len(seeds), points, timed, bool(cycles.return_work), residuals, idle
    )
    seeds[:] = points
    return residuals < cycles.greatest_residual


def polish(cycles: Cycles, orbits: Floats, sizes_of: Callable[[Floats], Floats] | None = None) -> Polished:
    """Refine the orbits for as long as the residual falls, which near a bifurcation it does slowly.

    With `sizes_of`, each coordinate is measured in the unit that this gives it, and the radius has no lower limit.
    """
    moduli = cycles.moduli
    best, trial, least = orbits.copy(), orbits, np.full(len(orbits), math.inf)
    active, stalls = np.arange(len(orbits)), np.zeros(len(orbits))
    noise, next_step = np.zeros((2, len(orbits)))
    for _ in range(_POLISHING_STEPS):
        sizes = sizes_of(trial) if sizes_of else None
        residual, round_off, corrections = _examine(cycles, trial, sizes=sizes)
        size, better = np.abs(corrections).max(axis=(1, 2)), residual < least[active]
        for kept, new in ((best, trial), (least, residual), (noise, round_off), (next_step, size)):
            kept[active[better]] = new[better]
        going = better
        if sizes is None:
            trial = trial + corrections * cycles.unit
        else:
            stalls[active] += ~better
            going = better | ((stalls[active] < _OWN_PATIENCE) & (least[active] > ROUND_OFFS * round_off))
            trial = trial + corrections * sizes * cycles.unit
            # Without this, a coordinate whose true value is 0 would shrink for ever, and its unit with it.
            trial[np.abs(trial) < _CANCELLED * np.minimum(size, 1.0)[:, None, None] * sizes * cycles.unit] = (
                0.0
            )
        going = going & (size > round_off / 16)
        active, trial = active[going], wrapped(trial[going], moduli)
        if not len(active):
            break
    residual, sizes = least, sizes_of(best) if sizes_of else None
    settled = (next_step <= _SETTLED_STEP) & (residual <= 1e3 * _SETTLED_STEP)
    radius = _uncertainty(cycles, best, residual, noise, sizes)
    radius = np.clip(radius, 0.0 if sizes_of else LEAST_RADIUS, LARGEST_RADIUS)

    # A coordinate such as 1e-17, or an angle just short of a full turn, is set to 0 if that fits as well.
    unit = cycles.unit if sizes is None else sizes * cycles.unit
    near_zero = np.minimum(np.abs(best), np.abs(best - moduli)) <= 4 * noise[:, None, None] * unit
    if near_zero.any():
        tidy = np.where(near_zero, 0.0, best)
        is_as_good = _examine(cycles, tidy, sizes=sizes)[0] <= np.maximum(residual, noise)
        best = np.where(is_as_good[:, None, None], tidy, best)
    return Polished(best + 0.0, radius, settled | (residual <= ROUND_OFFS * noise))


def uncertainty(cycles: Cycles, orbits: Floats) -> Floats:
    """How far, in units, each orbit may be from where it seems to be."""
    return _uncertainty(cycles, orbits, *_examine(cycles, orbits)[:2])


def neutral_direction(cycles: Cycles, orbits: Floats) -> Floats:
    """The direction in which each nearly neutral orbit moves most easily, with a largest component of 1 unit."""
    responses = _responses(cycles, orbits)
    sizes = np.abs(responses).max(axis=(2, 3), keepdims=True)
    return np.asarray(np.where(sizes[0] >= sizes[1], *responses) / sizes.max(axis=0))


def sensitivity(cycles: Cycles, orbits: Floats, sizes: Floats | None = None) -> Floats:
    """How far each orbit moves for a residual of 1.

    The solve fails only where a slope is not finite, as for a root at 0. That is no sign of a bifurcation, so the
    answer there is 1.
    """
    return np.asarray(np.nan_to_num(np.abs(_responses(cycles, orbits, sizes)).max(axis=(0, 2, 3)), nan=1.0))


def neutral_sensitivity(cycles: Cycles) -> float:
    """The `sensitivity` from which on a multiplier is 1 as far as doubles can tell."""
    return 1 / (256 * cycles.round_off)


def corrections_for(cycles: Cycles, orbits: Floats, residuals: Floats) -> Floats:
    """The Newton step at each orbit if it had these residuals. Both are in the domain's units."""
    return _examine(cycles, orbits, residuals)[2]


def _responses(cycles: Cycles, orbits: Floats, sizes: Floats | None = None) -> Floats:
    """The corrections for two arbitrary sets of residuals. Their size estimates the norm of the system's inverse."""
    trials = np.arange(1, 1 + orbits[0].size).reshape(orbits[0].shape) ** 2 * np.reshape(
        [0.618, 0.414], (2, 1, 1)
    )
    return np.array([_examine(cycles, orbits, 2 * (residuals % 1) - 1, sizes)[2] for residuals in trials])


def _uncertainty(
    cycles: Cycles, orbits: Floats, residual: Floats, noise: Floats, sizes: Floats | None = None
) -> Floats:
    return np.asarray(4 * np.maximum(ROUND_OFFS * noise, residual) * sensitivity(cycles, orbits, sizes))


def wrapped(points: Floats, moduli: Floats) -> Floats:
    if not moduli.any():
        return points
    turned = points % np.where(moduli > 0, moduli, 1.0)
    return np.where(moduli > 0, np.where(turned < moduli, turned, 0.0), points)


def _examine(
    cycles: Cycles, orbits: Floats, residuals: Floats | None = None, sizes: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Each orbit's residual and round-off, and the corrections for its own residuals or for the given ones."""
    measures = np.empty((len(orbits), 2))
    vectors = np.empty(orbits.shape) if residuals is None else np.broadcast_to(residuals, orbits.shape).copy()
    own = 0 if sizes is None else np.ascontiguousarray(sizes)
    compiled(examining_routine, orbits.shape[2])(
        *cycles.memory,
        len(orbits),
        np.ascontiguousarray(orbits),
        own,
        vectors,
        residuals is not None,
        measures,
    )
    return measures[:, 0], measures[:, 1], vectors
