"""One iteration of any method: its control steps, its free steps, its rule, and the tests that end a run."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from stallwart._base.scenario import SENSOR
from stallwart.engine.compiler.formulas.graph import Program
from stallwart.engine.control.iteration.actions import Action, ActionLists, Capture, ComputeG2
from stallwart.engine.control.iteration.actuation import DirectActuation, StateActuation
from stallwart.engine.control.iteration.inlining import Inlined
from stallwart.engine.control.iteration.plant_steps import PlantSteps
from stallwart.engine.control.iteration.recorder import Recorder
from stallwart.engine.control.iteration.rows import G2_ROWS, GIVEN, HISTORY, MEMORY, SCRATCH, Row, Status
from stallwart.engine.control.iteration.stopping import DefaultStop
from stallwart.engine.control.language.values import Value, dot, larger, spread, where
from stallwart.engine.control.methods.control import Schedule
from stallwart.engine.control.methods.counts import counts_ahead
from stallwart.engine.systems.units import ESCAPE_RADIUS
from stallwart.engine.wiring import Wiring

_PERTURBATION, _ENERGY, _MAY_STOP = (SCRATCH + name for name in ("perturbation", "energy", "may stop"))
_FIRST_X, _FIRST_R, _SCALED_G1 = (SCRATCH + name for name in ("first x", "first r", "scaled g1"))
_EARLIER_PERTURBATION, _EARLIER_TIMES = f"{MEMORY}perturbation", f"{HISTORY}times"


class Variant(NamedTuple):
    """What decides an iteration, apart from its schedule."""

    # Whether any run has a bound on its perturbation, and whether any has scales other than 1.
    is_bounded: bool
    is_scaled: bool
    has_own_time: bool
    degrees_of_freedom: int
    pivot: int | None
    # Whether it is for a controller, which is asked for each step, takes the free ones itself, and never stops.
    is_stepwise: bool
    # Whether runs begin on an orbit of another period.
    switches: bool
    wiring: Wiring
    # The condition that the plant's states must meet.
    allowed: Program | None


@dataclass(frozen=True, eq=False)
class Iteration:
    """The actions decide the kernel. The counts and the lengths of the histories are handed to it when it runs.

    It is compared by identity, since comparing the actions would take a twentieth of a quick cell's time.
    """

    actions: ActionLists
    counts: tuple[int, ...]
    histories: dict[str, int]


@lru_cache(maxsize=1024)
def iteration_of(schedule: Schedule, variant: Variant) -> Iteration:
    return _IterationWriter(schedule, variant).iteration()


def knows_state(schedule: Schedule, wiring: Wiring) -> bool:
    """Whether a controller is given the plant's whole state. Sensors do not read the variables that only remember."""
    return wiring.sees_state and not (wiring.has_past and schedule.has(SENSOR))


