"""Runs side by side: the part of every control kernel that is not the control law.

One run is a chain of dependent steps and cannot fill a core. A kernel steps up to LANES runs
together, hands the lane of a finished run to the next in the queue, and closes ranks when the
queue is empty. Lanes never mix, so a run's bits do not depend on its company.
"""

import math
from typing import NamedTuple

import numpy as np

from stallwart.engine.native.codegen import LANES
from stallwart.engine.native.jit import Floats, Integers, inlined, lane_rows, step
from stallwart.engine.native.packs import WIDTH, Mask, Pack, Packs, any_of, larger, packed, splat, where
from stallwart.engine.settings import ESCAPE_RADIUS, PERIOD_TOLERANCE, Control, signed_places
from stallwart.engine.systems.stepping import System, displacement, from_lane, to_lane

# A run's record: these fields, then its state. It is a row of the queue, or a column of the lanes, where its
# law's memory follows, at first all zero. RATE is ν₀ or ε. Perturbations and their bound are squared.
MU, RATE, TOLERANCE, MAX_ITERATIONS, BOUND = range(5)
ITERATIONS, LARGEST_PERTURBATION, RESIDUAL, G1, VERDICT, RUN, X = range(5, 12)
RUNNING, STOPPED, TIMED_OUT, DIVERGED = range(4)
# The places in Lanes.counters.
LIVE, NEXT_RUN, QUEUE_END, ROUNDS_LEFT = range(4)


class Queue(NamedTuple):
    """The runs to do. A finished run's record replaces its initial one."""

    records: Floats
    cell_of_run: Integers
    cell_parameters: Floats
    # If it has rows, it takes the record of every iteration. Meant for a queue of one run.
    trace: Floats


class Lanes(NamedTuple):
    """The runs in progress. A law fills `next_x`, `perturbation`, RESIDUAL and G1; a rule `next_mu`."""

    system: System
    period: int
    m: int
    n: int
    q: int
    k: int
    matrix: Integers
    # A run whose μ reaches this has diverged.
    mu_limit: float
    counters: Integers
    parameters: Floats
    # The same memory twice: by lane, to move single runs, and by pack, to compute.
    record_by_lane: Floats
    record: Packs
    x: Packs
    memory: Packs
    next_x: Packs
    next_mu: Packs
    # The largest squared perturbation within this iteration.
    perturbation: Packs
    image: Packs
    # The rule's own rows.
    workspace: Packs

    @classmethod
    def empty(cls, system: System, control: Control, parameters: int, memory: int, workspace: int) -> "Lanes":
        size = len(system.moduli)
        record = lane_rows(X + size + memory)
        return cls(
            system,
            *(control.period, control.m, control.n, control.q or 0, control.k or 0),
            matrix=np.array(signed_places(control.matrix) if control.matrix else [], dtype=np.int64),
            mu_limit=math.inf if control.method.is_automatic else 1.0,
            counters=np.zeros(4, dtype=np.int64),
            parameters=lane_rows(parameters),
            record_by_lane=record,
            record=packed(record),
            x=packed(record[X : X + size]),
            memory=packed(record)[X + size :],
            next_x=packed(lane_rows(size)),
            next_mu=packed(lane_rows()),
            perturbation=packed(lane_rows()),
            image=packed(lane_rows(size)),
            workspace=packed(lane_rows(workspace)),
        )


@inlined
def dimension(lanes: Lanes) -> int:
    return len(lanes.system.moduli)


