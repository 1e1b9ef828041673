"""Carrying out the actions of one run from Python, so that its system may be a Python function."""

from itertools import count

from stallwart._base.outcomes import Runs
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.control.iteration.actions import Predict, StepPlant
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.action_code import action_kernel
from stallwart.engine.control.kernel.layout import Slot
from stallwart.engine.control.kernel.noise import noise_origins
from stallwart.engine.control.memory import KernelMemory
from stallwart.engine.control.methods.control import Job
from stallwart.engine.control.outcomes import judged
from stallwart.engine.systems.system import System


class Interpreter:
    """The first run of a job, in the first lane. It has the bits of a sweep's run, since it has the same actions."""

    def __init__(self, system: System, job: Job, *, is_stepwise: bool = False) -> None:
        self.system, self.job = system, job
        self.memory = memory = KernelMemory(system, [job], is_stepwise=is_stepwise)
        layout, lists, numbers = memory.layout, memory.iteration.actions, count()
        memory.rows[layout.given :][: memory.cells.shape[1], 0] = memory.cells[0]
        memory.vector("x")[:, 0] = job.starts[0]
        if layout.is_random:
            memory.rows[layout.rows[Row.GENERATOR] :][: layout.sizes[Row.GENERATOR], 0] = noise_origins(job)[
                0
            ]
        self._kernel = compiled(action_kernel, lists, memory.shape)
        self._addresses = memory.rows.ctypes.data, memory.table.ctypes.data
        self._numbered = {
            name: [(next(numbers), action) for action in each] for name, each in lists._asdict().items()
        }

    def state(self, row: str) -> Floats:
        return self.memory.vector(row)[:, 0].copy()

    def do(self, *names: str) -> None:
        """Carry out some of the `ActionLists`, by their names."""
        memory = self.memory
        for number, action in (each for name in names for each in self._numbered[name]):
            match action:
                case Predict(source, target, place):
                    parameters, steps = (
                        memory.rows[memory.table[Slot.MODEL] :],
                        memory.iteration.counts[place],
                    )
                    memory.model_routine(memory.vector(source), memory.vector(target), parameters, steps, 1)
                case StepPlant():
                    self._advance(number, action, memory.iteration.counts[action.place])
                case _:
                    self._kernel(*self._addresses, number)

    def iterate(self) -> None:
        self.do("first", *["later"] * (self.job.control.m - 1), "last")
        if self.memory.number("status")[0] == Status.STALLED:
            self.do("before_check", *["checked_step"] * self.memory.table[Slot.CHECKED_STEPS], "after_check")

    def advanced(self, state: Floats, steps: int) -> Floats:
        """The state after so many steps of the plant, without control or noise."""
        self.memory.vector("next")[:, 0] = state
        self._step_plant("next", "next", steps)
        return self.state("next")

    def _advance(self, number: int, action: StepPlant, steps: int) -> None:
        if action.is_random or action.check:
            self.memory.table[self.memory.layout.counts + action.place] = steps
            self._kernel(*self._addresses, number)
        else:
            self._step_plant(action.source, action.target, steps)

    def _step_plant(self, source: str, target: str, steps: int) -> None:
        memory = self.memory
        rows = memory.vector(source), memory.vector(target), memory.rows[memory.layout.parameters :]
        clock = [memory.number(Row.ELAPSED)] if memory.shape.has_own_time else []
        memory.plant_routine(*rows, steps, 1, *clock)


def whole_run(system: System, job: Job) -> tuple[Runs, Floats]:
    """The job's single run as a sweep would store it, and its last state. It must be judged by a tolerance."""
    run = Interpreter(system, job._replace(starts=system.as_starts(job.parameters, job.starts)))
    memory, status = run.memory, run.memory.number("status")
    while status[0] == Status.RUNNING:
        run.iterate()
    record = memory.rows[memory.layout.record :][: len(memory.shape.record) + system.dimension, 0].copy()

    def advanced(states: Floats, steps: int) -> Floats:
        return states if status[0] == Status.DIVERGED else run.advanced(states[0], steps)[None]

    scale = memory.units[0].scale or 1.0
    return judged(system, job.control, record[None], job.parameters, scale, advanced), run.state("state")
