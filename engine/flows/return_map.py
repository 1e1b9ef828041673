"""The Poincaré map or stroboscopic map of differential equations, evaluated at many points at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.compiler.formulas.graph import Graph, Program
from stallwart.engine.compiler.native.blocks import LANES, Floats, lane_rows
from stallwart.engine.compiler.native.codegen import map_routine
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.flows.routines import flow_routine
from stallwart.engine.flows.taylor.field import ReturnCondition, flow_program, slopes_of
from stallwart.engine.systems.solver import Arrivals, Purpose, Solver
from stallwart.engine.systems.stepping import Steppable, gaps
from stallwart.engine.systems.system import Plane
from stallwart.engine.systems.units import PERIOD_TOLERANCE

# A state counts as on the section if its distance is below this fraction of the farthest that its return goes.
_ON_SECTION = 1e-4
_HALVINGS = 10
# Such a function chooses nodes of a flow's program, and may add them to its graph.
_Outputs = Callable[[Graph, Program], Sequence[int]]


class _Parts(NamedTuple):
    """The arguments from which `flow_program` makes a program."""

    graph: Graph
    rates: list[int]
    moduli: list[int]
    end: int
    ending: ReturnCondition


@dataclass(frozen=True)
class ReturnMap(Solver, Steppable):
    """The solver of a flow. Its program has the equations, and the section or strobe that ends a return."""

    program: Program
    moduli: tuple[float, ...] = ()
    # If this is above 0, the integration is rough, and each of its steps may have this relative error.
    tolerance: float = 0.0

    passes = 30

    @property
    def pivot(self) -> int | None:
        return self._ending.pivot

    @property
    def max_steps(self) -> int:
        return self._ending.max_steps

    def routine(self, order: int = 0, columns: int | None = None) -> Routine:
        return flow_routine(self.program, "return", order, columns, self.tolerance)

    def routine_for(self, purpose: Purpose, order: int = 0) -> Routine:
        return flow_routine(self.program, purpose, order, None, self.tolerance)

    def arrivals(self, parameters: ArrayLike, states: Floats) -> Arrivals:
        ends, further = _in_blocks(
            self.routine_for("arrival"), parameters, states, np.zeros((len(states), 3))
        )
        return Arrivals(ends, *further.T)

    def timed_images(self, parameters: ArrayLike, states: Floats, steps: int = 1) -> tuple[Floats, Floats]:
        ends, clocks = _in_blocks(
            self.routine_for("timed"), parameters, states, np.zeros((len(states), 1)), steps
        )
        return ends, np.where(np.isfinite(ends[:, 0]), clocks[:, 0], np.nan)

    def advanced(self, parameters: ArrayLike, states: Floats, begin: ArrayLike, end: ArrayLike) -> Floats:
        times = np.empty((len(states), 2))
        times[:, 0], times[:, 1] = begin, end
        routine = self.routine_for("interval", int(states.shape[1] > self.dimension))
        return np.where(
            times[:, :1] == times[:, 1:], states, _in_blocks(routine, parameters, states, times)[0]
        )

    def curves(self, parameters: ArrayLike, starts: Floats, times: Floats) -> Floats:
        found, before = np.empty((*times.shape, self.dimension)), np.zeros(len(starts))
        for k, now in enumerate(times.T):
            found[:, k] = starts = self._in_halves(
                _by_row(parameters, len(starts)), starts, before, now, _HALVINGS
            )
            before = now
        return found

    def followed_frames(
        self, parameters: ArrayLike, scales: ArrayLike, frames: Floats, steps: int
    ) -> tuple[Floats, Floats]:
        (count, rows, size), weights = frames.shape, 1 / np.asarray(scales)
        further = np.zeros((count, size + rows))
        further[:, :size] = weights
        routine = flow_routine(self.program, "frame", 1, rows - 1, self.tolerance)
        ends, further = _in_blocks(routine, parameters, frames.reshape(count, rows * size), further, steps)
        return ends.reshape(frames.shape), further[:, size:]

    def steered(self, actuator: int, parameters: int) -> "ReturnMap":
        """The return map in which control changes the parameter `actuator`.

        The section stays where it is even if its formula contains the actuator, since the state would otherwise have to
        jump along with it. A strobe does follow the actuator, since it is the period of the drive.
        """
        parts = self._parts()
        if self.pivot is not None:
            moved, usual = (parts.graph.input("parameter", place) for place in (actuator, parameters))
            parts = parts._replace(end=parts.graph.substituted([parts.end], {moved: usual})[0])
        return ReturnMap(flow_program(*parts), self.moduli)

    def with_parameter_as_variable(self, place: int) -> "ReturnMap":
        """The return map with that parameter as a last, constant variable. The section stays at its nominal place."""
        graph, rates, moduli, end, ending = self._parts()
        moved = {graph.input("parameter", place): graph.input("state", self.dimension)}
        (period,), zero = graph.substituted([end], moved), graph.constant(0.0)
        if ending.pivot is None and period != end:
            # A strobe must be constant, so time runs faster instead.
            pace, time = graph.apply("div", period, end), graph.input("time", 0)
            rates = graph.substituted(rates, moved | {time: graph.apply("mul", pace, time)})
            rates = [graph.apply("mul", pace, rate) for rate in rates]
        else:
            rates = graph.substituted(rates, moved)
        return ReturnMap(
            flow_program(graph, [*rates, zero], [*moduli, zero], end, ending), (*self.moduli, 0.0)
        )

    def projected(self, parameters: ArrayLike, states: Floats) -> Floats:
        """Called with zero steps, the routine projects the states onto the section."""
        return _in_blocks(self.routine(), parameters, states, states[:, :0], 0)[0]

    def is_on_section(self, parameters: ArrayLike, states: Floats) -> np.ndarray:
        """Which states lie on the section, to the digits that people type or that a measurement has."""
        if self.pivot is None:
            return np.ones(len(states), dtype=bool)
        near = self.projected(parameters, states)
        distance = np.abs(gaps(self, states, near)[:, self.pivot])
        if len(off := np.flatnonzero(distance > 0)):
            way = self.arrivals(_by_row(parameters, len(states))[off], near[off])
            distance[off[np.isfinite(way.states[:, 0]) & (distance[off] <= _ON_SECTION * way.farthest)]] = 0.0
        return np.asarray(~(distance > 0))

    def onto_section(self, parameters: ArrayLike, states: Floats) -> Floats:
        """States that are on the section already are put there exactly, and the others are followed to it."""
        found = self.projected(parameters, states)
        if (off := ~self.is_on_section(parameters, states)).any():
            found[off] = self.arrivals(_by_row(parameters, len(states))[off], states[off]).states
        return found

    def next_returns(self, parameters: ArrayLike, states: Floats) -> Arrivals:
        """Like `arrivals`, but a state that is nearly on the section goes all the way round."""
        near = self.is_on_section(parameters, states)[:, None]
        return self.arrivals(parameters, np.where(near, self.projected(parameters, states), states))

    def is_at_rest(self, parameters: ArrayLike, states: Floats, scale: ArrayLike) -> np.ndarray:
        """Which states hardly leave the section before they return to it."""
        if self.pivot is None:
            return np.zeros(len(states), dtype=bool)
        swing = self.arrivals(parameters, self.projected(parameters, states)).farthest
        return np.asarray(swing <= PERIOD_TOLERANCE * np.broadcast_to(scale, states.shape)[:, self.pivot])

    def velocities(self, parameters: ArrayLike, states: Floats, times: ArrayLike = 0.0) -> Floats:
        """The right-hand sides of the equations."""
        return self._evaluated(_rates, parameters, states, times)

    def end_condition(self, parameters: ArrayLike, states: Floats) -> Floats:
        """For each state, the strobe's period or the formula that rises through 0 at the section, and its gradient."""
        return self._evaluated(_end_and_gradient, parameters, states, 0.0)

    @property
    def _ending(self) -> ReturnCondition:
        ending: ReturnCondition = self.program.nodes[self.program.outputs[-1]].value
        return ending

    def _parts(self) -> _Parts:
        graph, (*outputs, last) = Graph(self.program.nodes), self.program.outputs
        (end,) = graph.nodes[last].operands
        return _Parts(graph, outputs[: self.dimension], outputs[self.dimension :], end, self._ending)

    def _in_halves(self, parameters: Floats, states: Floats, begin: Floats, end: Floats, left: int) -> Floats:
        """Like `advanced`, but an interval that fails is halved, since `max_steps` is meant for one return only."""
        ends = self.advanced(parameters, states, begin, end)
        if left and (lost := np.isnan(ends[:, 0]) & np.isfinite(states).all(axis=1)).any():
            middle, values = (begin[lost] + end[lost]) / 2, parameters[lost]
            halfway = self._in_halves(values, states[lost], begin[lost], middle, left - 1)
            ends[lost] = self._in_halves(values, halfway, middle, end[lost], left - 1)
        return ends

    def _evaluated(
        self, outputs: _Outputs, parameters: ArrayLike, states: Floats, times: ArrayLike
    ) -> Floats:
        routine, count = _routine_of_nodes(self.program, outputs)
        rows = np.empty((len(states), self.dimension + 1))
        rows[:, :-1], rows[:, -1] = states, times
        return _in_blocks(routine, parameters, rows, rows[:, :0])[0][:, :count]


