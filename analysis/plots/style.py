"""What all plots share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
)
SERIES = (RED, BLUE, GREEN, PINK, ORANGE, SKY, "black")
MARKERS = "os^DvPX"
OUTCOME_COLOURS = {
    "converged": BLUE,
    "wrong_period": SKY,
    "spurious": YELLOW,
    # Those of the timeouts that sit on the orbit.
    "settled": GREEN,
    "timeout": "#DDDDDD",
    "diverged": RED,
}
MISSING: dict[str, Any] = {"facecolor": "white", "edgecolor": "#999999", "hatch": "////", "linewidth": 0}
_PANEL = (5.6, 4.2)


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of axes to draw on.

    pyplot does not know of the figure, so it needs no screen and no closing.

    Args:
        rows: The number of rows of axes.
        columns: The number of columns of axes.
        size: The width and height of the figure in inches; by default 5.6 by 4.2 for each of the axes.

    Returns:
        The figure, and a flat list of its axes, row by row.

    Example:
        >>> figure, axes = sw.plots.figure(2, 3)
        >>> len(axes), figure.get_size_inches().round(1).tolist()
        (6, [16.8, 8.4])
    """
    made = Figure(figsize=size or (_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
    return made, list(made.subplots(rows, columns, squeeze=False).flat)


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_PANEL, layout="constrained")[1]


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_of(values: xr.DataArray) -> str:
    return plain(values.attrs.get("long_name", values.name))


def legend_below(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 3) -> None:
    """Where it can hide no data."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.6}
        ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", columnspacing=1.2, **place)


def say_empty(ax: Axes, message: str) -> None:
    ax.text(
        0.5,
        0.5,
        message,
        transform=ax.transAxes,
        ha="center",
        va="center",
        bbox={"fc": "white", "ec": "none"},
    )


def in_order(dataset: xr.Dataset, *dims: str) -> xr.Dataset:
    return dataset.sortby([dim for dim in dims if dataset[dim].dtype.kind in "if"])


def lay_out(ax: Axes, which: str, labels: xr.DataArray) -> tuple[NDArray[Any], NDArray[Any]]:
    """Set up the x or y axis for an axis of a sweep. Returns each value's place, and the edges between them."""
    axis, values = getattr(ax, f"{which}axis"), labels.to_numpy()
    axis.set_label_text(label_of(labels))
    logarithmic = False
    # Periods with gaps between them must not paint over the ones that were never run.
    gapped = labels.name == "period" and (np.diff(values) != 1).any()
    if values.dtype.kind not in "if" or len(values) == 1 or gapped or not np.isfinite(values).all():
        places = np.arange(len(values), dtype=float)
        every = -(-len(values) // 10)
        axis.set_ticks(places[::every], [plain(value) for value in values[::every]])
    else:
        places = values.astype(float)
        logarithmic = labels.name != "period" and places.min() > 0 and _suits_logarithm(places)
        if logarithmic:
            getattr(ax, f"set_{which}scale")("log")
        elif labels.name == "period":
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        else:
            # matplotlib's own choice leaves no room for labels like -0.225.
            axis.set_major_locator(MaxNLocator(nbins=5, steps=[1, 2, 5, 10]))
    even = np.log(places) if logarithmic else places
    halves = np.diff(even) / 2 if len(even) > 1 else np.array([0.5])
    edges = np.concatenate(
        [[even[0] - halves[0]], even[:-1] + halves[: len(even) - 1], [even[-1] + halves[-1]]]
    )
    edges = np.exp(edges) if logarithmic else edges
    getattr(ax, f"set_{which}lim")(edges[0], edges[-1])
    return places, edges


def _suits_logarithm(values: NDArray[Any]) -> bool:
    def unevenness(numbers: NDArray[Any]) -> float:
        return float(np.diff(numbers).max() / np.diff(numbers).min())

    return bool(values.max() >= 10 * values.min() and unevenness(np.log(values)) <= unevenness(values))
