"""One periodic orbit of a map, as the linear theory of noise needs it."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart._base import limits
from stallwart._base.errors import Caution, InputError, located
from stallwart._base.inputs import as_whole
from stallwart.engine.systems.builtin_maps import find_maps
from stallwart.engine.systems.flows import Flow
from stallwart.engine.systems.maps import Map, with_moduli_at
from stallwart.engine.systems.planes import as_starts
from stallwart.engine.systems.returns import is_at_rest, projected
from stallwart.engine.systems.stepping import distances, gaps, images, jacobians, trajectories
from stallwart.engine.systems.system import PERIOD_TOLERANCE
from stallwart.engine.systems.units import units_of
from stallwart.engine.theory.stability import Complexes, Floats

# Newton's method ends at a step this short, in scales, or gives up after so many.
_LAST_STEP, _MOST_STEPS, _HALVINGS = 1e-9, 60, 12


class Orbit(NamedTuple):
    """A periodic orbit.

    Attributes:
        map: The map that it belongs to.
        parameters: The values of the map's parameters, in the order of its `parameter_names`.
        points: A row for each step of the period.
    """

    map: Map
    parameters: tuple[float, ...]
    points: Floats

    @property
    def multipliers(self) -> Complexes:
        """The eigenvalues of the Jacobian of f_p, largest first. A flow's trivial one is left out."""
        if isinstance(self.map, Flow):
            from stallwart.engine.theory.multipliers import multipliers

            scale = np.array(units_of(self.map, self.parameters).scale or (1.0,) * self.map.dimension)
            return np.asarray(multipliers(self.map, self.parameters, self.points[None], scale)[0])
        matrix = jacobians(self.map, self.parameters, self.points[0], len(self.points))[0]
        values = np.linalg.eigvals(matrix).astype(complex)
        return values[np.argsort(-np.abs(values), kind="stable")]


def orbit_near(
    map: Map | str, period: int, point: ArrayLike, parameters: Mapping[str, Any] | None = None
) -> Orbit:
    """Refine a point to a periodic orbit, for `steady_deviation`, `model_offset` and `steadiest`.

    Newton's method solves f_p(x) = x. The longer the period, the closer the point must be; the final state
    of a run that converged will do. There is a warning if the orbit found has a shorter period.
    `sw.analysis.stored_orbit` takes an orbit from a census instead.

    Args:
        map: A `Map` or a `Flow`, or the name of a built-in one.
        period: The period p.
        point: A state near one of the orbit's points. If it is off a flow's section, it is followed there.
        parameters: Values in place of the map's defaults.

    Returns:
        The orbit. Its `points` begin with the refined one, and its `multipliers` suit the other functions here.

    Example:
        >>> orbit = sw.stability.orbit_near("henon", 2, [1.0, -0.1])
        >>> orbit.points.round(4).tolist(), orbit.multipliers.real.round(3).tolist()
        ([[0.9758, -0.1427], [-0.4758, 0.2927]], [-3.01, -0.03])
    """
    with located("map"):
        system, *others = find_maps(map)
        if others:
            raise InputError("an orbit belongs to one map; give a single one")
    with located("period"):
        period = as_whole(period, 1, limits.PERIOD)
    values, (guess, _) = system._values(parameters), system._states(point, "point")
    if len(guess) != 1:
        raise InputError(f"these are {len(guess)} states; give one, near a point of the orbit", "point")
    system = with_moduli_at(system, values)
    found, least = periodic_points(system, values, as_starts(system, values, guess), period)
    if not least[0]:
        raise InputError(
            f"Newton's method finds no orbit of period {period} from here; give a closer point, or take the "
            'orbit from a sweep of kind "orbits"',
            "point",
        )
    if least[0] < period:
        text = f"The orbit near this point has the period {least[0]}, and not {period}."
        warnings.warn(text, Caution, stacklevel=2)
    return Orbit(system, values, trajectories(system, values, found, period)[0])


def periodic_points(
    map: Map, parameters: tuple[float, ...], guesses: Floats, period: int
) -> tuple[Floats, NDArray[np.int64]]:
    """Where Newton's method leads from each row, and the least period there. That is 0 where it fails."""
    scale = np.array(units_of(map, parameters).scale or (1.0,) * map.dimension)

    def miss(states: Floats, steps: int = period) -> Floats:
        return distances(map, states, images(map, parameters, states, steps), scale)

    x, going, is_found = guesses.copy(), np.arange(len(guesses)), np.zeros(len(guesses), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            slope = jacobians(map, parameters, x[going], period) * scale / scale[:, None] - np.eye(len(scale))
            residual = gaps(map, x[going], images(map, parameters, x[going], period)) / scale
            is_finite = np.isfinite(slope).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            going, slope, residual = going[is_finite], slope[is_finite], residual[is_finite]
            step = (np.linalg.pinv(slope) @ residual[..., None])[..., 0]
            is_found[going] = np.linalg.norm(step, axis=1) <= _LAST_STEP
            # A full step can leap to another orbit.
            for _ in range(_HALVINGS):
                is_better = miss(x[going] - step * scale) < np.linalg.norm(residual, axis=1)
                if not (is_worse := ~is_better & ~is_found[going]).any():
                    break
                step[is_worse] /= 2
            x[going] -= step * scale
            if not len(going := going[~is_found[going]]):
                break
    least = np.zeros(len(x), dtype=np.int64)
    for divisor in (q for q in range(period, 0, -1) if period % q == 0):
        least[is_found & (miss(x, divisor) <= PERIOD_TOLERANCE)] = divisor
    if isinstance(map, Flow):
        # An equilibrium on the section passes for a fixed point.
        x = projected(map, parameters, x)
        least[is_at_rest(map, parameters, x, scale)] = 0
    return x, least
