"""A map, whose equations give the next state."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stallwart._base.errors import InputError, as_path, located, unknown
from stallwart._base.inputs import as_text
from stallwart._base.schemas import key
from stallwart.engine.compiler.formulas.graph import Graph, Program
from stallwart.engine.compiler.formulas.translate import Translator
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.compiler.native.codegen import map_routine
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.records.evidence import orbit_evidence
from stallwart.engine.records.fit import Fit
from stallwart.engine.records.source import DataKeys
from stallwart.engine.systems.equations import EquationSystem, number_node
from stallwart.engine.systems.rounding import rounding_program
from stallwart.engine.systems.stepping import Steppable, images, jacobians


class Map(EquationSystem):
    """The map x ↦ f(x), with one equation for each variable. Its arguments become its attributes.

    A map can be called: `m(x)` is the image of one state, or of many along the last axis, and `m(x, {"a": 1.2})`
    is the image at other parameter values.

    Args:
        name: What results call the map.
        variables: The names of the coordinates.
        equations: The next value of each variable, as a formula.
        parameters: Default values. A sweep can vary any of them without compiling anew.
        expressions: Named formulas for use in the equations and in each other.
        start: A point in the attractor's basin; by default the middle of `box`, else 0.1 in each variable.
        box: [low, high] for each variable: where to look for orbits when there is no attractor.
        modulo: The length of the circle, for each variable that is an angle: a number, or a formula in the parameters.
        scale: For any variable its typical size, in place of the one that is measured on the attractor.
        transient: The steps that it takes to reach the attractor, in place of the measured number.
        fit: For a map that `from_data` has made, how it was fitted. It is not for typing.

    Example:
        >>> cubic = sw.Map("cubic", variables="x", equations="a*x*(1 - x^2)", parameters={"a": 2.59})
        >>> cubic
        Map('cubic', variables=('x',), equations=('a*x*(1 - x^2)',), parameters={'a': 2.59})
        >>> sw.lyapunov(cubic).regime
        'chaotic'
    """

    noun = "map"
    has_exact_formulas = True

    fit: Fit | None = key(Fit.read, None)
    # These are the keys of a study that fit it again, if it comes from a file.
    _source: Mapping[str, Any] = {}

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        variables: str | Sequence[str] | None = None,
        input: str | Sequence[str] | None = None,
        lags: int | None = None,
        peaks: bool | None = None,
        name: str = "fitted",
        **keys: Any,
    ) -> Self:
        """The map that a measured record follows. A record without determinism is refused.

        Args:
            data: The path of a CSV file, a DataFrame, or an array with a row for each sample. A missing value or
                a leap in a column of times is a gap, which is never bridged.
            variables: The measured columns. By default they are all but the time and the inputs.
            input: The column of a knob, or several. Its value acts on the step from its row to the next. If neither
                this nor `variables` is given, a column that cannot be forecast is taken for a knob.
            lags: How many successive samples give the next. By default this is chosen on held-out data.
            peaks: Whether to reduce the signal to the successive maxima of its first variable. By default this is
                done if it is finely sampled.
            name: What results call the map.
            **keys: Further arguments of `Map`, such as `start`, or `parameters` for a knob's usual value.

        Returns:
            A `Map` whose variables are the measured ones, such as v, then their earlier values v_1, v_2 and so on,
            and then the earlier inputs. Each input is a parameter. Its `fit` has the `lags`, and for each measured
            variable the `error` of one step on held-out data, the `linear_error` and the estimated `noise`.

        Example:
            >>> record = sw.Map("m", variables="x", equations="3.9*x*(1 - x)").trajectory(400)
            >>> fitted = sw.Map.from_data(record, variables="x", lags=1)
            >>> round(float(fitted(0.5)), 3), fitted.fit.error[0] < fitted.fit.linear_error[0] / 100
            (0.975, True)
        """
        source = DataKeys(data=data, variables=variables, input=input, lags=lags, peaks=peaks)
        for table in keys.keys() & {"equations", "expressions", "modulo", "fit"}:
            raise InputError("a map that is fitted to data does not take this key; leave it out", table)
        for typed in (typed for typed in keys if typed not in cls._keys):
            raise InputError(unknown("key", typed, [*DataKeys._keys, *cls._keys]), typed)
        fit = source.fit()
        made = cls(name, **fit.keys(), fit=fit).with_defaults(keys.get("parameters") or {})
        # The earlier inputs begin at the knobs' usual values.
        usual: dict[str, Any] = {"start": fit.start([made.parameters[each] for each in fit.inputs])}
        keys = keys | ({"parameters": dict(made.parameters)} if "parameters" in keys else {})
        made = cls(**made.definition() | usual | keys)
        if isinstance(data, str | os.PathLike):
            vars(made)["_source"] = {"name": name, **source.as_chosen(fit), **keys}
        return made

    @classmethod
    def from_table(cls, name: str, keys: Mapping[str, Any], folder: Path) -> Self:
        if "data" not in keys:
            return super().from_table(name, keys, folder)
        with located("data"):
            path = folder / as_path(as_text(keys["data"]))
        return cls.from_data(**{**keys, "data": path, "name": name})

    def __repr__(self) -> str:
        return f"<Map {self.name!r}: {self.fit!r}>" if self.fit else super().__repr__()

    def definition(self) -> dict[str, Any]:
        """Say how it was made.

        Returns:
            The keys that build it again, as plain data. A fitted map needs no file for that.

        Example:
            >>> sw.Map("m", variables="x", equations="x/2").definition()
            {'name': 'm', 'variables': ('x',), 'equations': ('x/2',)}
        """
        return super().definition() | ({"fit": self.fit.as_table()} if self.fit else {})

    def study_keys(self) -> dict[str, Any]:
        return dict(self._source) or super().study_keys()

    @property
    def fingerprint(self) -> Any:
        """A fitted map's record decides which of its orbits are supported, so it belongs here."""
        return (self.program, self.fit.fingerprint) if self.fit else self.program

    def lines(self) -> list[str]:
        if not self.fit:
            return super().lines()
        count, arguments = len(self.fit.variables), ", ".join([*self.variables, *self.fit.inputs])
        fitted = [f"{name}' = a fitted function of {arguments}" for name in self.variables[:count]]
        return fitted + super().lines()[count : self.dimension]

    def remarks(self) -> list[str]:
        return self.fit.remarks() if self.fit else []

    @property
    def past_variables(self) -> dict[str, tuple[str, int]]:
        if not self.fit:
            return {}
        present = (*self.variables[: len(self.fit.variables)], *self.fit.inputs)
        pairs = zip(self.variables, self.fit.state, strict=True)
        return {name: (present[column], lag) for name, (column, lag) in pairs if lag}

    def orbit_evidence(self, parameters: tuple[float, ...], orbits: Floats) -> dict[str, np.ndarray]:
        if not self.fit:
            return {}
        inputs = [parameters[self.parameter_names.index(name)] for name in self.fit.inputs]
        return orbit_evidence(self.fit, inputs, orbits)

    def doubts(self, sets: Sequence[tuple[float, ...]]) -> list[str]:
        rough = (
            f"the error of {self.name} is far above the noise of its record, so its controllers may fail on the plant "
            "where they work on the model; record for longer, or measure a second variable"
        )
        return [rough] * bool(self.fit and self.fit.is_rough) + [
            f"the record of {self.name} has {name} only from {low:.4g} to {high:.4g}, and results beyond are guesses"
            for name, low, high in (self.fit.input_ranges if self.fit else ())
            if any(not low <= values[self.parameter_names.index(name)] <= high for values in sets)
        ]

    def routine(self, order: int = 0, columns: int | None = None) -> Routine:
        return compiled(map_routine, self.program, order, columns)

    def exact_program(self, translator: Translator) -> Program:
        return self._translated(translator)

    def rounding_sizes(self, parameters: ArrayLike, states: Floats) -> Floats:
        return images(self._rounding, parameters, states)

    def parameter_derivatives(self, parameters: tuple[float, ...], states: Floats, place: int) -> Floats:
        """The parameter becomes a last variable that keeps its value, so the Jacobian has the exact derivative."""
        graph = Graph(self.program.nodes)
        variable = graph.input("state", self.dimension)
        outputs = graph.substituted(self.program.outputs, {graph.input("parameter", place): variable})
        extended = _GraphMap(Program.extract(graph, [*outputs, variable]), (*self.moduli, 0.0))
        rows = np.column_stack([states, np.full(len(states), parameters[place])])
        return jacobians(extended, parameters, rows)[:, :-1, -1]

    def refilled(self, factor: float) -> Self:
        equations = [f"({equation})*{factor!r}" for equation in self.equations]
        return self._derived({"anchor": self.anchor}, **self.definition() | {"equations": equations})

    @cached_property
    def _rounding(self) -> Steppable:
        return _GraphMap(rounding_program(self.program), (0.0,) * self.dimension)

    def _rescaled_keys(self, parameters: tuple[float, ...], factors: Floats) -> dict[str, Any]:
        fit = self.fit and replace(self.fit, factors=tuple((factors * (self.fit.factors or 1.0)).tolist()))
        return super()._rescaled_keys(parameters, factors) | {"fit": fit}

    def _check(self) -> None:
        super()._check()
        own = self.fit.keys() if self.fit and not self._is_derived else None
        if own and (own["equations"], own["expressions"]) != (list(self.equations), self.expressions):
            raise InputError("the formulas are no longer those that were fitted; remove this key", "fit")

    @classmethod
    def _explain_unknown(cls, typed: str, given: Mapping[str, Any]) -> str:
        if typed in DataKeys._keys:
            return "this key belongs to a map that is fitted to a record; give `data` in a study, or use Map.from_data"
        return super()._explain_unknown(typed, given)

    def _left_side(self, variable: str) -> str:
        return f"{variable}'"

    def _translated(self, translator: Translator) -> Program:
        graph, names, outputs = translator.graph, self._named_nodes(translator), []
        for equation, variable in zip(self.equations, self.variables, strict=True):
            with located("equations"):
                node = number_node(translator, equation, names)
            if modulus := self.modulo.get(variable):
                node = graph.apply("wrap", node, number_node(translator, modulus, names))
            outputs.append(node)
        return Program.extract(graph, outputs)


@dataclass(frozen=True)
class _GraphMap(Steppable):
    """A graph that is evaluated on the lanes as if it were a map."""

    program: Program
    moduli: tuple[float, ...] = ()

    def routine(self, order: int = 0, columns: int | None = None) -> Routine:
        return compiled(map_routine, self.program, order, columns)
