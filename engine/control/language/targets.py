"""The orbits that a law knows beforehand. Its step looks them up with `run.nearest_target` or `run.follow_target`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.dynamics.attractor import attractor_widths
from stallwart.engine.plant import Model
from stallwart.engine.wiring import Wiring

MOST_ORBITS = 8
# A state is near a point within this distance, with each variable measured in the attractor's width.
NEAR = 0.1


class TargetOrbits(NamedTuple):
    """The points of some orbits of one period, each with the vectors that the law has worked out for it."""

    # These are little-endian doubles in rows of one number for each variable. The first row has the weights of the
    # variables in a distance. Then comes each point, followed by its vectors.
    table: bytes = b""
    # If there is no point, this says why.
    why_none: str = ""

    @classmethod
    def of(cls, radii: Floats, orbits: Sequence[Floats]) -> Self:
        """Each orbit has a row for each point, with the point and then its vectors.

        A state is near a point if it is within the ellipsoid that has these half axes.
        """
        return cls(np.concatenate([1 / radii, *orbits], axis=None).astype("<f8").tobytes())

    @classmethod
    def by_readings(
        cls, model: Model, wiring: Wiring, orbits: Sequence[tuple[Floats, Floats]], radius: float
    ) -> Self:
        """The table for `run.follow_target`. Each orbit comes with two matrices for each of its points.

        A row has a number for each of the matrices' columns, and one more. The first two rows have the weights of the
        readings in a distance, and their moduli. Then each point has a row with the readings that lead up to it, which
        ends in the number of the next point's row, and the rows of its matrices.
        """
        system = model.system.with_moduli_at(model.parameters)
        read, (outputs, size) = (
            [system.variables.index(name) for name in wiring.sensors],
            orbits[0][1].shape[2:],
        )
        widths = np.array([float(f"{width:.3g}") for width in attractor_widths(*model)])
        weights = 1 / (radius * widths)
        if system.pivot is not None and len(read) > 1:
            # The pivot follows from the other variables, and a wrong model may have its section elsewhere.
            weights[system.pivot] = 0.0
        head = np.zeros((2, size + 1))
        head[:, : wiring.readings] = np.tile(np.array([weights, system.moduli])[:, read], wiring.window)
        parts, first = [head], len(head)
        for points, matrices in orbits:
            period, places = len(points), np.arange(len(points))
            rows = np.zeros((period, 1 + 2 * outputs, size + 1))
            earlier = (places[:, None] - np.arange(wiring.window)) % period
            rows[:, 0, : wiring.readings] = points[:, read][earlier].reshape(period, -1)
            rows[:, 0, size] = first + (places + 1) % period * rows.shape[1]
            rows[:, 1:, :size] = matrices.reshape(period, -1, size)
            parts.append(rows)
            first += period * rows.shape[1]
        return cls((np.concatenate(parts, axis=None) + 0.0).astype("<f8").tobytes())
