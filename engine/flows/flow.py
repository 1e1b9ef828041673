"""A flow as users see it: its equations, together with the checks and the advice that need trajectories."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base.activity import doing
from stallwart._base.dynamics import Dynamics
from stallwart._base.errors import Caution, InputError, located
from stallwart.engine.compiler.formulas.graph import Graph
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.flows.checks import check_axes, check_settings
from stallwart.engine.flows.endings import with_endings
from stallwart.engine.flows.equations import FlowEquations, modulo_line, read_times
from stallwart.engine.flows.floquet import orbit_factors
from stallwart.engine.flows.losses import losses
from stallwart.engine.flows.section_advice import doubts_about, first_section, with_a_section_for
from stallwart.engine.systems.stepping import parameters_by_point
from stallwart.engine.systems.system import NoAttractor

# These are the longest periods that are quick to search, with a section and with a strobe. A return costs as much as
# hundreds of steps of a map, and a driven flow has more orbits of each period.
_QUICK_RETURNS, _QUICK_STROBES = 4, 3
# A stiff flow has thousands of factors for each return, so only this many returns are held in memory.
_RETURNS_AT_ONCE = 384


class Flow(FlowEquations):
    """The flow x′ = F(x, t). It is controlled through its Poincaré map, or the stroboscopic map of its drive.

    A step is one return, so a period counts returns, and a flow goes wherever a map does. States keep all the
    variables. Multipliers and exponents are those of the return map, so with a section there is one fewer than
    variables. Equations that use earlier values, such as `x(t - tau)`, make a delay equation, which docs/delays.md
    describes.

    Args:
        name: What results call the flow.
        variables: The names of the coordinates.
        equations: The time derivative of each variable, as a formula. With a `strobe`, it may use the time `t`.
        parameters: Default values. A sweep can vary any of them without compiling anew.
        expressions: Named formulas for use in the equations and in each other.
        start: A point in the attractor's basin, which need not lie on the section.
        box: [low, high] for each variable: where to look for orbits when there is no attractor.
        modulo: The length of the circle, for each variable that is an angle. It is found if no returns come without it.
        scale: For any variable its typical size, in place of the one that is measured on the attractor.
        transient: The returns that it takes to reach the attractor, in place of the measured number.
        section: A formula that is linear in the variables. A return ends on the plane where it is 0. With
            neither this nor a strobe, a plane that the attractor crosses cleanly is taken, and a warning names it.
            A flow that comes to rest or escapes crosses none, and gets a strobe of 1.
        direction: Whether that formula is "rising", as by default, or "falling" there.
        strobe: In place of a section, the period of the drive: a number, or a formula in the parameters.
        max_steps: A state that has not returned after so many steps of the integrator is lost; by default 10,000.

    Example:
        >>> spiral = sw.Flow(
        ...     "spiral",
        ...     variables=["x", "y", "z"],
        ...     equations=["-y - z", "x + 0.2*y", "0.2 + z*(x - 5.7)"],
        ...     start=[0, 6, 1],
        ...     section="x",
        ...     direction="falling",
        ... )
        >>> spiral([0, 6.091768319068, 1.299731937493]).round(6)
        array([0.      , 6.091768, 1.299732])
    """

    noun = "flow"

    @doing("following a flow")
    def __call__(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
        """Follow the flow to its next return.

        Args:
            x: A state, or many along the last axis. It need not lie on the section.
            parameters: Values in place of the defaults.

        Returns:
            The states then, in the shape of `x`. One that does not return is NaN.

        Example:
            >>> sw.Flow("decay", variables="x", equations="-x", strobe="log(2)")([1.0, 3.0]).round(12)
            array([0.5, 1.5])
        """
        states, _ = self.read_states(x, "x")
        return self.solver.next_returns(self.checked_values(parameters), states).states.reshape(np.shape(x))[
            ()
        ]

    @doing("following a flow")
    def jacobian(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
        """The derivative of one return, from the variational equations.

        One variable follows from the others on a section, so its column is 0, and so is one eigenvalue.

        Args:
            x: A state on the section, or many along the last axis.
            parameters: Values in place of the defaults.

        Returns:
            For each state a matrix, with the derivative of the next return's variable i by variable j at [i, j].

        Example:
            >>> sw.Flow("decay", variables="x", equations="-x", strobe="log(2)").jacobian(3.0).round(12)
            array([[0.5]])
        """
        if not self.solver.is_on_section(self.checked_values(parameters), self.read_states(x, "x")[0]).all():
            raise InputError(
                f"it does not lie on the section {self.section} = 0; call the flow on it first", "x"
            )
        return super().jacobian(x, parameters)

    @doing("following a trajectory")
    def trajectory(
        self, steps: int, start: ArrayLike | None = None, parameters: Mapping[str, float] | None = None
    ) -> Floats:
        """The state at one return after another. No transient is left out, and a state that is lost shows as NaN.

        Args:
            steps: How many returns.
            start: A state, or many along the last axis; by default the flow's own. One that is off the section is
                first followed to it.
            parameters: Values in place of the defaults.

        Returns:
            The start and the state at each return, as `steps + 1` rows. For many starts, such a table for each.

        Example:
            >>> sw.Flow("decay", variables="x", equations="-x", strobe="log(2)", start=8).trajectory(3)[:, 0].round(9)
            array([8., 4., 2., 1.])
        """
        starts, shape = self.read_states(self.given_start if start is None else start, "start")
        starts = self.as_starts(self.checked_values(parameters), starts)
        return super().trajectory(steps, starts.reshape(*shape, self.dimension), parameters)

    @doing("following a flow")
    def curve(
        self, times: ArrayLike, start: ArrayLike | None = None, parameters: Mapping[str, float] | None = None
    ) -> Floats:
        """The solution in the flow's own time, whatever its section.

        Args:
            times: Increasing times, from 0 on.
            start: The state at time 0, or many along the last axis; by default the flow's own.
            parameters: Values in place of the defaults.

        Returns:
            A row for each time; for many starts, such a table for each. Angles are not wrapped. It is NaN after a
            blow-up, and where two times are over 1000 times `max_steps` of the integrator's steps apart.

        Example:
            >>> sw.Flow("rise", variables="x", equations="cos(t)", strobe="2*pi").curve([0, 0.5], 0.0).round(6)
            array([[0.      ],
                   [0.479426]])
        """
        moments = read_times(times)
        starts, shape = self.read_states(self.given_start if start is None else start, "start")
        found = self.solver.curves(
            self.checked_values(parameters), starts, np.tile(moments, (len(starts), 1))
        )
        return found.reshape(*shape, len(moments), self.dimension)

    @property
    def longest_quick_period(self) -> int:  # type: ignore[override]
        if self.strobe:
            return _QUICK_STROBES
        # In the plane, a closed curve crosses a section once.
        return 1 if self.dimension == 2 and not all(self.moduli) else _QUICK_RETURNS

    def study_keys(self) -> dict[str, Any]:
        keys = self.definition()
        if self._is_proposed:
            # The strobe was only a fallback, and at other parameter values the flow may need a section.
            keys.pop("strobe", None)
        return keys

    def remarks(self) -> list[str]:
        if self._is_proposed and self.section:
            return ["It was given no section, so this one was chosen for it."]
        return []

    def orbit_factors(self, parameters: ArrayLike, orbits: Floats, scale: Floats) -> Iterator[Floats]:
        at_once, rows = (
            max(1, _RETURNS_AT_ONCE // orbits.shape[1]),
            parameters_by_point(parameters, orbits[:, :1]),
        )
        for first in range(0, len(orbits), at_once):
            lot = slice(first, first + at_once)
            for _, alike in groupby(orbit_factors(self, rows[lot], orbits[lot], scale), len):
                yield np.array(list(alike))

    def checked_values(self, changes: Mapping[str, float] | None) -> tuple[float, ...]:
        values = super().checked_values(changes)
        if changes:
            check_settings(self, np.array([values]))
        return values

    def fitted_to(self, swept: Mapping[str, Sequence[float]]) -> Self:
        axes = [swept.get(name, [self.parameters[name]]) for name in self.parameter_names]
        if not self.parameters.keys().isdisjoint(swept):
            with located("parameters"):
                check_axes(self, axes)
        with doing("checking the section"):
            return with_a_section_for(self, axes) if self._is_proposed else self

    def doubts(self, sets: Sequence[tuple[float, ...]]) -> list[str]:
        return doubts_about(self, sets)

    def corrected_dynamics(
        self,
        sets: Sequence[tuple[float, ...]],
        found: Sequence[Dynamics],
        periods: Sequence[int],
        ends: Floats,
    ) -> dict[int, Dynamics]:
        before = list(found)
        after = with_endings(self, sets, before, periods, ends)
        return {k: each for k, each in enumerate(after) if each is not before[k]}

    def why_no_attractor(self, parameters: tuple[float, ...]) -> NoAttractor | None:
        (loss,) = losses(self, [parameters])
        return loss and NoAttractor(loss.regime, loss.cause)

    def _typed_keys(self) -> dict[str, Any]:
        chosen = ("section", "direction", "strobe") if self._is_proposed else ()
        return {name: value for name, value in self.definition().items() if name not in chosen}

    def _check(self) -> None:
        super()._check()
        if not self._is_derived:
            given = self.modulo
            self._adopt_phases()
            check_settings(self, np.array([self.parameter_values()]), is_default=True)
            if self.section is None and self.strobe is None:
                self._adopt_a_section(given)

    def _adopt_phases(self) -> None:
        """Give a modulus to each phase, which is an angle with a constant rate, or else warn that it lacks one.

        Without a modulus a phase counts as escaping, and crosses a section on itself only once.
        """
        graph, rates = Graph(self.program.nodes), self.program.outputs[: self.dimension]
        varying = graph.depending_on(rates, "state", "time")
        phases = [i for i, rate in enumerate(rates) if rate not in varying and rate != graph.constant(0.0)]
        ending = (graph.nodes[node] for node in graph.needed_for(self.program.outputs[-1:]))
        on_section = [self.variables[node.value] for node in ending if node.op == "state"]
        if not (angles := self._undeclared_angles(phases)):
            return
        if self._is_proposed or (len(on_section) == 1 and on_section[0] in angles):
            self._adopt_angles(angles)
        else:
            line = modulo_line({**self.modulo, **angles})
            text = f"{self.name}: no orbit can close while a phase keeps growing; add {line}"
            warnings.warn(text, Caution, stacklevel=5)

    def _adopt_a_section(self, given: Mapping[str, float | str]) -> None:
        # The search for a section itself needs a flow with returns of some kind.
        vars(self).update(strobe=1.0)
        keys, message = first_section(self, given)
        vars(self).update(keys)
        del vars(self)["program"]
        if message:
            warnings.warn(message, Caution, stacklevel=5)
