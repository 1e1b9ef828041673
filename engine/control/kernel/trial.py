"""The machine code that lets the displaced copies of runs go on, and looks at them. control/displacement.py says why.

A trial takes dozens of looks, often at a single run, so in Python they would cost more than the steps between them.
Lengths are in default radii.
"""

from functools import reduce
from typing import Generic, NamedTuple, TypeVar

from stallwart.engine.compiler.native.code import Code, Index, Rows, Wholes
from stallwart.engine.compiler.native.elementary import OPERATIONS, log, short_way
from stallwart.engine.compiler.native.vector import Vector, Whole, where
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.layout import Slot
from stallwart.engine.control.kernel.shape import if_angle

# Each run's copies are neighbours, and the first of them is not displaced.
COPIES = 3
# A trial uses these rows of the copies.
ROWS_USED = ("status", "iterations", "x", "state", Row.ORBIT, Row.LAST_ITERATION)
# A copy is back once this share of its displacement is left. A direction that control does not contract leaves more
# than that of nearly any displacement, so with two of them chance plays no part.
_LEFT = 1e-3
# The distance between copies has clearly shrunk or grown once it has changed by this factor.
_CLEARLY = 10
# So often must a state be seen to have come half of its way back.
_RETURNS = 6

_larger = OPERATIONS["max"]
_Argument = TypeVar("_Argument")


class Note:
    """The columns of the table in which each run has a row of notes. A truth value is 0 or 1."""

    # The iteration with which the trial began, the turns that slow control may take, and the size of the displacement.
    BEGAN, PATIENCE, DISPLACEMENT = range(3)
    # These carry over from look to look. The excess says by what factor the copies were too far off at half the time.
    EARLIER_EXCESS, RETURNS, FIRST_DISTANCE, LEEWAY, HAS_SHRUNK, HAS_GROWN = range(3, 9)
    # These are the findings of the latest look. A run that keeps returning is controlled if the free system leaves.
    ITERATIONS, IS_CONTROLLED, IS_FLEETING, KEEPS_RETURNING, HAS_ENDED = range(9, 14)
    # Control holds some other point nearby, such as a fixed point that only stalling creates.
    RESTS_ELSEWHERE = 14
    # The default radii begin here. After them comes the first copy's latest offset from the orbit.
    RADII = 15


class Trial(NamedTuple, Generic[_Argument]):
    """The arguments of the routine, which gets arrays by their addresses."""

    # The sweep kernel's address, its block of rows and its table of whole numbers.
    kernel: _Argument
    block: _Argument
    table: _Argument
    # The checkpoints of the copies, their width, and their columns for ROWS_USED.
    copies: _Argument
    width: _Argument
    columns: _Argument
    notes: _Argument
    # The numbers of the runs that go on, whose copies come first. `progress` has their count, and that of the looks.
    going: _Argument
    progress: _Argument
    size: _Argument
    moduli: _Argument
    # Whether the point that control holds must be the orbit's own.
    is_exact: _Argument
    # The iterations of a turn, the turn at which each look is due, and the looks while that time doubles.
    turn: _Argument
    due: _Argument
    looks: _Argument


def trial_routine() -> Code:
    """routine(*Trial) goes on until all runs have ended, or one keeps returning, or the kernel has no rounds left."""
    code = Code(len(Trial._fields))
    trial = Trial(*code.arguments)
    table, progress, returning = Wholes(trial.table), Wholes(trial.progress), code.variable(code.whole(0))

    def is_idle() -> Whole:
        return (table[Slot.LIVE] < 1) & table[Slot.NEXT_RUN].equals(table[Slot.QUEUE_END])

    for _ in code.repeat(lambda: (progress[0] > 0) & (returning.value < 1) & (table[Slot.ROUNDS_LEFT] > 0)):
        look = progress[1]
        with code.when(is_idle()):
            progress[0] = _line_up(code, trial, progress[0], Rows(trial.due, 0)[0, look])
            table[Slot.NEXT_RUN], table[Slot.QUEUE_END] = code.whole(0), COPIES * progress[0]
        code.call(trial.kernel, trial.block, trial.table, trial.copies, 0, 0, 0)
        with code.when(is_idle()):
            for place in code.range(0, progress[0]):
                returning.value += _LookWriter(code, trial, place, look).write().any().choose(1, 0)
            progress[1] = look + 1
    return code


def _line_up(code: Code, trial: Trial[Whole], count: Whole, turns: Vector) -> Whole:
    """Drop the runs that have ended, and set the others to go on until that turn. Returns how many those are."""
    going, kept = Wholes(trial.going), code.variable(code.whole(0))
    for place in code.range(0, count):
        notes = _notes_of(trial, place)
        with code.when(notes[0, Note.HAS_ENDED].equals(0.0).any()):
            copies = _copies_of(trial, kept.value)
            with code.when(kept.value < place):
                going[kept.value] = going[place]
                for column in code.range(0, COPIES * trial.width):
                    copies[0, column] = _copies_of(trial, place)[0, column]
            for k in range(COPIES):
                copies[k, _column(trial, "status")] = float(Status.RUNNING)
                last = notes[0, Note.BEGAN] + turns * trial.turn.spread(1) - 1
                copies[k, _column(trial, Row.LAST_ITERATION)] = last
            kept.value += 1
    return code.forget(kept)


def _notes_of(trial: Trial[Whole], place: Whole) -> Rows:
    return Rows(trial.notes, Note.RADII + 2 * trial.size).after(Wholes(trial.going)[place])


