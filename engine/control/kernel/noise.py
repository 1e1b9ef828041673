"""Noise on the lanes. A number depends on the seed, the run, the plant's step, its purpose and its coordinate alone.

A run's generator has three rows. Noise in continuous time uses the first two, which are a key and a clock. Noise at
the steps uses the third, whose 64 bits are no double but the state of SplitMix64.
"""

import numpy as np

from stallwart.engine.compiler.native.blocks import LANES, Floats
from stallwart.engine.compiler.native.code import Code, Index, Rows
from stallwart.engine.compiler.native.elementary import wrap
from stallwart.engine.compiler.native.normals import SPLITMIX_STEP, normal_pair, splitmix
from stallwart.engine.compiler.native.vector import fma
from stallwart.engine.control.kernel.shape import Shape, if_angle
from stallwart.engine.control.methods.control import Job

KEY, CLOCK, STATE = GENERATOR_ROWS = range(3)
# So many lanes hide the wait for each operation of the generator. Making its bits Gaussian takes twice as many.
_WIDTH = 16
# Starts are drawn with other values in this word of the counter.
_PURPOSE = 1
# Any number without a pattern leads to a distant part of the generator's cycle. These are the first bits of √2 - 1.
_FAR_AWAY = np.uint64(0x6A09E667F3BCC908)


def noise_origins(job: Job) -> Floats:
    """Each run's generator at the start. After a switch of period, it is a new one."""
    counter = [job.first, _PURPOSE, 0, int(job.control.before is not None)]
    words = np.random.Philox(key=job.seed, counter=counter).random_raw((len(job.starts), 4))
    origins = np.empty((len(words), len(GENERATOR_ROWS)))
    origins[:, KEY], origins[:, CLOCK] = words[:, 0] >> np.uint64(32), words[:, 1] >> np.uint64(14)
    origins.view(np.uint64)[:, STATE] = words[:, 2]
    return origins


def divert(generators: Floats) -> None:
    """Change each generator, in place, into one whose numbers are independent of those that it would have drawn."""
    generators[:, KEY] = (generators[:, KEY] + 2**31) % 2**32
    generators.view(np.uint64)[:, STATE] += _FAR_AWAY


def draws_per_stream(size: int) -> int:
    return (size + 1) // 2


def noise_routine(shape: Shape) -> Code:
    """routine(source, target, levels, moduli, generator, stream, live) adds noise to a state."""
    code = Code(7)
    source, target, levels, moduli, generator, stream, live = code.arguments
    words = code.stack(LANES)

    def add(pair: Index, count: int) -> None:
        """The bits of all lanes come first, since a processor overlaps two short loops better than one long one."""
        ahead = ((stream * draws_per_stream(shape.size) + pair) * SPLITMIX_STEP).spread_bits(_WIDTH)
        for at in code.range(0, live, _WIDTH):
            state = Rows(generator, LANES, _WIDTH)[STATE, at].bits() + ahead
            Rows(words, LANES, _WIDTH)[0, at] = splitmix(state).as_double()
        done: Index = 0
        for width in (2 * _WIDTH, _WIDTH):
            stop = (live + (_WIDTH - 1)) & -width
            for at in code.range(done, stop, width):
                for k, normal in enumerate(normal_pair(*Rows(words, LANES, width)[0, at].halves())[:count]):
                    i = 2 * pair + k
                    moved = fma(Rows(levels, LANES, width)[i, at], normal, Rows(source, LANES, width)[i, at])
                    if shape.may_be_angle(i):
                        moved = if_angle(code, moved, Rows(moduli, LANES, width)[i, at], wrap)
                    Rows(target, LANES, width)[i, at] = moved
            done = stop

    for pair in code.range(0, shape.size // 2):
        add(pair, 2)
    if shape.size % 2:
        add(shape.size // 2, 1)
    return code