@inlined
def live_packs(lanes: Lanes) -> range:
    """The packs that hold a live run. The last may end in idle lanes, whose numbers nobody reads."""
    return range((lanes.counters[LIVE] + WIDTH - 1) // WIDTH)


@inlined
def apply_map(lanes: Lanes, source: Packs, target: Packs, steps: int) -> None:
    """target = f^steps(source). With no steps, the target stays as it is."""
    step(lanes.system.routine, source, target, lanes.parameters, steps, lanes.counters[LIVE])


@inlined
def squared_distance(lanes: Lanes, origin: Packs, target: Packs, at: int) -> Pack:
    squared = splat(0.0)
    for i in range(dimension(lanes)):
        gap = displacement(origin[i, at], target[i, at], lanes.system.moduli[i])
        squared += gap * gap
    return squared


@inlined
def admit(lanes: Lanes, queue: Queue) -> bool:
    """Fill free lanes from the queue. False when nothing is left, or it is time to return to Python."""
    counters = lanes.counters
    while counters[LIVE] < LANES and counters[NEXT_RUN] < counters[QUEUE_END]:
        run = counters[NEXT_RUN]
        to_lane(queue.records, run, lanes.record_by_lane, counters[LIVE])
        for row in range(queue.records.shape[1], len(lanes.record_by_lane)):
            lanes.record_by_lane[row, counters[LIVE]] = 0.0
        to_lane(queue.cell_parameters, queue.cell_of_run[run], lanes.parameters, counters[LIVE])
        counters[LIVE] += 1
        counters[NEXT_RUN] += 1
    counters[ROUNDS_LEFT] -= 1
    return bool(counters[LIVE] > 0 and counters[ROUNDS_LEFT] >= 0)


@inlined
def conclude(lanes: Lanes, queue: Queue) -> None:
    """Retire the runs that end at x_k, and move the others on to x_(k+1)."""
    record, by_lane, live = lanes.record, lanes.record_by_lane, lanes.counters[LIVE]
    some_finished = False
    for at in live_packs(lanes):
        bounded, stopped, in_time = _tests(lanes, at)
        if any_of(~bounded | stopped | ~in_time):
            unstopped = where(in_time, RUNNING, TIMED_OUT)
            record[VERDICT, at] = where(bounded, where(stopped, STOPPED, unstopped), DIVERGED)
            some_finished = True
            for lane in range(at * WIDTH, min(live, (at + 1) * WIDTH)):
                if by_lane[VERDICT, lane] != RUNNING:
                    from_lane(by_lane, lane, queue.records, int(by_lane[RUN, lane]))
        if len(queue.trace):
            from_lane(by_lane, 0, queue.trace, int(by_lane[ITERATIONS, 0]))
        for i in range(dimension(lanes)):
            lanes.x[i, at] = lanes.next_x[i, at]
        record[MU, at] = lanes.next_mu[at]
        record[ITERATIONS, at] += 1.0
        record[LARGEST_PERTURBATION, at] = larger(record[LARGEST_PERTURBATION, at], lanes.perturbation[at])
    if some_finished:
        _close_ranks(lanes)


@inlined
def _tests(lanes: Lanes, at: int) -> tuple[Mask, Mask, Mask]:
    record, size = lanes.record, splat(0.0)
    for i in range(dimension(lanes)):
        size += lanes.x[i, at] * lanes.x[i, at]
    bounded = (size <= ESCAPE_RADIUS**2) & (record[MU, at] < lanes.mu_limit)
    # Without free steps h is the identity at mu = 0, and every point would pass for a fixed one.
    largest_g1 = math.inf if lanes.n else PERIOD_TOLERANCE**2
    stopped = (record[RESIDUAL, at] <= record[TOLERANCE, at]) & (record[G1, at] <= largest_g1)
    return bounded, stopped, record[ITERATIONS, at] < record[MAX_ITERATIONS, at]


@inlined
def _close_ranks(lanes: Lanes) -> None:
    live = lanes.counters[LIVE]
    for lane in range(live - 1, -1, -1):
        if lanes.record_by_lane[VERDICT, lane] != RUNNING:
            live -= 1
            for rows in (lanes.record_by_lane, lanes.parameters):
                for i in range(len(rows)):
                    rows[i, lane] = rows[i, live]
    lanes.counters[LIVE] = live