def _rates(_: Graph, program: Program) -> Sequence[int]:
    return program.outputs[: len(program.outputs) // 2]


def _end_and_gradient(graph: Graph, program: Program) -> Sequence[int]:
    (end,) = graph.nodes[program.outputs[-1]].operands
    return [end, *slopes_of(graph, end, len(program.outputs) // 2)]


@lru_cache(maxsize=64)
def _routine_of_nodes(program: Program, outputs: _Outputs) -> tuple[Routine, int]:
    """Some nodes, compiled as a map whose last variable is the time, and their number."""
    graph, size = Graph(program.nodes), len(program.outputs) // 2
    nodes = graph.substituted(outputs(graph, program), {graph.input("time", 0): graph.input("state", size)})
    padded = [*nodes, *nodes[:1] * (size + 1 - len(nodes))]
    return compiled(map_routine, Program.extract(graph, padded), 0), len(nodes)


@lru_cache(maxsize=4096)
def plane_of(returns: ReturnMap, parameters: tuple[float, ...]) -> Plane | None:
    """The section, solved for its pivot."""
    if (pivot := returns.pivot) is None:
        return None
    (row,) = returns.end_condition(parameters, np.zeros((1, returns.dimension)))
    solved = -row / row[1 + pivot] + 0.0
    solved[1 + pivot] = 0.0
    return Plane(pivot, float(solved[0]), solved[1:])


def _by_row(parameters: ArrayLike, count: int) -> Floats:
    return np.broadcast_to(np.asarray(parameters, dtype=float), (count, np.shape(parameters)[-1]))


def _in_blocks(
    routine: Routine, parameters: ArrayLike, states: Floats, further: Floats, steps: int = 1
) -> tuple[Floats, Floats]:
    """The rows of `states` and of `further` after a routine's steps."""
    tables = np.array(states, dtype=float), _by_row(parameters, len(states)), further.copy()
    state, values, rows = blocks = [lane_rows(table.shape[1]) for table in tables]
    for first in range(0, len(states), LANES):
        live = min(LANES, len(states) - first)
        for block, table in zip(blocks, tables, strict=True):
            block[:, :live] = table[first : first + live].T
        routine(state, state, values, steps, live, rows)
        tables[0][first : first + live], tables[2][first : first + live] = state[:, :live].T, rows[:, :live].T
    return tables[0], tables[2]
