"""Benettin's method: an orthonormal frame is carried along, and the logarithm of each stretch is summed."""

import math

import numpy as np

from stallwart.engine.native.blocks import LANES, WIDTH, Floats
from stallwart.engine.native.code import Code, Index, Rows
from stallwart.engine.native.codegen import map_routine
from stallwart.engine.native.elementary import log
from stallwart.engine.native.routines import compiled
from stallwart.engine.native.vector import Vector, where
from stallwart.engine.systems.flows import Flow
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.returns import followed_frames
from stallwart.engine.systems.system import address_of, run_steps
from stallwart.engine.systems.uniform import uniform

_MOST_UNROLLED = 2
# A whole frame costs the cube of the dimension, so a map with more variables gets its leading exponents only.
_MOST_FOR_WHOLE_FRAME, _LEADING = 64, 16


def first_frame(map: Map) -> Floats:
    """The vectors to begin with, one a row. If they are few, each has a part in every direction."""
    if (size := map.dimension) <= _MOST_FOR_WHOLE_FRAME:
        return np.asarray(np.eye(size)[np.arange(size) != map._pivot])
    return uniform(np.random.Philox(key=0), _LEADING, size) - 0.5


def sums_of(map: Map) -> int:
    """How many numbers are summed along a trajectory: each vector's growth, and after those a flow's time."""
    return len(first_frame(map)) + isinstance(map, Flow)


def follow_frame(
    system: Map, state: Floats, parameters: Floats, steps: int, live: int, growth: Floats
) -> None:
    """Step the lanes of `state`, a point and then the frame's vectors, and add to each vector's `growth`."""
    if isinstance(system, Flow):
        frames = np.moveaxis(state[..., :live], -1, 0)
        frames[:], sums = followed_frames(system, parameters[:, :live].T, 1.0, frames, steps)
        growth[:, :live] += sums.T
        return
    routine = compiled(_frame_routine, system.dimension, len(growth))
    address = _address(system, len(growth))
    run_steps(system, steps * len(growth), routine, address, state, parameters, steps, live, growth)


def _address(map: Map, vectors: int) -> int:
    if vectors == map.dimension:
        return address_of(map, 1)
    return compiled(map_routine, map.program, 1, vectors).address


def _frame_routine(size: int, vectors: int) -> Code:
    code, unroll = Code(6), size <= _MOST_UNROLLED
    routine, state_at, parameters, steps, live, growth_at = code.arguments
    frame, growth = Rows(state_at, LANES, WIDTH).after(size), Rows(growth_at, LANES, WIDTH)

    def dot(j: Index, k: Index, at: Index) -> Vector:
        product = code.variable(code.number(0, WIDTH))
        for i in code.range(0, size, unroll=unroll):
            product.value += frame[j * size + i, at] * frame[k * size + i, at]
        return product.value

    def orthogonalise(j: Index, at: Index) -> Vector:
        """Take the earlier vectors' parts out of vector j, and return its length."""
        for earlier in code.range(0, j, unroll=unroll):
            overlap = dot(j, earlier, at)
            for i in code.range(0, size, unroll=unroll):
                frame[j * size + i, at] -= overlap * frame[earlier * size + i, at]
        return dot(j, j, at).call("sqrt")

    for _ in code.range(0, steps):
        code.call(routine, state_at, state_at, parameters, 1, live)
        for at in code.range(0, live, WIDTH):
            for j in code.range(0, vectors, unroll=unroll):
                length = code.variable(orthogonalise(j, at))
                growth[j, at] += where(length.value < math.inf, log(length.value), code.number(0, WIDTH))
                # A singular Jacobian makes this exponent -inf; the later ones still need a whole frame.
                collapsed = ~((length.value > 0.0) & (length.value < math.inf))
                with code.when(collapsed.any()):
                    for i in code.range(0, size, unroll=unroll):
                        entry = 1.0 / (code.number(i, WIDTH) + code.number(j + 1, WIDTH) * math.pi)
                        frame[j * size + i, at] = where(collapsed, entry, frame[j * size + i, at])
                    length.value = orthogonalise(j, at)
                for i in code.range(0, size, unroll=unroll):
                    frame[j * size + i, at] /= length.value
    return code
