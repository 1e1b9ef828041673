"""Trajectories with their histories, which go through a scheme side by side at one set of parameters."""

import math
from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base import limits
from stallwart._base.errors import InputError
from stallwart.engine.compiler.formulas.graph import Graph
from stallwart.engine.compiler.formulas.sampling import values_at
from stallwart.engine.compiler.native.blocks import WIDTH, Floats, Integers, lane_rows
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.delays.kernel import advancing_routine
from stallwart.engine.delays.scheme import SPARE_STEPS, Scheme
from stallwart.engine.flows.cash_karp import ORDER_OF_ESTIMATE, TIMES

# A variable's error is relative to its variation, which counts as at least this share of its own size in each step,
# and of the other variables' variations. Round-off would otherwise pass for the error of a variable that is at rest.
_LEAST_VARIATION = 1e-8
# A new step is chosen to have this share of the error that is allowed.
_SAFETY = 0.5
_rows_of = lru_cache(maxsize=64)(Scheme.rows)


def history_size(scheme: Scheme, steps: int) -> int:
    """The numbers in one lane's history, if the span has so many steps."""
    return (steps + SPARE_STEPS) * len(TIMES) * max(1, len(scheme.signals))


def refinement(error: float, allowed: float) -> float:
    """By what factor the number of steps should change, if they have this error."""
    # Roots are rounded alike on all processors, and powers are not.
    assert ORDER_OF_ESTIMATE == 4
    return math.sqrt(math.sqrt(error / (_SAFETY * allowed)))


class DelayLanes:
    """`lanes["state"]` has a row for each lane, with the numbers that `Scheme.rows` gives that name."""

    def __init__(
        self,
        scheme: Scheme,
        parameters: Sequence[float],
        span: float,
        steps: int,
        starts: Floats,
        capacity: int,
    ) -> None:
        """A signal that is a variable has its start for its history, and any other has 0."""
        if (size := history_size(scheme, steps)) > limits.HISTORY_NUMBERS:
            raise InputError(
                f"a delay of {span:g} needs {steps:,} steps of the integrator, so a history has {size:,} numbers, and "
                f"the limit is {limits.HISTORY_NUMBERS:,}; take delays that are nearer to the system's fastest time "
                "and to each other, or fewer exponents"
            )
        self.scheme, self._rows, self.size = scheme, _rows_of(scheme), len(starts)
        self.steps, self.step, self.count, self._capacity = steps, span / steps, 0, capacity
        # Time counts from the step `begin`, feedback acts from the step `on`, and a `drawn` number lasts for `held`.
        self.begin, self.on, self.held = 0, 0, 1
        self._memory = lane_rows(-(-self.size // WIDTH), self._rows["history"].start + size, lanes=WIDTH)
        self._records = np.empty((len(self._memory) * WIDTH, capacity, scheme.record_size))
        self._routine = compiled(advancing_routine, scheme)
        self["parameters"], self["step"], self["state"], self["independence"] = (
            parameters,
            self.step,
            starts,
            1.0,
        )
        for signal, node in enumerate(scheme.nodes[number] for number in scheme.signals):
            if node.op == "state":
                self.history[:, :, signal] = self._memory[:, None, None, self._rows["state"][node.value]]
        if scheme.ending.turn is not None:
            self["target"] = self._next_levels(parameters, starts)[:, None]

    def __getitem__(self, name: str) -> Floats:
        rows = self._rows[name]
        block = self._memory[:, rows.start : rows.stop].transpose(0, 2, 1)
        return np.array(block).reshape(len(block) * WIDTH, len(rows))[: self.size]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        rows = self._rows[name]
        # Spare lanes repeat the last one, so that they cost no further time.
        padded = np.empty((len(self._memory) * WIDTH, len(rows)))
        padded[: self.size] = values
        padded[self.size :] = padded[self.size - 1]
        self._memory[:, rows.start : rows.stop] = padded.reshape(
            len(self._memory), WIDTH, len(rows)
        ).transpose(0, 2, 1)

    @property
    def history(self) -> Floats:
        """A view by pack, slot, signal, stage and lane. Step number k is in the slot k modulo their number."""
        shape = len(self._memory), self.steps + SPARE_STEPS, -1, len(TIMES), WIDTH
        return self._memory[:, self._rows["history"].start :].reshape(shape)

    def advance(self, steps: int) -> None:
        """Take so many steps. The sums and the records then cover these steps alone."""
        for name in ("error", "variation", "sum", "growth", "returns"):
            self._memory[:, self._rows[name].start : self._rows[name].stop] = 0.0
        times = self.steps, self.count, self.count + steps, self.begin, self.on, self.held
        self._routine(self._memory, *self._memory.shape[:2], *times, self._records, self._capacity)
        self.count, self._latest_steps = self.count + steps, steps

    def records(self) -> tuple[Floats, Integers]:
        """The records by lane and slot, and how many each lane has made. Return k is in slot k modulo the capacity."""
        return self._records[: self.size], self["returns"][:, 0].astype(np.int64)

    def latest_records(self, lane: int) -> Floats:
        """As many of a lane's records as were kept, in order."""
        records, counts = self.records()
        return np.asarray(records[lane, np.arange(counts[lane])[-self._capacity :] % self._capacity])

    def errors(self) -> Floats:
        """The estimated error relative to the way gone, by lane, for the state and then for each tangent vector."""
        shape = self.size, 1 + self.scheme.vectors, -1
        error, variation, state = (self[name].reshape(shape) for name in ("error", "variation", "state"))
        with np.errstate(all="ignore"):
            least = variation.max(axis=2, keepdims=True) + self._latest_steps * np.abs(state)
            return np.asarray((error / (variation + _LEAST_VARIATION * least + 1e-290)).max(axis=2))

    def only(self, lanes: Integers) -> Self:
        """A copy with just those lanes."""
        new, padded = copy(self), np.pad(lanes, (0, -len(lanes) % WIDTH), mode="edge")
        new.size, new._memory = (
            len(lanes),
            lane_rows(len(padded) // WIDTH, self._memory.shape[1], lanes=WIDTH),
        )
        chosen = self._memory[padded // WIDTH, :, padded % WIDTH]
        new._memory[:] = chosen.reshape(len(new._memory), WIDTH, -1).transpose(0, 2, 1)
        new._records = self._records[: len(padded)]
        return new

    def _next_levels(self, parameters: Sequence[float], starts: Floats) -> Floats:
        """For a section on an angle, the level of the first return after the nearest one."""
        graph, (level, turn, _) = Graph(self.scheme.nodes), self.scheme.ending
        inputs = {graph.input("state", i): column for i, column in enumerate(starts.T)}
        inputs |= {
            graph.input("parameter", i): np.full(len(starts), each) for i, each in enumerate(parameters)
        }
        levels, turns = values_at(graph, [level, turn or 0], inputs)
        return np.asarray((np.rint(levels / turns) + 1) * turns)
