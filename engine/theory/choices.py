"""The gains of LQR control, and which actuators and sensors suit an orbit."""

import math
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stallwart._base.errors import InputError, brief, located
from stallwart._base.noise import read_noise
from stallwart._base.scenario import MEASUREMENT_NOISE, NOISE, names_in, read_name_sets
from stallwart._base.settings import Axis, reals
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.default_bound import default_bound
from stallwart.engine.plant import Model, Plant
from stallwart.engine.theory.linear_noise import LinearStep
from stallwart.engine.theory.lqr import INPUT_WEIGHT, NOISE_RATIO, LinearOrbit, assumed_ratio, why_not_held
from stallwart.engine.theory.orbit import Orbit
from stallwart.engine.wiring import ACTUATOR, present_variables, wiring_of

if TYPE_CHECKING:
    import pandas as pd

# Noise is tolerated while the radius of holding and the bound are so many standard deviations away.
_TO_RADIUS, _TO_BOUND = 4.0, 3.0
_read_bound = reals(lambda bound: bound > 0, 'take a positive bound, or "none"', or_none=True)


class LqrGains(NamedTuple):
    """The design of `law = "lqr"` for one orbit, in the system's own units. The first axis is the orbit's point.

    A deviation d has a number for each variable, but for the one that a flow's section determines.

    Attributes:
        regulator: K. The perturbation is u = -K d.
        filter: L. The filter corrects its prediction of d by L times the surprise in the readings.
        a: The matrix A in d′ = A d + B u.
        b: The matrix B.
        c: The matrix that makes the readings of d. It is the same at all points, as the next four are.
        q: The cost of a deviation, as in dᵀ Q d.
        r: The cost of a perturbation.
        w: The covariance that the filter assumes for the noise.
        v: The same for the measurement noise.
    """

    regulator: Floats
    filter: Floats
    a: Floats
    b: Floats
    c: Floats
    q: Floats
    r: Floats
    w: Floats
    v: Floats


def lqr_gains(
    orbit: Orbit,
    actuator: str | None = None,
    sensor: str | None = None,
    *,
    max_perturbation: float | str | None = None,
    input_weight: float = 1.0,
    noise_ratio: float = 1.0,
) -> LqrGains:
    """The gains with which `law = "lqr"` holds an orbit. It refuses actuators and sensors that cannot.

    Args:
        orbit: One from `orbit_near` or `sw.analysis.stored_orbit`.
        actuator: The parameters or variables that are moved, such as "x1, x3". By default all variables.
        sensor: The variables that are read. By default all.
        max_perturbation: The bound, with the default of a sweep.
        input_weight: A factor on the cost of a perturbation.
        noise_ratio: The ratio of measurement noise to noise that the filter assumes.

    Returns:
        The gains `regulator` and `filter` at each point, and the matrices that they follow from.

    Example:
        >>> orbit = sw.stability.orbit_near("henon", 1, [0.6, 0.2])
        >>> gains = sw.stability.lqr_gains(orbit, actuator="a", sensor="x1")
        >>> bool(max(abs(np.linalg.eigvals(gains.a[0] - gains.b[0] @ gains.regulator[0]))) < 1)
        True
    """
    _require_orbit(orbit)
    labels = [
        "" if given is None else _single(read_name_sets, given, name)
        for name, given in (("sensor", sensor), ("actuator", actuator))
    ]
    wiring = wiring_of(orbit.map, orbit.map, *labels)
    model = Model(orbit.map, orbit.parameters)
    linear = LinearOrbit.of(model, orbit.points, wiring.sensors, wiring.actuators)
    weight = _single(INPUT_WEIGHT.read, input_weight, INPUT_WEIGHT.name)
    ratio = assumed_ratio(model, _single(NOISE_RATIO.read, noise_ratio, NOISE_RATIO.name))
    costs = linear.input_costs(_bound(orbit, wiring.actuators, max_perturbation), weight)
    regulator, corrections = linear.regulator(costs), linear.filter(ratio)
    if regulator is None or corrections is None:
        key = "actuator" if regulator is None else "sensor"
        raise InputError(why_not_held(regulator, wiring.sensors, wiring.actuators), key)
    widths, readings = linear.widths, linear.reading_widths
    return LqrGains(
        regulator / widths,
        corrections * widths[:, None] / readings,
        linear.a * widths[:, None] / widths,
        linear.b * widths[:, None],
        linear.c * readings[:, None] / widths,
        np.diag(linear.is_present / widths**2),
        np.diag(costs),
        np.diag(linear.is_present * widths**2),
        np.diag((ratio * readings) ** 2),
    )