class _IterationWriter:
    def __init__(self, schedule: Schedule, variant: Variant) -> None:
        self._schedule, self._method, self._variant = schedule, schedule.method, variant
        holds = variant.is_stepwise or variant.switches or schedule.window > 0
        self._law = self._method.law.traced(
            schedule.period,
            holds=holds,
            degrees_of_freedom=variant.degrees_of_freedom,
            on_section=variant.pivot is not None,
            wiring=variant.wiring if self._method.law.works_from_readings(variant.wiring) else None,
        )
        self._rule = self._method.rule.traced(schedule.period)
        # Otherwise the whole iteration is one pass after the system's steps, which is what makes plain PFC fast.
        self._is_divided = variant.is_stepwise or schedule.m > 1 or bool(schedule.free_steps)
        self._recorder = Recorder()
        self._plant = PlantSteps(
            self._recorder,
            schedule,
            variant.pivot,
            variant.wiring,
            variant.allowed,
            is_known=knows_state(schedule, variant.wiring) or not variant.is_stepwise,
        )
        self._read, self._write = self._recorder.read, self._recorder.write
        self._is_judged_by_holding = schedule.window > 0 and not variant.is_stepwise
        self._default_stop: DefaultStop | None = None
        if schedule.is_default and not (variant.is_stepwise or schedule.window):
            self._default_stop = DefaultStop(self._recorder, self._plant, schedule, self._squared)

    def iteration(self) -> Iteration:
        recorder = self._recorder
        first: tuple[Action, ...] = ()
        later: tuple[Action, ...] = ()
        self._control_step(is_first=True)
        if self._is_divided:
            first = recorder.take_actions()
            if self._method.law.stalling:
                self._control_step(is_first=False)
                later = recorder.take_actions()
            if not self._variant.is_stepwise:
                self._plant.run_free("next", sum(self._schedule.free_steps))
        if self._method.needs_g2:
            recorder.flush()
            recorder.add(ComputeG2(recorder.in_a_row(self._plant.measured(self._read("next", "state")))))
        self._conclude()
        recorder.discard("next", _SCALED_G1, _PERTURBATION, _ENERGY, _FIRST_R, _FIRST_X, _MAY_STOP)
        if self._is_judged_by_holding:
            self._look_for_capture()
        last = recorder.take_actions()
        actions = ActionLists(first, later, last, *(self._default_stop.check() if self._default_stop else ()))
        return Iteration(actions, tuple(recorder.counts), recorder.histories)

    def _control_step(self, *, is_first: bool) -> None:
        schedule, law, read, write = self._schedule, self._law, self._read, self._write
        kind = StateActuation if self._method.law.plans_state else DirectActuation
        actuation = kind(self._recorder, self._plant, schedule, read("x" if is_first else "next", "state"))
        x, ahead = actuation.x, counts_ahead(law, schedule.known)[law.run.x.node]
        # Holding is judged without the residual, which costs a law that acts at every step p times as much.
        has_residual = knows_state(schedule, self._variant.wiring) and not self._is_judged_by_holding
        if has_residual or (self._method.adapts and self._rule.uses("r", "g1")):
            ahead |= {schedule.period}
        images = actuation.predictions(ahead)
        inputs = {"x": x, "p": read(Row.PERIOD), "mu": read(Row.MU), "squared bound": read(Row.BOUND)}
        inputs |= {"moduli": read("moduli", "vector"), "per scale": self._per("scale")}
        if self._plant.pivot is not None:
            inputs |= {"pivot": where(self._plant.is_pivot, 1, 0), "tilt": read(Row.TILT, "vector")}
        step = Inlined(self._recorder, law, inputs, schedule.known, "law", may_be_first=is_first)

        result, is_forbidden = step[law.result], None
        perturbation, squared = actuation.perturbation(result, [step[each] for each in law.further_results])
        mu = step[law.reports["mu"]] if "mu" in law.reports else read(Row.MU)
        # A law that looks at the bound keeps within it by itself.
        if self._variant.is_bounded and not law.uses("squared bound"):
            is_forbidden = squared > read(Row.BOUND)
            perturbation, squared = where(is_forbidden, 0, perturbation), where(is_forbidden, 0, squared)
        if "may stop" in law.reports and not schedule.window:
            write(_MAY_STOP, where(step[law.reports["may stop"]], 1, 0))
        step.remember(perturbation, unless=is_forbidden)

        write("next", actuation.next_state(result, perturbation, is_forbidden))
        write(_PERTURBATION, squared if is_first else larger(read(_PERTURBATION), squared))
        write(_ENERGY, squared if is_first else read(_ENERGY) + squared)
        if is_first:
            self._note_beginning(x, images.get(schedule.period), mu)
        if self._variant.is_stepwise:
            write(Row.APPLIED_MU, mu if is_forbidden is None else where(is_forbidden, 1, mu))
            if isinstance(actuation, StateActuation):
                write(Row.APPLIED, perturbation)

    def _note_beginning(self, x: Value, image: Value | None, mu: Value) -> None:
        """Keep what the record and the rule need to know of the iteration's first step. `image` is f_p(x)."""
        r = self._read(f"{GIVEN}unknown", "vector") if image is None else image - x
        if self._rule.uses("x") and not self._schedule.is_exact:
            self._write(_FIRST_X, x)
        self._write("g1", dot(r, r))
        if self._variant.is_scaled:
            self._write(_SCALED_G1, self._squared(r))
        self._write("mu", mu)
        if self._rule.uses("r"):
            self._write(_FIRST_R, r)

    def _conclude(self) -> None:
        """Judge the run at x_k, and move it on. No store waits for the status, and no root is taken."""
        read, write = self._read, self._write
        x, following = read("x", "state"), read("next", "state")
        g1 = read(_SCALED_G1 if self._variant.is_scaled else "g1")
        residual = self._squared(following - x) if self._method.law.stalling == "whole" else g1
        is_in_range = self._squared(x, "reach") <= ESCAPE_RADIUS**2
        if self._variant.allowed:
            is_in_range &= read(Row.HAS_LEFT) < 1
        if self._method.takes_mu and self._method.adapts:
            is_in_range &= read(Row.MU) < 1
            self._adapt()
        status = where(read("iterations") < read(Row.LAST_ITERATION), Status.RUNNING, Status.TIMED_OUT)
        if self._is_judged_by_holding:
            status = where(self._has_lost_orbit(x), Status.LOST, status)
        else:
            status = self._status_by_tolerance(status, residual, g1, x, following)
        write("status", where(is_in_range, status, Status.DIVERGED))
        write("residual", residual)
        write("state", x)
        write("x", following)
        write("iterations", read("iterations") + 1)
        # With one perturbation in an iteration, its square is that iteration's energy.
        earlier = read(_EARLIER_PERTURBATION if self._is_divided else "latest energy")
        largest = read("largest perturbation")
        write("largest perturbation", where(earlier > largest, earlier, largest))
        if self._is_divided:
            write(_EARLIER_PERTURBATION, read(_PERTURBATION))
        write("energy", read("energy") + read("latest energy"))
        write("latest energy", read(_ENERGY))
        if self._variant.has_own_time:
            self._keep_time()

    def _status_by_tolerance(
        self, otherwise: Value, residual: Value, g1: Value, x: Value, following: Value
    ) -> Value:
        """A run may stop, and with the default tolerance it may also stall."""

        def if_law_agrees(test: Value) -> Value:
            return test & (self._read(_MAY_STOP) > 0) if "may stop" in self._law.reports else test

        stops = residual <= self._read(f"{GIVEN}squared tolerance")
        stops &= g1 <= self._read(f"{GIVEN}largest g1")
        if self._default_stop:
            is_drawn_in, stalls = self._default_stop.tests(residual if self._schedule.n else g1, x, following)
            stops, otherwise = stops & is_drawn_in, where(if_law_agrees(stalls), Status.STALLED, otherwise)
        return where(if_law_agrees(stops), Status.STOPPED, otherwise)

    def _has_lost_orbit(self, x: Value) -> Value:
        """Also keep the state for a capture, sum up its distance, and move on to the orbit's next point."""
        read, write = self._read, self._write
        point = read(Row.ORBIT, "state")
        offset = x - point
        write(Row.LATEST_STATES, x)
        write(Row.ORBIT, point)
        counted = where(read("iterations") >= read(Row.SECOND_HALF), dot(offset, offset), 0)
        write(Row.SQUARED_DISTANCES, read(Row.SQUARED_DISTANCES) + counted)
        weighted = offset * read(Row.RADIUS_WEIGHTS, "vector")
        return dot(weighted, weighted) > read(Row.WATCHED_RADIUS)

    def _look_for_capture(self) -> None:
        schedule, recorder = self._schedule, self._recorder
        length, phases = schedule.capture, schedule.phases
        steps = schedule.period // phases
        # A state this old lies `steps` further along the orbit than the newest.
        age = pow(-schedule.shift // steps, -1, phases)
        recorder.histories |= {Row.LATEST_STATES: length, Row.ORBIT: phases}
        recorder.add(Capture(recorder.count(length, (length + 1) // 2, phases, steps, age)))

    def _keep_time(self) -> None:
        now, elapsed = self._read("next time"), self._read(Row.ELAPSED)
        self._write("time", now)
        self._write("next time", now + elapsed)
        self._write(Row.ELAPSED, elapsed.like(0))
        if self._is_judged_by_holding and (earlier := self._schedule.capture - 1) > 0:
            self._recorder.histories[_EARLIER_TIMES] = earlier
            self._write("window time", self._read(_EARLIER_TIMES))
            self._write(_EARLIER_TIMES, now)
        else:
            self._write("window time", now)

    def _per(self, unit: str) -> Value:
        """One over each variable's "scale" or "reach"."""
        if self._variant.is_scaled:
            return self._read(f"{GIVEN}per {unit}", "vector")
        return spread(self._read("x", "state").like(1))

    def _squared(self, vector: Value, unit: str = "scale") -> Value:
        relative = vector * self._per(unit) if self._variant.is_scaled else vector
        return dot(relative, relative)

    def _adapt(self) -> None:
        read = self._read
        x = read("x" if self._schedule.is_exact else _FIRST_X, "state")
        inputs = {"x": x, "r": read(_FIRST_R, "vector"), "g1": read("g1"), "mu": read(Row.MU)}
        inputs |= {"p": read(Row.PERIOD)} | {name: read(name) for name in G2_ROWS}
        rule = Inlined(self._recorder, self._rule, inputs, self._schedule.known, "rule", may_be_first=True)
        mu = rule[self._rule.result]
        rule.remember()
        self._write(Row.MU, where(mu < 0, 0, mu))
