"""A bundle of uncontrolled trajectories of one system, each with its own parameters and units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.units import Survey
from stallwart.engine.dynamics.windows import Window, watch
from stallwart.engine.systems.stepping import images, jacobians, trajectories
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import ESCAPE_RADIUS


@dataclass(frozen=True)
class Bundle:
    """The states of many trajectories, with the parameter values and units of each.

    At first the arrays are indexed by parameter set and trajectory. Indexing the bundle with a mask gives one with a
    row for each chosen trajectory, and only such a bundle can be stepped.
    """

    system: System
    values: Floats
    scale: Floats
    reach: Floats
    # The scales are rounded, whereas the sizes change in proportion when the user changes a variable's unit.
    sizes: Floats
    moduli: Floats
    states: Floats

    @classmethod
    def of(cls, system: System, sets: Sequence[tuple[float, ...]], survey: Survey) -> Self:
        ones, states = (1.0,) * system.dimension, survey.states.copy()
        states[[units.escapes for units in survey.units]] = np.nan
        by_set = (
            np.array(sets, dtype=float).reshape(len(sets), -1),
            np.array([units.scale or ones for units in survey.units]),
            np.array([units.reach or ones for units in survey.units]),
            survey.sizes,
            system.moduli_at(sets),
        )
        values, scale, reach, sizes, moduli = (
            np.repeat(each[:, None], states.shape[1], 1) for each in by_set
        )
        return cls(system, values, scale, reach, sizes, moduli, states)

    @classmethod
    def at(cls, system: System, parameters: tuple[float, ...], scale: Floats, states: Floats) -> Self:
        """A bundle of rows that share one parameter set, and whose lengths are all measured in this scale."""
        values, units, moduli = (
            np.tile(each, (len(states), 1)) for each in (parameters, scale, system.moduli)
        )
        return cls(system, values, units, units, units, moduli, states)

    def __getitem__(self, index: Any) -> Self:
        arrays, shape = (
            (self.values, self.scale, self.reach, self.sizes, self.moduli, self.states),
            self.states.shape,
        )
        # Taking rows by their numbers is several times as quick as indexing each array.
        count = math.prod(shape[:-1])
        rows = np.arange(count).reshape(shape[:-1])[index]
        return type(self)(
            self.system, *(each.reshape(count, each.shape[-1]).take(rows, axis=0) for each in arrays)
        )

    @property
    def is_bounded(self) -> np.ndarray:
        return lengths(self.states / self.reach) <= ESCAPE_RADIUS

    def images(self, steps: int) -> Floats:
        return images(self.system, self.values, self.states, steps)

    def paths(self, length: int, starts: Floats | None = None) -> Floats:
        return trajectories(self.system, self.values, self.states if starts is None else starts, length)

    def misses(self, points: Floats, period: int | Integers) -> Floats:
        """The vector from each row's point to its image after `period` steps, in units of scale."""
        return self.gaps(points, images(self.system, self.values, points, period)[:, None], self.scale)[:, 0]

    def slopes(self, points: Floats, period: int | Integers) -> Floats:
        """The Jacobian of that many steps at each row's point, in units of scale."""
        return (
            jacobians(self.system, self.values, points, period) * self.scale[:, None] / self.scale[:, :, None]
        )

    def watch(self, states: Floats, steps: int) -> Window:
        """Step `states` in place, and return statistics of their trajectories. A row may have several states."""
        rows = states.reshape(-1, self.system.dimension)
        values = np.repeat(self.values, len(rows) // max(1, len(self.values)), axis=0)
        return Window._make(each.reshape(states.shape) for each in watch(self.system, values, rows, steps))

    def gaps(self, origins: Floats, targets: Floats, unit: Floats) -> Floats:
        """The vectors from each row's origin to its targets, in its unit, and the short way round for angles."""
        # NumPy is slow where the innermost axis is short, so the coordinates go one at a time.
        gaps = np.empty((self.system.dimension, *targets.shape[:-1]))
        for i, gap in enumerate(gaps):
            np.subtract(targets[..., i], origins[..., i, None], out=gap)
            if self.system.moduli[i]:
                modulus = self.moduli[..., i, None]
                gap -= modulus * np.rint(gap / modulus)
            gap /= unit[..., i, None]
        return np.moveaxis(gaps, 0, -1)


def lengths(vectors: Floats) -> Floats:
    """The Euclidean norms. The squares are summed in order, so that every processor gives the same bits."""
    return np.asarray(np.sqrt(sum(np.square(vectors[..., i]) for i in range(vectors.shape[-1]))))
