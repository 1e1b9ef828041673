"""Newton's step for all points of an orbit at once, for many orbits side by side.

With r_i = f(x_i) - x_(i+1), the corrections solve J_i δ_i - δ_(i+1) = -r_i round the cycle.
Multiplying the Jacobians out is quickest, but amplifies round-off by the orbit's multiplier. Where that
shows, one δ_i after another is eliminated by Householder reflections. Both take O(p) operations. All lengths
are in the domain's units.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, WIDTH, lane_rows
from stallwart.engine.compiler.native.code import Array, Code, Index
from stallwart.engine.compiler.native.elementary import short_way, wrap
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.compiler.native.vector import Vector, Whole, larger, where
from stallwart.engine.orbits.domain import Domain
from stallwart.engine.systems.system import System

EPSILON = 2.0**-52
# This is the round-off factor of a rough flow. It is generous, so that seeds rest wherever an exact orbit may be near.
ROUGH_FACTOR = 2.0**36
_LEAST_PIVOT = 1e-15
_LARGEST_DEFECT = 1e-5
_DAMPING = 1e-12
# This limits a step, in the domain's units. Far from the domain's middle, steps may be longer.
_LONGEST_STEP = 0.25
# Loops over at most this many variables are written out.
_MOST_UNROLLED = 3
Argument = TypeVar("Argument")


class Segments(NamedTuple):
    """How many segments make one return of a flow, and the addresses of the routines for the earlier and the last."""

    each: int
    earlier_routine: int
    last_routine: int


WHOLE_STEPS = Segments(0, 0, 0)


class Memory(NamedTuple, Generic[Argument]):
    """The first arguments of each routine of Newton's method: an orbit's length, its `Segments`, and addresses."""

    length: Argument
    segments: Argument
    earlier_routine: Argument
    last_routine: Argument
    stable_solver: Argument
    parameters: Argument
    constants: Argument
    # For each segment, this has the further rows of its routine, which begin with its initial and final time.
    times: Argument
    # The rows of each step are its point, followed by the columns of a Jacobian.
    points: Argument
    images: Argument
    residuals: Argument
    corrections: Argument
    # These are the coordinates' own units (see own_units.py), measured in the domain's units.
    sizes: Argument
    # In these rows, Newton's method keeps track of each lane.
    progress: Argument
    # These serve one pack of lanes at a time. The columns are δ_i, δ_(i+1), δ_0 and the right-hand side.
    equations: Argument
    eliminated: Argument


class Cycles:
    """The memory for Newton's method, with a pseudo-orbit in each lane."""

    def __init__(
        self,
        system: System,
        parameters: tuple[float, ...],
        domain: Domain,
        length: int,
        round_off_factor: float,
        return_work: float,
        segments: Segments,
    ) -> None:
        size, unit = system.dimension, domain.unit
        self.unit, self.moduli = unit, np.array(system.moduli)
        # This is the round-off of a step, relative to the size of its terms.
        self.round_off = EPSILON * round_off_factor
        # A seed that rests with a residual above this has found no orbit. A rough flow cannot tell, where it is steep.
        self.greatest_residual = math.inf if round_off_factor >= ROUGH_FACTOR else 1e-3
        # This is the cost of one return of a flow, and 0 for a map.
        self.return_work = return_work
        self.parameters, constants = lane_rows(len(parameters)), lane_rows(5, size, lanes=WIDTH)
        self.parameters[:] = np.reshape(parameters, (-1, 1))
        rows = [unit, 1 / unit, domain.core.mean(axis=0), self.moduli, np.full(size, self.round_off)]
        constants[:] = np.array(rows)[:, :, None]
        points, images = lane_rows(2, length, size * (size + 1))
        points[:, size:] = np.diag(unit).reshape(-1, 1)
        self._arrays = (
            *(self.parameters, constants, lane_rows(length, 3), points, images),
            *lane_rows(3, length, size),
            lane_rows(5),
            lane_rows(2 * size, 3 * size + 1, lanes=WIDTH),
            lane_rows(length, size, 3 * size + 1, lanes=WIDTH),
        )
        self.memory = Memory(
            length,
            *(segments if segments.each else Segments(1, 0, system.routine(1).address)),
            compiled(_stable_solver, size).address,
            *(array.ctypes.data for array in self._arrays),
        )


