"""What the settings of a cell mean for a law in continuous time."""

import numpy as np

from stallwart._base.errors import InputError
from stallwart._base.outcomes import GIVEN_TOLERANCE
from stallwart._base.scenario import (
    ALLOWED,
    DIFFUSION,
    FROM_PERIOD,
    MODEL,
    MODEL_ERROR,
    ORBIT_NEAR,
    SENSOR,
    names_in,
)
from stallwart.engine.allowed import allowed_region
from stallwart.engine.control.language.delay import DELAY, ORBIT_TIME, orbits_in
from stallwart.engine.control.methods.control import Control
from stallwart.engine.control.methods.method import BOUND, TOLERANCE
from stallwart.engine.delays.channels import Channels, field_of
from stallwart.engine.delays.closed_loop import Disturbances, Wired, closed_loop
from stallwart.engine.delays.formulas import refuse_jumps
from stallwart.engine.delays.pace import pace_of
from stallwart.engine.delays.trial import Trial
from stallwart.engine.dynamics.units import units_of
from stallwart.engine.noise_levels import diffusions
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import Units
from stallwart.engine.wiring import ACTUATOR


def trial_of(
    system: System, control: Control, parameters: tuple[float, ...], units: Units | None = None
) -> Trial:
    """The cell as it is judged by a tolerance."""
    law, settings, plant = control.method.law, control.settings, control.plant(system, parameters)
    assert law.feedback is not None
    orbits = np.empty((0, control.period, system.dimension))
    if ORBIT_NEAR.axis in settings:
        orbits = control.named_orbit(system, parameters)[None]
    elif control.targets:
        orbits = orbits_in(control.targets, control.period, system.dimension)
    elif system.solver and (control.schedule.window or needs_orbit_time(control, system, parameters)):
        raise InputError(f'"{law.name}" needs the orbits that its sweep found; run one with your own starts')
    values = {each.name: settings[each.axis] for each in law.settings}
    bound = settings[BOUND.axis]
    if values.get(DELAY.name) == ORBIT_TIME:
        strobe = field_of(system).strobe(parameters)
        if strobe is None and len(orbits):
            assert system.solver is not None
            values[DELAY.name] = sum(system.solver.timed_images(parameters, orbits[0])[1].tolist())
        elif strobe is None:
            # There is no orbit to aim at, so the runs are free, as those of other laws are then.
            values[DELAY.name], bound = pace_of(system, parameters).return_time, 0.0
        else:
            values[DELAY.name] = control.period * strobe
    return Trial(
        system,
        parameters,
        units or units_of(system, parameters),
        law.feedback,
        tuple(float(values[name]) for name in law.feedback.settings),
        _channels(control, system),
        control.period,
        bound,
        settings[TOLERANCE.axis],
        settings["judged_by"] != GIVEN_TOLERANCE,
        settings["max_iterations"],
        Disturbances(
            diffusions(settings.get(DIFFUSION.axis, 0.0), system), plant.measurement_noise, plant.noise
        ),
        allowed_region(settings[ALLOWED.axis], system) if ALLOWED.axis in settings else None,
        orbits,
        holding=None,
        transient=0,
    )


def needs_orbit_time(control: Control, system: System, parameters: tuple[float, ...]) -> bool:
    return control.settings.get(DELAY.axis) == ORBIT_TIME and field_of(system).strobe(parameters) is None


def check_feedback(control: Control, system: System, parameters: tuple[float, ...]) -> None:
    """Refuse a law in continuous time that does not suit the system, the sensors or the actuators."""
    law = control.method.law
    assert law.feedback is not None
    if not system.has_own_time:
        raise InputError(
            f'"{law.name}" acts in continuous time, and {system.name} is a {system.noun}; take a flow', "law"
        )
    for setting in (each for each in (MODEL, MODEL_ERROR) if control.schedule.has(each)):
        raise InputError(f'"{law.name}" has no model; to try a wrong delay, vary settings.delay', setting.key)
    if control.schedule.has(FROM_PERIOD):
        raise InputError(
            f'"{law.name}" acts in continuous time, and cannot switch periods; leave it out', FROM_PERIOD.key
        )
    if system.delay_solver and needs_orbit_time(control, system, parameters):
        raise InputError(
            f"by default it is the time of an orbit, and the delay equation {system.name} has no search for orbits; "
            "give one, as in settings = { delay = 50 }",
            DELAY.key,
        )
    field = field_of(system)
    if system.delay_solver and control.schedule.window and field.section_fixes_the_state:
        raise InputError(
            "in noise or with a sensor, runs are judged by their state at each return, and the section of "
            f"{system.name} makes that always the same; put the section on an earlier value, such as "
            f'"{system.variables[0]}(t - tau) - 1"',
            "map",
        )
    try:
        refuse_jumps(field.graph, field.rates, f'a flow under "{law.name}"')
        wired = Wired(field.program, len(parameters), law.feedback, _channels(control, system))
        values = (control.settings[each.axis] for each in law.settings)
        closed_loop(wired).timing(
            [*parameters, *(1.0 if each == ORBIT_TIME else each for each in values), control.period]
        )
    except InputError as error:
        raise InputError(error.cause, error.key or "law") from None


def _channels(control: Control, system: System) -> Channels:
    labels = (control.settings.get(each.axis) for each in (SENSOR, ACTUATOR))
    return Channels.of(system, *(names_in(label) if label else () for label in labels))
