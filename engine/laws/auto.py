"""Automatic control. Each evaluation gives r = f_p(x) - x, and the law picks μ for x + μ r; 1 is a free step.

The system runs free until it nearly returns. An attempt then takes μ from the secant of successive
residuals, and stalls whenever control no longer changes them. If it makes no progress, or nears an
orbit of a shorter period, the system runs free again. docs/laws.md has the reasons, and
engine/controller/automatic.py the same law for one trajectory, with `if` in place of `where`.
"""

import math

from stallwart.engine.lanes import (
    BOUND,
    G1,
    ITERATIONS,
    MU,
    RESIDUAL,
    TOLERANCE,
    Lanes,
    apply_map,
    dimension,
    live_packs,
    squared_distance,
)
from stallwart.engine.laws import auto_constants as c
from stallwart.engine.laws.predictive import control_step
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import Mask, Pack, any_of, larger, smaller, splat, where, wrap
from stallwart.engine.settings import PERIOD_TOLERANCE
from stallwart.engine.systems.stepping import displacement

# The rows of a run's memory. AGE counts an attempt's steps, and is 0 between attempts.
AGE, ESTIMATE, LEAST, STRIKES, LAST_GAIN, LAST_RESIDUAL, SHORTEST_RETURN = range(7)
WINDOW, REST, LEAVING, FAILURES, RETURNS, PHASE, BACKWARD, GOAL, _VECTORS = range(7, 16)
# Then three vectors: the last r, and the corners of the box that holds all states seen.
_LAST_GAP, _LOW, _HIGH = range(3)


def memory_rows(size: int) -> int:
    return _VECTORS + 3 * size


@inlined
def iterate(lanes: Lanes) -> None:
    record, memory = lanes.record, lanes.memory
    _predict(lanes)
    for at in live_packs(lanes):
        record[G1, at] = squared_distance(lanes, lanes.x, lanes.image, at)
        record[RESIDUAL, at] = math.sqrt(record[G1, at])
        _hold_on(lanes, at)
        gain = _choose_gain(lanes, at)
        gain = where((1.0 - gain) * (1.0 - gain) * record[G1, at] <= record[BOUND, at], gain, 1.0)
        record[MU, at] = memory[LAST_GAIN, at] = gain
        memory[LAST_RESIDUAL, at] = record[RESIDUAL, at]
        lanes.perturbation[at] = control_step(lanes, lanes.x, at)[1]
        for i in range(dimension(lanes)):
            memory[_row(lanes, _LAST_GAP, i), at] = _gap(lanes, i, at)
            lanes.next_x[i, at] = where(gain == 1.0, lanes.image[i, at], lanes.next_x[i, at])


@inlined
def _predict(lanes: Lanes) -> None:
    """Set image = f_p(x), noting on the way how near each divisor of the period comes to a return."""
    memory, p, done = lanes.memory, lanes.period, 0
    for at in live_packs(lanes):
        memory[SHORTEST_RETURN, at] = math.inf
        fresh = lanes.record[ITERATIONS, at] < 1.0
        if any_of(fresh):
            memory[GOAL, at] = where(fresh, lanes.record[TOLERANCE, at], memory[GOAL, at])
            for row, value in ((WINDOW, c.WINDOW), (BACKWARD, c.BACKWARD)):
                memory[row, at] = where(fresh, value, memory[row, at])
            for i in range(dimension(lanes)):
                for row in (_row(lanes, _LOW, i), _row(lanes, _HIGH, i)):
                    memory[row, at] = where(fresh, lanes.x[i, at], memory[row, at])
    for divisor in range(1, p + 1):
        if p % divisor:
            continue
        apply_map(lanes, lanes.image if done else lanes.x, lanes.image, divisor - done)
        done = divisor
        for at in live_packs(lanes):
            if divisor < p:
                distance = math.sqrt(squared_distance(lanes, lanes.x, lanes.image, at))
                memory[SHORTEST_RETURN, at] = smaller(memory[SHORTEST_RETURN, at], distance)
            for i in range(dimension(lanes)):
                low, high = _row(lanes, _LOW, i), _row(lanes, _HIGH, i)
                memory[low, at] = smaller(memory[low, at], lanes.image[i, at])
                memory[high, at] = larger(memory[high, at], lanes.image[i, at])


