"""Narrowing a chain by one equation f(x_k) = x_(k+1) at a time."""

import math

from stallwart.engine.native.blocks import Floats
from stallwart.engine.native.jit import inlined, kernel, step
from stallwart.engine.proofs.room import Room

# An equation is run again when one of its sides has shrunk to this share, unless that is tiny in any case.
_WORTH_PASSING_ON, _NARROW_ENOUGH = 0.85, 1e-6


@kernel
def propagate(room: Room, chain: Floats) -> bool:
    """Run the equations that are awake, until none is. False if the chain holds no orbit.

    Of an orbit's rotations, only those are kept that begin at its least first coordinate.
    """
    period, size, _ = chain.shape
    awake, narrowed = room.awake, room.narrowed
    is_busy, is_forward = True, True
    while is_busy:
        is_busy = False
        for turn in range(period):
            k = turn if is_forward else period - 1 - turn
            if awake[k]:
                after = k + 1 if k + 1 < period else 0
                step(room.narrowing, chain, narrowed, room.fixed, 2 * size * k, 2 * size * after)
                room.spent[0] += room.narrowing_cost
                if narrowed[4 * size]:
                    return False
                for i in range(size):
                    if not (
                        narrow(room, chain, k, i, narrowed[2 * i], narrowed[2 * i + 1])
                        and narrow(
                            room, chain, after, i, narrowed[2 * (size + i)], narrowed[2 * (size + i) + 1]
                        )
                    ):
                        return False
                awake[k] = False
        for k in range(1, period):
            if chain[k, 0, 0] < chain[0, 0, 0] and not narrow(room, chain, k, 0, chain[0, 0, 0], math.inf):
                return False
            if chain[k, 0, 1] < chain[0, 0, 1] and not narrow(room, chain, 0, 0, -math.inf, chain[k, 0, 1]):
                return False
        for k in range(period):
            is_busy |= awake[k]
        is_forward = not is_forward
    return True


@inlined
def narrow(room: Room, chain: Floats, k: int, i: int, low: float, high: float) -> bool:
    """Meet one side with an interval. False if nothing is left; a NaN changes nothing."""
    width = chain[k, i, 1] - chain[k, i, 0]
    low = low if low > chain[k, i, 0] else chain[k, i, 0]
    high = high if high < chain[k, i, 1] else chain[k, i, 1]
    chain[k, i, 0], chain[k, i, 1] = low, high
    if high - low < _WORTH_PASSING_ON * width and width > _NARROW_ENOUGH * room.unit[i]:
        wake(room, k)
    return low <= high


@inlined
def wake(room: Room, k: int) -> None:
    """The two equations that hold point k."""
    room.awake[k] = room.awake[k - 1] = True