def rank_choices(
    orbit: Orbit,
    actuator: Any = None,
    sensor: Any = None,
    *,
    max_perturbation: float | str | None = None,
    noise: Any = 1.0,
    measurement_noise: Any = 1.0,
) -> "pd.DataFrame":
    """Rank the choices of actuator and sensor for an orbit, by the noise that `law = "lqr"` tolerates with each.

    By the linear theory, noise is tolerated while the default `hold_radius` is four standard deviations of the
    state, and `max_perturbation` is three of the perturbation.

    Args:
        orbit: One from `orbit_near` or `sw.analysis.stored_orbit`.
        actuator: A list of names, or of sets such as "x1, x3". By default each parameter and each variable alone.
        sensor: The same for what is read. By default each variable alone.
        max_perturbation: The bound, with the default of a sweep.
        noise: The standard deviation of the noise, or a table by variable. Only its proportions matter.
        measurement_noise: The same for the errors of measurement.

    Returns:
        A row for each pair, with the best first. `tolerated_noise` is the largest factor on both kinds of noise, and
        `limited_by` names the key that sets it. If the orbit cannot be held, they are 0 and "actuator" or "sensor".

    Example:
        >>> orbit = sw.stability.orbit_near("henon", 1, [0.6, 0.2])
        >>> sw.stability.rank_choices(orbit, ["a", "b"], "x1").actuator.tolist()
        ['a', 'b']
    """
    import pandas as pd

    _require_orbit(orbit)
    system, model = orbit.map, Model(orbit.map, orbit.parameters)
    levels = {
        each.axis: _single(read_noise, given, each.name)
        for each, given in ((NOISE, noise), (MEASUREMENT_NOISE, measurement_noise))
    }
    plant = Plant.of(system, orbit.parameters, levels)
    if not (plant.noise or plant.measurement_noise):
        raise InputError("both kinds of noise are 0; make one positive", "noise")
    with located("actuator"):
        actuators = _movable(orbit, max_perturbation) if actuator is None else read_name_sets(actuator)
    with located("sensor"):
        sensors = present_variables(system) if sensor is None else read_name_sets(sensor)
    regulators: dict[str, Floats | None] = {}
    filters: dict[str, Floats | None] = {}
    rows = []
    for moved, read in product(actuators, sensors):
        wiring, bound = (
            wiring_of(system, system, read, moved),
            _bound(orbit, names_in(moved), max_perturbation),
        )
        linear = LinearOrbit.of(model, orbit.points, wiring.sensors, wiring.actuators)
        if moved not in regulators:
            regulators[moved] = linear.regulator(linear.input_costs(bound, INPUT_WEIGHT.default))
        if read not in filters:
            filters[read] = linear.filter(assumed_ratio(model, NOISE_RATIO.default))
        if (regulator := regulators[moved]) is None or (corrections := filters[read]) is None:
            rows.append((moved, read, 0.0, "actuator" if regulator is None else "sensor"))
            continue
        kicks, errors = (np.array(each or (0.0,) * system.dimension) for each in plant[2:4])
        kicks, errors = (
            kicks[system.free_variables] / linear.widths,
            errors[list(wiring.read)] / linear.reading_widths,
        )
        state, perturbation = _deviations(linear, regulator, corrections, kicks, errors)
        limits = {
            "hold_radius": linear.radius / (_TO_RADIUS * state) if state else math.inf,
            "max_perturbation": bound / (_TO_BOUND * perturbation) if perturbation else math.inf,
        }
        rows.append((moved, read, min(limits.values()), min(limits, key=limits.__getitem__)))
    table = pd.DataFrame(rows, columns=["actuator", "sensor", "tolerated_noise", "limited_by"])
    return table.sort_values("tolerated_noise", ascending=False, kind="stable", ignore_index=True)


def _deviations(
    linear: LinearOrbit, regulator: Floats, corrections: Floats, kicks: Floats, errors: Floats
) -> tuple[float, float]:
    """The largest root mean squares along the orbit of the deviation and of the perturbation.

    A step moves the deviation together with the error of the filter's prediction.
    """
    size = len(linear.widths)
    steps, outputs, unit = [], [], np.eye(size)
    for a, b, gain, correction in zip(linear.a, linear.b, regulator, corrections, strict=True):
        left = unit - correction @ linear.c
        by_state, by_errors = np.hstack([-gain, gain @ left]), -gain @ correction * errors
        factor = np.vstack([np.hstack([a, 0 * a]) + b @ by_state, np.hstack([0 * a, a @ left])])
        noise = np.block([[np.diag(kicks), b @ by_errors], [np.diag(kicks), -a @ correction * errors]])
        steps.append(LinearStep(factor, np.zeros((2 * size, 1)), noise @ noise.T))
        outputs.append((by_state, np.square(by_errors).sum()))
    steady, states, perturbations = reduce(LinearStep.then, steps).for_ever(), [], []
    for step, (by_state, from_errors) in zip(steps, outputs, strict=True):
        states.append(np.trace(steady.covariance[:size, :size]))
        perturbations.append(np.trace(by_state @ steady.covariance @ by_state.T) + from_errors)
        steady = steady.then(step)
    return math.sqrt(max(0.0, *states)), math.sqrt(max(0.0, *perturbations))


def _movable(orbit: Orbit, bound: Any) -> Axis:
    names: list[str] = []
    for name in (*orbit.map.parameter_names, *orbit.map.variables):
        with suppress(InputError):
            _bound(orbit, ACTUATOR.fitted((name,), orbit.map), bound)
            names.append(name)
    return tuple(names)


def _bound(orbit: Orbit, actuators: tuple[str, ...], given: Any) -> float:
    if given is None:
        return default_bound(orbit.map, orbit.parameters, actuators)
    return float(_single(_read_bound, given, "max_perturbation"))


def _single(read: Any, given: Any, name: str) -> Any:
    with located(name):
        value, *others = read(given)
        if others:
            raise InputError("this takes one value here")
    return value


def _require_orbit(orbit: Any) -> None:
    if not isinstance(orbit, Orbit):
        raise InputError(f"{brief(orbit)} is no orbit; take one from orbit_near", "orbit")
