"""The steps and measurements of the plant within an iteration.

An iteration meets the plant only through this module, so no law has a line about noise or Poincaré sections.
"""

from functools import partial

from stallwart._base.scenario import DIFFUSION, MEASUREMENT_NOISE, MODEL, MODEL_ERROR, NOISE
from stallwart.engine.compiler.formulas.graph import Node, Program
from stallwart.engine.control.iteration.actions import MEASUREMENT_STREAM, Measure, StepPlant
from stallwart.engine.control.iteration.recorder import Recorder
from stallwart.engine.control.iteration.rows import Row
from stallwart.engine.control.language.values import Value, dot, on_circle, where
from stallwart.engine.control.methods.control import Schedule
from stallwart.engine.wiring import Wiring


class PlantSteps:
    """If the plant has a Poincaré section, `pivot` is the variable that follows from the others there."""

    def __init__(
        self,
        recorder: Recorder,
        schedule: Schedule,
        pivot: int | None,
        wiring: Wiring,
        allowed: Program | None,
        *,
        is_known: bool,
    ) -> None:
        """A controller that reads only a part of the state does not know the plant's, and so cannot step it."""
        self._recorder, self._schedule, self.pivot, self.wiring = recorder, schedule, pivot, wiring
        self._has_noise, self._allowed, self.is_known = schedule.has(NOISE), allowed, is_known
        if schedule.has(MODEL_ERROR, MODEL):
            # A wrong model may have its section elsewhere. No perturbation could make up for that, so no law sees it.
            recorder.adjusted = self.on_section

    def measured(self, state: Value, stream: int = MEASUREMENT_STREAM) -> Value:
        """What the sensors show of the true state."""
        if self._schedule.has(MEASUREMENT_NOISE):
            state = self.on_section(self._recorder.result_of(partial(Measure, stream=stream), state))
        return (
            state
            if self.wiring.sees_state
            else where(self._recorder.read(Row.IS_READ, "vector") > 0, state, 0)
        )

    def advanced(self, state: Value, steps: int) -> Value:
        """The true state after so many steps."""
        if not self.is_known:
            return state
        later = self._recorder.result_of(partial(self._advance, place=self._recorder.count(steps)), state)
        return self.on_section(later) if self._has_noise else later

    def run_free(self, row: str, steps: int) -> None:
        """Let the true state in a row go on by itself."""
        recorder = self._recorder
        recorder.flush()
        recorder.add(self._advance(row, row, recorder.count(steps)))
        if self._has_noise and self.pivot is not None:
            recorder.write(row, self.on_section(recorder.read(row, "state")))

    def _advance(self, source: str, target: str, place: int) -> StepPlant:
        """The state is checked before the steps too, since a perturbation may have taken it out of the region."""
        recorder, check = self._recorder, None
        if self._allowed:
            recorder.store(self._check(self._allowed, source))
            check = recorder.as_pass(self._check(self._allowed, target))
        return StepPlant(
            source,
            target,
            place,
            self._has_noise,
            self._schedule.is_random,
            check,
            self._schedule.has(DIFFUSION),
        )

    def _check(self, allowed: Program, row: str) -> dict[str, Value]:
        recorder, nodes = self._recorder, []
        for op, operands, detail in allowed.nodes:
            if op == "state":
                nodes.append(recorder.entry(recorder.read(row, "vector"), detail).node)
            elif op == "parameter":
                nodes.append(recorder.read(f"{Row.USUAL_VALUE}{detail}").node)
            else:
                nodes.append(
                    recorder.formulas.graph.add(Node(op, tuple(nodes[each] for each in operands), detail))
                )
        holds = Value(recorder.formulas, nodes[allowed.outputs[0]], "number")
        return {Row.HAS_LEFT: where(holds > 0, recorder.read(Row.HAS_LEFT), 1)}

    @property
    def is_pivot(self) -> Value:
        is_pivot: Value = self._recorder.read("place", "vector") == self.pivot
        return is_pivot

    def along_section(self, vector: Value) -> Value:
        """The vector, with the pivot's part set so that it lies within the section."""
        return vector if self.pivot is None else where(self.is_pivot, self._rise(vector), vector)

    def on_section(self, state: Value) -> Value:
        """The state, with the pivot that follows from the other variables."""
        if self.pivot is None:
            return state
        return on_circle(where(self.is_pivot, self._recorder.read(Row.LEVEL) + self._rise(state), state))

    def _rise(self, vector: Value) -> Value:
        # What a law has put in the pivot may be NaN.
        return dot(self._recorder.read(Row.TILT, "vector"), where(self.is_pivot, 0, vector))
