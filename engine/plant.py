"""The true system, as opposed to the model that a law predicts with.

An iteration meets the true system through these three methods alone. Here the world is perfect: the
plant is the model, and it is read and pushed exactly.
"""

from collections.abc import Callable

from stallwart.engine.tracing.values import Value


class Plant:
    def __init__(self, step_row: Callable[[str, int], None]) -> None:
        self._step_row = step_row

    def reading(self, state: Value) -> Value:
        """What the law sees of the true state."""
        return state

    def pushed(self, state: Value, steps: int, planned: Value, expected: Value) -> Value:
        """The true state after so many steps, and the push `planned - expected`."""
        # Adding the push to f^steps(state) would round differently from the law's own formula.
        return planned

    def run_free(self, row: str, steps: int) -> None:
        """Let the true state in a row go on by itself."""
        self._step_row(row, steps)
