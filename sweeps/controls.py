"""The keys that say how to control: laws, rules, and the axes that each pair of them takes."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from stallwart._base import limits
from stallwart._base.axes import read_axis, snap
from stallwart._base.errors import InputError, unknown
from stallwart._base.inputs import Form, as_list, as_number, as_whole
from stallwart.engine.laws import ADAPTATIONS, LAWS, METHOD_AXES, METHODS, Method
from stallwart.engine.matrices import ALL, every_matrix, read_matrices
from stallwart.engine.methods.stalling import Stalling, fractional, from_counts, read_alphas, read_counts
from stallwart.engine.settings import Control, signed_places
from stallwart.engine.systems.builtin_maps import loose_name

# The values of each setting of one method. Its cells are their product.
Block = dict[str, Sequence[Any]]

_EXAMPLES = {"nu0": "1e-4", "mu": "0.1", "epsilon": "-0.1", "matrix": '"all"'}
_OTHER_NAMES = {"sd": "schmelcher-diakonos", "pfc": "predictive", "spfc": "predictive", "automatic": "auto"}
_steps = lru_cache(maxsize=16)(Stalling.steps)


def whole(least: int, most: int) -> PlainValidator:
    return PlainValidator(lambda value: as_whole(value, least, most))


def _wholes(least: int, most: int) -> PlainValidator:
    return PlainValidator(
        lambda given: read_axis(given, lambda value: as_whole(value, least, most), unit_step=True)
    )


def _real(advice: str, holds: Callable[[float], bool], *, or_none: bool = False) -> PlainValidator:
    def convert(value: Any) -> float:
        if or_none and str(value).strip().lower() in ("none", "inf"):
            return math.inf
        number = snap(as_number(value))
        if not holds(number):
            raise InputError(f"{number} is out of range; {advice}")
        return number

    return PlainValidator(lambda given: read_axis(given, convert))


def _names(what: str, known: Sequence[str]) -> PlainValidator:
    spellings = {loose_name(name): name for name in known} | _OTHER_NAMES

    def convert(value: Any) -> str:
        if (name := spellings.get(loose_name(str(value)), "")) not in known:
            if (rule := loose_name(str(value))) in ADAPTATIONS:
                raise InputError(f'"{rule}" is a rule for the gain; write adaptation = "{rule}"')
            raise InputError(unknown(what, value, known))
        return name

    return PlainValidator(lambda given: tuple(dict.fromkeys(map(convert, as_list(given)))))


class Controls(Form):
    """`Sweep` describes these keys."""

    period: Annotated[tuple[int, ...], _wholes(1, limits.PERIOD)]
    alpha: Annotated[tuple[str, ...], PlainValidator(read_alphas)] = ()
    m: Annotated[tuple[str, ...], PlainValidator(read_counts)] = ()
    n: Annotated[tuple[str, ...], PlainValidator(read_counts)] = ()
    law: Annotated[tuple[str, ...], _names("law", LAWS)] = ("predictive",)
    adaptation: Annotated[tuple[str, ...], _names("adaptation", ADAPTATIONS)] = ("none",)
    mu: Annotated[tuple[float, ...], _real("mu lies strictly between -1 and 1", lambda mu: abs(mu) < 1)] = ()
    nu0: Annotated[tuple[float, ...], _real("nu0 is positive, like 1e-4", lambda nu0: nu0 > 0)] = ()
    q: Annotated[tuple[int, ...], _wholes(0, limits.FRACTIONAL_STEPS)] = (1,)
    k: Annotated[tuple[int, ...], _wholes(0, limits.LOOK_AHEAD)] = (0,)
    epsilon: Annotated[
        tuple[float, ...], _real("take one of size 1e6 at most", lambda gain: abs(gain) <= 1e6)
    ] = ()
    matrix: Annotated[tuple[str, ...], PlainValidator(read_matrices)] = ()
    max_perturbation: Annotated[
        tuple[float, ...], _real('take a positive bound, or "none"', lambda bound: bound > 0, or_none=True)
    ] = (math.inf,)
    tolerance: Annotated[
        tuple[float, ...],
        _real("take a positive one up to 1e-8", lambda value: 0 < value <= limits.TOLERANCE),
    ] = (Control._field_defaults["tolerance"],)
    max_iterations: Annotated[int, whole(1, limits.ITERATIONS)] = Control._field_defaults["max_iterations"]

    spellings: ClassVar = {"α": "alpha", "μ": "mu", "ν0": "nu0", "ν_0": "nu0", "ν": "nu0", "ε": "epsilon"}
    examples: ClassVar = {"period": "5"}

    def __init__(self, /, **keys: Any) -> None:
        # Type checkers would take the fields' types for those of the arguments.
        super().__init__(**keys)

    @cached_property
    def methods(self) -> dict[tuple[str, str], Method]:
        """Those pairs of a law and a rule that exist."""
        pairs = [(law, rule) for law in self.law for rule in self.adaptation]
        return {pair: METHODS[pair] for pair in pairs if pair in METHODS}

    @cached_property
    def stallings(self) -> tuple[Stalling, ...]:
        """The values of the dimension `alpha`."""
        return tuple(
            dict.fromkeys(
                each for method in self.methods.values() for each in self._stallings(method) if each
            )
        )

    def values(self, axis: str, dimension: int) -> tuple[Any, ...]:
        given: tuple[Any, ...] = getattr(self, axis)
        return every_matrix(dimension) if given == (ALL,) else given

    def blocks(self, dimension: int) -> list[Block]:
        """The settings that lanes must share come first."""
        return [
            {
                "period": self.period,
                "stalling": self._stallings(method),
                "law": [law],
                "adaptation": [rule],
                **{axis: self.values(axis, dimension) for axis in method.axes},
                "max_perturbation": [bound if bound < math.inf else None for bound in self.max_perturbation],
                "tolerance": self.tolerance if self.has("tolerance") else [method.defaults["tolerance"]],
                "max_iterations": [
                    self.max_iterations if self.has("max_iterations") else method.defaults["max_iterations"]
                ],
            }
            for (law, rule), method in self.methods.items()
        ]

    def has(self, key: str) -> bool:
        return key in self.model_fields_set

    def only(self) -> Control:
        """The one control that these keys describe."""
        self.check_stalling()
        self.check_methods()
        for key in sorted(self.model_fields_set - {"max_iterations"}):
            if len(getattr(self, key)) > 1 or getattr(self, key) == (ALL,):
                raise InputError("this takes one value here; a Sweep takes several", key)
        return control_from({name: values[0] for name, values in self.blocks(0)[0].items()})

    def check_stalling(self) -> None:
        self._check_pairs()
        kinds = {method.stalling for method in self.methods.values()}
        for key in ("alpha", "n", "m"):
            if getattr(self, key) and "whole" not in kinds and not (key == "m" and "fractional" in kinds):
                advice = "give m and q" if "fractional" in kinds else "remove it"
                raise InputError(f"no law or rule here takes {key}; {advice}", key)
        # Fractional stalling takes m alone, so beside it alpha can serve the other laws.
        own_m = bool(self.m) and "whole" in kinds and not (self.alpha and "fractional" in kinds)
        if self.alpha and (own_m or self.n):
            raise InputError("alpha says the same as m and n; give one or the other", "alpha")
        if (own_m and not self.n) or (self.n and not self.m):
            raise InputError("m and n go together; give both, or alpha", "n" if self.m else "m")
        for stalling in self.stallings:
            for period in self.period if "p" in stalling.label else self.period[:1]:
                try:
                    stalling.steps(period)
                except InputError as error:
                    raise InputError(error.cause, error.key or ("m" if stalling.m else "alpha")) from None

    def check_methods(self) -> None:
        users = {
            axis: [pair for pair, method in self.methods.items() if axis in method.axes]
            for axis in sorted(METHOD_AXES, reverse=True)
        }
        # A key without a use tells more about what was meant than a missing one, so it comes first.
        for axis, pairs in users.items():
            if self.has(axis) and not pairs:
                owners = [_owner(axis, pair) for pair, method in METHODS.items() if axis in method.axes]
                key, names = owners[0][0], " or ".join(dict.fromkeys(f'"{name}"' for _, name in owners))
                advice = (
                    "remove it"
                    if axis == "mu" and "none" in self.adaptation
                    else f"add {names} to {key}, or remove it"
                )
                raise InputError(f"no {'law' if key == 'law' else 'rule'} here uses {axis}; {advice}", axis)
        for axis, pairs in users.items():
            if pairs and not getattr(self, axis):
                key, name = _owner(axis, pairs[0])
                raise InputError(
                    f'{key} "{name}" needs {axis}; add, for example, {axis} = {_EXAMPLES[axis]}', axis
                )

    def check_matrices(self, dimension: int) -> None:
        for matrix in self.values("matrix", dimension):
            if len(signed_places(matrix)) != dimension:
                raise InputError(
                    f"{matrix} does not fit {dimension} variables; give a place for each", "matrix"
                )

    def _check_pairs(self) -> None:
        for side, (key, other) in enumerate((("law", "adaptation"), ("adaptation", "law"))):
            for name in getattr(self, key):
                if all(pair[side] != name for pair in self.methods):
                    partners = " or ".join(f'"{pair[1 - side]}"' for pair in METHODS if pair[side] == name)
                    raise InputError(
                        f'"{name}" goes only with {other} {partners}; add that, or remove it', key
                    )

    def _stallings(self, method: Method) -> Sequence[Stalling | None]:
        if method.stalling is None:
            return [None]
        if method.stalling == "fractional":
            return [fractional(m) for m in self.m or ["1"]]
        if self.n:
            return [from_counts(m, n) for m in self.m for n in self.n]
        return [Stalling(label) for label in self.alpha or ["0"]]


def control_from(settings: Mapping[str, Any]) -> Control:
    """The control at one value of each setting of a block."""
    keys = dict(settings)
    if stalling := keys.pop("stalling"):
        keys["m"], keys["n"] = _steps(stalling, keys["period"])
    return Control(**keys)


def _owner(axis: str, pair: tuple[str, str]) -> tuple[str, str]:
    """Whether an axis comes with the law or with the rule, and that one's name."""
    laws = {law for (law, _), method in METHODS.items() if axis in method.axes}
    return ("law", pair[0]) if len(laws) == 1 else ("adaptation", pair[1])
