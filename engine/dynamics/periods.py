"""Whether uncontrolled trajectories have reached a periodic orbit, or are approaching one."""

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.bundle import Bundle, lengths
from stallwart.engine.dynamics.merging import distinct_rows
from stallwart.engine.dynamics.newton import fixed_points
from stallwart.engine.dynamics.recurrence import distances_from_start
from stallwart.engine.systems.units import PERIOD_TOLERANCE

LONGEST_PERIOD = 128
# With a Lyapunov exponent above this, a trajectory may not have reached its orbit yet.
_SLOW = -0.005
# The orbit is then sought within this distance, relative to the variables' sizes.
_NEAR = 0.02
# With an exponent above this, a trajectory is not approaching any orbit.
_GROWING = 0.002
# With an exponent below this, a return to within round-off shows that the orbit has been reached.
_SLOWEST = -1e-4
_NEWTON_STEPS, _SOLVED, _EXACT = 8, 1e-13, 1e-10
_PERIODS = np.arange(1, LONGEST_PERIOD + 1)
# A repeating variable is unstable if a relative perturbation of the first size grows to the second.
_PERTURBATION, _GROWN = 2.0**-44, 2.0**-24


def periods_of(rows: Bundle, exponents: Floats) -> tuple[Integers, Floats]:
    """The least period of each row, or 0 if it has none, and a point of that orbit."""
    distinct, places = distinct_rows(rows.values, rows.scale, rows.sizes, rows.states, exponents)
    rows, exponents = rows[distinct], exponents[distinct]
    returns, points = _returns(rows, rows.states), rows.states.copy()
    periods = _first(returns <= PERIOD_TOLERANCE)
    has_arrived = (returns[np.arange(len(points)), periods - 1] <= _SOLVED) & (exponents < _SLOWEST)
    if (slow := (exponents > _SLOW) & ~has_arrived).any():
        periods[slow], points[slow] = _approached(rows[slow], returns[slow], periods[slow], exponents[slow])
    return periods[places], points[places]


def repeats(rows: Bundle) -> np.ndarray:
    """Whether each state recurs to within round-off. Chaos passes close to unstable orbits, but hardly this close."""
    return np.asarray((_returns(rows, rows.states) <= _SOLVED).any(axis=1))


def has_collapsed(rows: Bundle) -> np.ndarray:
    """For each row and variable, whether it repeats exactly although it is unstable, which only round-off causes."""
    paths = rows.paths(2 * LONGEST_PERIOD)
    first, repeating = paths[:, :LONGEST_PERIOD], np.zeros(rows.states.shape, dtype=bool)
    for period in np.flatnonzero((paths[:, 1 : LONGEST_PERIOD + 1] == paths[:, :1]).any(axis=(0, 2))) + 1:
        repeating |= (paths[:, period : period + LONGEST_PERIOD] == first).all(axis=1)
    # The perturbations are unequal, so that they cannot lie along a stable diagonal.
    perturbations = _PERTURBATION * rows.sizes / np.sqrt(1 + np.arange(rows.system.dimension))
    perturbations = np.maximum(perturbations, 4 * np.spacing(np.abs(rows.states)))
    perturbed = rows.paths(LONGEST_PERIOD, rows.states + perturbations * repeating)
    gaps = rows.gaps(
        np.zeros_like(perturbations),
        perturbed - first,
        np.maximum(_GROWN * rows.sizes, 2**10 * perturbations),
    )
    return np.asarray(repeating & ~(np.abs(gaps) < 1).all(axis=1))


def _approached(rows: Bundle, returns: Floats, seen: Integers, exponents: Floats) -> tuple[Integers, Floats]:
    """The period and a point of the orbit that each row is approaching, found by Newton's method.

    Near a bifurcation the approach is so slow that it looks like a longer period, or like none.
    """
    closest = np.where(seen > 0, seen, np.nan_to_num(returns, nan=np.inf).argmin(axis=1) + 1)
    # The distances are in units of scale, which may be far from the variables' sizes.
    near = _NEAR * (rows.sizes / rows.scale).max(axis=1, keepdims=True)
    possible = (closest[:, None] % _PERIODS == 0) & (returns < near) & (exponents < _GROWING)[:, None]
    periods, points = np.zeros(len(seen), dtype=np.int64), rows.states.copy()
    while len(some := np.flatnonzero(possible.any(axis=1) & (periods == 0))):
        tried = _first(possible[some])
        periods[some], points[some], is_centre = _attracting_orbit(rows[some], tried, is_seen=seen[some] > 0)
        possible[some, tried - 1] = False
        # Around a neutral centre the motion is so slow that Newton's method takes any point for an orbit.
        possible[some[is_centre]] = False
    # An orbit that does not attract, as a rational rotation's, must return without any drift.
    exact = (seen > 0) & (returns[np.arange(len(seen)), seen - 1] <= _EXACT)
    points[periods == 0] = rows.states[periods == 0]
    return np.where((periods == 0) & exact, seen, periods), points


def _attracting_orbit(
    rows: Bundle, period: Integers, *, is_seen: np.ndarray
) -> tuple[Integers, Floats, np.ndarray]:
    """Find a nearby orbit by Newton's method.

    The results are its least period (0 unless it attracts), one of its points, and whether it is neutrally stable.
    """
    system, (points, _) = (
        rows.system,
        fixed_points(rows, period, _NEWTON_STEPS, is_damped=False, solved=_SOLVED),
    )
    misses, slopes = rows.misses(points, period), rows.slopes(points, period)
    is_finite = np.isfinite(slopes).all(axis=(1, 2))
    slopes[~is_finite] = 0.0
    radius = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
    way = rows.gaps(rows.states, points[:, None], np.maximum(rows.sizes, np.abs(system.anchor)))[:, 0]
    # At a period doubling the multiplier is -1, and the orbit still attracts. A neutral centre does not.
    is_contracting = np.abs(np.linalg.det(slopes)) < 1 - 1e-6
    attracts = (radius < 1 - _EXACT) | (
        (radius <= 1 + _EXACT) & is_seen & (is_contracting | (system.dimension == 1))
    )
    found = is_finite & (lengths(misses) <= _EXACT) & (lengths(way) < _NEAR)
    periods = np.where(found & attracts, _first(_returns(rows, points) <= PERIOD_TOLERANCE), 0)
    return periods, points, found & (np.abs(radius - 1) <= _EXACT)


def _returns(rows: Bundle, states: Floats) -> Floats:
    """How far each state is from itself after each possible period, in units of scale."""
    return distances_from_start(rows, states, LONGEST_PERIOD)


def _first(returned: np.ndarray) -> Integers:
    """The least period that is marked in each row, or 0 if none is."""
    return np.where(returned.any(axis=1), returned.argmax(axis=1) + 1, 0)
