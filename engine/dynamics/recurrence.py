"""How far many trajectories are from their starts, step by step, without keeping their paths."""

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, WIDTH, Floats, as_blocks
from stallwart.engine.compiler.native.code import Code, Rows
from stallwart.engine.compiler.native.lookout import looking_out
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.dynamics.bundle import Bundle
from stallwart.engine.systems.stepping import work_of_a_step


def distances_from_start(rows: Bundle, starts: Floats, steps: int) -> Floats:
    """For each row and step, the distance in units of scale. Angles are compared the short way round."""
    system, (count, size) = rows.system, starts.shape
    blocks = as_blocks(np.hstack([starts, starts, rows.scale, rows.moduli, rows.values]))
    found, address = np.empty((steps, len(blocks) * LANES)), system.routine().address
    compiled(_distances)(
        address, work_of_a_step(system), count, size, blocks, blocks.shape[1], found, *found.shape
    )
    return found.T[:count]


def _distances() -> Code:
    code = Code(9)
    routine, work, count, size, blocks, height, found, steps, lanes = code.arguments
    with looking_out(code) as lookout:
        for lane in code.range(0, count, LANES):
            live, block = (count - lane).at_most(LANES), Rows(blocks + 8 * lane * height, LANES, WIDTH)
            state, start, scale, moduli, values = (block.after(size * k) for k in range(5))
            distances = Rows(found + 8 * lane, lanes, WIDTH)
            for t in lookout.range(0, steps, work=work):
                code.call(routine, state.address, state.address, values.address, 1, live)
                for at in code.range(0, live, WIDTH):
                    square = code.variable(code.number(0, WIDTH))
                    for i in code.range(0, size):
                        gap, modulus = code.variable(state[i, at] - start[i, at]), moduli[i, at]
                        with code.when((modulus > 0.0).any()):
                            gap.value -= modulus * (gap.value / modulus).call("rint")
                        scaled = code.forget(gap) / scale[i, at]
                        square.value += scaled * scaled
                    distances[t, at] = code.forget(square).call("sqrt")
    return code
