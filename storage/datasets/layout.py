"""Where each row of a sweep lies in a dense array, and whether such arrays can be held."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stallwart._base.axes import MODEL_ERROR_PREFIX, PARAMETER_PREFIX, SETTING_PREFIX
from stallwart._base.errors import InputError, StallwartError, brief
from stallwart.storage.catalogue import StoredSweep

Axes = Mapping[str, Sequence[Any]]
# What netCDF and every function of numpy can take. From version 2 on, numpy's arrays hold twice as many.
PORTABLE_DIMENSIONS = 32
_MOST_DIMENSIONS = PORTABLE_DIMENSIONS if np.__version__.startswith("1.") else 64
_SURELY_FITS = 2**27


class TooLargeError(InputError):
    """A dataset cannot be held. Whoever knows the sweep's parts adds advice to the cause."""


def portable(sweep: StoredSweep) -> StoredSweep:
    """The sweep, to be laid out in no more than PORTABLE_DIMENSIONS."""
    return sweep._replace(description=sweep.description | {"most_dimensions": PORTABLE_DIMENSIONS})


def count_places(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def dimensions_of(sweep: StoredSweep, inner: int) -> Axes:
    """All axes, if they leave room for `inner` more; otherwise not the parameters and settings with one value."""
    axes: Axes = sweep.description["axes"]
    most = sweep.description.get("most_dimensions", _MOST_DIMENSIONS)
    if len(axes) + inner > most:
        axes = {
            name: labels
            for name, labels in axes.items()
            if len(labels) > 1 or not name.startswith((PARAMETER_PREFIX, SETTING_PREFIX, MODEL_ERROR_PREFIX))
        }
    if len(axes) + inner > most:
        raise TooLargeError(
            f"the dataset of {sweep.definition.name!r} would have {len(axes) + inner} dimensions, "
            f"and the limit is {most}"
        )
    return axes


def require_room(sweep: StoredSweep, bytes_a_place: int) -> None:
    places = count_places(sweep.description["axes"])
    if (needed := places * bytes_a_place) <= _SURELY_FITS:
        return
    if needed <= _free_memory():
        with suppress(MemoryError):
            # This touches no page, and fails under a limit on the address space, as batch systems set.
            np.empty(needed, np.uint8)
            return
    raise TooLargeError(
        f"the dataset of {sweep.definition.name!r} has {places:,} places and would take {needed / 1e9:,.1f} GB, "
        "which is more memory than is free"
    )


def row_at_each_place(frame: pd.DataFrame, axes: Axes, dims: Sequence[str]) -> NDArray[np.intp]:
    """A row fills the whole of an axis that does not apply to it, as ν₀ does not to a fixed μ. None is -1.

    `dims` are the axes in order, but for any with one value that the result shall not have.
    """
    places = {axis: _places_on(frame, axis, labels) for axis, labels in axes.items()}
    # Indexing takes fewer dimensions than an array can have, and an axis of one value needs none.
    long = [axis for axis, labels in axes.items() if len(labels) > 1] or [next(iter(axes))]
    table = np.column_stack([places[axis] for axis in long])
    rows, filled = np.full([len(axes[axis]) for axis in long], -1, dtype=np.intp), 0
    patterns = (table < 0) @ (1 << np.arange(len(long)))
    for pattern in np.unique(patterns):
        members = np.flatnonzero(patterns == pattern)
        applies = np.flatnonzero(table[members[0]] >= 0)
        leading = np.moveaxis(rows, applies.tolist(), range(len(applies)))
        if len(applies):
            leading[tuple(table[members][:, applies].T)] = members.reshape(
                -1, *[1] * (rows.ndim - len(applies))
            )
        else:
            leading[...] = members[0]
        filled += len(members) * math.prod(leading.shape[len(applies) :])
    if filled != np.count_nonzero(rows >= 0):
        raise _damage(frame, "several cells lie at one place of the axes")
    return rows.reshape([len(axes[axis]) for axis in dims])


def _places_on(frame: pd.DataFrame, axis: str, labels: Sequence[Any]) -> NDArray[np.intp]:
    """-1 only for the rows that have no value."""
    places: NDArray[np.intp] = pd.Index(labels).get_indexer(pd.Index(frame[axis]))
    if len(astray := frame[(places < 0) & frame[axis].notna().to_numpy()]):
        cell, value = astray["cell"].iloc[0], astray[axis].tolist()[0]
        raise _damage(frame, f"cell {cell} has {axis} = {brief(value)}, which is not on that axis")
    return places


def _damage(frame: pd.DataFrame, what: str) -> StallwartError:
    return StallwartError(
        f"in the sweep {frame['sweep'].iloc[0]!r}, {what}. The database has changed a stored value, or rounds "
        "what is read; restore it from a backup, or run the study into a new one"
    )


def _free_memory() -> int:
    import psutil
    from distributed.system import memory_limit

    # A container or a job may have less than its machine.
    return int(min(psutil.virtual_memory().available, memory_limit() - psutil.Process().memory_info().rss))