@inlined
def _hold_on(lanes: Lanes, at: int) -> None:
    """A run stops on a shorter orbit only if a free step does not lead away from it."""
    memory = lanes.memory
    stuck = (memory[LAST_GAIN, at] == 1.0) & (lanes.record[RESIDUAL, at] <= memory[LAST_RESIDUAL, at])
    passing = (memory[SHORTEST_RETURN, at] <= PERIOD_TOLERANCE) & ~stuck
    lanes.record[TOLERANCE, at] = where(passing, -1.0, memory[GOAL, at])


@inlined
def _choose_gain(lanes: Lanes, at: int) -> Pack:
    memory, residual = lanes.memory, lanes.record[RESIDUAL, at]
    size, room = _size_and_room(lanes, at)
    shorter, trying = memory[SHORTEST_RETURN, at] < c.SHORTER * size, memory[AGE, at] > 0.0

    progress = residual < c.PROGRESS * memory[LEAST, at]
    memory[LEAST, at] = where(progress, residual, memory[LEAST, at])
    memory[STRIKES, at] = where(progress, 0.0, memory[STRIKES, at] + 1.0)
    creeping = (memory[ESTIMATE, at] > c.LEAST_GENTLE_GAIN) & (residual < c.SLACK * memory[LEAST, at])
    patience = where(creeping & (_gentle_share(lanes, at) > 0.0), c.GENTLE_PATIENCE, c.PATIENCE)
    failed = trying & (shorter | (memory[STRIKES, at] > patience))

    attempting = _attempt(lanes, at, trying & ~failed, room)
    waiting = _wait(lanes, at, ~trying, shorter, size, room)
    return where(failed, _give_up(lanes, at, failed, shorter), where(trying, attempting, waiting))


@inlined
def _gentle_share(lanes: Lanes, at: int) -> Pack:
    """The share of the matching gain that this attempt takes if it is a gentle one, else 0."""
    memory, phase = lanes.memory, lanes.memory[PHASE, at]
    due = (memory[FAILURES, at] > c.BRISK_FAILURES) & (memory[RETURNS, at] <= c.CAUTIOUS_RETURNS)
    return where(due & (phase > c.GENTLE), c.GENTLE_SLOPE * (1.0 - phase), 0.0)


@inlined
def _size_and_room(lanes: Lanes, at: int) -> tuple[Pack, Pack]:
    """The diagonal of the box, and the greatest gain that a backward step may have."""
    memory, squared, inside = lanes.memory, splat(0.0), splat(math.inf)
    for i in range(dimension(lanes)):
        low, high = memory[_row(lanes, _LOW, i), at], memory[_row(lanes, _HIGH, i), at]
        squared += (high - low) * (high - low)
        if not lanes.system.moduli[i]:
            gap = _gap(lanes, i, at)
            edge = (lanes.x[i, at] - where(gap > 0.0, low, high)) / gap
            inside = where(gap == 0.0, inside, smaller(inside, edge))
    size = math.sqrt(squared)
    room = memory[BACKWARD, at] * size / lanes.record[RESIDUAL, at]
    return size, where(memory[RETURNS, at] > c.CAUTIOUS_RETURNS, room, larger(0.0, smaller(room, inside)))


