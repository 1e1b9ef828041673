"""Handing runs to the kernel, and taking them back."""

import math
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.control.iteration.writer import Iteration
from stallwart.engine.control.kernel.layout import Slot
from stallwart.engine.control.kernel.queue import sweep_kernel
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.memory import KernelMemory
from stallwart.engine.control.methods.control import Job
from stallwart.engine.systems.system import System

# A kernel returns to Python about this often, which looks at the time and heeds an interruption.
_SLICE_SECONDS = 0.1


class Lanes:
    """The kernel for some jobs that have one schedule. Arrays have a row for each of their runs, in order."""

    def __init__(self, system: System, jobs: Sequence[Job]) -> None:
        self.system, self.jobs, self.control = system, jobs, (control := jobs[0].control)
        self.memory = memory = KernelMemory(system, jobs)
        self.shape, self.schedule = memory.shape, memory.schedule
        if any(job.control.schedule != self.schedule for job in jobs[1:]):
            raise ValueError("jobs that share lanes must have one schedule")
        self.kernel = _kernel_of(memory.iteration, memory.shape)
        self._rounds = math.ceil(2000 / (control.steps_per_iteration * system.passes**2))
        self.limits: Floats = np.array([job.control.settings["max_iterations"] for job in jobs], dtype=float)
        counts = [len(job.starts) for job in jobs]
        self.job_of_run: Integers = np.arange(len(jobs)).repeat(counts)
        self.parameters = np.array([job.parameters for job in jobs], dtype=float).repeat(counts, axis=0)
        scales = [each.scale or (1.0,) * system.dimension for each in memory.units]
        self.scale = np.array(scales).repeat(counts, axis=0)

    def starts(self) -> Floats:
        return self.system.as_starts(self.parameters, np.concatenate([job.starts for job in self.jobs]))

    def work_off(
        self, records: Floats, out_of_time: Callable[[], bool], slices: list[Floats] | None = None
    ) -> int:
        """Take each record to its end, in place. Once `out_of_time()` no more begin; it returns how many had.

        `slices` collects the record and the next state of a single run after each iteration.
        """
        numbers, width = self.memory.table, len(self.shape.record) + 2 * self.shape.size
        numbers[Slot.NEXT_RUN], numbers[Slot.QUEUE_END] = 0, len(records)
        while numbers[Slot.LIVE] or numbers[Slot.NEXT_RUN] < numbers[Slot.QUEUE_END]:
            queue = self.memory.rows, numbers, records, self.job_of_run, self.memory.cells
            if slices is None:
                self.take_slice(self.kernel, *queue, 0)
            else:
                # A trace needs a row for each round that might be taken.
                self._rounds = min(self._rounds, 2**16)
                trace = np.empty((self._rounds, width))
                slices.append(trace[: self.take_slice(self.kernel, *queue, trace)])
            if out_of_time():
                numbers[Slot.QUEUE_END] = numbers[Slot.NEXT_RUN]
        return int(numbers[Slot.QUEUE_END])

    def take_slice(self, routine: Routine, *arguments: Any) -> int:
        """Give the kernel a short time's rounds, and call it or a routine that drives it. Returns how many it took."""
        numbers, rounds = self.memory.table, self._rounds
        numbers[Slot.ROUNDS_LEFT], began = rounds, time.perf_counter()
        routine(*arguments)
        if not (left := int(numbers[Slot.ROUNDS_LEFT])):
            seconds = time.perf_counter() - began + 1e-9
            self._rounds = math.ceil(rounds * min(16.0, _SLICE_SECONDS / seconds))
        return rounds - left


@lru_cache(maxsize=1024)
def _kernel_of(iteration: Iteration, shape: Shape) -> Routine:
    return compiled(sweep_kernel, iteration.actions, shape)
