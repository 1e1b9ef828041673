"""The stability of an orbit under control, from its multipliers: stored, computed or measured."""

from stallwart.engine.theory.law_stability import (
    fractional_radius,
    matrix_multipliers,
    matrix_optimum,
    polyak_multipliers,
)
from stallwart.engine.theory.local_stability import locally_stabilizable, regions, stability_domain
from stallwart.engine.theory.stability import (
    best_mu,
    best_steps,
    pfc_optimum,
    spfc_optimum,
    stability_function,
    stable_interval,
)

__all__ = [
    "best_mu",
    "best_steps",
    "fractional_radius",
    "locally_stabilizable",
    "matrix_multipliers",
    "matrix_optimum",
    "pfc_optimum",
    "polyak_multipliers",
    "regions",
    "spfc_optimum",
    "stability_domain",
    "stability_function",
    "stable_interval",
]