def _copies_of(trial: Trial[Whole], place: Whole) -> Rows:
    return Rows(trial.copies, trial.width).after(COPIES * place)


def _column(trial: Trial[Whole], row: str) -> Whole:
    return Wholes(trial.columns)[ROWS_USED.index(row)]


class _LookWriter:
    """One look at the copies of one run."""

    def __init__(self, code: Code, trial: Trial[Whole], place: Whole, look: Whole) -> None:
        self._code, self._size, self._moduli = code, trial.size, Rows(trial.moduli, 0)
        self._copies, self._notes = _copies_of(trial, place), _notes_of(trial, place)
        self._columns = {row: _column(trial, row) for row in ROWS_USED}
        self._turns, self._is_exact = Rows(trial.due, 0)[0, look], trial.is_exact.spread(1) > 0
        self._is_early = (look - trial.looks).spread(1) < 0
        self._has_doubled = (look % trial.looks).spread(1) < 1

    def write(self) -> Vector:
        """Returns whether the run keeps returning."""
        displacement, zero = self[Note.DISPLACEMENT], self._code.number(0, 1)
        # A deviation that swings passes through 0, but not in two iterations running.
        apart = reduce(_larger, (self._apart(row, k) for row in ("x", "state") for k in range(1, COPIES)))
        distance, has_returned, squared_change = self._follow_offset()

        returns = self._keep(Note.RETURNS, self[Note.RETURNS] + where(has_returned, 1.0, zero))
        # Chaos returns too, so on average the state must be within the default radius, however wide a given one is.
        leeway = self._keep(Note.LEEWAY, self[Note.LEEWAY] + (1.0 - distance))
        first = self[Note.FIRST_DISTANCE]
        first = self._keep(Note.FIRST_DISTANCE, where(self._is_early, _larger(first, distance), first))
        has_shrunk = (self[Note.HAS_SHRUNK] > 0) | (apart <= displacement / _CLEARLY)
        has_grown = (self[Note.HAS_GROWN] > 0) | (apart >= displacement * _CLEARLY) & (
            apart >= distance / _CLEARLY
        )
        keeps_returning = (
            (returns >= _RETURNS) & (distance <= 2 * first) & (has_shrunk | has_grown) & (leeway > 0)
        )
        is_still = squared_change <= (_LEFT * distance) * (_LEFT * distance)
        rests_elsewhere = self._is_exact & is_still & (apart <= _LEFT * displacement) & (distance > _LEFT)
        excess = _larger(apart / displacement, where(self._is_exact, distance, zero)) / _LEFT

        stays = self._copies[0, self._columns["status"]].equals(Status.TIMED_OUT)
        is_back = excess <= 1
        goes_on = stays & ~is_back & ~rests_elsewhere & self._has_time(excess)
        keeps_returning &= stays & ~is_back
        self._keep(Note.ITERATIONS, self._copies[0, self._columns["iterations"]] - self[Note.BEGAN])
        for note, holds in (
            (Note.HAS_SHRUNK, has_shrunk),
            (Note.HAS_GROWN, has_grown),
            (Note.IS_CONTROLLED, stays & is_back),
            (Note.IS_FLEETING, ~stays & has_shrunk),
            (Note.KEEPS_RETURNING, keeps_returning),
            (Note.HAS_ENDED, ~goes_on),
            (Note.RESTS_ELSEWHERE, rests_elsewhere),
        ):
            self._keep(note, where(holds, 1.0, zero))
        return keeps_returning

    def _has_time(self, excess: Vector) -> Vector:
        """Whether the copies could still be back in time. That is asked each time that the time has doubled."""
        turns, patience, earlier = self._turns, self[Note.PATIENCE], self[Note.EARLIER_EXCESS]
        self._keep(Note.EARLIER_EXCESS, where(self._has_doubled, excess, earlier))
        is_asked = self._has_doubled & (turns >= patience / 8)
        needed = turns.replace_rarely(is_asked, lambda: turns / 2 * log(excess) / log(earlier / excess))
        return ~is_asked | (needed > 0) & (turns + needed <= patience)

    def _apart(self, row: str, copy: int) -> Vector:
        code, column = self._code, self._columns[row]
        total = code.variable(code.number(0, 1))
        for i in code.range(0, self._size):
            gap = self._gap(self._copies[0, column + i], self._copies[copy, column + i], i)
            total.value += gap * gap
        return code.forget(total).call("sqrt")

    def _follow_offset(self) -> tuple[Vector, Vector, Vector]:
        """The first copy's distance from the orbit, whether it has come half its way back, and its squared move."""
        code = self._code
        sums = now, earlier, along, moved = [code.variable(code.number(0, 1)) for _ in range(4)]
        for i in code.range(0, self._size):
            point, x = (self._copies[0, self._columns[row] + i] for row in (Row.ORBIT, "x"))
            before = self[note := Note.RADII + self._size + i]
            offset = self._keep(note, self._gap(point, x, i))
            now.value += offset * offset
            earlier.value += before * before
            along.value += offset * before
            moved.value += (offset - before) * (offset - before)
        for each in sums:
            code.forget(each)
        return now.value.call("sqrt"), along.value < earlier.value / 2, moved.value

    def _gap(self, origin: Vector, target: Vector, i: Whole) -> Vector:
        return if_angle(self._code, target - origin, self._moduli[0, i], short_way) / self[Note.RADII + i]

    def __getitem__(self, note: Index) -> Vector:
        return self._notes[0, note]

    def _keep(self, note: Index, value: Vector) -> Vector:
        self._notes[0, note] = value
        return value
