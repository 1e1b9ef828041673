"""Any law that needs no derivatives, one step at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from stallwart.engine.controller.automatic import Automatic
from stallwart.engine.controller.holding import Holding
from stallwart.engine.controller.plant import Plant, Vector, dot
from stallwart.engine.settings import ESCAPE_RADIUS, PERIOD_TOLERANCE, Control, signed_places


class Step(NamedTuple):
    """The next state, the prediction that it departs from, and how many steps of the map lead to that."""

    state: Vector
    free: Vector
    steps: int
    mu: float


class Ending(NamedTuple):
    """How a run ended, as the view `runs` would have it."""

    outcome: str
    state: Any
    iterations: int
    evaluations: float
    residual: float


class Stepper:
    def __init__(self, plant: Plant, control: Control, start: Vector, *, holds: bool) -> None:
        self._plant, self._control = plant, control
        self._automatic = None
        if control.method.is_automatic:
            law = Holding if holds else Automatic
            self._automatic = law(plant, control.period, start, control.squared_bound)
        self._mu, self._place = control.mu or 0.0, 0
        self._length = control.m + control.n + bool(control.q)
        # ‖f_p(x) - x‖² at the beginning of the latest iteration.
        self.g1 = math.nan

    def step(self, x: Vector) -> Step:
        control, place = self._control, self._place
        if control.epsilon is not None:
            step = self._polyak(x, control.epsilon)
        elif place < control.m:
            step = self._predictive(x)
        else:
            steps = control.q or control.period
            free = self._plant.apply(x, steps)
            step = Step(free, free, steps, 1.0)
        self._place = (place + 1) % self._length
        if not self._place and control.nu0:
            self._mu += control.nu0 / control.period * self.g1
        return step

    def run(self, x: Vector) -> Ending:
        control, plant = self._control, self._plant
        extra = int(control.method.is_automatic)
        verdict, residual = "diverged", math.nan
        for k in range(control.max_iterations + 1 - extra):
            if not (dot(x, x) <= ESCAPE_RADIUS**2 and self._mu < 1):
                verdict, residual = "diverged", math.nan
                break
            y = x
            for _ in range(self._length):
                y = self.step(y).state
            residual = plant.distance(x, y) if control.method.stalling == "whole" else np.sqrt(self.g1)
            returns = control.n or self.g1 <= PERIOD_TOLERANCE**2
            if (
                residual <= control.tolerance
                and returns
                and (not self._automatic or self._automatic.may_stop)
            ):
                verdict = self._classify(x)
                break
            verdict = "timeout"
            if k + extra < control.max_iterations:
                x = y
        evaluations = (k + extra) * control.steps_per_iteration / control.period
        return Ending(verdict, plant.shaped(x), k, evaluations, float(residual))

    def _classify(self, x: Vector) -> str:
        image, period = x, self._control.period
        for q in range(1, period + 1):
            image = self._plant.apply(image, 1)
            if period % q == 0 and self._plant.distance(x, image) <= PERIOD_TOLERANCE:
                return "converged" if q == period else "wrong_period"
        return "spurious"

    def _predictive(self, x: Vector) -> Step:
        control, plant = self._control, self._plant
        image, mu = (
            self._automatic.decide(x) if self._automatic else (plant.apply(x, control.period), self._mu)
        )
        gap = plant.gap(x, image)
        squared = dot(gap, gap)
        if not self._place:
            self.g1 = squared
        if control.matrix:
            places = np.array(signed_places(control.matrix))
            state = plant.wrapped(x + mu * (np.sign(places) * gap[np.abs(places) - 1]))
            push = plant.gap(image, state)
            perturbation = dot(push, push)
        else:
            state, perturbation = plant.wrapped(x + mu * gap), (1 - mu) * (1 - mu) * squared
        if perturbation > control.squared_bound or (self._automatic and mu == 1):
            return Step(image, image, control.period, 1.0)
        return Step(state, image, control.period, mu)

    def _polyak(self, x: Vector, epsilon: float) -> Step:
        plant, p, k = self._plant, self._control.period, self._control.k
        free = plant.apply(x, 1)
        image = plant.apply(free, p - 1)
        gap = plant.gap(x, image)
        self.g1 = dot(gap, gap)
        near = plant.apply(image, (k - 1) * p + 1) if k else free
        push = epsilon * plant.gap(near, plant.apply(near, p) if k else plant.apply(image, 1))
        allowed = not dot(push, push) > self._control.squared_bound
        return Step(plant.wrapped(free - push) if allowed else free, free, 1, math.nan)
