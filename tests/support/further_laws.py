"""Two laws that are written as built-in ones are. A test that enters them in `LAWS` needs nothing else to use them."""

import numpy as np

from stallwart._base.settings import Setting, reals
from stallwart.engine.control.language.law import ControlLaw
from stallwart.engine.control.language.targets import TargetOrbits
from stallwart.engine.control.language.values import entry
from stallwart.engine.systems.stepping import gaps
from stallwart.engine.wiring import ACTUATOR

GAIN = Setting("gain", reals(), "gain", default=0.9, in_table=True)


def pull(run, gain):
    point, way, is_near = run.nearest_target(run.x, vectors=2)
    return run.f(run.x) + gain * is_near * (point + way - run.f(run.x))


def every_orbit(model, orbits, multipliers):
    """Each point gets the way to the next one, and a vector of ones."""
    ways = gaps(model.system, orbits, np.roll(orbits, -1, axis=1))
    return TargetOrbits.of(np.full(orbits.shape[2], 0.5), np.dstack([orbits, ways, np.ones_like(orbits)]))


def feed_back(run, actuator):
    return 2 * run.mu * entry(run.r, 0) + 0.01 * run.past(run.push, 1)


# This one needs target orbits, and perturbs the state.
PULLED = ControlLaw(
    "pulled", pull, (GAIN,), gain="gain", every_step=True, stalling=None, choose_targets=every_orbit
)
# This one moves a parameter. It needs no orbits, but has a model, a history, free steps and a rule for its gain.
STEERED = ControlLaw("steered", feed_back, (ACTUATOR,))
FURTHER_LAWS = {law.name: law for law in (PULLED, STEERED)}
