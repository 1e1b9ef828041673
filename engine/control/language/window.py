"""What a law that works from its sensors' readings keeps of them, and what it learns of its target orbits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stallwart.engine.control.language.values import Value, smaller
from stallwart.engine.wiring import Wiring


class Numbers:
    """A list of numbers that a run remembers. They begin at 0."""

    def __init__(self, memory: Callable[..., Any], name: str, count: int) -> None:
        self._names = [f"{name}_{place}" for place in range(count)]
        self._kept = memory(**dict.fromkeys(self._names, 0))
        self.values: list[Value] = [getattr(self._kept, each) for each in self._names]

    def keep(self, values: Sequence[Value]) -> None:
        """The first of these are its values at the next step."""
        for name, value in zip(self._names, values, strict=False):
            setattr(self._kept, name, value)


class ReadingWindow:
    """The latest readings and then the law's latest perturbations, each with the newest first."""

    def __init__(self, memory: Callable[..., Any], wiring: Wiring, x: Value) -> None:
        earlier = Numbers(memory, "reading", wiring.readings - len(wiring.sensors))
        self._inputs = Numbers(memory, "input", wiring.earlier_inputs * len(wiring.actuators))
        readings = [*(x[place] for place in wiring.read), *earlier.values]
        earlier.keep(readings)
        self.values = [*readings, *self._inputs.values]
        clock = memory(readings_taken=0)
        clock.readings_taken = smaller(clock.readings_taken + 1, wiring.window)
        self.is_full: Value = clock.readings_taken >= wiring.window

    def keep(self, perturbations: Sequence[Value]) -> None:
        self._inputs.keep([*perturbations, *self._inputs.values])


class FollowedTarget(NamedTuple):
    # Whether there is a point: the one that was asked for, or else one that is near.
    is_near: Value
    # This is 1 where the readings are just near enough to the point.
    squared_distance: Value
    next_point: Value
    outputs: list[Value]
