"""Statistics and figures. Takes datasets; returns datasets or figures."""

from stallwart.analysis.cell import basins, g2_landscape
from stallwart.analysis.control import best_nu0, fastest_mu, reliable_range
from stallwart.analysis.matrices import jacobians, matrix_optima
from stallwart.analysis.orbits import convergence_time, exponential_fit, multipliers, orbit_statistics

__all__ = [
    "basins",
    "best_nu0",
    "convergence_time",
    "exponential_fit",
    "fastest_mu",
    "g2_landscape",
    "jacobians",
    "matrix_optima",
    "multipliers",
    "orbit_statistics",
    "reliable_range",
]
