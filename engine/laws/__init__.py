"""The methods of control. Each pairs a law with a rule for its gain, and is one entry of METHODS.

A law is a module with `iterate(lanes)`, and a rule one with `adapt(lanes)`. Nothing here imports
them, so that a study can be checked without numba.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from stallwart.engine.settings import Control


def _stalled_steps(control: "Control") -> int:
    return control.period * (control.m + control.n) + (control.q or 0)


def _polyak_steps(control: "Control") -> int:
    return control.period * ((control.k or 0) + 1) + 1


class Method(NamedTuple):
    law_module: str
    rule_module: str
    # The settings that it takes beside those of every run. Its gain, if it has one, is the last.
    axes: tuple[str, ...] = ()
    # Whether it takes m and n, m alone, or neither.
    stalling: Literal["whole", "fractional"] | None = "whole"
    # Of the map's derivatives.
    order: int = 0
    # Applications of f in an iteration.
    steps: Callable[["Control"], int] = _stalled_steps
    # It chooses a gain at every evaluation, 1 for a free step, and counts the last evaluation too.
    is_automatic: bool = False

    @property
    def gain(self) -> str | None:
        return self.axes[-1] if self.axes else None

    @property
    def defaults(self) -> dict[str, float]:
        """Without h, a run stops on ‖f_p(x) - x‖, whose round-off grows with the orbit's multiplier."""
        return {
            "tolerance": 1e-13 if self.stalling == "whole" else 1e-10,
            "max_iterations": 9000 if self.is_automatic else 3000,
        }


METHODS = {
    ("predictive", "none"): Method("predictive", "fixed", ("mu",)),
    ("predictive", "simple"): Method("predictive", "simple", ("nu0",)),
    ("predictive", "gradient"): Method("predictive", "gradient", ("nu0",), order=2),
    ("predictive", "newton"): Method("predictive", "newton", ("nu0",), order=2),
    ("predictive", "auto"): Method("auto", "fixed", stalling=None, is_automatic=True),
    ("fractional", "none"): Method("fractional", "fixed", ("q", "mu"), "fractional"),
    ("fractional", "simple"): Method("fractional", "simple", ("q", "nu0"), "fractional"),
    ("polyak", "none"): Method("polyak", "fixed", ("k", "epsilon"), None, steps=_polyak_steps),
    ("schmelcher-diakonos", "none"): Method("matrix", "fixed", ("matrix", "mu")),
    ("schmelcher-diakonos", "simple"): Method("matrix", "simple", ("matrix", "nu0")),
}
LAWS = tuple(dict.fromkeys(law for law, _ in METHODS))
ADAPTATIONS = tuple(dict.fromkeys(rule for _, rule in METHODS))
METHOD_AXES = tuple(dict.fromkeys(axis for method in METHODS.values() for axis in method.axes))
