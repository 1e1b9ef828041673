"""Plots. Each draws on `ax`, or on a new figure, and returns the axes.

Select a dataset down to one value of each axis that the plot does not draw.
"""

from stallwart.analysis.plots.cell import adaptation, basins, g2_landscape
from stallwart.analysis.plots.control import fastest, reliability_map, scan
from stallwart.analysis.plots.multipliers import domain, geometry, regions, stability
from stallwart.analysis.plots.spectrum import orbits, speed, theoretical_times
from stallwart.analysis.plots.style import figure

__all__ = [
    "adaptation",
    "basins",
    "domain",
    "fastest",
    "figure",
    "g2_landscape",
    "geometry",
    "orbits",
    "regions",
    "reliability_map",
    "scan",
    "speed",
    "stability",
    "theoretical_times",
]
