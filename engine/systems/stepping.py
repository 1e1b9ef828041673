"""Stepping many states at once, through the machine code of a system."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.compiler.native.blocks import LANES, Floats, lane_rows
from stallwart.engine.compiler.native.code import Code, Rows, Wholes, from_lane, to_lane
from stallwart.engine.compiler.native.lookout import BRIEF_WORK, looking_out
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.systems.units import ESCAPE_RADIUS, Units

# A stage has at least this many steps, so that copying the rows to their lanes and back costs little.
_LEAST_STAGE = 500


class Steppable(ABC):
    """The smallest interface with which states can be stepped: a routine, and which coordinates are angles."""

    # One step goes through the routine's code about this many times.
    passes = 1

    @property
    @abstractmethod
    def moduli(self) -> tuple[float, ...]:
        """For each coordinate, the length of its circle, or 0 if it is no angle."""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.moduli)

    @abstractmethod
    def routine(self, order: int = 0, columns: int | None = None) -> Routine:
        """The machine code that steps a block of lanes, with derivatives up to that order.

        compiler/native/codegen.py describes its arguments. The Jacobian multiplies a square matrix, unless the
        number of its `columns` is given.
        """


def work_of_a_step(system: Steppable) -> int:
    """About how many instructions one step of a block takes, from which loops decide how often to check for Ctrl-C."""
    return system.routine().size * system.passes


def gaps(system: Steppable, origins: Floats, targets: Floats) -> Floats:
    """The difference targets - origins along the last axis. Angles are compared the short way round."""
    with np.errstate(all="ignore"):
        difference = targets - origins
        for i, modulus in enumerate(system.moduli):
            if modulus:
                difference[..., i] -= modulus * np.rint(difference[..., i] / modulus)
    return difference


def distances(system: Steppable, origins: Floats, targets: Floats, scale: ArrayLike = 1.0) -> Floats:
    """‖target - origin‖₂ in units of the scale, summed in the order of the coordinates as the kernels do."""
    with np.errstate(all="ignore"):
        squares = np.square(gaps(system, origins, targets) / np.asarray(scale))
        return np.asarray(np.sqrt(sum(squares[..., i] for i in range(system.dimension))))


def parameters_by_point(parameters: ArrayLike, orbits: Floats) -> Floats:
    """A row of parameters for each point of each orbit, from one row for all orbits or from one for each."""
    rows = np.broadcast_to(np.asarray(parameters, dtype=float), (len(orbits), np.shape(parameters)[-1]))
    return rows.repeat(orbits.shape[1], axis=0)


def is_bounded(points: Floats, units: Units) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.linalg.norm(points / (units.reach or 1.0), axis=-1) <= ESCAPE_RADIUS)


def images(system: Steppable, parameters: ArrayLike, points: ArrayLike, steps: ArrayLike = 1) -> Floats:
    """f applied `steps` times to each row of `points`. Parameters and steps may differ by row."""
    return _apply(system, 0, parameters, np.array(points, dtype=float, ndmin=2), steps)


def trajectories(system: Steppable, parameters: ArrayLike, starts: Floats, length: int) -> Floats:
    """The first `length` points from each start, as (starts, length, dimension). Parameters may differ by row."""
    paths, width = np.empty((len(starts), length, system.dimension)), np.shape(parameters)[-1]
    paths[:, 0], values = starts, np.empty((len(starts), width))
    values[:] = parameters
    blocks = lane_rows(system.dimension), lane_rows(width)
    compiled(_follow)(
        system.routine().address, work_of_a_step(system), paths, *paths.shape, values, width, *blocks
    )
    return paths


def jacobians(system: Steppable, parameters: ArrayLike, points: ArrayLike, steps: ArrayLike = 1) -> Floats:
    """The Jacobian of f applied `steps` times, at each row of `points`."""
    x, size = np.array(points, dtype=float, ndmin=2), system.dimension
    identity = np.tile(np.eye(size).ravel(), (len(x), 1))
    columns = _apply(system, 1, parameters, np.hstack([x, identity]), steps)[:, size:]
    return columns.reshape(-1, size, size).transpose(0, 2, 1)


def _apply(system: Steppable, order: int, parameters: ArrayLike, states: Floats, steps: ArrayLike) -> Floats:
    states, given = np.ascontiguousarray(states), np.asarray(parameters, dtype=float)
    (count, size), width = states.shape, given.shape[-1]
    lengths, values = np.empty(count, dtype=np.int64), np.empty((count, width))
    lengths[:], values[:] = steps, given
    queue, block = lengths.argsort(kind="stable").astype(np.int64, copy=False), lane_rows(size + width)
    # A map's routine cannot be interrupted, so a large number of steps is split into stages.
    work = work_of_a_step(system) * (size // system.dimension)
    stage = max(_LEAST_STAGE, BRIEF_WORK // work)
    routine, address = compiled(_step_rows), system.routine(order).address
    rows = states, count, size, values, width, lengths, queue
    longest = int(lengths[queue[-1]]) if count else 0
    for done in range(0, longest, stage):
        stop = min(done + stage, longest)
        routine(address, work * (stop - done), *rows, block, done, stop)
    return states


def _step_rows() -> Code:
    """Step the rows in the order of `queue`, which sorts them by length, so that a block's last lanes finish first.

    A call takes the steps from number `begin` up to `stop`.
    """
    code = Code(12)
    routine, work, states_at, count, size, values, width, lengths, queue, block, begin, stop = code.arguments
    states, parameters = Rows(states_at, size), Rows(block, LANES).after(size).address
    with looking_out(code) as lookout:
        for first in lookout.range(0, count, LANES, work=work):
            live = (count - first).at_most(LANES)
            for lane in code.range(0, live):
                row = Wholes(queue)[first + live - 1 - lane]
                to_lane(code, states, row, Rows(block, LANES), lane, size)
                to_lane(code, Rows(values, width), row, Rows(parameters, LANES), lane, width)
            done = code.variable(begin)
            for lane in code.range(live - 1, -1, -1):
                row = Wholes(queue)[first + live - 1 - lane]
                length = Wholes(lengths)[row].at_most(stop)
                with code.when(length > done.value):
                    code.call(routine, block, block, parameters, length - done.value, lane + 1)
                    done.value = length
                from_lane(code, Rows(block, LANES), lane, states, row, size)
    return code


def _follow() -> Code:
    code = Code(10)
    routine, work, paths, count, length, size, values, width, block, parameters = code.arguments
    with looking_out(code) as lookout:
        for first in code.range(0, count, LANES):
            live = (count - first).at_most(LANES)
            for lane in code.range(0, live):
                to_lane(code, Rows(paths, size), (first + lane) * length, Rows(block, LANES), lane, size)
                to_lane(code, Rows(values, width), first + lane, Rows(parameters, LANES), lane, width)
            for t in lookout.range(1, length, work=work):
                code.call(routine, block, block, parameters, 1, live)
                for lane in code.range(0, live):
                    from_lane(
                        code, Rows(block, LANES), lane, Rows(paths, size), (first + lane) * length + t, size
                    )
    return code
