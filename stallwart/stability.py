"""The stability of an orbit under control, from its multipliers: stored, computed or measured."""

from stallwart.engine.local_stability import locally_stabilizable, regions, stability_domain
from stallwart.engine.stability import (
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
    "locally_stabilizable",
    "pfc_optimum",
    "regions",
    "spfc_optimum",
    "stability_domain",
    "stability_function",
    "stable_interval",
]