@dataclass(frozen=True, eq=False)
class Workspaces:
    """Gives each thread its own `Cycles` for each length of orbit."""

    system: System
    parameters: tuple[float, ...]
    domain: Domain
    round_off_factor: float
    return_work: float
    segments: Segments = WHOLE_STEPS

    def __getitem__(self, length: int) -> Cycles:
        return _cycles(self, length * max(1, self.segments.each), threading.get_ident())


@lru_cache(maxsize=32)
def _cycles(of: Workspaces, steps: int, _thread: int) -> Cycles:
    return Cycles(
        of.system, of.parameters, of.domain, steps, of.round_off_factor, of.return_work, of.segments
    )


class NewtonCode(Code):
    """A routine that takes a `Memory`, and then `further` arguments."""

    def __init__(self, size: int, further: int) -> None:
        super().__init__(len(Memory._fields) + further)
        self.size, self.further = size, self.arguments[len(Memory._fields) :]
        self.memory = Memory(*self.arguments[: len(Memory._fields)])

    def span(self, first: Index, stop: Index, stride: int = 1) -> Iterator[Index]:
        """A loop whose bounds follow from the number of variables."""
        return self.range(first, stop, stride, unroll=self.size <= _MOST_UNROLLED)

    def variables(self) -> Iterator[Index]:
        return self.span(0, self.size)

    def steps(self, first: int = 0) -> Iterator[Whole]:
        return self.range(first, self.memory.length)

    def following(self, t: Whole) -> Whole:
        return (t + 1 < self.memory.length).choose(t + 1, 0)


class Lanes:
    """The memory of `width` lanes from the given one on, by step and variable."""

    def __init__(self, code: NewtonCode, lane: Whole, width: int = 1) -> None:
        memory, size = code.memory, code.size

        def rows(address: Whole, *strides: int) -> Array:
            return Array(address + 8 * lane, *(LANES * stride for stride in strides), width=width)

        self.points, self.images = (rows(at, size * (size + 1), 1) for at in (memory.points, memory.images))
        self.slopes = rows(memory.images + 8 * size * LANES, size * (size + 1), 1, size)
        self.residuals, self.corrections, self.sizes = (
            rows(address, size, 1) for address in (memory.residuals, memory.corrections, memory.sizes)
        )
        self.times, self.progress = rows(memory.times, 3, 1), rows(memory.progress, 1)


