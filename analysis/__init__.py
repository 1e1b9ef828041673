"""Statistics and figures. Takes datasets; returns datasets or figures."""

from stallwart.analysis.orbits import convergence_time, exponential_fit, multipliers, orbit_statistics

__all__ = ["convergence_time", "exponential_fit", "multipliers", "orbit_statistics"]
