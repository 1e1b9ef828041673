"""The interface of systems. All other code asks a system what it can do, and never what kind it is.

A kind of system is a subclass with a `noun`. It declares its keys and writes the three abstract members. Every other
member has a default that suits a map, and a kind overrides those in which it differs.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base import limits
from stallwart._base.activity import doing
from stallwart._base.dynamics import Dynamics, Regime
from stallwart._base.errors import InputError, located, unknown
from stallwart._base.inputs import as_whole
from stallwart.engine.compiler.formulas.graph import Program
from stallwart.engine.compiler.formulas.translate import Translator
from stallwart.engine.compiler.native.blocks import LANES, Floats
from stallwart.engine.records.fit import Fit
from stallwart.engine.systems.keys import SystemKeys
from stallwart.engine.systems.solver import DelaySolver, Solver
from stallwart.engine.systems.stepping import (
    Steppable,
    gaps,
    images,
    jacobians,
    parameters_by_point,
    trajectories,
)
from stallwart.engine.systems.units import Units

# Each kind of system is entered here under its noun when its class is made.
KINDS: dict[str, type["System"]] = {}
# At this relative step, the round-off and the truncation error of a central difference are about equal.
_DIFFERENCE = 2.0**-17


class Plane(NamedTuple):
    """A Poincaré section, as x[pivot] = level + ⟨tilt, x⟩. The pivot's own tilt is 0."""

    pivot: int
    level: float
    tilt: Floats


class NoAttractor(NamedTuple):
    regime: Regime
    # These words follow the system's name in a message.
    cause: str