@inlined
def _attempt(lanes: Lanes, at: int, mask: Mask, room: Pack) -> Pack:
    memory, residual = lanes.memory, lanes.record[RESIDUAL, at]
    overlap, squared = splat(0.0), splat(0.0)
    for i in range(dimension(lanes)):
        before = memory[_row(lanes, _LAST_GAP, i), at]
        change = before - _gap(lanes, i, at)
        overlap += before * change
        squared += change * change
    change, last = math.sqrt(squared), memory[LAST_GAIN, at]
    matching = where(overlap < 0.0, -1.0, 1.0) * memory[LAST_RESIDUAL, at] / change
    secant = last * where(memory[PHASE, at] < c.MINIMISING, overlap / squared, matching)
    gentle_gain = _gentle_share(lanes, at) * abs(last * matching)
    gentle = gentle_gain > c.LEAST_GENTLE_GAIN

    controlled = ~(last == 1.0)
    stalls = controlled & ~gentle & (memory[AGE, at] > 1.0) & (change < c.STILL * residual)
    learns = mask & controlled & ~stalls & (squared > 0.0)
    estimate = memory[ESTIMATE, at] = where(learns, where(gentle, gentle_gain, secant), memory[ESTIMATE, at])
    memory[AGE, at] += where(mask, 1.0, 0.0)

    # An orbit that lies too far back has a neighbour ahead.
    gain = larger(c.LEAST_GAIN, smaller(c.GREATEST_GAIN, where(estimate < -room, -estimate, estimate)))
    gain *= where(memory[SHORTEST_RETURN, at] < c.SUSPECT * residual, c.DAMPING, 1.0)
    return where(stalls, 1.0, gain)


@inlined
def _wait(lanes: Lanes, at: int, mask: Mask, shorter: Mask, size: Pack, room: Pack) -> Pack:
    memory, residual = lanes.memory, lanes.record[RESIDUAL, at]
    resting = mask & (memory[REST, at] >= 1.0)
    memory[REST, at] -= where(resting, 1.0, 0.0)

    leaving = mask & ~resting & (memory[LEAVING, at] > 0.0)
    left = leaving & ~shorter & ~(residual > memory[LAST_RESIDUAL, at])
    memory[LEAVING, at] = where(left, 0.0, memory[LEAVING, at])

    watching = mask & ~resting & ~leaving
    allowed = lanes.record[G1, at] <= lanes.record[BOUND, at]
    begins = watching & allowed & ~shorter & (residual < memory[WINDOW, at] * size)
    memory[WINDOW, at] *= where(watching & ~begins, c.WIDENING, 1.0)
    probe = smaller(c.LARGEST_PROBE, c.PROBE * size / residual)
    for row, value in ((AGE, splat(1.0)), (STRIKES, splat(0.0)), (LEAST, residual), (ESTIMATE, probe)):
        memory[row, at] = where(begins, value, memory[row, at])
    return where(begins, probe, where(left, -smaller(c.PUSH * memory[PHASE, at], room), 1.0))


@inlined
def _give_up(lanes: Lanes, at: int, mask: Mask, shorter: Mask) -> Pack:
    memory = lanes.memory
    failures, returns = memory[FAILURES, at] + 1.0, memory[RETURNS, at] + where(shorter, 1.0, 0.0)
    backward = memory[BACKWARD, at] * where(returns > c.CAUTIOUS_RETURNS, c.BOLDNESS, 1.0)
    phase = wrap(memory[PHASE, at] + c.TURN, 1.0)
    for row, value in (
        (AGE, splat(0.0)),
        (WINDOW, splat(c.WINDOW)),
        (REST, c.REST * failures),
        (LEAVING, where(shorter, 1.0, 0.0)),
        (FAILURES, failures),
        (RETURNS, returns),
        (PHASE, phase),
        (BACKWARD, smaller(1.0, backward)),
    ):
        memory[row, at] = where(mask, value, memory[row, at])
    return 1.0 - phase


@inlined
def _gap(lanes: Lanes, i: int, at: int) -> Pack:
    return displacement(lanes.x[i, at], lanes.image[i, at], lanes.system.moduli[i])


@inlined
def _row(lanes: Lanes, vector: int, i: int) -> int:
    return _VECTORS + vector * dimension(lanes) + i
