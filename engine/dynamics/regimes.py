"""Deciding a system's regime (chaotic, regular, several attractors, escape), for many parameter sets at once.

Trajectories are measured in rounds of increasing length. A set is finished as soon as its evidence is clear.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from stallwart._base.activity import doing
from stallwart._base.dynamics import Regime
from stallwart._base.dynamics_table import DynamicsTable
from stallwart.engine.compiler.native.blocks import LANES, Floats, Integers
from stallwart.engine.dynamics.bundle import Bundle
from stallwart.engine.dynamics.effort import LAST_ROUND, USUAL_STEPS, last_rounds, steps_of_round
from stallwart.engine.dynamics.growth import SIGNIFICANT_GROWTH, Refill
from stallwart.engine.dynamics.rounds import Round
from stallwart.engine.dynamics.statistics import AttractorStatistics
from stallwart.engine.dynamics.units import Survey
from stallwart.engine.systems.system import System

# Motion without growth counts as regular once every variable has gone through its range `_TURNS` times. In the last
# round, `_FEWEST_TURNS` are enough.
_TURNS, _FEWEST_TURNS = 200, 16
# The growth of a regular motion may rise by this much in round 0. Each further round allows this much more, whereas the
# rise of a chaotic motion would quadruple.
_RISE = 2.0
# A drift is over once it has slowed to this fraction of its top speed.
_FADED = 0.01


class RegimeVerdicts(NamedTuple):
    """Each field has a row for each parameter set."""

    dynamics: DynamicsTable
    # This is 0 unless the regime is regular and the attractor is periodic.
    period: Integers
    # These are the last states of the trajectories, with NaN for those that escaped.
    ends: Floats
    # This is the index of the trajectory that lies on the attractor which the exponents describe.
    leader: Integers
    # This says whether the attractor may have been reached only after the survey's transient.
    has_waited: np.ndarray
    # Round-off has put trajectories on an unstable orbit, so they must be judged again with their bits refilled.
    has_collapsed: np.ndarray

    @property
    def leaders_ends(self) -> Floats:
        return self.ends[np.arange(len(self.leader)), self.leader]


def judge(
    system: System,
    sets: Sequence[tuple[float, ...]],
    survey: Survey,
    steps: int,
    vectors: int,
    *,
    precision: float = 0.5,
    refill: Refill | None = None,
    last_round: int = LAST_ROUND,
) -> RegimeVerdicts:
    """The verdict at each parameter set, which does not depend on the other sets.

    Each of the survey's trajectories is first measured for `steps`, with a frame of so many `vectors`. While the budget
    lasts, a positive exponent is measured until its relative error is below `precision`. A set that needs more than
    `last_round` gets an empty regime.
    """
    with np.errstate(all="ignore"), doing("measuring the exponents"):
        rounds = _Rounds(Bundle.of(system, sets, survey), survey, vectors, precision, refill)
        found = rounds.verdicts(steps, last_round)
        changed = system.corrected_dynamics(sets, found.dynamics, found.period.tolist(), found.leaders_ends)
    found.period[list(changed)], found.ends[list(changed)] = 0, np.nan
    return found._replace(dynamics=found.dynamics.replaced(changed))


@dataclass
class _History:
    """What earlier rounds have shown."""

    # These have an entry for each parameter set. `last_round` is the last round that the budget allows, and
    # `last_disturbance` the latest in which a trajectory escaped or a drift was seen.
    last_round: Floats
    last_disturbance: Floats
    top_speed: Floats
    has_rested: np.ndarray
    exponents: Floats
    # These have an entry for each set and trajectory. The first says whether it has ever shown significant growth, and
    # the others describe it in the previous round.
    has_grown: np.ndarray
    stayed: np.ndarray
    was_chaotic: np.ndarray
    was_periodic: np.ndarray
    means: Floats
    variances: Floats

    @classmethod
    def blank(cls, bundle: Bundle, vectors: int, last_round: int) -> Self:
        count, _ = shape = bundle.states.shape[:2]
        statistics_shape = (*shape, 1 + 2 * bundle.system.dimension)
        return cls(
            np.full(count, float(last_round)),
            np.full(count, -np.inf),
            np.zeros(count),
            np.zeros(count, dtype=bool),
            exponents=np.full((count, vectors + bundle.system.has_own_time), np.nan),
            has_grown=np.zeros(shape, dtype=bool),
            stayed=np.ones(shape, dtype=bool),
            was_chaotic=np.zeros(shape, dtype=bool),
            was_periodic=np.zeros(shape, dtype=bool),
            means=np.full(statistics_shape, np.nan),
            variances=np.full(statistics_shape, np.nan),
        )

    def __getitem__(self, chosen: Integers) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __setitem__(self, chosen: Integers, part: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(part, field.name)


class _Evidence:
    """The results of one round, combined with those of the rounds before it."""

    def __init__(self, seen: Round, past: _History, precision: float) -> None:
        self.seen, self._past, growth, each = seen, past, seen.growth, seen.each
        self.is_last = seen.number >= past.last_round
        self._has_rested = past.has_rested | seen.rests.any(axis=1)
        self._has_grown = past.has_grown | (growth.halves.sum(axis=0) >= 2 * SIGNIFICANT_GROWTH)
        speed = seen.motion.most_speed
        self._has_faded = (speed > 0) & (speed <= _FADED * past.top_speed)

        # Chaos cannot end in a volume-preserving system, although a trajectory may stick to an island for long.
        self._is_in_sea = growth.keeps_volume & self._has_grown & seen.is_aperiodic
        goes_on = (growth.leading[..., -1] > 0) | self.is_last[:, None]
        self._is_chaotic = (seen.grows & goes_on & ~seen.became_periodic) | self._is_in_sea
        self._is_regular = self._regular() & ~self._is_chaotic
        # Even a drift that has nearly stopped can still end chaos, so a chaotic set waits for the last round.
        self.drifts = (speed > 0) & ~(self._has_faded & (each(self._is_regular) | self.is_last))
        is_disturbed = (past.stayed & ~seen.stays).any(axis=1) | self.drifts
        self._last_disturbance = np.where(is_disturbed, max(seen.number, 0), past.last_disturbance)

        in_exponent, differs = seen.unlike_the_leader()
        differs |= self._is_chaotic != seen.of_leader(self._is_chaotic)
        shares_the_sea = self._is_in_sea & seen.of_leader(self._is_in_sea)
        self._alike = seen.stays & (shares_the_sea | ~differs)
        self._is_split, self._exponents_agree = (
            ~each(self._alike) | self._has_rested,
            each(shares_the_sea | ~in_exponent),
        )
        has_moved = seen.statistics.differ(
            AttractorStatistics(past.means, past.variances), seen.bundle, growth.steps
        )[1]
        self._some_moved = ~each(self._is_in_sea | ~has_moved)

        self._means, self._errors = means, errors = growth.exponents(seen.stays)
        largest = np.arange(len(means)), np.nan_to_num(means[:, : growth.vectors], nan=-np.inf).argmax(axis=1)
        self._is_precise = errors[largest] < np.where(self.is_last, 1.0, precision) * means[largest]

    def regimes(self) -> np.ndarray:
        """The regime of each set, or "" where a further round is needed."""
        seen, past, each, is_last = self.seen, self._past, self.seen.each, self.is_last
        is_plain = each(self._is_chaotic | self._is_regular) & ~self.drifts
        # After a drift or an escape, chaos must last for two more rounds, or for one if the budget ends there.
        endures = seen.number - self._last_disturbance >= np.where(is_last, 1, 2)
        is_unchanged = (self._is_chaotic == past.was_chaotic) & (seen.is_periodic == past.was_periodic)
        has_lasted = (
            each(is_unchanged) & ~self._some_moved & (seen.number > np.maximum(0, self._last_disturbance))
        )
        # Trajectories whose statistics keep changing are wandering over one attractor, if their exponents agree.
        roams = is_last & self._some_moved & self._exponents_agree & each(seen.is_aperiodic)
        is_one = ~self._is_split | (roams & ~self._has_rested)
        # A periodic attractor is never left, but chaos that coexists with it may prove transient up to the last round.
        is_final = each(seen.is_periodic) | (has_lasted & (each(self._is_regular) | is_last))
        cases: dict[Regime, Any] = {
            "escapes": ~seen.stays.any(axis=1),
            "chaotic": is_plain & is_one & each(self._is_chaotic) & self._is_precise & endures,
            "regular": is_plain & is_one & each(self._is_regular),
            "several": is_plain & self._is_split & is_final,
            "undecided": is_last | seen.collapsed.any(axis=(1, 2)),
        }
        return np.select(list(cases.values()), list(cases), "")

    def exponents(self, regimes: np.ndarray) -> tuple[Floats, Floats]:
        """The exponents and their errors. Where trajectories disagree, only those that resemble the leader count."""
        seen, agree = self.seen, np.isin(regimes, ("chaotic", "regular"))[:, None]
        means, errors = self._means, self._errors
        if (self._alike != seen.stays).any():
            means, errors = np.where(agree, (means, errors), seen.growth.exponents(self._alike))
        # A chaotic sea is explored so slowly that its exponents change more between rounds than within one.
        errors = errors + np.nan_to_num(np.abs(means - self._past.exponents))
        farthest = np.where(seen.stays[..., None], np.abs(seen.growth.rates - means[:, None]), 0.0).max(
            axis=1
        )
        return means, np.where((regimes == "undecided")[:, None], errors + farthest, errors)

    def needs_longer_round(self) -> np.ndarray:
        """For each set, whether the next measurement must be longer. If a transient is ending, waiting is enough."""
        seen = self.seen
        has_just_arrived = seen.became_periodic | (seen.is_periodic & ~self._past.was_periodic)
        is_imprecise = seen.each(self._is_chaotic) & (~self._is_precise | (self._is_split & self._some_moved))
        return np.asarray(
            ~seen.each(self._is_chaotic | self._is_regular | has_just_arrived) | is_imprecise | self.drifts
        )

    def history(self) -> _History:
        seen, past = self.seen, self._past
        return _History(
            past.last_round,
            self._last_disturbance,
            np.maximum(past.top_speed, seen.motion.least_speed),
            self._has_rested,
            np.where(seen.each(self._is_in_sea)[:, None], self._means, np.nan),
            self._has_grown,
            seen.stays,
            self._is_chaotic,
            seen.is_periodic,
            seen.statistics.mean,
            seen.statistics.variance,
        )

    def _regular(self) -> np.ndarray:
        seen, growth, is_last = self.seen, self.seen.growth, self.is_last
        shrinks = (growth.halves <= -SIGNIFICANT_GROWTH).all(axis=0)
        # A lack of growth means something only after enough time, since very short steps show none on any attractor.
        has_turned = (seen.motion.turns >= np.where(is_last, _FEWEST_TURNS, _TURNS)) | self._has_faded
        had_time = has_turned & (is_last | ~growth.is_steady(seen.is_aperiodic)) & (seen.number >= 0)
        is_level = growth.rise <= np.where(is_last, SIGNIFICANT_GROWTH, _RISE * (1 + seen.number))[:, None]
        is_calm = seen.is_periodic | shrinks | (is_level & had_time[:, None])
        return np.asarray(is_calm & ~growth.has_burst & ~seen.grows)


class _Rounds:
    """Takes all parameter sets through their rounds. In its methods, `chosen` has the indices of some sets."""

    def __init__(
        self, bundle: Bundle, survey: Survey, vectors: int, precision: float, refill: Refill | None
    ) -> None:
        self._bundle, self._vectors, self._precision, self._refill = bundle, vectors, precision, refill
        self._transients = np.array([each.transient for each in survey.units])
        self._was_settled = np.array([each.is_settled for each in survey.units])
        # Refilling bits is too slow for further rounds.
        self._past = _History.blank(bundle, vectors, 0 if refill else 1)
        count = len(bundle.states)
        self._waited, periods, leaders = np.zeros((3, count), dtype=np.int64)
        # Each round overwrites the rows of its sets, and leaves the regime empty where it needs another.
        dynamics = DynamicsTable.blank(count, vectors, bundle.system.dimension)
        self._found = RegimeVerdicts(
            dynamics, periods, bundle.states, leaders, *np.zeros((2, count), dtype=bool)
        )

    def verdicts(self, steps: int, last_round: int) -> RegimeVerdicts:
        going, lengths = np.arange(len(self._waited)), np.full(len(self._waited), steps)
        # A measurement that is shorter than the usual one is an extra round before it.
        first = -1 if steps < USUAL_STEPS and not self._refill else 0
        for number in range(first, last_round + 1):
            at_once = len(going) if number <= 0 else LANES // self._past.stayed.shape[1]
            for length, chosen in _batches(going, lengths[going], at_once):
                if number > first:
                    self._wait(chosen, number)
                past = self._past[chosen]
                seen = Round(
                    self._bundle[chosen], self._vectors, length, number, past.top_speed > 0, self._refill
                )
                evidence = _Evidence(seen, past, self._precision)
                self._conclude(chosen, evidence)
                self._bundle.states[chosen], self._past[chosen] = seen.bundle.states, evidence.history()
                self._waited[chosen] += length
                lengths[chosen[evidence.needs_longer_round()]] = max(length, steps_of_round(number + 1))
            going = np.flatnonzero(self._found.dynamics.regime == "")
        return self._found

    def _wait(self, chosen: Integers, number: int) -> None:
        going = np.zeros_like(self._past.stayed)
        going[chosen] = self._past.stayed[chosen]
        rows = self._bundle[going]
        if number == 1:
            affordable = np.full(going.shape, np.inf)
            affordable[going] = last_rounds(rows, self._vectors)
            self._past.last_round[chosen] = affordable[chosen].min(axis=1)
        self._bundle.states[going] = rows.images(steps_of_round(number))
        self._waited[chosen] += steps_of_round(number)

    def _conclude(self, chosen: Integers, evidence: _Evidence) -> None:
        seen, regimes = evidence.seen, evidence.regimes()
        means, errors = evidence.exponents(regimes)
        # A state that has underflowed to 0 has no bits to refill, so its exponents are only those of that point.
        is_stuck = np.any(seen.collapsed.all(axis=2), axis=1)
        errors[is_stuck] = np.inf
        regimes, vectors = np.where(is_stuck, "undecided", regimes), seen.growth.vectors
        order = np.argsort(-means[:, :vectors], axis=1, kind="stable")
        found, table, escapes = self._found, self._found.dynamics, regimes == "escapes"
        table.regime[chosen], table.counts[chosen] = regimes, np.where(escapes, 0, vectors)
        table.exponents[chosen] = np.take_along_axis(means, order, axis=1)
        table.errors[chosen] = np.take_along_axis(errors, order, axis=1)
        if seen.bundle.system.has_own_time:
            # After the growth of each vector comes a flow's time.
            table.return_time[chosen] = means[:, vectors]
            table.return_time_error[chosen] = np.where(escapes, 0.0, errors[:, vectors])
        table.scale[chosen] = seen.bundle.scale[:, 0]
        table.transient[chosen] = (
            seen.bundle.system.transient or self._waited[chosen] + self._transients[chosen]
        )
        table.is_settled[chosen] = ~evidence.drifts & ~seen.motion.is_endless
        found.period[chosen] = seen.of_leader(seen.periods)[:, 0] * (regimes == "regular")
        found.leader[chosen] = seen.leaders
        found.has_waited[chosen] = (self._waited[chosen] > 0) | ~self._was_settled[chosen]
        found.has_collapsed[chosen] = seen.collapsed.any(axis=(1, 2))


def _batches(sets: Integers, lengths: Integers, most: int) -> Iterator[tuple[int, Integers]]:
    """Split the sets into batches of at most `most`, within which all are measured for the same number of steps."""
    for length in np.unique(lengths).tolist():
        alike = sets[lengths == length]
        yield from ((length, alike[first : first + most]) for first in range(0, len(alike), most))
