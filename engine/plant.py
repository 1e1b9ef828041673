"""The true system, as opposed to the model that a law predicts with.

An iteration meets the true system through these methods alone, so no law has a line about noise.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from stallwart.engine.tracing.values import Value
from stallwart.engine.world import Traits

# At each step of the plant, a run has fresh random numbers for each of these purposes.
KICK, READING, LATER_READING = STREAMS = range(3)


class Steps(Protocol):
    """What records the actions."""

    def images(self, state: Value, counts: Iterable[int]) -> dict[int, Value]: ...
    def take_for_images(self, state: Value, images: dict[int, Value]) -> None: ...
    def apply_in_place(self, row: str, steps: int) -> None: ...
    def drift_in_place(self, row: str, steps: int, traits: Traits) -> None: ...
    def drifted(self, state: Value, steps: int, traits: Traits) -> Value: ...
    def steered(self, state: Value, change: Value, traits: Traits) -> Value: ...
    def misread(self, state: Value, stream: int) -> Value: ...


class Outlook(NamedTuple):
    """What the law takes for f^k of its reading, by k; and unless the world is perfect, where the plant really goes."""

    images: dict[int, Value]
    true: Value | None

    def pushed(self, planned: Value, push: Value) -> Value:
        """The true state after the control step."""
        # Adding the push would round differently from the law's own formula.
        return planned if self.true is None else (self.true + push).derive("on circle", kind="state")


class Plant:
    def __init__(self, steps: Steps, traits: Traits) -> None:
        self._steps, self._traits = steps, traits

    def reading(self, state: Value, stream: int = READING) -> Value:
        """What the law sees of the true state."""
        return self._steps.misread(state, stream) if self._traits.is_misread else state

    def outlook(self, state: Value, reading: Value, counts: set[int], advance: int) -> Outlook:
        """Let the plant take the steps that a control step stands for."""
        steps, traits = self._steps, self._traits
        if not traits.is_measured:
            images = steps.images(reading, counts)
            return Outlook(images, None if traits.is_perfect else steps.drifted(state, advance, traits))
        images, done = {0: reading}, 0
        for count in sorted(counts - {0}):
            state, done = steps.drifted(state, count - done, traits), count
            images[count] = self.reading(state, LATER_READING)
        assert done == advance, "no reading can be taken of the future"
        steps.take_for_images(reading, images)
        return Outlook(images, state)

    def steered(self, state: Value, change: Value) -> Value:
        """The true state after one step with the actuator moved by so much."""
        return self._steps.steered(state, change, self._traits)

    def run_free(self, row: str, steps: int) -> None:
        """Let the true state in a row go on by itself."""
        if self._traits.is_perfect:
            self._steps.apply_in_place(row, steps)
        else:
            self._steps.drift_in_place(row, steps, self._traits)
