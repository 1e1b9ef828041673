"""Automatic control that stays on its orbit, where a sweep's run would stop.

On the orbit, residuals are round-off or noise, and their secants mean nothing. So there the gain is
the one that worked best on the way in. The noise is measured: it is how far states miss the planned ones.
"""

import math

import numpy as np

from stallwart.engine.controller.automatic import Automatic
from stallwart.engine.controller.plant import Plant, Vector, dot
from stallwart.engine.laws import auto_constants as c

# A step shorter than this many times the noise shows nothing, and a probe is this many times as long.
_DROWNED, _PROBE = 10.0, 100.0
# Of the noise, at each step, so that one kick is forgotten.
_FADING = 0.9
# A gain is fit to hold an orbit once it has cut a residual by this factor.
_PROVEN = 0.5
# Learning resumes after so many steps in a row above the noise.
_PATIENCE = 12


class Holding(Automatic):
    def __init__(self, plant: Plant, period: int, start: Vector, squared_bound: float) -> None:
        super().__init__(plant, period, start, squared_bound)
        self._planned, self._noise = start, 0.0
        self._best_gain, self._best_cut, self._grace = math.nan, _PROVEN, 0

    def decide(self, x: Vector) -> tuple[Vector, float]:
        round_off = np.finfo(float).eps * np.abs(x).max()
        self._noise = max(_FADING * self._noise, self._plant.distance(self._planned, x), round_off)
        if not self._age:
            self._best_gain, self._best_cut, self._grace = math.nan, _PROVEN, 0
        image, gain = super().decide(x)
        self._planned = x + gain * self._last_gap
        return image, gain

    def _probe(self, size: float) -> float:
        return max(super()._probe(size), _PROBE * self._noise)

    def _attempt(self, gap: Vector, residual: float, room: float, nearest: float) -> float:
        floor = _DROWNED * self._noise
        telling = self._last_gain != 1 and abs(self._last_gain) * self._last_residual > floor
        if telling and residual < self._best_cut * self._last_residual:
            self._best_gain, self._best_cut = self._last_gain, residual / self._last_residual
        self._grace = _PATIENCE if abs(self._best_gain) * residual <= floor else max(0, self._grace - 1)
        if not self._grace:
            return super()._attempt(gap, residual, room, nearest)

        self._strikes, self._least, self._estimate = 0, residual, self._best_gain
        change = self._last_gap - gap
        return 1.0 if telling and np.sqrt(dot(change, change)) < c.STILL * residual else self._best_gain
