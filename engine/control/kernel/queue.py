"""The machine code that takes many runs through their iterations.

One run is a chain of dependent steps and cannot fill a core. So the kernel steps up to LANES runs
together, hands the lane of a finished run to the next in the queue, and closes ranks when the
queue is empty. Lanes never mix, so a run's bits do not depend on its company.
"""

from collections.abc import Iterator

from stallwart.engine.compiler.native.code import Code, Index, Rows, Wholes, from_lane, to_lane
from stallwart.engine.compiler.native.vector import Whole
from stallwart.engine.control.iteration.actions import ActionLists
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.action_code import ActionWriter
from stallwart.engine.control.kernel.endings import last_pass_of
from stallwart.engine.control.kernel.layout import Slot
from stallwart.engine.control.kernel.shape import Shape


def sweep_kernel(lists: ActionLists, shape: Shape) -> Code:
    """kernel(block, table, records, cell of each run, cells, trace)

    A run's row of `records` holds its start, and in the end its record. A row of `cells` has the given numbers and the
    parameters. If runs are judged by holding, a row of `records` is a whole checkpoint instead, before and after.
    If `trace` is not 0, it takes the first lane's record after each iteration.
    """
    return _QueueWriter(Code(6), lists, shape).kernel()


class _QueueWriter(ActionWriter):
    def kernel(self) -> Code:
        code, numbers, layout = self._code, self._table, self._layout
        records, self._cell_of_run, cells, trace_at = code.arguments[2:]
        self._lanes = Rows(code.arguments[0], self._shape.lanes)
        self._width_of_records: Index = len(self._shape.record) + self._shape.size
        if layout.holds:
            self._width_of_records = numbers[layout.cursor(Row.LATEST_STATES) + 1] - layout.record
        self._records = Rows(records, self._width_of_records)
        self._cells = Rows(cells, numbers[Slot.CELL_WIDTH])
        self._live, self._next_run = live, _ = [code.variable(numbers[k]) for k in (Slot.LIVE, Slot.NEXT_RUN)]
        rounds = code.variable(numbers[Slot.ROUNDS_LEFT])

        for _ in code.repeat(lambda: (live.value < self._shape.lanes) & self._some_wait()):
            self._admit(live.value)
            live.value += 1
        for _ in code.repeat(lambda: (live.value > 0) & (rounds.value > 0)):
            rounds.value -= 1
            self.write(self._lists.first, live.value)
            for _ in code.range(1, numbers[Slot.M]) if self._lists.later else ():
                self.write(self._lists.later, live.value)
            with code.when(self._conclude(trace_at > 0)):
                if self._lists.after_check:
                    self._check_stalled()
                with code.when(trace_at > 0):
                    width = layout.memory - layout.record
                    done = numbers[Slot.ROUNDS_LEFT] - rounds.value - 1
                    from_lane(code, self._lanes.after(layout.record), 0, Rows(trace_at, width), done, width)
                self._retire_finished()
        numbers[Slot.LIVE], numbers[Slot.NEXT_RUN] = live.value, self._next_run.value
        numbers[Slot.ROUNDS_LEFT] = rounds.value
        return code

    def _conclude(self, is_traced: Whole) -> Whole:
        """Write the iteration's last actions, and return whether any record must be looked at."""
        code, live = self._code, self._live.value
        if (last := last_pass_of(self._lists, self._shape)) is None:
            self.write(self._lists.last, live)
            return live > 0
        self.write(self._lists.last[:-1], live)
        recorded = code.variable(code.whole(0))
        for at in self._each_pack(last.always, live):
            pack, (rough, fine) = self._pack_writer(last.always, at), last.always.program.outputs[-2:]
            with (
                code.when(pack.number(rough).any() | is_traced),
                code.when(pack.in_a_branch().number(fine).any() | is_traced),
            ):
                self._pack_writer(last.at_the_end, at).write()
                recorded.value = code.whole(1)
            pack.write()
        return code.forget(recorded) > 0

    def _some_wait(self) -> Whole:
        return self._next_run.value < self._table[Slot.QUEUE_END]

    def _check_stalled(self) -> None:
        """All lanes take part, and the check changes nothing in those that have not stalled."""
        code, live, status = self._code, self._live.value, self._layout.rows["status"]
        count = code.variable(code.whole(0))
        for at in code.range(0, live, self._width):
            count.value += (self._packs[status, at] >= Status.STALLED).any().choose(1, 0)
        with code.when(code.forget(count) > 0):
            self.write(self._lists.before_check, live)
            for _ in code.range(0, self._table[Slot.CHECKED_STEPS]):
                self.write(self._lists.checked_step, live)
            self.write(self._lists.after_check, live)

    def _admit(self, lane: Index) -> None:
        code, layout, run = self._code, self._layout, self._next_run.value
        if layout.holds:
            for row, column in self._checkpoint_rows():
                self._lanes[row, lane] = self._records[run, column]
        else:
            for row in code.range(layout.record, layout.given):
                self._lanes[row, lane] = 0.0
            for i in code.range(0, self._shape.size):
                self._lanes[layout.rows["x"] + i, lane] = self._records[run, len(self._shape.record) + i]
            cell, width = Wholes(self._cell_of_run)[run], self._table[Slot.CELL_WIDTH]
            to_lane(code, self._cells, cell, self._lanes.after(layout.given), lane, width)
        self._lanes[layout.rows["run"], lane] = run.spread(1)
        self._next_run.value += 1

    def _checkpoint_rows(self) -> Iterator[tuple[Whole, Whole]]:
        """Each row of a lane that a checkpoint has, and its column there. Histories begin with the oldest value."""
        code, layout, numbers = self._code, self._layout, self._table
        for row in code.range(layout.record, numbers[layout.cursor(layout.histories[0]) + 1]):
            yield row, row - layout.record
        for history in layout.histories[:-1]:
            oldest, first, stop = (numbers[layout.cursor(history) + k] for k in range(3))
            for place in code.range(first, stop):
                row = oldest + (place - first)
                yield (row < stop).choose(row, row - (stop - first)), place - layout.record

    def _retire_finished(self) -> None:
        """From the last lane to the first, so that a run that moves into a gap has been looked at."""
        code, status, live = self._code, self._layout.rows["status"], self._live.value
        for at in code.range((live - 1) & -self._width, -1, -self._width):
            with code.when((self._packs[status, at] > Status.RUNNING).any()):
                for lane in code.range((at + self._width).at_most(live) - 1, at - 1, -1):
                    with code.when((self._lanes[status, lane] > Status.RUNNING).any()):
                        self._retire(lane)

    def _retire(self, lane: Whole) -> None:
        code, layout, lanes, live = self._code, self._layout, self._lanes, self._live
        run = lanes[layout.rows["run"], lane].first_as_whole()
        if layout.holds:
            for row, column in self._checkpoint_rows():
                self._records[run, column] = lanes[row, lane]
        else:
            from_lane(code, lanes.after(layout.record), lane, self._records, run, self._width_of_records)
        is_last = self._next_run.value > self._table[Slot.QUEUE_END] - 1
        with code.when(self._some_wait()):
            self._admit(lane)
        with code.when(is_last):
            live.value -= 1
            with code.when(lane < live.value):
                for row in code.range(layout.record, self._table[Slot.ROWS]):
                    lanes[row, lane] = lanes[row, live.value]
