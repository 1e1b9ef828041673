"""Runs between two stays in the kernel, with all that their laws remember, so that they can be copied and go on."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.compiler.native.routines import Routine
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.layout import Slot
from stallwart.engine.control.lanes import Lanes


class Checkpoints:
    """A row of `table` is a lane's column from its record on. Each history has its oldest value first.

    Indexing by the name of a row gives that row of each run, and writing to the result changes the runs.
    """

    def __init__(self, lanes: Lanes, numbers: Integers, origins: Floats, poll: Callable[[], Any]) -> None:
        """Begin the runs of these numbers. `origins` has each one's start, and then its generator's."""
        self.lanes, self.numbers, self._poll = lanes, numbers, poll
        self._layout, size, cells = lanes.memory.layout, lanes.shape.size, lanes.memory.cells
        self._is_quiet = False
        self.table = np.zeros((len(numbers), self.width(lanes)))
        self._columns(self._layout.given, cells.shape[1])[:] = cells[lanes.job_of_run[numbers]]
        self.vector("x")[:] = origins[:, :size]
        if self._layout.is_random:
            self.generators[:] = origins[:, size:]

    @staticmethod
    def width(lanes: Lanes) -> int:
        return lanes.memory.history_rows(Row.LATEST_STATES).start - lanes.memory.layout.record

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, row: str) -> bool:
        return row in self._layout.rows

    def __getitem__(self, row: str) -> Floats:
        return self.table[:, self.column(row)]

    def __setitem__(self, row: str, values: ArrayLike) -> None:
        self[row][:] = values

    def column(self, row: str) -> int:
        """Where the table has that row, or the oldest value of that history."""
        layout = self._layout
        first = layout.rows[row] if row in layout.rows else self.lanes.memory.history_rows(row).start
        return first - layout.record

    def vector(self, row: str) -> Floats:
        return self._columns(self._layout.rows[row], self.lanes.shape.size)

    def history(self, row: str) -> Floats:
        rows = self.lanes.memory.history_rows(row)
        return self._columns(rows.start, len(rows))

    @property
    def generators(self) -> Floats:
        return self._columns(self._layout.rows[Row.GENERATOR], self._layout.sizes[Row.GENERATOR])

    @property
    def records(self) -> Floats:
        """The records, as a kernel that keeps no checkpoints leaves them."""
        return self.table[:, : len(self.lanes.shape.record) + self.lanes.shape.size]

    @property
    def limit(self) -> Floats:
        """The `max_iterations` of each run."""
        return self.lanes.limits[self.lanes.job_of_run[self.numbers]]

    def copies(self, chosen: np.ndarray) -> Self:
        """The runs at these places, or those with a true value."""
        other, places = copy(self), chosen.nonzero()[0] if chosen.dtype == bool else chosen
        other.table, other.numbers = self.table.take(places, axis=0), self.numbers[places]
        return other

    def switch_off_noise(self) -> None:
        for row in (Row.NOISE, Row.MEASUREMENT_NOISE, Row.DIFFUSION):
            if row in self:
                self.vector(row)[:] = 0.0
        self._is_quiet = True

    def go_on(self, last_iteration: ArrayLike, slices: list[Floats] | None = None) -> None:
        """Let each run go on until it ends. One that times out has then taken that iteration."""

        def never_out_of_time() -> bool:
            self._poll()
            return False

        self["status"], self[Row.LAST_ITERATION] = Status.RUNNING, last_iteration
        self.lanes.memory.table[Slot.IS_QUIET] = self._is_quiet
        self.lanes.work_off(self.table, never_out_of_time, slices)

    def take_slice(self, routine: Routine, *arguments: Any) -> None:
        """Let a routine that drives the kernel work on the runs for a short time."""
        self.lanes.memory.table[Slot.IS_QUIET] = self._is_quiet
        self.lanes.take_slice(routine, *arguments)
        self._poll()

    def _columns(self, first_row: int, count: int) -> Floats:
        return self.table[:, first_row - self._layout.record :][:, :count]
