"""A map as kernels see it, and its evaluation at many points."""

from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.native.codegen import LANES
from stallwart.engine.native.jit import Floats, Function, inlined, kernel, lane_rows, step
from stallwart.engine.native.packs import Pack, nearest_whole, wrap
from stallwart.engine.native.routines import routine_address
from stallwart.engine.settings import ESCAPE_RADIUS
from stallwart.engine.systems.maps import Map

_MOST_UNROLLED = 3


class System(NamedTuple):
    """The addresses of a map's routines, and each variable's modulus (0 for none)."""

    routine: int
    derivative_routine: int
    # In few dimensions a tuple, whose length numba knows, so that loops over it unroll.
    moduli: tuple[float, ...] | Floats

    @classmethod
    def of(cls, map: Map, order: int = 0) -> "System":
        """The map with a second routine that carries derivatives up to `order`."""
        moduli = map.moduli if map.dimension <= _MOST_UNROLLED else np.array(map.moduli)
        return cls(routine_address(map.program, 0), routine_address(map.program, order), moduli)


def lane_kernel(function: Function, variant: str = "") -> Function:
    """Compile a kernel whose first argument has a `system`: once for each low dimension, and once for the rest."""
    compiled = cache(
        lambda size: kernel(function, variant + (f"{size}d" if size <= _MOST_UNROLLED else "nd"))
    )

    def call(first: Any, *others: Any) -> Any:
        return compiled(min(len(first.system.moduli), _MOST_UNROLLED + 1))(first, *others)

    return cast(Function, call)


@inlined
def displacement(origin: Pack, target: Pack, modulus: float) -> Pack:
    """target - origin, the short way round if the coordinate is an angle."""
    difference = target - origin
    return difference - modulus * nearest_whole(difference / modulus) if modulus else difference


@inlined
def on_circle(coordinate: Pack, modulus: float) -> Pack:
    return wrap(coordinate, modulus) if modulus else coordinate


def distances(map: Map, origins: Floats, targets: Floats) -> Floats:
    """‖target - origin‖₂ along the last axis, round the circle for angles."""
    total = np.zeros(np.broadcast_shapes(origins.shape, targets.shape)[:-1])
    with np.errstate(all="ignore"):
        for i, modulus in enumerate(map.moduli):
            difference = targets[..., i] - origins[..., i]
            if modulus:
                difference = difference - modulus * np.rint(difference / modulus)
            total += difference * difference
    return np.sqrt(total)


def is_bounded(points: Floats) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.linalg.norm(points, axis=-1) <= ESCAPE_RADIUS)


def images(map: Map, parameters: ArrayLike, points: ArrayLike, steps: ArrayLike = 1) -> Floats:
    """f applied `steps` times to each row of `points`. Parameters and steps may differ by row."""
    return _apply(map, 0, parameters, np.array(points, dtype=float, ndmin=2), steps)


def trajectories(map: Map, parameters: tuple[float, ...], starts: Floats, length: int) -> Floats:
    """The first `length` points from each start, in an array of shape (starts, length, dimension)."""
    paths, values = np.empty((len(starts), length, map.dimension)), lane_rows(len(parameters))
    paths[:, 0], values[:] = starts, np.reshape(parameters, (-1, 1))
    _follow(routine_address(map.program, 0), paths, lane_rows(map.dimension), values)
    return paths


def jacobians(map: Map, parameters: ArrayLike, points: ArrayLike, steps: int = 1) -> Floats:
    """The Jacobian of f applied `steps` times, at each row of `points`."""
    x, size = np.array(points, dtype=float, ndmin=2), map.dimension
    identity = np.tile(np.eye(size).ravel(), (len(x), 1))
    columns = _apply(map, 1, parameters, np.hstack([x, identity]), steps)[:, size:]
    return columns.reshape(-1, size, size).transpose(0, 2, 1)


def _apply(map: Map, order: int, parameters: ArrayLike, states: Floats, steps: ArrayLike) -> Floats:
    states = np.ascontiguousarray(states)
    count, width = len(states), len(map.parameters)
    lengths = np.broadcast_to(steps, count).astype(np.int64)
    values = np.array(np.broadcast_to(np.asarray(parameters, dtype=float), (count, width)), order="C")
    queue = np.argsort(lengths, kind="stable")
    address = routine_address(map.program, order)
    _step_rows(address, states, values, lengths, queue, lane_rows(states.shape[1]), lane_rows(width))
    return states


@kernel
def _step_rows(
    routine: int,
    states: Floats,
    parameters: Floats,
    lengths: np.ndarray,
    queue: np.ndarray,
    block: Floats,
    block_parameters: Floats,
) -> None:
    for first in range(0, len(queue), LANES):
        live = min(LANES, len(queue) - first)
        for lane in range(live):
            to_lane(states, queue[first + lane], block, lane)
            to_lane(parameters, queue[first + lane], block_parameters, lane)
        done = 0
        for lane in range(live):
            row = queue[first + lane]
            step(routine, block, block, block_parameters, lengths[row] - done, live)
            done = lengths[row]
            from_lane(block, lane, states, row)


@kernel
def _follow(routine: int, paths: Floats, block: Floats, parameters: Floats) -> None:
    for first in range(0, len(paths), LANES):
        live = min(LANES, len(paths) - first)
        for lane in range(live):
            to_lane(paths[first + lane], 0, block, lane)
        for t in range(1, paths.shape[1]):
            step(routine, block, block, parameters, 1, live)
            for lane in range(live):
                from_lane(block, lane, paths[first + lane], t)


@inlined
def to_lane(table: Floats, row: int, block: Floats, lane: int) -> None:
    for i in range(table.shape[1]):
        block[i, lane] = table[row, i]


@inlined
def from_lane(block: Floats, lane: int, table: Floats, row: int) -> None:
    for i in range(table.shape[1]):
        table[row, i] = block[i, lane]
