"""Blocks of lanes: rows of numbers in which each column, a lane, belongs to one trajectory."""

import ctypes
import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# A block has this many lanes, a multiple of every vector width. With a power of two, rows would collide in the cache.
LANES = 96
# A pack is a SIMD vector of this many lanes, on which one instruction or a few work together.
WIDTH = 8


def address_of(array: np.ndarray) -> int:
    """Where the array's numbers begin. NumPy's own attributes for this take as long as a short routine does."""
    # NumPy's binary interface promises that this address follows the header that every object has.
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value


def lane_rows(*shape: int, lanes: int = LANES) -> Floats:
    """Zeroed rows of lanes that begin on a cache line."""
    size = math.prod(shape) * lanes
    memory = np.zeros(size + 8)
    skip = -address_of(memory) % 64 // 8
    return memory[skip : skip + size].reshape(*shape, lanes)


def as_blocks(table: Floats) -> Floats:
    """Blocks with a lane for each row of the table. Spare lanes repeat the last, so as to take no rare branch."""
    whole, rest = divmod(len(table), LANES)
    blocks = lane_rows(whole + bool(rest), *table.shape[1:])
    by_lane = np.moveaxis(blocks, -1, 1)
    by_lane[:whole] = table[: whole * LANES].reshape(by_lane[:whole].shape)
    if rest:
        by_lane[whole, :rest], by_lane[whole, rest:] = table[-rest:], table[-1]
    return blocks


def as_table(blocks: Floats, count: int) -> Floats:
    """The table of the blocks' first lanes, with a row for each."""
    return np.moveaxis(blocks, -1, 1).reshape(len(blocks) * LANES, *blocks.shape[1:-1])[:count]