class System(SystemKeys, Steppable):
    """A state that is stepped from one discrete time to the next, under parameters that a sweep can vary."""

    # Its description

    # Messages use the noun. A study file defines such systems in a table like [maps.NAME], by default of its plural.
    noun: ClassVar[str]
    study_table: ClassVar[str] = ""
    step_noun: ClassVar[str] = "step"
    # A kind increases this when the bits of its steps change, so that stored results are not reused.
    revision: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "noun" in vars(cls):
            cls.study_table = vars(cls).get("study_table", f"{cls.noun}s")
            KINDS[cls.noun] = cls

    def __new__(cls, /, *leading: Any, **keys: Any) -> Any:
        """Kinds may share a table, and then the keys decide between them."""
        for kind in KINDS.values():
            if kind.study_table == cls.study_table and not issubclass(cls, kind) and kind.claims(keys):
                return kind(*leading, **keys)
        return super().__new__(cls)

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        """Whether these keys, which were given to another kind of the same table, define one of this kind."""
        return False

    @property
    @abstractmethod
    def fingerprint(self) -> Any:
        """All that, with the revision, determines the bits of a step. It is JSON data, and enters cells' keys."""

    def description(self) -> dict[str, Any]:
        """The form in which it is stored: its keys, and what readers of its results must know without building it."""
        return self.definition() | {
            "kind": self.noun,
            "revision": self.revision,
            "has_own_time": self.has_own_time,
            "degrees_of_freedom": self.degrees_of_freedom,
        }

    @classmethod
    def restored(cls, description: Mapping[str, Any]) -> Self:
        """The system of that description. It was checked when it was first made, so slow checks are left out."""
        return cls._derived({}, **{name: value for name, value in description.items() if name in cls._keys})

    @classmethod
    def from_table(cls, name: str, keys: Mapping[str, Any], folder: Path) -> Self:
        """The system that a table defines in a study, whose paths begin at that folder."""
        return cls(name, **keys)

    def study_keys(self) -> dict[str, Any]:
        """The keys to write into a study file in which the user may go on to change its parameters."""
        return self.definition()

    def lines(self) -> list[str]:
        """Its definition for people to read, without the values of its parameters."""
        return [f"a {self.noun} in {', '.join(self.variables)}"]

    def remarks(self) -> list[str]:
        """Sentences that tell the user which settings were chosen automatically."""
        return []

    # Its precision and its cost

    # This is the relative error of one step.
    rounding_error = 2.0**-52
    # The rows that its routines work on have this length.
    lanes = LANES
    # Its units are measured, unless they are given here.
    known_units: Units | None = None
    # This says whether round-off can empty the last bits of a state, as it does in the tent map of slope 2.
    can_lose_bits = True
    # A search finds the orbits up to this period within seconds, if there are few variables.
    longest_quick_period = 6

    @property
    @abstractmethod
    def operations(self) -> int:
        """About how many operations one pass through its routine takes. Budgets count these, and never seconds."""

    @property
    def weighted_operations(self) -> int:
        """The operations in units of an addition, so that a function such as exp counts for many."""
        return self.operations

    @property
    def has_cheap_steps(self) -> bool:
        """Whether thousands of further steps are an affordable way to settle a doubt."""
        return self.passes == 1

    def rounding_sizes(self, parameters: ArrayLike, states: Floats) -> Floats:
        """For each coordinate of each state's image, the size to which its round-off is relative."""
        inherited = np.abs(jacobians(self, parameters, states) * states[:, None])
        return np.asarray(np.abs(images(self, parameters, states)) + sum(inherited.transpose(2, 0, 1)))

    # Its Poincaré section, if its states lie on one

    @property
    def pivot(self) -> int | None:
        """The index of the variable that the section determines from the others, or None if there is no section."""
        return None

    @property
    def free_variables(self) -> list[int]:
        """The indices of all variables but the pivot."""
        return [i for i in range(self.dimension) if i != self.pivot]

    @property
    def degrees_of_freedom(self) -> int:
        """The number of its multipliers, and of its Lyapunov exponents."""
        return self.dimension - (self.pivot is not None)

    def plane(self, parameters: tuple[float, ...]) -> Plane | None:
        """The Poincaré section at these parameter values, if there is one."""
        return None

    def within_section(self, parameters: tuple[float, ...]) -> Floats:
        """The matrix that makes a vector tangent to the section by setting its pivot, or else the identity."""
        matrix = np.eye(self.dimension)
        if plane := self.plane(parameters):
            matrix[plane.pivot] = plane.tilt
        return matrix

    def projected(self, parameters: ArrayLike, states: Floats) -> Floats:
        """The states with their pivots set from the other variables."""
        return states

    @property
    def projection(self) -> Program | None:
        """What `projected` computes, as a graph of operations, if there is a section."""
        return None

    def as_starts(self, parameters: ArrayLike, states: Floats) -> Floats:
        """The states at which steps can begin. Those that are off the section are followed until they reach it."""
        return states

    def is_at_rest(self, parameters: ArrayLike, states: Floats, scale: ArrayLike) -> np.ndarray:
        """Which states are equilibria on the section. They look like fixed points, but are not periodic orbits."""
        return np.zeros(len(states), dtype=bool)

    # Its variables that only remember

    @property
    def past_variables(self) -> dict[str, tuple[str, int]]:
        """For each variable that merely remembers, the variable or parameter that it remembers, and the lag in steps.

        Such a variable is the past, so it can be neither moved nor given noise of its own.
        """
        return {}

    # Its record, if it was fitted to one

    # This says how it was fitted.
    fit: Fit | None = None

    def orbit_evidence(self, parameters: tuple[float, ...], orbits: Floats) -> dict[str, np.ndarray]:
        """What the record says of these orbits of one period, as further columns for them."""
        return {}

    # Its further abilities

    # This says whether `exact_program` gives a step as formulas over the real numbers, which proofs need.
    has_exact_formulas = False

    def exact_program(self, translator: Translator) -> Program:
        """One step, translated anew from the formulas as they were typed."""
        raise NotImplementedError

    @property
    def solver(self) -> Solver | None:
        """The solver that follows it between its steps, if it is a continuous-time system."""
        return None

    @property
    def delay_solver(self) -> DelaySolver | None:
        """The solver that follows and measures it, if its state is a whole history."""
        return None

    def require_finite_state(self, purpose: str) -> None:
        """Refuse something, such as "a search for orbits", if its variables are not its whole state."""

    @property
    def has_own_time(self) -> bool:
        """Whether it is a continuous-time system, whose results give a time as well as a number of steps."""
        return self.solver is not None or self.delay_solver is not None

    def check_parameter_in_use(self, name: str, consequence: str = "") -> None:
        """Refuse a parameter that it lacks, or that has no effect."""
        if name not in self.parameters:
            raise InputError(f"{self.name}: {unknown('parameter', name, self.parameters)}")
        if not self._uses_parameter(name):
            raise InputError(
                f"{name} has no effect on {self.name}{consequence}; take a parameter that its equations use"
            )

    def _uses_parameter(self, name: str) -> bool:
        return True

    def parameter_derivatives(self, parameters: tuple[float, ...], states: Floats, place: int) -> Floats:
        """The derivative of each state's image with respect to one parameter, with any section held fixed.

        By default it is a central difference.
        """
        change = _DIFFERENCE * (abs(parameters[place]) or 1.0)
        shift = change * np.eye(len(parameters))[place]
        below, above = (images(self, parameters + side * shift, states) for side in (-1, 1))
        return gaps(self, below, above) / (2 * change)

    def orbit_factors(self, parameters: ArrayLike, orbits: Floats, scale: Floats) -> Iterator[Floats]:
        """For each orbit, the square matrices whose product has its multipliers as eigenvalues, in scaled variables.

        They come in batches with the shape (orbits, factors, rows, columns), each orbit's in the order of time. The
        parameters may differ by orbit.
        """
        slopes = jacobians(self, parameters_by_point(parameters, orbits), orbits.reshape(-1, self.dimension))
        yield slopes.reshape(*orbits.shape, self.dimension) * (scale / scale[:, None])

    # Checks and verdicts that only its kind can give

    def checked_values(self, changes: Mapping[str, float] | None) -> tuple[float, ...]:
        """Like `parameter_values`, but it refuses values at which a step of the system is not defined."""
        values = self.parameter_values(changes)
        # Computing the moduli raises an error if one of them is not positive.
        _ = self.with_moduli_at(values).moduli
        return values

    def fitted_to(self, swept: Mapping[str, Sequence[float]]) -> Self:
        """The system to use on a grid with these parameter values. It refuses values at which a step is not defined."""
        return self

    def doubts(self, sets: Sequence[tuple[float, ...]]) -> list[str]:
        """Warnings about results at these parameter sets. A fault that spoils all results raises an error instead."""
        return []

    def corrected_dynamics(
        self,
        sets: Sequence[tuple[float, ...]],
        found: Sequence[Dynamics],
        periods: Sequence[int],
        ends: Floats,
    ) -> dict[int, Dynamics]:
        """By the number of its parameter set, each of the dynamics `found` that what happens between steps changes.

        `ends` has the last state of a trajectory at each set.
        """
        return {}

    def why_no_attractor(self, parameters: tuple[float, ...]) -> NoAttractor | None:
        """What becomes of a trajectory that does not stay on an attractor, if more is known than that it escapes."""
        return None

    # Systems that derive from it

    # This marks a system that the program has made from another, whose keys need no slow checks.
    _is_derived = False

    @cached_property
    def anchor(self) -> tuple[float, ...]:
        """The point near which transients begin."""
        return self.given_start

    def with_defaults(self, changes: Mapping[str, float]) -> Self:
        """The system that a user gets who types these values in place of the default parameters."""
        keys = self._typed_keys()
        if not changes and keys == self.definition():
            return self
        keys["parameters"] = dict(zip(self.parameter_names, self.parameter_values(changes), strict=True))
        return type(self)(**keys)

    def _typed_keys(self) -> dict[str, Any]:
        """The keys that the user gave, without those that were chosen automatically."""
        return self.definition()

    def rescaled(self, parameters: tuple[float, ...], factors: Floats, units: Units) -> Self:
        """The system in the variables x / factors, which has these units and these parameters for its defaults."""
        start = np.array(self.anchor) / factors
        keys = self.definition() | {
            "start": start,
            "box": self.box and np.array(self.box) / factors[:, None],
            "scale": None,
            "transient": units.transient,
        }
        known = {"anchor": tuple(start.tolist()), "known_units": units}
        return self._derived(known, **keys | self._rescaled_keys(parameters, factors))

    def _rescaled_keys(self, parameters: tuple[float, ...], factors: Floats) -> dict[str, Any]:
        """The `parameters`, the `modulo` and the kind's own keys of the `rescaled` system."""
        raise InputError(f"the variables of {self.name} are far from 1 in size; write it in other units")

    def refilled(self, factor: float) -> Self:
        """The system whose images are multiplied by a factor just below 1, which fills their last bits again."""
        raise InputError(f"round-off would decide the runs of {self.name}, since its states run out of bits")

    def with_step_limit(self, steps: int) -> Self:
        """The system whose solver gives up on a state after so many steps, unless the user has chosen that limit."""
        return self

    def roughly(self, tolerance: float) -> "System | None":
        """A cheaper copy whose integrator allows that relative error in each of its steps, if it can have one."""
        return None

    @classmethod
    def _derived(cls, known: Mapping[str, Any], /, **keys: Any) -> Self:
        """A system that the program makes itself, with some of its attributes known beforehand."""
        made = object.__new__(cls)
        vars(made).update(known, _is_derived=True)
        cls.__init__(made, **keys)
        return made

    @classmethod
    def _explain_unknown(cls, typed: str, given: Mapping[str, Any]) -> str:
        for noun, kind in KINDS.items():
            if typed in kind._keys and kind.study_table == f"{noun}s":
                return f"this key belongs to a {noun}; write [{noun}s.NAME] in a study, or use sw.{kind.__name__}"
        return super()._explain_unknown(typed, given)

    # What users call

    def __call__(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
        """Apply the map once.

        Args:
            x: A state, or many along the last axis. With one variable, plain numbers will do.
            parameters: Values in place of the defaults.

        Returns:
            The images, in the shape of `x`.

        Example:
            >>> sw.Map("tent", variables="x", equations="where(x < 0.5, 2*x, 2 - 2*x)")([0.25, 0.875])
            array([0.5 , 0.25])
        """
        states, _ = self.read_states(x, "x")
        return images(self, self.checked_values(parameters), states).reshape(np.shape(x))[()]

    def jacobian(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
        """The exact derivative of one step. At a kink or a jump, it is that of one side.

        Args:
            x: A state, or many along the last axis.
            parameters: Values in place of the defaults.

        Returns:
            For each state a matrix, with the derivative of equation i by variable j at [i, j].

        Example:
            >>> sw.Map("m", variables=["x", "y"], equations=["1 - x^2 + y", "0.5*x"]).jacobian([3, 0])
            array([[-6. ,  1. ],
                   [ 0.5,  0. ]])
        """
        states, shape = self.read_states(x, "x")
        return jacobians(self, self.checked_values(parameters), states).reshape(
            *shape, self.dimension, self.dimension
        )

    @doing("following a trajectory")
    def trajectory(
        self, steps: int, start: ArrayLike | None = None, parameters: Mapping[str, float] | None = None
    ) -> Floats:
        """Apply the map again and again. No transient is left out, and an escape shows as inf or NaN.

        Args:
            steps: How many times.
            start: A state, or many along the last axis. By default the map's own.
            parameters: Values in place of the defaults.

        Returns:
            The start and the state after each step, as `steps + 1` rows. For many starts, such a table for each.

        Example:
            >>> sw.Map("m", variables=["x", "y"], equations=["y", "x + y"], start=[0, 1]).trajectory(6)[:, 0]
            array([0., 1., 1., 2., 3., 5., 8.])
        """
        with located("steps"):
            length = as_whole(steps, 0, limits.TRANSIENT) + 1
        starts, shape = self.read_states(self.anchor if start is None else start, "start")
        return trajectories(self, self.checked_values(parameters), starts, length).reshape(
            *shape, length, self.dimension
        )


def solver_of(system: System, key: str = "") -> Solver:
    """The solver of a system that must have one. `key` names the argument that asked for it."""
    system.require_finite_state(f"`{key}`" if key else "a Poincaré map")
    if system.solver is None:
        raise InputError(
            f"only a flow has a time of its own, and {system.name} is a {system.noun}; leave it out", key
        )
    return system.solver
