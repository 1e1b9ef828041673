"""Trajectories that have merged, as those on a stable orbit soon do to the last bit, need be followed only once."""

import math

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers


def distinct_rows(*tables: Floats) -> tuple[Integers, Integers]:
    """The rows that differ from the row before them in some bit, and for every row the place of its equal among those.

    The tables must hold all that decides a row's results.
    """
    is_new = np.arange(len(tables[0])) == 0
    for table in tables:
        for column in table.reshape(len(table), math.prod(table.shape[1:])).view(np.int64).T:
            is_new[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1
