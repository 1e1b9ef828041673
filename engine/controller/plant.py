"""A Python callable as a map."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stallwart._base.errors import InputError, brief

Vector = NDArray[np.float64]


class Plant:
    """Works on flat vectors, hands the callable the user's own shape, and counts its calls."""

    def __init__(self, f: Callable[[Any], Any], shape: tuple[int, ...], moduli: Vector) -> None:
        self._f, self._shape, self.moduli = f, shape, moduli
        self.calls = 0

    def shaped(self, x: Vector) -> Any:
        return x.reshape(self._shape).copy() if self._shape else float(x[0])

    def apply(self, x: Vector, steps: int) -> Vector:
        for _ in range(steps):
            self.calls += 1
            try:
                image = _as_image(self._f(self.shaped(x)))
            except OverflowError:
                image = np.full(len(x), np.inf)
            if len(image) != len(x):
                raise InputError(f"it turned {len(x)} numbers into {len(image)}; return the next state", "f")
            x = self.wrapped(image)
        return x

    def gap(self, origin: Vector, target: Vector) -> Vector:
        """target - origin, the short way round for angles."""
        gap = target - origin
        return np.where(self.moduli > 0, gap - self.moduli * np.rint(gap / self.moduli), gap)

    def distance(self, origin: Vector, target: Vector) -> Any:
        gap = self.gap(origin, target)
        return np.sqrt(dot(gap, gap))

    def wrapped(self, x: Vector) -> Vector:
        return np.where(self.moduli > 0, x % self.moduli, x)


def _as_image(returned: Any) -> Vector:
    if returned is not None and not np.iscomplexobj(returned):
        with suppress(TypeError, ValueError):
            return np.array(returned, dtype=float).ravel()
    raise InputError(f"it returned {brief(returned)}; return the next state, as real numbers", "f")


def dot(a: Vector, b: Vector) -> Any:
    """Summed in order, as the kernels do."""
    return np.add.accumulate(a * b)[-1]
