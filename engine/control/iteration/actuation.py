"""How one step of a law acts on the plant: by perturbing its state, or through the actuators one by one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from stallwart.engine.control.iteration.actions import LATER_MEASUREMENT_STREAM
from stallwart.engine.control.iteration.plant_steps import PlantSteps
from stallwart.engine.control.iteration.recorder import Recorder
from stallwart.engine.control.iteration.rows import PARAMETER, Row
from stallwart.engine.control.language.values import Value, dot, on_circle, spread, vector_nodes, where
from stallwart.engine.control.methods.control import Schedule

# A perturbation is looked for within so many nested cases of a formula.
_MOST_CASES = 8


class Actuation(ABC):
    """One control step from a true state, which the law sees as `x`. Its methods are called once each, in order."""

    def __init__(self, recorder: Recorder, plant: PlantSteps, schedule: Schedule, state: Value) -> None:
        self._recorder, self._plant, self._schedule = recorder, plant, schedule
        self._state, self.x = state, plant.measured(state)

    def predictions(self, counts: set[int]) -> dict[int, Value]:
        """What the law takes for f^k(x), by k."""
        return self._recorder.images(self.x, counts)

    @abstractmethod
    def perturbation(self, result: Value, further: Sequence[Value]) -> tuple[Value, Value]:
        """The perturbation that the result of the law's step asks for, and its squared norm."""

    @abstractmethod
    def next_state(self, result: Value, perturbation: Value, is_forbidden: Value | None) -> Value:
        """The true state after the control step. Where the bound forbids the result, the perturbation is 0."""


class DirectActuation(Actuation):
    """The law returns a number for each actuator.

    A parameter keeps its perturbation while the plant takes its steps, and a variable gets its own after them.
    Only a law with one actuator may leave the bound to the iteration.
    """

    def perturbation(self, result: Value, further: Sequence[Value]) -> tuple[Value, Value]:
        self._further = further
        return result, sum((each * each for each in further), result * result)

    def next_state(self, result: Value, perturbation: Value, is_forbidden: Value | None) -> Value:
        recorder, plant, changes = self._recorder, self._plant, (perturbation, *self._further)
        stored, usual = {f"{Row.CHANGE}{k}": change for k, change in enumerate(changes)}, {}
        shift = spread(perturbation.like(0))
        for (is_parameter, place), change in zip(plant.wiring.moved, changes, strict=True):
            if is_parameter:
                usual[row := f"{PARAMETER}{place}"] = recorder.read(f"{Row.USUAL_VALUE}{place}")
                stored[row] = usual[row] + change
            else:
                shift = where(recorder.read("place", "vector") == place, change, shift)
        recorder.store(stored)
        for row, value in usual.items():
            recorder.write(row, value)
        state = plant.advanced(self._state, self._schedule.advance)
        return plant.on_section(on_circle(state + shift)) if plant.wiring.variables else state


class StateActuation(Actuation):
    """The plant takes its steps first. The law returns the state that it plans in place of the expected one."""

    def predictions(self, counts: set[int]) -> dict[int, Value]:
        plant, schedule, done = self._plant, self._schedule, 0
        counts = counts | {schedule.advance}
        if not (plant.wiring.sees_state or schedule.is_measured):
            # Such a law only adds to the image, so any state can stand in for that.
            self._recorder.use_as_image(self.x, schedule.advance, self.x)
        if not (schedule.is_exact or schedule.is_measured):
            images, self._state = super().predictions(counts), plant.advanced(self._state, schedule.advance)
        else:
            # The measurements of the states that the plant passes through serve as the predictions.
            for count in sorted(count for count in counts if 0 < count <= schedule.advance):
                self._state, done = plant.advanced(self._state, count - done), count
                measured = plant.measured(self._state, LATER_MEASUREMENT_STREAM)
                self._recorder.use_as_image(self.x, count, measured)
            images = super().predictions(counts)
        self.expected = images[schedule.advance]
        return images

    def perturbation(self, result: Value, further: Sequence[Value]) -> tuple[Value, Value]:
        perturbation, squared = self._departure(result, _MOST_CASES)
        if not self._plant.wiring.moves_state:
            perturbation = where(self._recorder.read(Row.IS_MOVED, "vector") > 0, perturbation, 0)
        elif self._plant.pivot is None:
            return perturbation, squared
        perturbation = self._plant.along_section(perturbation)
        return perturbation, dot(perturbation, perturbation)

    def next_state(self, result: Value, perturbation: Value, is_forbidden: Value | None) -> Value:
        if not (self._schedule.is_exact and self._plant.wiring.moves_state):
            return self._plant.on_section(on_circle(self._state + perturbation))
        # Adding the perturbation would round differently from the law's own formula.
        planned = on_circle(result)
        if is_forbidden is not None:
            planned = where(is_forbidden, self.expected, planned)
        return self._plant.on_section(planned)

    def _departure(self, planned: Value, cases: int) -> tuple[Value, Value]:
        """planned - expected, and its squared norm. Reading it off the formula, if possible, loses no digits."""
        x, expected = self.x, self.expected
        if planned.node == expected.node:
            return spread(x.like(0)), x.like(0)
        op, operands = _operation_of(planned)
        if op == "where" and cases and not operands[0].is_vector:
            condition = Value(x.formulas, operands[0].node, "number", is_condition=True)
            yes, no = (self._departure(operand, cases - 1) for operand in operands[1:])
            return where(condition, yes[0], no[0]), where(condition, yes[1], no[1])
        if (
            self._schedule.advance == self._schedule.period
            and (move := _other(planned, "add", x)) is not None
        ):
            r = expected - x
            if (gain := _other(move, "mul", r)) is not None and not gain.is_vector:
                return (gain - 1) * r, (1 - gain) * (1 - gain) * dot(r, r)
        if (added := _other(planned, "add", expected)) is not None and added.is_vector:
            departure = added
        elif (taken := _other(planned, "sub", expected)) is not None and taken.is_vector:
            departure = -taken
        else:
            departure = on_circle(planned if planned.is_vector else spread(planned)) - expected
        return departure, dot(departure, departure)


def _operation_of(value: Value) -> tuple[str, list[Value]]:
    nodes = value.formulas.graph.nodes
    (op, operands, _), is_vector = nodes[value.node], vector_nodes(nodes)
    return op, [Value(value.formulas, each, "vector" if is_vector[each] else "number") for each in operands]


def _other(value: Value, op: str, operand: Value) -> Value | None:
    """If the value is that operation on this operand, the other one. In a difference, this one must come first."""
    if value.formulas.graph.nodes[value.node].op != op:
        return None
    _, operands = _operation_of(value)
    if operand.node not in [each.node for each in operands[: 1 if op == "sub" else 2]]:
        return None
    return operands[1] if operands[0].node == operand.node else operands[0]
