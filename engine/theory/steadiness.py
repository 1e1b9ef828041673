"""How closely predictive control holds an orbit despite noise and a model error."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stallwart._base import limits
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart._base.inputs import as_number, as_table, as_whole
from stallwart._base.noise import magnitude
from stallwart._base.scenario import FEEDBACK, MEASUREMENT_NOISE, MODEL_ERROR, NOISE
from stallwart.engine.noise_levels import standard_deviations
from stallwart.engine.theory.linear_noise import Linearized
from stallwart.engine.theory.orbit import Orbit
from stallwart.engine.theory.stability import Floats, best_mu, stability_function, stable_interval

Deviation = float | str | Mapping[str, float]
_MOST_STEPS = 30
# This many gains are tried on each side of the best so far: first on the whole interval, then in each refinement.
_SAMPLES = (32, *[4] * 14)
_TIE = 1e-9


class Steadiest(NamedTuple):
    """The settings of least deviation. If there are none, the deviation is infinite and the rest NaN.

    Attributes:
        deviation: The root mean square distance from the orbit's point.
        m: The number of control steps in an iteration.
        n: The number of free steps that follow them.
        mu: The gain.
        radius: ϱ at these settings, which is the contraction for each evaluation of f_p.
    """

    deviation: float
    m: float
    n: float
    mu: float
    radius: float


def steady_deviation(
    orbit: Orbit,
    mu: ArrayLike,
    m: ArrayLike = 1,
    n: ArrayLike = 0,
    *,
    noise: Deviation = 0.0,
    measurement_noise: Deviation = 0.0,
    model_error: Mapping[str, float] | None = None,
    feedback: str = "predicted",
) -> Floats:
    """Compute the `rms_distance` that the linear theory expects of a run that holds each point of an orbit.

        deviation = √(trace C + ‖offset‖²),    where C = H C Hᵀ + Q and H = Jⁿ (I + μ (J - I))^m

    J is the Jacobian of f_p at the point, the offset is that of `model_offset`, and Q is the covariance that
    one iteration builds up. If p steps of noise build up W, and a measurement has the covariance S, then

        a free step adds                   W
        a predicted control step adds      W + (1 - μ)² (J - I) S (J - I)ᵀ
        a measured control step adds       μ² W + 2 (1 - μ)² S

    The theory holds while f_p is nearly linear over the deviation, and no perturbation meets `max_perturbation`.

    Args:
        orbit: From `orbit_near` or `sw.analysis.stored_orbit`.
        mu: The gain of a control step.
        m: The number of control steps in an iteration.
        n: The number of free steps that follow them.
        noise: The standard deviation of the noise at each step, in the map's own units: one number for all
            variables, or a number by name for some. A flow gets it at each return, within its section.
        measurement_noise: Likewise, the standard deviation of a measurement.
        model_error: By name, what the controller's model adds to a parameter.
        feedback: "predicted" or "measured", as in a sweep.

    Returns:
        The deviation in the shape to which `mu`, `m` and `n` broadcast, and along a last axis for each of the
        orbit's points. A run holds one of them, and they can differ much. It is infinite where control is unstable.

    Example:
        Stalling is faster, but less steady. The gain 0.6 does not stabilize the orbit.

        >>> orbit = sw.stability.orbit_near("henon", 2, [1.0, -0.1])
        >>> sw.stability.steady_deviation(orbit, [0.25, 0.6], noise=1e-3).round(4).tolist()
        [[0.0026, 0.0036], [inf, inf]]
        >>> sw.stability.steady_deviation(orbit, 0.25, m=2, n=1, noise={"x1": 1e-3}).round(4).tolist()
        [0.0057, 0.0095]
    """
    scenario = _scenario(orbit, noise, measurement_noise, model_error, feedback)
    return Linearized(orbit, scenario).steady(*_settings(m, n, mu)).deviation


def model_offset(
    orbit: Orbit, mu: ArrayLike, m: ArrayLike = 1, n: ArrayLike = 0, *, model_error: Mapping[str, float]
) -> Floats:
    """Compute how far from each point of an orbit a run comes to rest, when its model is wrong.

        offset = (μ - 1) (I - Jⁿ A^m)⁻¹ Jⁿ (I + A + … + A^(m-1)) b,    where A = I + μ (J - I)

    J is the Jacobian of f_p at the point, and b is the model's f_p there minus the true one. This is right to
    first order in the error. It is for predicted feedback; measured feedback uses no model, and has no offset.

    Args:
        orbit: Of the true system, from `orbit_near` or `sw.analysis.stored_orbit`.
        mu: The gain of a control step.
        m: The number of control steps in an iteration.
        n: The number of free steps that follow them.
        model_error: By name, what the controller's model adds to a parameter.

    Returns:
        The state at the start of an iteration minus the orbit's point. It has the shape to which `mu`, `m` and
        `n` broadcast, and then axes for the points and the variables. It is infinite where control is unstable.

    Example:
        >>> orbit = sw.stability.orbit_near("henon", 1, [0.6, 0.2])
        >>> sw.stability.model_offset(orbit, 0.34, model_error={"a": 1e-3}).round(5).tolist()
        [[0.00031, 9e-05]]
    """
    scenario = _scenario(orbit, 0.0, 0.0, model_error, FEEDBACK.implied)
    return Linearized(orbit, scenario).steady(*_settings(m, n, mu)).offset


def steadiest(
    orbit: Orbit,
    *,
    noise: Deviation = 0.0,
    measurement_noise: Deviation = 0.0,
    model_error: Mapping[str, float] | None = None,
    feedback: str = "predicted",
    step: int | None = None,
    max_steps: int = 10,
    max_radius: float = 0.999,
) -> Steadiest:
    """Find the m, n and μ that hold an orbit most closely.

        deviation = min over m, n and μ of the greatest `steady_deviation` among the orbit's points

    It tries all m + n ≤ max_steps, and searches each one's interval of stable μ. Of equal results, it takes
    the one with fewest steps. The theory is local, so it does not say from where runs reach the orbit.

    Args:
        orbit: From `orbit_near` or `sw.analysis.stored_orbit`.
        noise: The standard deviation of the noise at each step: one number, or a number by name for some variables.
        measurement_noise: Likewise, the standard deviation of a measurement.
        model_error: By name, what the controller's model adds to a parameter.
        feedback: "predicted" or "measured", as in a sweep.
        step: The index of the orbit's point that runs hold. By default the worst point counts.
        max_steps: The greatest m + n, from 1 to 30.
        max_radius: The greatest ϱ that is accepted. Lower it to ask for speed too. With measured feedback and
            exact measurements the result lies on this bound, since the deviation then vanishes with μ.

    Returns:
        The least `deviation`, with its `m`, `n`, `mu` and `radius` ϱ. If no settings have a ϱ within the bound,
        the deviation is infinite and the rest NaN.

    Example:
        Control without stalling is steadiest, but it cannot contract by a half.

        >>> orbit = sw.stability.orbit_near("henon", 2, [1.0, -0.1])
        >>> best = sw.stability.steadiest(orbit, noise=1e-3)
        >>> best.m, best.n, round(best.mu, 3), round(best.deviation, 4)
        (1, 0, 0.269, 0.0036)
        >>> sw.stability.steadiest(orbit, noise=1e-3, max_radius=0.5).n
        1
    """
    scenario = _scenario(orbit, noise, measurement_noise, model_error, feedback)
    sizes = {axis: magnitude(value) for axis, value in scenario.items() if axis != FEEDBACK.axis}
    is_noisy = sizes[NOISE.axis] or sizes[MEASUREMENT_NOISE.axis]
    if not (is_noisy or (any(sizes.values()) and scenario[FEEDBACK.axis] != "measured")):
        raise InputError(
            "all stable settings hold the orbit exactly; give noise, measurement_noise, or a model_error with "
            "predicted feedback"
        )
    with located("step"):
        step = None if step is None else as_whole(step, 0, len(orbit.points) - 1)
    with located("max_steps"):
        most = as_whole(max_steps, 1, _MOST_STEPS)
    with located("max_radius"):
        if not 0 < (bound := as_number(max_radius)) <= 1:
            raise InputError(f"{bound} is no contraction; take a number above 0 and up to 1")
    theory = Linearized(orbit, scenario, step)
    # Without free steps, m makes no difference.
    pairs = [(1, 0), *((total - n, n) for total in range(2, most + 1) for n in range(1, total))]
    m, n = np.array(pairs).T
    fastest = best_mu(theory.multipliers, m, n)
    usable = (fastest.radius <= bound) & (fastest.radius < 1)
    if not usable.any():
        return Steadiest(math.inf, *[math.nan] * 4)
    m, n = m[usable], n[usable]
    mu, deviation = _least_over_mu(theory, m, n, fastest.mu[usable], bound)
    best = np.argmax(deviation <= deviation.min() * (1 + _TIE))
    if deviation[best] == math.inf:
        return Steadiest(math.inf, *[math.nan] * 4)
    radius = stability_function(theory.multipliers, n[best] / (m[best] + n[best]), mu[best])
    return Steadiest(float(deviation[best]), int(m[best]), int(n[best]), float(mu[best]), float(radius))


def _least_over_mu(
    theory: Linearized, m: NDArray[np.int64], n: NDArray[np.int64], mu: Floats, bound: float
) -> tuple[Floats, Floats]:
    """For each m and n, the gain of least deviation and that deviation, from ever finer grids about the best gain.

    The search begins at `mu`, the gain of fastest contraction, which is known to be within the bound.
    """
    (low, high), rows = stable_interval(theory.multipliers, m, n), np.arange(len(m))
    for count in _SAMPLES:
        gains = np.hstack([np.linspace(low, mu, count + 1).T, np.linspace(mu, high, count + 1).T[:, 1:]])
        is_allowed = stability_function(theory.multipliers, (n / (m + n))[:, None], gains) <= bound
        # A sweep does not accept a gain of ±1.
        is_allowed &= np.abs(gains) < 1
        values, pairs = np.full(gains.shape, np.inf), np.nonzero(is_allowed)[0]
        values[is_allowed] = theory.steady(m[pairs], n[pairs], gains[is_allowed]).deviation.max(axis=-1)
        best = values.argmin(axis=1)
        low, mu, high = (gains[rows, np.clip(best + side, 0, 2 * count)] for side in (-1, 0, 1))
    return mu, values[rows, best]


def _scenario(
    orbit: Any, noise: Any, measurement_noise: Any, model_error: Any, feedback: Any
) -> dict[str, Any]:
    """Check the arguments, and return them as settings by axis."""
    if not isinstance(orbit, Orbit):
        raise InputError(
            "this is no orbit; get one from sw.stability.orbit_near(map, period, point), or from a dataset with "
            "sw.analysis.stored_orbit",
            "orbit",
        )
    settings, example = {}, {orbit.map.variables[0]: 1e-3}
    for setting, given in ((NOISE, noise), (MEASUREMENT_NOISE, measurement_noise), (FEEDBACK, feedback)):
        with located(setting.key):
            settings[setting.axis], *others = setting.read(given)
            if others or np.ndim(given):
                advice = "one" if setting is FEEDBACK else f"one number, or numbers by name like {example}"
                raise InputError(f"{brief(given)} is a list; give {advice}")
            if setting is not FEEDBACK:
                standard_deviations(settings[setting.axis], orbit.map)
    with located("model_error"):
        for name, error in as_table({} if model_error is None else model_error, '{"a": 1e-3}').items():
            if name not in orbit.map.parameters:
                raise InputError(unknown("parameter", name, orbit.map.parameters))
            settings[MODEL_ERROR.axis_for(name)] = as_number(error)
    return settings


def _settings(m: ArrayLike, n: ArrayLike, mu: ArrayLike) -> tuple[NDArray[Any], ...]:
    try:
        control, free, gain = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in (m, n, mu)))
    except (TypeError, ValueError):
        raise InputError("mu, m and n must be numbers, or arrays whose shapes broadcast") from None
    for name, counts, least in (("m", control, 1), ("n", free, 0)):
        if not (
            (counts == np.rint(counts)) & (counts >= least) & (counts <= limits.EVALUATIONS_PER_ITERATION)
        ).all():
            raise InputError(
                f"take whole numbers from {least} to {limits.EVALUATIONS_PER_ITERATION:,}; plain PFC is m = 1, n = 0",
                name,
            )
    if not np.isfinite(gain).all():
        raise InputError("a gain is missing or not finite; give numbers such as 0.25", "mu")
    return control.astype(np.int64), free.astype(np.int64), gain
