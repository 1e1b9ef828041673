"""Whether an orbit has captured a run: whether its latest true states all lie near one periodic point.

The code is for one lane at a time, since it is seldom needed. A state that is too far rules out every capture that
has it, so the next look is due only once that state is no longer among the latest.
"""

import math
from collections.abc import Callable, Iterator

from stallwart.engine.compiler.native.code import Code, Index, Rows, Variable, Wholes
from stallwart.engine.compiler.native.elementary import short_way
from stallwart.engine.compiler.native.vector import Vector, Whole
from stallwart.engine.control.iteration.actions import Capture
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.layout import Layout, Slot
from stallwart.engine.control.kernel.linear_system import LinearSystem
from stallwart.engine.control.kernel.shape import Shape, if_angle
from stallwart.engine.systems.units import PERIOD_TOLERANCE

# This gives a state's coordinate by its number.
State = Callable[[Index], Vector]

_MOST_UNROLLED, _COPIED_AT_ONCE = 3, 4
# Newton's method ends at a step this short, in scales. It gives up after so many, or so many radii from the run.
_LAST_STEP, _MOST_STEPS, _ASTRAY = 1e-9, 24, 8.0


class CaptureWriter:
    """A state's age is the number of iterations since it. The workspace's further lanes serve only the Jacobian."""

    def __init__(
        self, code: Code, shape: Shape, layout: Layout, numbers: Wholes, action: Capture, lane: Whole
    ) -> None:
        self._code, self._shape, self._layout, self._numbers, self._lane = code, shape, layout, numbers, lane
        self._block, size = Rows(code.arguments[0], shape.lanes), shape.size
        counts = (numbers[layout.counts + action.place + k] for k in range(5))
        self._length, self._half, self._phases, self._phase_steps, self._phase_age = counts
        # A point with the identity matrix, and their image, as the routine with derivatives has them.
        self._point = self._block.after(layout.rows["capture workspace"])
        self._image = self._point.after(size * (shape.columns_by_lane + 1))
        self._newest = self._image.after(size * (shape.columns_by_lane + 1))
        self._jacobian_lanes = math.ceil(size / shape.columns_by_lane)
        self._equations = LinearSystem(code, self._block.after(layout.rows["linear system"]).address, size)
        # The ring of states has its cursor at the oldest.
        ring = layout.cursor(Row.LATEST_STATES)
        self._cursor, self._first_row, self._stop_row = (numbers[ring + k] for k in range(3))
        self._radius = self._own(Row.RADIUS)

    def write(self) -> None:
        code, newest = self._code, self._older(self._cursor, self._shape.size)
        for i in self._each():
            self._newest[i, 0] = self._block[newest + i, self._lane]
            self._point[self._entry(i, i)] = 1.0
        # The age of the latest state that is too far, or the number of states if none is.
        outside = code.variable(self._length)
        self._begin_at_the_mean(outside)
        # A mean that lags behind a slow approach can mislead Newton's method, so the newest state gets a try too.
        tries = code.variable((outside.value < self._length).choose(0, 2))
        for _ in code.repeat(lambda: tries.value > 0):
            outside.value = code.whole(0)
            with code.when(self._newton()):
                self._compare(outside)
            tries.value = (outside.value > 0).choose(0, tries.value - 1)
            for i in self._each():
                self._point[i, 0] = self._newest[i, 0]
        self._set(Row.CAPTURE_BEGINS, self._own("iterations") - outside.value.spread(1))

    def _begin_at_the_mean(self, outside: Variable[Whole]) -> None:
        """Average the second half's states at the newest one's phase, unless one of them is too far from it."""
        code, newest, reach = self._code, self._loaded(self._newest), 4.0 * self._radius
        # A small state's sums stay in registers, since each would otherwise wait for its store.
        is_small = self._shape.size <= _MOST_UNROLLED
        sums = [code.variable(code.number(0, 1)) for _ in range(self._shape.size if is_small else 0)]
        for i in self._each():
            self._point[i, 0] = 0.0
        for age, state in self._states(0, lambda: self._half.at_most(outside.value)):
            squared = code.variable(code.number(0, 1))
            for i in self._each():
                gap = self._gap(state(i), newest(i), i)
                if is_small and isinstance(i, int):
                    sums[i].value += gap
                else:
                    self._point[i, 0] += gap
                gap *= self._own(Row.RADIUS_WEIGHTS, i)
                squared.value += gap * gap
            with code.when((~(code.forget(squared) <= reach)).any()):
                outside.value = age
        for i, total in enumerate(sums):
            self._point[i, 0] = code.forget(total)
        count = ((self._half + self._phases - 1) // self._phases).spread(1)
        for i in self._each():
            self._point[i, 0] = newest(i) + self._point[i, 0] / count

    def _newton(self) -> Whole:
        """Move the point to a fixed point of f_p. Returns whether it found one."""
        code, size, equations = self._code, self._shape.size, self._equations
        left, found = code.variable(code.whole(_MOST_STEPS)), code.variable(code.whole(0))
        for _ in code.repeat(lambda: left.value > 0):
            self._linearise()
            residual = self._squared(self._loaded(self._image), self._loaded(self._point), Row.PER_SCALE)
            # The equations are (J - I) d = f_p(x) - x, in scales.
            for j in self._each():
                per_scale = self._own(Row.PER_SCALE, j)
                equations.columns[size, j] = self._gap(self._image[j, 0], self._point[j, 0], j) * per_scale
                for i in self._each():
                    equations.columns[j, i] = slope = self._image[self._entry(i, j)]
                    with code.when((~slope.equals(0.0)).any()):
                        equations.columns[j, i] = slope * (self._own(Row.PER_SCALE, i) / per_scale)
                equations.columns[j, j] -= 1.0
            equations.solve()
            step = code.variable(code.number(0, 1))
            for i in self._each():
                change = equations.columns[size, i]
                self._point[i, 0] -= change / self._own(Row.PER_SCALE, i)
                step.value += change * change
            done = ((step.value <= _LAST_STEP**2) & (residual <= PERIOD_TOLERANCE**2)).any()
            away = self._squared(self._loaded(self._point), self._loaded(self._newest), Row.RADIUS_WEIGHTS)
            near = (away <= _ASTRAY**2 * self._radius).any()
            found.value, left.value = done.choose(1, 0), done.choose(0, near.choose(left.value - 1, 0))
        return found.value > 0

    def _compare(self, outside: Variable[Whole]) -> None:
        """Compare each state with the orbit's point at its phase. If all are near, the run stops."""
        code = self._code
        outside.value, total = self._length, code.variable(code.number(0, 1))
        for i in self._each():
            self._image[i, 0] = self._point[i, 0]
        for phase in code.range(0, self._phases):
            with code.when(phase > 0):
                self._step(self._image, self._phase_steps)
            point = self._loaded(self._image)
            for age, state in self._states(phase * self._phase_age % self._phases, lambda: outside.value):
                with code.when(age < self._half):
                    total.value += self._squared(state, point)
                with code.when((~(self._squared(state, point, Row.RADIUS_WEIGHTS) <= self._radius)).any()):
                    outside.value = age
        with code.when(outside.value > self._length - 1):
            self._set("status", code.number(Status.STOPPED, 1))
            self._set("rms distance", total.value / self._half.spread(1))
            for i in self._each():
                self._block[self._layout.rows[Row.CAPTURED_POINT] + i, self._lane] = self._point[i, 0]
            self._set("found period", self._least_period().spread(1))
            if self._shape.pivot is not None:
                with code.when(self._is_at_rest(self._shape.pivot)):
                    self._set("status", code.number(Status.DIVERGED, 1))

    def _is_at_rest(self, pivot: int) -> Whole:
        """Whether the point is an equilibrium on a flow's section, by the test of `System.is_at_rest`."""
        way = self._image.after(self._shape.size)
        # Zero steps project it onto the section. From just before the section, the way there would be short too.
        self._step(self._point, self._code.whole(0))
        rows = self._image.address, self._image.address, self._parameters()
        self._code.call(self._numbers[Slot.ARRIVAL_ROUTINE], *rows, 1, 1, way.address)
        return (way[2, 0] * self._own(Row.PER_SCALE, pivot) <= PERIOD_TOLERANCE).any()

    def _least_period(self) -> Whole:
        code, period = self._code, self._numbers[Slot.PERIOD]
        least = code.variable(period)
        for steps in code.range(1, period):
            with code.when((period % steps < 1) & (least.value > steps)):
                self._step(self._point, steps)
                away = self._squared(self._loaded(self._image), self._loaded(self._point), Row.PER_SCALE)
                least.value = (away <= PERIOD_TOLERANCE**2).any().choose(steps, least.value)
        return least.value

    def _linearise(self) -> None:
        """Leave f_p at the point, and its Jacobian, in the image."""
        code, numbers, layout, parameters = self._code, self._numbers, self._layout, self._parameters()
        if self._jacobian_lanes > 1:
            copy = self._block.after(numbers[Slot.ROWS])
            count = numbers[Slot.CELL_WIDTH] - (layout.parameters - layout.given)
            self._spread(Rows(parameters, self._shape.lanes), copy, count)
            self._spread(self._point, self._point, self._shape.size)
            parameters = copy.address
        rows = self._point.address, self._image.address, parameters
        code.call(numbers[Slot.JACOBIAN_ROUTINE], *rows, numbers[Slot.PERIOD], self._jacobian_lanes)

    def _spread(self, source: Rows, target: Rows, rows: Index) -> None:
        """Copy the first lane to all that compute columns of the Jacobian."""
        packs = Rows(target.address, self._shape.lanes, _COPIED_AT_ONCE)
        for row in self._code.range(0, rows):
            values = source[row, 0].spread(_COPIED_AT_ONCE)
            for at in self._code.range(0, self._jacobian_lanes, _COPIED_AT_ONCE):
                packs[row, at] = values

    def _entry(self, i: Index, j: Index) -> tuple[Index, Index]:
        """The row and the lane at which the point and the image have an entry of their matrix."""
        column, each = self._code.whole(j), self._code.whole(self._shape.columns_by_lane)
        return self._shape.size * (column % each + 1) + i, column // each

    def _step(self, source: Rows, steps: Whole) -> None:
        """Step the plant without noise, and leave the result in the image."""
        routine, parameters = self._numbers[Slot.JACOBIAN_ROUTINE], self._parameters()
        self._code.call(routine, source.address, self._image.address, parameters, steps, 1)

    def _parameters(self) -> Whole:
        return self._block.after(self._layout.parameters).address + 8 * self._lane

    def _squared(self, one: State, other: State, weights: str | None = None) -> Vector:
        total = self._code.variable(self._code.number(0, 1))
        for i in self._each():
            gap = self._gap(one(i), other(i), i)
            gap = gap * self._own(weights, i) if weights else gap
            total.value += gap * gap
        return self._code.forget(total)

    def _gap(self, one: Vector, other: Vector, i: Index) -> Vector:
        if not self._shape.may_be_angle(i):
            return one - other
        return if_angle(self._code, one - other, self._own("moduli", i), short_way)

    def _states(self, first: Index, stop: Callable[[], Whole]) -> Iterator[tuple[Whole, State]]:
        """The ages and states at one phase, from the newest on."""
        code, size = self._code, self._shape.size
        age, stride = code.variable(code.whole(first)), self._phases * size
        row = code.variable(self._older(self._cursor, (age.value + 1) * size))
        for _ in code.repeat(lambda: age.value < stop()):
            yield age.value, lambda i: self._block[row.value + i, self._lane]
            age.value, row.value = age.value + self._phases, self._older(row.value, stride)
        code.forget(age)
        code.forget(row)

    def _older(self, row: Whole, rows: Index) -> Whole:
        older = row - rows
        return (older < self._first_row).choose(older + (self._stop_row - self._first_row), older)

    def _loaded(self, rows: Rows) -> State:
        """A small state is read once, and stays in registers."""
        if self._shape.size > _MOST_UNROLLED:
            return lambda i: rows[i, 0]
        values: dict[Index, Vector] = {i: rows[i, 0] for i in self._each()}
        return values.__getitem__

    def _each(self, first: Index = 0, stop: int | None = None) -> Iterator[Index]:
        size = self._shape.size
        return self._code.range(first, size if stop is None else stop, unroll=size <= _MOST_UNROLLED)

    def _own(self, row: str, i: Index = 0) -> Vector:
        return self._block[self._layout.rows[row] + i, self._lane]

    def _set(self, row: str, value: Vector) -> None:
        self._block[self._layout.rows[row], self._lane] = value
