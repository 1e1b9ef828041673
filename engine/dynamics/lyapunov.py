"""Benettin's method for many sets of parameters at once, each with its own scales.

The frame is made orthogonal at every step, but its vectors are normalised only at the end. Until then, powers of two
keep their lengths in range, which is exact and needs no square root, division or logarithm.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, WIDTH, Floats, as_blocks, as_table, lane_rows
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import inverse_root_as_power_of_two, log
from stallwart.engine.compiler.native.lookout import looking_out
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.compiler.native.vector import Vector, Whole, fma, where
from stallwart.engine.systems.stepping import work_of_a_step
from stallwart.engine.systems.system import System

_MOST_UNROLLED = 3
# From so many vectors on, it pays to orthogonalise a copy of the frame.
_FEWEST_COPIED = 16
# A vector is rescaled after this many steps, or sooner if its squared length is this factor away from 1.
_STEPS_UNSCALED, _FAR = 32, 1e100


def growth_of_frames(
    system: System, parameters: Floats, scales: Floats, frames: Floats, steps: int
) -> Floats:
    """Advance `frames` in place, and return the logarithm of the factor by which each vector has grown.

    All arrays have a row for each trajectory. A row of `frames` is the state, and then each vector.
    A flow's result ends with the time.
    """
    return growth_in_stages(system, parameters, scales, frames, [steps])[0][:, 0]


def growth_in_stages(
    system: System, parameters: Floats, scales: Floats, frames: Floats, stages: Sequence[int]
) -> tuple[Floats, Floats]:
    """The same over consecutive stages of so many steps, and the last state of each, by trajectory and stage."""
    sums = np.empty((len(frames), len(stages), frames.shape[1] - 1 + system.has_own_time))
    ends = np.empty((len(frames), len(stages), system.dimension))
    if system.solver:
        for k, steps in enumerate(stages):
            frames[:], sums[:, k] = system.solver.followed_frames(parameters, scales, frames, steps)
            ends[:, k] = frames[:, 0]
        return sums, ends
    # Weights of 1 change no bit, so leaving them out only saves time.
    is_weighted = (scales != 1).any(axis=1)
    for rows in (np.flatnonzero(is_weighted), np.flatnonzero(~is_weighted)):
        if len(rows):
            values, units, own = (each.take(rows, axis=0) for each in (parameters, scales, frames))
            frames[rows], sums[rows], ends[rows] = _followed(system, values, units, own, stages)
    return sums, ends


def _followed(
    system: System, parameters: Floats, scales: Floats, frames: Floats, stages: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    count, vectors, size = len(frames), frames.shape[1] - 1, system.dimension
    address = system.routine(1, None if vectors == size else vectors).address
    state, values, weights = as_blocks(frames), as_blocks(parameters), as_blocks(1 / scales)
    rows = lane_rows(len(state), 3, size)
    rows[:, 1] = weights
    sums, ends = lane_rows(len(state), len(stages), vectors), lane_rows(len(state), len(stages), size)
    work = (work_of_a_step(system) + LANES * size * vectors) * vectors
    routine = compiled(_benettin, size, vectors, bool((weights != 1).any()))
    for k, steps in enumerate(stages):
        rows[:, 0] = 0.0
        routine(address, work, steps, count, parameters.shape[1], state, values, rows)
        sums[:, k], ends[:, k] = rows[:, 0, :vectors], state[:, 0]
    return as_table(state, count), as_table(sums, count), as_table(ends, count)


def _benettin(size: int, vectors: int, is_weighted: bool) -> Code:
    code = Code(8)
    routine, work, steps, count, width, states, values, all_rows = code.arguments
    is_copied = vectors >= _FEWEST_COPIED

    def pack(lane: Whole, at: Whole) -> _Pack:
        frame = Rows(states + 8 * (lane * ((1 + vectors) * size) + at), LANES, WIDTH).after(size)
        growth = Rows(all_rows + 8 * (lane * (3 * size) + at), LANES, WIDTH)
        weights = growth.after(size) if is_weighted else None
        return _Pack(code, size, vectors, frame, weights, growth, growth.after(2 * size))

    def orthogonalise_together(lane: Whole, live: Whole) -> None:
        """Take one vector in all packs before the next, since a small frame would mostly wait for its own results."""
        for j in range(vectors):
            total, least = (code.variable(code.number(each, WIDTH)) for each in (0, 1))
            for at in code.range(0, live, WIDTH):
                square = pack(lane, at).remove_overlaps(j)
                total.value, least.value = (
                    total.value + square,
                    where(square < least.value, square, least.value),
                )
            with code.when((~(_is_usual(code.forget(total)) & _is_usual(code.forget(least)))).any()):
                for at in code.range(0, live, WIDTH):
                    pack(lane, at).rescue_if_needed(j)

    memory = code.scratch((vectors + 1) * size * WIDTH) if is_copied else nullcontext()
    with looking_out(code) as lookout, memory as scratch:
        # With a large frame, even a few steps take too long to keep an interruption waiting.
        work_of_a_stage = 0 if is_copied else work * _STEPS_UNSCALED
        each_step = partial(lookout.range, work=work) if is_copied else code.range
        for lane in code.range(0, count, LANES):
            state, live = states + lane * (8 * (1 + vectors) * size), (count - lane).at_most(LANES)
            for first in lookout.range(0, steps, _STEPS_UNSCALED, work=work_of_a_stage):
                for _ in each_step(0, (steps - first).at_most(_STEPS_UNSCALED)):
                    code.call(routine, state, state, values + 8 * lane * width, 1, live)
                    if size <= _MOST_UNROLLED:
                        orthogonalise_together(lane, live)
                        continue
                    for at in code.range(0, live, WIDTH):
                        if scratch is None:
                            pack(lane, at).orthogonalise()
                        else:
                            pack(lane, at).orthogonalise_in(Rows(scratch, WIDTH, WIDTH))
                for j in code.range(0, vectors):
                    for at in code.range(0, live, WIDTH):
                        pack(lane, at).rescale(j)
            for j in code.range(0, (steps > 0).choose(vectors, 0)):
                for at in code.range(0, live, WIDTH):
                    pack(lane, at).normalise(j)
    return code


def _is_usual(square: Vector) -> Vector:
    return (square > 1 / _FAR) & (square < _FAR)


class _Pack(NamedTuple):
    """Writes the code for the frames of one pack of lanes, which is the first of each of its rows."""

    code: Code
    size: int
    vectors: int
    frame: Rows
    weights: Rows | None
    growth: Rows
    # These are the vectors' squared lengths.
    squares: Rows

    def orthogonalise(self) -> None:
        for j in self._range(0, self.vectors):
            self.remove_overlaps(j)
            self.rescue_if_needed(j)

    def rescue_if_needed(self, j: Index) -> None:
        is_usual = _is_usual(self.squares[j, 0])
        with self.code.when((~is_usual).any()):
            self._rescue(j, is_usual)

    def orthogonalise_in(self, memory: Rows) -> None:
        """Work on a contiguous copy, since the rows of a large frame lie too far apart to stay in the cache."""
        entries = self.vectors * self.size
        weights = self.weights and memory.after(entries)
        self._copy(self.frame, memory, entries)
        if self.weights and weights:
            self._copy(self.weights, weights, self.size)
        self._replace(frame=memory, weights=weights).orthogonalise()
        self._copy(memory, self.frame, entries)

    def rescale(self, j: Index, is_left_alone: Vector | None = None) -> None:
        """Bring the length of vector j near to 1, and count the halvings that this takes in its row of `growth`."""
        square = self.squares[j, 0]
        halvings, factor = inverse_root_as_power_of_two(
            where(is_left_alone, 1.0, square) if is_left_alone else square
        )
        self.growth[j, 0] += halvings
        for i in self._range(0, self.size):
            self.frame[j * self.size + i, 0] *= factor
        self.squares[j, 0] = square * factor * factor

    def normalise(self, j: Index) -> None:
        """Give vector j the length 1, and turn its count of halvings into the logarithm of its whole growth."""
        length = self.squares[j, 0].call("sqrt")
        self.growth[j, 0] = fma(self.growth[j, 0], math.log(2), log(length))
        for i in self._range(0, self.size):
            self.frame[j * self.size + i, 0] /= length

    def remove_overlaps(self, j: Index) -> Vector:
        """Make vector j orthogonal to the earlier ones, and return its squared length."""
        for earlier in self._range(0, j):
            overlap = self._dot(j, earlier) / self.squares[earlier, 0]
            for i in self._range(0, self.size):
                self.frame[j * self.size + i, 0] -= overlap * self.frame[earlier * self.size + i, 0]
        self.squares[j, 0] = square = self._dot(j, j)
        return square

    def _rescue(self, j: Index, is_usual: Vector) -> None:
        """Rescale a vector that is far from length 1, or replace one that has vanished or overflowed.

        The other lanes keep their bits, so that no trajectory depends on its neighbours.
        """
        code, size, frame, squares = self.code, self.size, self.frame, self.squares
        square, one = squares[j, 0], code.number(1, WIDTH)
        is_whole = (square > 0.0) & (square < math.inf)
        # A singular Jacobian makes this exponent -inf; the later ones still need a whole frame.
        self.growth[j, 0] += where(square <= 0.0, code.number(-math.inf, WIDTH), code.number(0, WIDTH))
        kept = [frame[j * size + i, 0] for i in range(size)]
        with code.when((~is_whole).any()):
            for i in range(size):
                frame[j * size + i, 0] = 1.0 / self._weighted(code.number(j + 1, WIDTH) * math.pi + i, i)
            self.remove_overlaps(j)
            length = squares[j, 0].call("sqrt")
            for i in range(size):
                frame[j * size + i, 0] = where(is_whole, kept[i], frame[j * size + i, 0] / length)
            squares[j, 0] = where(is_whole, square, one)
        self.rescale(j, is_usual)

    def _dot(self, j: Index, k: Index) -> Vector:
        product = self.code.variable(self._entry(j, 0) * self._entry(k, 0))
        for i in self._range(1, self.size):
            product.value += self._entry(j, i) * self._entry(k, i)
        return self.code.forget(product)

    def _entry(self, j: Index, i: Index) -> Vector:
        return self._weighted(self.frame[j * self.size + i, 0], i)

    def _weighted(self, value: Vector, i: Index) -> Vector:
        return value * self.weights[i, 0] if self.weights else value

    def _copy(self, source: Rows, target: Rows, rows: int) -> None:
        for row in self.code.range(0, rows):
            target[row, 0] = source[row, 0]

    def _range(self, first: int, stop: Index) -> Iterator[Index]:
        return self.code.range(first, stop, unroll=self.size <= _MOST_UNROLLED)
