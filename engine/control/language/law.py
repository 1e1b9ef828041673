"""The description of a law, or of a rule for its gain. Built-in ones and users' own are described alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar, Literal

from stallwart._base.settings import Setting
from stallwart.engine.control.language.run import FullRun, Traced, trace
from stallwart.engine.control.language.targets import TargetOrbits
from stallwart.engine.delays.closed_loop import Feedback
from stallwart.engine.wiring import ACTUATOR, Wiring


@dataclass(frozen=True, eq=False)
class MethodPart:
    """What laws and rules have in common."""

    is_rule: ClassVar[bool]
    name: str
    # step(run, **settings) returns the next state, or the change of the law's actuator, or a rule's next μ.
    step: Callable[..., Any]
    settings: tuple[Setting, ...] = ()
    # The name of the setting that `tune` searches, and that plots run along.
    gain: str | None = None
    # Increase this with any change to a result's bits. It enters cells' keys, so no older cell is reused.
    revision: int = 1
    other_names: tuple[str, ...] = ()
    # A user's own has the keys that make it again, and a hash of what it computes.
    definition: Mapping[str, Any] | None = None
    digest: str | None = None

    @cached_property
    def moves_parameter(self) -> bool:
        return ACTUATOR in self.settings

    def traced(
        self,
        period: int = 1,
        *,
        holds: bool = False,
        degrees_of_freedom: int = 1,
        on_section: bool = False,
        wiring: Wiring | None = None,
    ) -> Traced:
        return _traced(self, period, holds, degrees_of_freedom, on_section, wiring)


@dataclass(frozen=True, eq=False)
class ControlLaw(MethodPart):
    """A law's step stands for p steps of the system, or with `every_step` for one. If it uses μ, a rule gives that."""

    is_rule = False
    every_step: bool = False
    # An iteration has m of its steps and n free ones; or m, and `free_steps` of the system; or with None just one.
    stalling: Literal["whole", "fractional"] | None = "whole"
    free_steps: Setting | None = None
    max_iterations: int = 3000
    # Whether the iteration that only finds the run to be over counts towards its time.
    counts_last: bool = False
    # Whether kernel/objective.py has its derivatives, so that rules can use G2.
    has_g2: bool = False
    # Whether the stability function ϱ(α, μ) says how it contracts, so that `tune` need not search blindly.
    has_theory: bool = False
    # The names of the memories that a controller keeps when its period changes.
    lasting: tuple[str, ...] = ()
    # Each pair has a constant that suits the range or the round-off of doubles, and its value in single precision.
    in_floats: tuple[tuple[float, float], ...] = ()
    # A law that needs its orbits beforehand has choose_targets(model, orbits, multipliers, **shared settings).
    # If it works from readings, it also gets the `wiring` and the `bound`.
    # It gets all orbits of the period that a search has found, with the best candidates first.
    choose_targets: Callable[..., TargetOrbits] | None = None
    # Whether it takes any sensors and actuators. Its step then returns a list with a perturbation for each actuator.
    estimates_state: bool = False
    # A law in continuous time has this, and its step at the returns is a free one.
    feedback: Feedback | None = None

    @property
    def plans_state(self) -> bool:
        """Whether its step returns the next state, and not the actuators' perturbations."""
        return not (self.moves_parameter or self.estimates_state or self.feedback)

    def works_from_readings(self, wiring: Wiring) -> bool:
        """Whether it finds its targets by a window of readings, and not by the plant's state."""
        is_indirect = wiring.has_past or not wiring.has_same_variables
        return self.estimates_state or (self.moves_parameter and bool(self.choose_targets) and is_indirect)


@dataclass(frozen=True, eq=False)
class GainRule(MethodPart):
    """A rule changes μ after each iteration. μ begins at 0, and is cut off at 0."""

    is_rule = True
    # The setting that μ begins at instead. Such a rule is not cut off.
    first_mu: Setting | None = None
    # A rule that must choose μ within each step brings its own version of a law, and goes with no other.
    law: ControlLaw | None = None


@lru_cache(maxsize=512)
def _traced(
    part: MethodPart,
    period: int,
    holds: bool,
    degrees_of_freedom: int,
    on_section: bool,
    wiring: Wiring | None,
) -> Traced:
    new_run = partial(
        FullRun,
        is_rule=part.is_rule,
        period=period,
        holds=holds,
        degrees_of_freedom=degrees_of_freedom,
        on_section=on_section,
        moves_parameter=part.moves_parameter,
        estimates_state=isinstance(part, ControlLaw) and part.estimates_state,
        wiring=wiring,
    )
    return trace(part.step, [setting.name for setting in part.settings], new_run)
