"""Whether it is control that keeps a run near its orbit.

A frozen state stays near an orbit, and so for a long time does one beside an orbit that is barely unstable. So the run
is copied with all that its law remembers, and two further copies are displaced a little. Control holds the orbit if
they come back to the first copy, and that comes to the orbit.

A relay, a dead band or a gain that keeps adapting may never bring two copies together. Such a law holds the orbit if it
brings the state back time after time, where the free system would leave.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stallwart._base.scenario import IMPERFECTIONS, STEP_NOISES
from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.control.checkpoints import Checkpoints
from stallwart.engine.control.iteration.rows import Row
from stallwart.engine.control.kernel.noise import divert
from stallwart.engine.control.kernel.trial import COPIES, ROWS_USED, Note, Trial, trial_routine
from stallwart.engine.systems.stepping import distances, images
from stallwart.engine.systems.uniform import uniform

Flags = NDArray[np.bool_]


class _Conditions(NamedTuple):
    # This is in default radii, as all lengths here are.
    displacement: float
    has_noise: bool
    # The copies are looked at so often while the time doubles.
    looks: int


# Without noise, the answer is quick and clear for most laws. The second trial serves for those that adapt to the noise,
# and where the first displacement needs more than the law may perturb, or leads out of the map's domain.
_TRIALS = (_Conditions(1e-4, has_noise=False, looks=1), _Conditions(-1e-7, has_noise=True, looks=4))
# These are in turns of the orbit: the first look, the least time for slow control, and the time of the free system.
_FIRST_LOOK, _LEAST_PATIENCE, _FREE_TURNS = 16, 4096, 128


class Finding(NamedTuple):
    """Each array has an entry for each run."""

    is_controlled: Flags
    # Control drew the copies together, but lost the orbit before that was conclusive.
    is_fleeting: Flags
    # How long the trial took.
    iterations: Floats


def displace(runs: Checkpoints, default_radii: Floats) -> Finding:
    """The runs must be watched on their orbits. They are left as they are."""
    found = Finding(np.zeros(len(runs), dtype=bool), np.zeros(len(runs), dtype=bool), np.zeros(len(runs)))
    undecided = np.arange(len(runs))
    for conditions in _TRIALS:
        if len(undecided):
            notes = _DisplacedCopies(
                runs.copies(undecided), default_radii[undecided], conditions
            ).final_notes()
            found.is_controlled[undecided] = notes[Note.IS_CONTROLLED]
            found.iterations[undecided] = notes[Note.ITERATIONS]
            found.is_fleeting[undecided] |= notes[Note.IS_FLEETING] > 0
            undecided = undecided[notes[Note.IS_CONTROLLED] + notes[Note.RESTS_ELSEWHERE] == 0]
    return found._replace(is_fleeting=found.is_fleeting & ~found.is_controlled)


class _DisplacedCopies:
    """Each run's copies are neighbours, and the first of them is not displaced. Arrays have an entry for each run."""

    def __init__(self, runs: Checkpoints, radii: Floats, conditions: _Conditions) -> None:
        self._runs, self._radii, self._conditions = runs, radii, conditions
        self._system, self._control, self._schedule = (
            runs.lanes.system,
            runs.lanes.control,
            runs.lanes.schedule,
        )
        self._parameters = runs.lanes.parameters[runs.numbers]
        self._copies = copies = runs.copies(np.arange(len(runs)).repeat(COPIES))
        if not conditions.has_noise:
            copies.switch_off_noise()
        elif Row.GENERATOR in copies:
            # With the run's own future noise, the trial would pick the lucky runs, and lifetimes would be too long.
            divert(copies.generators)
        steps = self._allowed(conditions.displacement * radii * _directions(runs.lanes.shape.size)[:, None])
        for place, step in enumerate(steps, 1):
            copies.vector("x")[place::COPIES] += step
            copies[Row.WATCHED_RADIUS][place::COPIES] = np.inf
        self._displaced = copies.vector("x")[1::COPIES].copy()
        # Noise and a wrong model move the point that is held, so only without them must it be the orbit's own.
        # Diffusion comes with a fixed step, whose error moves that point too.
        remaining = (each for each in IMPERFECTIONS if conditions.has_noise or each not in STEP_NOISES)
        self._is_exact = not self._schedule.has(*remaining)

    def _allowed(self, steps: Floats) -> Floats:
        """A variable that the map never changes is really a parameter, and a pivot follows from the other variables."""
        lanes, pivot = self._runs.lanes, self._system.pivot
        steps = np.where(np.isfinite(steps), steps, 0.0)
        moved = self._runs.vector("x") + steps
        later = images(self._system, np.concatenate([self._parameters] * len(steps)), np.concatenate(moved))
        steps[later.reshape(moved.shape) == moved] = 0.0
        jobs = lanes.job_of_run[self._runs.numbers]
        for job in np.unique(jobs) if pivot is not None else ():
            tilt = self._system.within_section(lanes.jobs[job].parameters)[pivot]
            steps[:, jobs == job, pivot] = sum(np.moveaxis(steps[:, jobs == job] * tilt, -1, 0))
        return steps

    def final_notes(self) -> Floats:
        """The copies are looked at ever less often, until they are back, or lost, or too slow to be back in time.

        The result has a row for each `Note`.
        """
        runs, copies, lanes, turn = self._runs, self._copies, self._runs.lanes, self._schedule.turn
        # In memory, each run's notes lie together.
        notes = np.zeros((len(runs), Note.RADII + 2 * lanes.shape.size)).T
        notes[Note.BEGAN], notes[Note.PATIENCE] = (
            runs["iterations"],
            np.maximum(_LEAST_PATIENCE, runs.limit / turn),
        )
        notes[Note.DISPLACEMENT], notes[Note.EARLIER_EXCESS] = abs(self._conditions.displacement), np.inf
        notes[Note.RADII :][: lanes.shape.size] = self._radii.T
        progress = np.array([len(runs), 0], dtype=np.int64)
        trial: Trial[Any] = Trial(
            kernel=lanes.kernel.address,
            block=lanes.memory.rows,
            table=lanes.memory.table,
            copies=copies.table,
            width=copies.table.shape[1],
            columns=np.array([copies.column(row) for row in ROWS_USED], dtype=np.int64),
            notes=notes,
            going=np.arange(len(runs), dtype=np.int64),
            progress=progress,
            size=lanes.shape.size,
            moduli=np.array(self._system.moduli, dtype=float),
            is_exact=self._is_exact,
            turn=turn,
            due=_turns_of_looks(self._conditions.looks),
            looks=self._conditions.looks,
        )
        while progress[0]:
            copies.take_slice(compiled(trial_routine), *trial)
            if len(returning := notes[Note.KEEPS_RETURNING].nonzero()[0]):
                held = returning[self._would_leave(returning)]
                notes[Note.KEEPS_RETURNING], notes[Note.IS_CONTROLLED, held], notes[Note.HAS_ENDED, held] = (
                    0,
                    1,
                    1,
                )
        return notes

    def _would_leave(self, chosen: Integers) -> Flags:
        """Whether the free system leaves the orbit."""
        points = self._runs.history(Row.ORBIT)[chosen, : self._system.dimension]
        states = self._displaced[chosen]
        has_left = np.zeros(len(chosen), dtype=bool)
        for _ in range(_FREE_TURNS):
            if has_left.all():
                break
            states = images(self._system, self._parameters[chosen], states, self._control.period)
            has_left |= ~(distances(self._system, points, states, self._radii[chosen]) <= 1)
        return has_left


@cache
def _turns_of_looks(looks: int) -> Floats:
    """No run has the patience for the last of these."""
    return np.array([round(_FIRST_LOOK * 2 ** (look / looks)) for look in range(64 * looks)], dtype=float)


@cache
def _directions(size: int) -> Floats:
    """A unit vector for each displaced copy."""
    directions = 0.1 + uniform(np.random.Philox(0), COPIES - 1, size)
    directions[1, 1::2] *= -1
    return np.asarray(directions / np.sqrt(sum(directions.T**2))[:, None])