class Pack(Lanes):
    """Writes the parts of Newton's step for the pack of lanes that begins at the given one."""

    def __init__(self, code: NewtonCode, lane: Whole) -> None:
        super().__init__(code, lane, WIDTH)
        self._code, self._lane, self._zero = code, lane, code.number(0, WIDTH)
        memory, size = code.memory, code.size
        constants = Array(memory.constants, size * WIDTH, WIDTH, width=WIDTH)
        self._unit, self._per_unit, self._middle, self._moduli, self._round_off = map(
            constants.part, range(5)
        )
        row = (3 * size + 1) * WIDTH
        self._rows = Array(memory.equations, row, WIDTH, width=WIDTH)
        self._kept = Array(memory.eliminated, size * row, row, WIDTH, width=WIDTH)

    @property
    def round_off(self) -> Vector:
        return self._round_off[0]

    def measure_residuals(self) -> tuple[Vector, Vector]:
        """Set the r_i, and scale the Jacobians to the domain's units. Returns the largest r_i, and its round-off."""
        code = self._code
        largest, magnitude, total = (code.variable(self._zero.like(first)) for first in (0.0, 1.0, 0.0))
        for t in code.steps():
            point, image, slopes = self.points.part(t), self.images.part(t), self.slopes.part(t)
            following, residual = self.points.part(code.following(t)), self.residuals.part(t)
            for i in code.variables():
                inverse = self._per_unit[i]
                gap = self._if_an_angle(i, short_way, image[i] - following[i]) * inverse
                terms = code.variable(abs(image[i] * inverse))
                for j in code.variables():
                    slopes[i, j] = slope = slopes[i, j] * inverse
                    terms.value += abs(slope * (point[j] * self._per_unit[j]))
                residual[i] = gap
                largest.value, total.value = larger(largest.value, abs(gap)), total.value + gap
                # An infinite slope, as of a root at 0, says nothing about round-off.
                finite = where(terms.value < math.inf, code.forget(terms), self._zero)
                magnitude.value = larger(magnitude.value, finite)
        is_finite = abs(code.forget(total)) < math.inf
        return where(~is_finite, math.inf, code.forget(largest)), self.round_off * code.forget(magnitude)

    def into_own_units(self) -> Vector:
        """Bring the r_i and the Jacobians from the domain's units into the `sizes`. Returns the largest r_i."""
        code = self._code
        for t in code.steps():
            for i in code.range(0, code.size):
                inverse = 1.0 / self.sizes[code.following(t), i]
                for j in code.range(0, code.size):
                    self.slopes[t, i, j] = self.slopes[t, i, j] * self.sizes[t, j] * inverse
                self.residuals[t, i] *= inverse
        return self._largest(self.residuals)

    def solve(self) -> Vector:
        """Set `corrections` from `residuals`, and return the largest."""
        code = self._code
        self._multiply_out()
        largest, defect = self._solve_by_products()
        spoilt, result = defect > _LARGEST_DEFECT * largest, code.variable(largest)
        with code.when(spoilt.any()):
            self.solve_stably()
            # Only the spoilt lanes take the stable solution, or a seed's bits would depend on its neighbours.
            result.value = where(spoilt, self._largest(self.residuals), largest)
            for t in code.steps():
                for i in code.variables():
                    self.corrections[t, i] = where(spoilt, self.residuals[t, i], self.corrections[t, i])
        return code.forget(result)

    def solve_stably(self) -> None:
        """Replace the residuals by their corrections, using reflections alone."""
        self._code.call(self._code.memory.stable_solver, *self._code.memory, self._lane)

    def move(self, is_moving: Vector) -> None:
        """Add the corrections to the points, in those lanes."""
        code = self._code
        for t in code.steps():
            point, correction = self.points.part(t), self.corrections.part(t)
            for i in code.variables():
                # The step is limited for each point separately, so that one bad point does not slow the rest.
                distance = abs(point[i] - self._middle[i]) * (0.5 / self._unit[i])
                most, change = larger(distance.like(_LONGEST_STEP), distance), correction[i]
                change = where(change > most, most, where(change < -most, -most, change))
                moved = point[i] + where(is_moving, change, self._zero) * self._unit[i]
                point[i] = self._if_an_angle(i, wrap, moved)

    def eliminate(self) -> None:
        """Write the body of `solve_stably`."""
        code, size, rows, right = self._code, self._code.size, self._rows, 3 * self._code.size
        # The upper rows carry what the steps so far say about δ_i and δ_0: at first, that they are equal.
        for i in code.variables():
            self._clear(rows.part(i), 0, right + 1)
            rows[i, i], rows[i, 2 * size + i] = 1.0, -1.0
        for t in code.steps():
            slopes, residual, kept = self.slopes.part(t), self.residuals.part(t), self._kept.part(t)
            for i in code.variables():
                lower = rows.part(size + i)
                self._copy(slopes.part(i), lower, 0, size)
                self._clear(lower, size, right)
                lower[size + i], lower[right] = -1.0, -residual[i]
            self._triangularise(2 * size, right, 0)
            for i in code.variables():
                upper, lower = rows.part(i), rows.part(size + i)
                self._copy(upper, kept.part(i), 0, right + 1)
                for j in code.variables():
                    upper[j], upper[size + j] = lower[size + j], 0.0
                self._copy(lower, upper, 2 * size, right + 1)

        # Round the cycle, δ_p is δ_0.
        first = self.residuals.part(0)
        for i in code.variables():
            for j in code.variables():
                rows[i, j] += rows[i, 2 * size + j]
            self._clear(rows.part(i), 2 * size, right)
            first[i] = 0.0
        self._triangularise(size, size, 0)
        self._substitute(rows, first, first, first)
        for t in code.range(code.memory.length - 1, 0, -1):
            following = self.residuals.part(code.following(t))
            self._substitute(self._kept.part(t), self.residuals.part(t), following, first)

    def _multiply_out(self) -> None:
        """Set the upper rows to δ_p = M δ_0 + v, with M in the first columns and v in the last."""
        code, size, rows, right = self._code, self._code.size, self._rows, 3 * self._code.size
        for i in code.variables():
            self._copy(self.slopes.part(0, i), rows.part(i), 0, size)
            self._clear(rows.part(i), size, right)
            rows[i, right] = self.residuals[0, i]
        for t in code.steps(1):
            slopes, residual = self.slopes.part(t), self.residuals.part(t)
            for i in code.variables():
                for j in code.variables():
                    rows[size + i, j] = self._dot(self._zero, slopes.part(i), rows.column(j), 0, size)
                rows[size + i, right] = self._dot(residual[i], slopes.part(i), rows.column(right), 0, size)
            for i in code.variables():
                self._copy(rows.part(size + i), rows.part(i), 0, size)
                rows[i, right] = rows[size + i, right]

    def _solve_by_products(self) -> tuple[Vector, Vector]:
        """The largest correction, and by how much the corrections fail to close the cycle."""
        code, size, rows, right = self._code, self._code.size, self._rows, 3 * self._code.size
        first, last = self.corrections.part(0), code.memory.length - 1
        for i in code.variables():
            rows[i, i] -= 1.0
            rows[i, right], first[i] = -rows[i, right], 0.0
            # Slight damping gives the shortest step where a line of periodic points leaves a choice.
            self._clear(rows.part(size + i), 0, size)
            rows[size + i, i], rows[size + i, right] = _DAMPING, 0.0
        self._triangularise(size + 1, size, 1)
        self._substitute(rows, first, first, first)
        for t in code.range(0, last):
            for i in code.variables():
                self.corrections[t + 1, i] = self._next_correction(t, i)
        defect = code.variable(self._zero)
        for i in code.variables():
            defect.value = larger(defect.value, abs(self._next_correction(last, i) - first[i]))
        return self._largest(self.corrections), code.forget(defect)

    def _next_correction(self, t: Whole, i: Index) -> Vector:
        slopes, correction = self.slopes.part(t, i), self.corrections.part(t)
        return self._dot(self.residuals[t, i], slopes, correction, 0, self._code.size)

    def _triangularise(self, first_height: int, width: int, slant: int) -> None:
        """Clear the columns of δ_i below the diagonal, by Householder reflections.

        From `width` on, all columns but the right-hand side are zero, and stay so. The first column is zero from the
        row `first_height` on, and each further one from `slant` rows lower.
        """
        code = self._code
        for k in code.variables():
            height, pivots = first_height + slant * k, self._rows.column(k)
            squares = self._dot(self._zero, pivots, pivots, k, height)
            norm = squares.call("sqrt")
            diagonal = where(pivots[k] < 0.0, norm, -norm)
            pivots[k] -= diagonal
            weight = where(squares > 1e-300, 1.0 / (diagonal * pivots[k]), self._zero)
            for j in chain(code.span(k + 1, width), [3 * code.size]):
                column = self._rows.column(j)
                overlap = self._dot(self._zero, pivots, column, k, height) * weight
                for i in code.span(k, height):
                    column[i] += overlap * pivots[i]
            pivots[k] = diagonal

    def _substitute(self, rows: Array, unknown: Array, following: Array, first: Array) -> None:
        code, size = self._code, self._code.size
        for i in code.span(size - 1, -1, -1):
            row = rows.part(i)
            rest = code.variable(row[3 * size])
            for j in code.variables():
                rest.value -= row[size + j] * following[j] + row[2 * size + j] * first[j]
            for j in code.span(i + 1, size):
                rest.value -= row[j] * unknown[j]
            unknown[i] = code.forget(rest) * (1.0 / where(abs(row[i]) < _LEAST_PIVOT, _LEAST_PIVOT, row[i]))

    def _if_an_angle(self, i: Index, function: Callable[[Vector, Vector], Vector], value: Vector) -> Vector:
        modulus = self._moduli[i]
        return value.replace_rarely(modulus > 0.0, lambda: function(value, modulus))

    def _largest(self, vectors: Array) -> Vector:
        code = self._code
        largest = code.variable(self._zero)
        for t in code.steps():
            for i in code.variables():
                largest.value = larger(largest.value, abs(vectors[t, i]))
        return code.forget(largest)

    def _dot(self, start: Vector, a: Array, b: Array, first: Index, stop: Index) -> Vector:
        total = self._code.variable(start)
        for i in self._code.span(first, stop):
            total.value += a[i] * b[i]
        return self._code.forget(total)

    def _copy(self, source: Array, target: Array, first: int, stop: int) -> None:
        for j in self._code.span(first, stop):
            target[j] = source[j]

    def _clear(self, row: Array, first: int, stop: int) -> None:
        for j in self._code.span(first, stop):
            row[j] = 0.0


def _stable_solver(size: int) -> Code:
    code = NewtonCode(size, 1)
    Pack(code, *code.further).eliminate()
    return code
