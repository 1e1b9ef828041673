"""The memory in which a kernel works, set up for the plant and the model of some jobs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stallwart._base.errors import InputError
from stallwart._base.scenario import ALLOWED, MODEL, MODEL_ERROR
from stallwart.engine.allowed import allowed_region
from stallwart.engine.compiler.native.blocks import Floats, lane_rows
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.control.iteration.actions import FollowTarget
from stallwart.engine.control.iteration.given import given_numbers
from stallwart.engine.control.iteration.rows import Row
from stallwart.engine.control.iteration.stopping import amplifying_steps
from stallwart.engine.control.iteration.writer import Iteration, Variant, iteration_of
from stallwart.engine.control.kernel.layout import Layout, Slot, layout_of
from stallwart.engine.control.kernel.noise import noise_routine
from stallwart.engine.control.kernel.objective import g2_routine
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.methods.control import Control, Job
from stallwart.engine.dynamics.refilling import as_controlled
from stallwart.engine.dynamics.units import units_of
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import Units


class KernelMemory:
    """The block of `rows` and the `table` of whole numbers for jobs that have one schedule.

    `cells` has a row for each job, with its given numbers and its parameters.
    """

    def __init__(self, system: System, jobs: Sequence[Job], *, is_stepwise: bool = False) -> None:
        control, parameters = jobs[0].control, jobs[0].parameters
        self.plant, self.model = control.plant(system, parameters), control.model(system, parameters)
        self.units = [job.units or units_of(system, job.parameters) for job in jobs]
        self.shape = Shape.of(system)
        self.schedule = schedule = control.schedule
        self.wiring = control.wiring(system)
        variant = Variant(
            is_bounded=any(job.control.is_bounded for job in jobs),
            is_scaled=any(each.scale for each in self.units),
            has_own_time=system.has_own_time,
            degrees_of_freedom=system.degrees_of_freedom,
            pivot=system.pivot,
            is_stepwise=is_stepwise,
            switches=control.before is not None,
            wiring=self.wiring,
            allowed=allowed_region(schedule.value(ALLOWED), system) if schedule.has(ALLOWED) else None,
        )
        self.iteration = iteration_of(schedule._replace(before=None, targets=None), variant)
        self.layout = layout = _layout_of(self.iteration, self.shape)
        # Otherwise the model uses the rows of the plant's parameters, and a run has less to carry along.
        self._model_has_own_rows = schedule.has(MODEL_ERROR, MODEL) or bool(self.plant.moved)
        self.cells = np.array([self._cell(job, units) for job, units in zip(jobs, self.units, strict=True)])

        self.table = table = np.array([*[0] * layout.counts, *self.iteration.counts], dtype=np.int64)
        end = layout.given + self.cells.shape[1]
        table[[Slot.CELL_WIDTH, Slot.MODEL]] = self.cells.shape[1], end - len(self.model.parameters)
        self._histories: dict[str, range] = {}
        for history in layout.histories:
            first, end = end, end + self.iteration.histories[history] * layout.sizes[history]
            table[layout.cursor(history) :][:3] = first, first, end
            self._histories[history] = range(first, end)
        table[[Slot.ROWS, Slot.PERIOD, Slot.M, Slot.N]] = end, control.period, control.m, control.n
        table[Slot.CHECKED_STEPS] = amplifying_steps(schedule)
        self._enter_routines()
        if control.method.law.choose_targets:
            self._enter_targets(control)
        copied = layout.given + self.cells.shape[1] - layout.parameters if layout.holds else 0
        self.rows = lane_rows(end + copied, lanes=self.shape.lanes)
        self.vector("moduli")[:] = np.array(system.moduli)[:, None]

    def number(self, row: str) -> Floats:
        return np.asarray(self.rows[self.layout.rows[row]])

    def vector(self, row: str) -> Floats:
        return self.rows[self.layout.rows[row] :][: self.shape.size]

    def changes(self) -> Floats:
        """The latest perturbation of each actuator in the first lane, if the law returns those."""
        return np.array([self.number(f"{Row.CHANGE}{k}")[0] for k in range(len(self.wiring.moved))])

    def parameter_changes(self) -> Floats:
        if not self.plant.moved:
            return np.empty(0)
        return np.asarray(self.changes()[[is_parameter for is_parameter, _ in self.wiring.moved]])

    def history_rows(self, history: str) -> range:
        return self._histories[history]

    def _cell(self, job: Job, units: Units) -> Floats:
        system, layout = self.plant.system, self.layout
        plant = job.control.plant(system, job.parameters)
        given, parameters = given_numbers(job.control, plant, units), tuple(plant.arguments)
        if self._model_has_own_rows:
            parameters += job.control.model(system, job.parameters).parameters
        values = np.empty(layout.parameters - layout.given + len(parameters))
        for row in layout.given_rows:
            values[layout.rows[row] - layout.given :][: layout.sizes[row]] = given[row]
        values[layout.parameters - layout.given :] = parameters
        return values

    def _enter_routines(self) -> None:
        plant, model, layout = self.plant, self.model.system, self.layout
        stepped = as_controlled(plant.system, plant.parameters)
        self.plant_routine = plant.timed_routine or stepped.routine()
        self.model_routine = (stepped if model is plant.system else model).routine()
        routines = {Slot.PLANT_ROUTINE: self.plant_routine, Slot.MODEL_ROUTINE: self.model_routine}
        if layout.has_g2:
            routines |= {Slot.DERIVATIVE_ROUTINE: model.routine(2), Slot.G2_ROUTINE: g2_routine(model)}
        if layout.is_random:
            routines[Slot.NOISE_ROUTINE] = compiled(noise_routine, self.shape)
        if layout.holds:
            columns = self.shape.columns_by_lane
            routines[Slot.JACOBIAN_ROUTINE] = plant.system.routine(
                1, None if columns == self.shape.size else columns
            )
            if plant.system.solver and plant.system.pivot is not None:
                routines[Slot.ARRIVAL_ROUTINE] = plant.system.solver.routine_for("arrival")
        for slot, routine in routines.items():
            # A Python function has no address, so only the interpreter can step it.
            if isinstance(routine, Routine):
                self.table[slot] = routine.address

    def _enter_targets(self, control: Control) -> None:
        if control.targets is None:
            raise InputError(
                f'"{control.method.law.name}" needs the orbits that its sweep found; run one with your own starts'
            )
        followed = (each for each in self.iteration.actions.every_action if isinstance(each, FollowTarget))
        width = next((len(each.sources) + 1 for each in followed), self.shape.size)
        self._targets = np.frombuffer(control.targets.table, "<f8").astype(float).reshape(-1, width)
        self.table[[Slot.TARGETS, Slot.TARGET_ROWS]] = self._targets.ctypes.data, len(self._targets)


@lru_cache(maxsize=1024)
def _layout_of(iteration: Iteration, shape: Shape) -> Layout:
    return layout_of(iteration.actions, shape)
