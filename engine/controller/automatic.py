"""Automatic control of one trajectory. engine/laws/auto.py is the same law for lanes."""

import math

import numpy as np

from stallwart.engine.controller.plant import Plant, Vector, dot
from stallwart.engine.laws import auto_constants as c
from stallwart.engine.settings import PERIOD_TOLERANCE


class Automatic:
    def __init__(self, plant: Plant, period: int, start: Vector, squared_bound: float) -> None:
        self._plant, self._period, self._bound = plant, period, squared_bound
        self._low, self._high = start, start
        self._last_gap, self._last_residual, self._last_gain = 0 * start, 0.0, 0.0
        # Of the attempt in progress; its age is 0 if there is none.
        self._age, self._strikes, self._least, self._estimate = 0, 0, 0.0, 0.0
        self._window, self._backward, self._rest, self._leaving = c.WINDOW, c.BACKWARD, 0.0, False
        self._failures, self._returns, self._phase = 0, 0, 0.0
        self.may_stop = True

    def decide(self, x: Vector) -> tuple[Vector, float]:
        """f_p(x), and the gain for this step."""
        image, nearest = self._predict(x)
        gap = self._plant.gap(x, image)
        squared = dot(gap, gap)
        residual, extent = np.sqrt(squared), self._high - self._low
        size = np.sqrt(dot(extent, extent))
        shorter, room = nearest < c.SHORTER * size, self._room(x, gap, self._backward * size / residual)
        stuck = self._last_gain == 1 and residual <= self._last_residual
        self.may_stop = stuck or not nearest <= PERIOD_TOLERANCE

        self._strikes += 1
        if residual < c.PROGRESS * self._least:
            self._least, self._strikes = residual, 0
        if not self._age:
            gain = self._wait(residual, size, room, shorter=shorter, allowed=squared <= self._bound)
        elif shorter or self._strikes > self._patience(residual):
            gain = self._give_up(shorter=shorter)
        else:
            gain = self._attempt(gap, residual, room, nearest)
        if not (1 - gain) * (1 - gain) * squared <= self._bound:
            gain = 1.0
        self._last_gap, self._last_residual, self._last_gain = gap, residual, gain
        return image, float(gain)

    def _predict(self, x: Vector) -> tuple[Vector, float]:
        """f_p(x), and the nearest return after a divisor of the period."""
        image, done, nearest = x, 0, math.inf
        for divisor in (q for q in range(1, self._period + 1) if self._period % q == 0):
            image, done = self._plant.apply(image, divisor - done), divisor
            self._low, self._high = np.fmin(self._low, image), np.fmax(self._high, image)
            if divisor < self._period:
                nearest = np.fmin(nearest, self._plant.distance(x, image))
        return image, nearest

    def _room(self, x: Vector, gap: Vector, room: float) -> float:
        """The greatest gain of a backward step. While cautious, it stays in the box of all states seen."""
        if self._returns > c.CAUTIOUS_RETURNS:
            return room
        edges = (x - np.where(gap > 0, self._low, self._high)) / gap
        return max(0.0, float(np.fmin.reduce(edges[(gap != 0) & (self._plant.moduli == 0)], initial=room)))

    def _wait(self, residual: float, size: float, room: float, *, shorter: bool, allowed: bool) -> float:
        if self._rest >= 1:
            self._rest -= 1
        elif self._leaving:
            self._leaving = shorter or residual > self._last_residual
            if not self._leaving:
                return -min(c.PUSH * self._phase, room)
        elif allowed and not shorter and residual < self._window * size:
            self._age, self._strikes, self._least = 1, 0, residual
            self._estimate = min(c.LARGEST_PROBE, self._probe(size) / residual)
            return self._estimate
        else:
            self._window *= c.WIDENING
        return 1.0

    def _gentle_share(self) -> float:
        due = self._failures > c.BRISK_FAILURES and self._returns <= c.CAUTIOUS_RETURNS
        return c.GENTLE_SLOPE * (1 - self._phase) if due and self._phase > c.GENTLE else 0.0

    def _patience(self, residual: float) -> float:
        creeping = self._estimate > c.LEAST_GENTLE_GAIN and residual < c.SLACK * self._least
        return c.GENTLE_PATIENCE if creeping and self._gentle_share() else c.PATIENCE

    def _probe(self, size: float) -> float:
        return c.PROBE * size

    def _attempt(self, gap: Vector, residual: float, room: float, nearest: float) -> float:
        self._age += 1
        change = self._last_gap - gap
        overlap, squared = dot(self._last_gap, change), dot(change, change)
        if self._last_gain != 1:
            matching = (-1 if overlap < 0 else 1) * self._last_residual / np.sqrt(squared)
            gentle_gain = self._gentle_share() * abs(self._last_gain * matching)
            gentle = gentle_gain > c.LEAST_GENTLE_GAIN
            if not gentle and self._age > 2 and np.sqrt(squared) < c.STILL * residual:
                return 1.0
            if squared > 0:
                factor = overlap / squared if self._phase < c.MINIMISING else matching
                self._estimate = gentle_gain if gentle else self._last_gain * factor
        gain = -self._estimate if self._estimate < -room else self._estimate
        gain = max(c.LEAST_GAIN, min(c.GREATEST_GAIN, gain))
        return gain * c.DAMPING if nearest < c.SUSPECT * residual else gain

    def _give_up(self, *, shorter: bool) -> float:
        self._failures += 1
        self._returns += bool(shorter)
        if self._returns > c.CAUTIOUS_RETURNS:
            self._backward = min(1.0, self._backward * c.BOLDNESS)
        self._age, self._window, self._rest, self._leaving = 0, c.WINDOW, c.REST * self._failures, shorter
        self._phase = (self._phase + c.TURN) % 1
        return 1 - self._phase
