"""The judgement by holding. docs/noise.md has the definitions.

A run searches until the kernel finds it captured by an orbit. If control is what keeps it there, it is watched until
its time window is over or it loses the orbit. After a loss it searches again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.control.checkpoints import Checkpoints
from stallwart.engine.control.displacement import displace
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.noise import noise_origins
from stallwart.engine.control.lanes import Lanes
from stallwart.engine.control.methods.control import CAPTURE_TURNS
from stallwart.engine.dynamics.radius import default_radii
from stallwart.engine.systems.stepping import distances, images

# Runs are judged in lots, whose checkpoints have about this many numbers. The first lot is small,
# since its cost is unknown.
_NUMBERS_AT_ONCE, _FIRST_LOT = 1_000_000, 384


class HoldingResults(NamedTuple):
    """What the judgement adds to each run's record. Its iterations are those before its window, or else the limit."""

    iterations: Floats
    times_lost: Floats
    iterations_held: Floats
    final_distance: Floats
    # This is 1 if the orbit that it held is the one that `orbit_near` names, or if none is named.
    # On a fitted map, the record must support it too.
    is_named_orbit: Floats


def hold(
    lanes: Lanes, out_of_time: Callable[[], bool], slices: list[Floats] | None
) -> tuple[Floats, HoldingResults]:
    """The records of the runs that were begun in time, and how they held."""
    origins = lanes.starts()
    if lanes.memory.layout.is_random:
        origins = np.hstack([origins, np.concatenate([noise_origins(job) for job in lanes.jobs])])
    radii = np.array([default_radii(lanes.system, job.parameters) for job in lanes.jobs])
    records = [np.empty((0, len(lanes.shape.record) + lanes.shape.size))]
    results = [np.empty((len(HoldingResults._fields), 0))]
    first, size, largest = 0, _FIRST_LOT, max(1, _NUMBERS_AT_ONCE // Checkpoints.width(lanes))
    while first < len(origins) and not (first and out_of_time()):
        # A small last lot would cost nearly as much as a whole one, so it joins the one before.
        left = len(origins) - first
        numbers = first + np.arange(min(left if left < 1.5 * size else size, largest))
        lot = _Lot(Checkpoints(lanes, numbers, origins[numbers], out_of_time), radii, slices)
        lot.judge()
        records.append(lot.records)
        results.append(np.array(lot.holding))
        first, size = first + len(numbers), 2 * size
    return np.concatenate(records), HoldingResults(*np.hstack(results))


class _Lot:
    """Its arrays have an entry for each of its runs. A checkpoint's "iterations" is the number of the next one."""

    def __init__(self, runs: Checkpoints, radii: Floats, slices: list[Floats] | None) -> None:
        self._first_runs, self._radii, self._slices = runs, radii, slices
        self._lanes, self._schedule = runs.lanes, runs.lanes.schedule
        self.records = runs.records.copy()
        times_lost, iterations_held = np.zeros((2, len(runs)))
        self.holding = HoldingResults(
            runs.limit, times_lost, iterations_held, np.full(len(runs), np.nan), np.ones(len(runs))
        )
        # How often each run has lost an orbit of any period, and how often it has stayed near one without control.
        self._falls, self._false_captures = np.zeros((2, len(runs)))

    def judge(self) -> None:
        runs = self._first_runs
        while len(runs):
            self._search(runs)
            self.records[self._places(runs)] = runs.records
            runs = self._after_capture(runs.copies(runs["status"] == Status.STOPPED))
            runs["status"], runs["found period"] = Status.TIMED_OUT, 0
            self.records[self._places(runs)] = runs.records
            runs = runs.copies(runs["iterations"] <= self._last_of_search(runs))

    def _places(self, runs: Checkpoints) -> Integers:
        return np.asarray(runs.numbers - self._first_runs.numbers[0])

    def _last_of_search(self, runs: Checkpoints) -> Floats:
        """A window of a given length must end by max_iterations. By default, it must begin by then."""
        return runs.limit + (self._schedule.capture - 1 if self._schedule.is_default else 0)

    def _search(self, runs: Checkpoints) -> None:
        runs[Row.WATCHED_RADIUS] = np.inf
        runs.go_on(self._last_of_search(runs), self._slices)
        if self._schedule.window > self._schedule.capture and not self._schedule.is_default:
            # A capture in the very last iteration leaves no time to watch.
            is_too_late = (runs["status"] == Status.STOPPED) & (runs["iterations"] > runs.limit)
            runs["status"][is_too_late] = Status.TIMED_OUT

    def _after_capture(self, runs: Checkpoints) -> Checkpoints:
        """Test and watch the runs that were captured, and return those that must search again."""
        if not len(runs):
            return runs
        self._assign_orbits(runs)
        is_controlled, is_fleeting, tried = displace(runs, self._radii[self._lanes.job_of_run[runs.numbers]])
        places = self._places(runs)
        # A run that stays without control would be captured again at once, so it is looked at ever less often.
        pause = tried * 2 ** self._false_captures[places]
        self._false_captures[places] += ~is_controlled & ~is_fleeting & (tried >= self._schedule.capture)
        # The lifetime would flatter if it left out the orbits that are lost soonest.
        if is_fleeting.any():
            pause[is_fleeting] = self._measure_lifetime(runs.copies(is_fleeting))
        runs[Row.CAPTURE_BEGINS] = np.where(is_controlled, np.inf, runs["iterations"] + pause)
        if not is_controlled.any():
            return runs

        held, searches = runs.copies(is_controlled), ~is_controlled
        searches[is_controlled] = self._watch(held)
        held[Row.CAPTURE_BEGINS] = held["iterations"]
        runs.table[is_controlled] = held.table
        return runs.copies(searches)

    def _assign_orbits(self, runs: Checkpoints) -> None:
        """Give each run the points of its orbit, in the order in which its next iterations must meet them."""
        system, period, points = self._lanes.system, self._schedule.period, runs.history(Row.ORBIT)
        for phase in range(self._schedule.phases):
            steps = (phase + 1) * self._schedule.shift % period
            point = images(
                system, self._lanes.parameters[runs.numbers], runs.vector(Row.CAPTURED_POINT), steps
            )
            points[:, phase * system.dimension :][:, : system.dimension] = point
        runs[Row.WATCHED_RADIUS], runs[Row.CAPTURE_BEGINS] = runs[Row.RADIUS], np.inf

    def _watch(self, runs: Checkpoints) -> np.ndarray:
        """Count the time held and the losses, and note the runs that end. Returns which must search again."""
        schedule, places, captured_at = self._schedule, self._places(runs), runs["iterations"].copy()
        began = captured_at - schedule.capture
        if schedule.window == schedule.capture:
            self._note_success(runs, began)
            self._measure_lifetime(runs)
            return np.zeros(len(runs), dtype=bool)

        # With enough attempts even a short-lived orbit is held once, so by default each loss raises the bar.
        length = schedule.window * (1 + self._falls[places] * schedule.is_default)
        end = began + length
        runs[Row.SECOND_HALF], runs[Row.SQUARED_DISTANCES] = end - (length + 1) // 2, 0.0
        began_at = runs["window time"].copy() if "window time" in runs else None
        last = end - 1 if schedule.is_default else np.minimum(end - 1, runs.limit)
        runs.go_on(last, self._slices)
        self._count(runs, captured_at)
        is_complete = (runs["status"] == Status.TIMED_OUT) & (runs["iterations"] == end)
        has_diverged = runs["status"] == Status.DIVERGED
        runs["status"] = np.where(is_complete, Status.STOPPED, runs["status"])
        runs["rms distance"] = runs[Row.SQUARED_DISTANCES] / ((length + 1) // 2)
        if began_at is not None:
            runs["window time"] = began_at
        self.records[places] = runs.records
        self._note_success(runs.copies(is_complete), began[is_complete])
        return np.asarray(~is_complete & ~has_diverged)

    def _note_success(self, runs: Checkpoints, began: Floats) -> None:
        system, places = self._lanes.system, self._places(runs)
        points, scale = runs.history(Row.ORBIT)[:, -system.dimension :], self._lanes.scale[runs.numbers]
        self.holding.iterations[places], self.holding.is_named_orbit[places] = (
            began,
            self._is_named_orbit(runs),
        )
        self.holding.final_distance[places] = distances(system, points, runs.vector("state"), scale)

    def _is_named_orbit(self, runs: Checkpoints) -> np.ndarray:
        lanes, points = self._lanes, runs.vector(Row.CAPTURED_POINT)
        return lanes.control.is_named_orbit(
            lanes.system, lanes.parameters[runs.numbers], points, lanes.scale[runs.numbers]
        )

    def _measure_lifetime(self, runs: Checkpoints) -> Floats:
        """Watch runs for that alone, with no bearing on their verdicts. Returns for how many iterations."""
        captured_at = runs["iterations"].copy()
        runs.go_on(captured_at + max(self._schedule.window, CAPTURE_TURNS * self._schedule.turn) - 1)
        self._count(runs, captured_at)
        return runs["iterations"] - captured_at

    def _count(self, runs: Checkpoints, captured_at: Floats) -> None:
        """The time of the capture is left out, since no loss in it could have been seen."""
        places, is_lost = (
            self._places(runs),
            (runs["status"] == Status.LOST) | (runs["status"] == Status.DIVERGED),
        )
        is_wanted = (runs["found period"] == self._schedule.period) & self._is_named_orbit(runs)
        self._falls[places] += is_lost
        self.holding.times_lost[places] += is_lost & is_wanted
        self.holding.iterations_held[places] += (runs["iterations"] - captured_at) * is_wanted
