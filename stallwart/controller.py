"""Control of one trajectory, outside any sweep."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stallwart._base.errors import InputError, brief, located
from stallwart._base.inputs import as_list, as_number
from stallwart.engine.controller.plant import Plant, Vector
from stallwart.engine.controller.stepper import Ending, Stepper
from stallwart.sweeps.controls import Controls

_KEYS_OF_AUTO = {"period", "max_perturbation", "tolerance", "max_iterations"}


class Controller:
    """Steers one trajectory of any callable onto an orbit of the period.

    Args:
        f: Takes a state (a number or an array) and returns the next.
        period: The period to stabilize.
        modulo: For each coordinate the length of its circle, or 0 if it is no angle.
        **settings: A sweep's keys for the law, with one value each. With no gain, control is automatic.

    After each `step`, these describe it:
        perturbation: What control adds to the state that the system reaches by itself.
        advance: How many steps of the map that takes: the period, q for a fractional stall, 1 for Polyak's law.
        mu: The gain; 1 for a free step.
        residual: ‖f_p(x) - x‖ where the latest iteration began.
        evaluations: Of f_p, so far.
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        period: int,
        *,
        modulo: Sequence[float] | float = 0,
        **settings: Any,
    ) -> None:
        if not callable(f):
            raise InputError(f"{brief(f)} cannot be called; give a function from a state to the next", "f")
        self._choices = Controls(period=period, **settings)
        if self._choices.model_fields_set <= _KEYS_OF_AUTO:
            self._choices = Controls(period=period, adaptation="auto", **settings)
        self._f, self._control = f, self._choices.only()
        if self._control.method.order:
            raise InputError(
                'this rule needs the derivatives of a map given by formulas; take "auto" or "simple"',
                "adaptation",
            )
        with located("modulo"):
            self._moduli = np.array([as_number(length) for length in as_list(modulo)])
            if (self._moduli < 0).any():
                raise InputError("a length is negative; give 0 for a coordinate that is no angle")
        self.reset()

    def reset(self) -> None:
        """Forget the trajectory so far."""
        self._running: tuple[Plant, Stepper] | None = None
        self.perturbation: Any = None
        self.advance, self.mu, self.residual, self.evaluations = 0, math.nan, math.nan, 0.0

    def step(self, state: Any) -> Any:
        """The next state, after one control step or free step from this one."""
        x = _as_vector(state)
        plant, stepper = self._running = self._running or self._begin(state, holds=True)
        if len(x) != len(plant.moduli):
            raise InputError(
                f"it has {len(x)} numbers, and had {len(plant.moduli)}; call reset() first", "state"
            )
        with np.errstate(all="ignore"):
            step = stepper.step(x)
            self.perturbation = plant.shaped(plant.gap(step.free, step.state))
        self.advance, self.mu, self.residual = step.steps, float(step.mu), math.sqrt(stepper.g1)
        self.evaluations = plant.calls / self._control.period
        return plant.shaped(step.state)

    def run(self, start: Any) -> Ending:
        """A whole run, as in a sweep: its `outcome`, last `state`, `iterations`, `evaluations` and `residual`."""
        with np.errstate(all="ignore"):
            return self._begin(start, holds=False)[1].run(_as_vector(start))

    def _begin(self, state: Any, *, holds: bool) -> tuple[Plant, Stepper]:
        x = _as_vector(state)
        if len(self._moduli) not in (1, len(x)):
            raise InputError(f"the state has {len(x)} coordinates; give a length for each", "modulo")
        self._choices.check_matrices(len(x))
        plant = Plant(self._f, np.shape(state), np.broadcast_to(self._moduli, len(x)))
        return plant, Stepper(plant, self._control, x, holds=holds)


def _as_vector(state: Any) -> Vector:
    try:
        x = np.array(state).astype(float, casting="same_kind").ravel()
    except (TypeError, ValueError):
        x = np.empty(0)
    if not len(x):
        raise InputError(f"{brief(state)} is no state; give a real number or an array of them", "state")
    return x
