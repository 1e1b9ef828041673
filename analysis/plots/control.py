"""Plots of control sweeps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stallwart._base.outcomes import OUTCOMES
from stallwart.analysis.cell import only
from stallwart.analysis.orbits import exponential_fit
from stallwart.analysis.plots import style


def reliability_map(cells: xr.Dataset, x: str = "nu0", y: str = "period", ax: Axes | None = None) -> Axes:
    """Reliability over two axes: the darker, the higher. Cells without results are hatched."""
    cells, ax = style.in_order(only(cells, x, y), x, y), style.axes(ax)
    (_, x_edges), (_, y_edges) = style.lay_out(ax, "x", cells[x]), style.lay_out(ax, "y", cells[y])
    shares = cells["reliability"].transpose(y, x).to_numpy()
    if np.isnan(shares).any():
        ax.axhspan(y_edges[0], y_edges[-1], zorder=0, label="no results", **style.MISSING)
        style.legend_below(ax)
    mesh = ax.pcolormesh(
        x_edges, y_edges, np.ma.masked_invalid(shares), cmap="viridis_r", vmin=0, vmax=1, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="reliability")
    return ax


def scan(cells: xr.Dataset, x: str = "nu0", ax: Axes | None = None) -> Axes:
    """Along one axis, the mean and deviation of the time to converge, before the shares of the outcomes."""
    cells, ax = style.in_order(only(cells, x), x), style.axes(ax)
    places, edges = style.lay_out(ax, "x", cells[x])
    behind = ax.twinx()
    behind.set(ylim=(0, 1), ylabel="share of runs (shading)", zorder=ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    below, handles = np.zeros(len(places)), list[Any]()
    for outcome in OUTCOMES:
        share = np.nan_to_num((cells[outcome] / cells["runs"]).to_numpy())
        if share.any():
            look: dict[str, Any] = {
                "color": style.OUTCOME_COLOURS[outcome],
                "alpha": 0.55,
                "linewidth": 0,
                "label": outcome.replace("_", " "),
            }
            handles.append(behind.stairs(below + share, edges, baseline=below, fill=True, **look))
        below = below + share
    if (below == 0).any():
        handles.append(behind.stairs(below == 0, edges, fill=True, label="no results", **style.MISSING))
    handles += _times(ax, places, cells, color="black", marker="o", label="time, mean ± sd")
    style.legend_below(ax, handles)
    return ax


def fastest(tuned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """By period and α, the time to converge at the fastest reliable μ, with an exponential fit.

    It takes the dataset of a sweep of kind "tune", or the result of `fastest_mu`.
    """
    tuned, ax = style.in_order(only(tuned, "period", "alpha"), "period"), style.axes(ax)
    places, _ = style.lay_out(ax, "x", tuned["period"])
    handles, count = [], tuned.sizes["alpha"]
    for k in range(count):
        one, colour = tuned.isel(alpha=k), style.SERIES[k % len(style.SERIES)]
        shifted = places + 0.5 * (k - (count - 1) / 2) / count
        label = f"α = {style.plain(one['alpha'].item())}"
        handles += _times(
            ax, shifted, one, color=colour, marker=style.MARKERS[k % len(style.MARKERS)], label=label
        )
        fit = exponential_fit(one["mean_evaluations"])
        ax.plot(places, fit["a"] * np.exp(-fit["b"] * one["period"]), "--", color=colour, linewidth=1)
        absent = shifted[one["mu"].isnull().to_numpy()]
        ax.plot(
            absent,
            np.full(len(absent), 0.975),
            "x",
            color=colour,
            markersize=5,
            transform=ax.get_xaxis_transform(),
        )
    if tuned["mu"].isnull().any():
        handles += ax.plot([], [], "x", color="grey", label="no reliable μ")
    ax.margins(y=0.12)
    style.legend_below(ax, handles, columns=4)
    return ax


def _times(ax: Axes, places: Any, cells: xr.Dataset, **look: Any) -> list[Any]:
    mean, deviation = cells["mean_evaluations"].to_numpy(), np.nan_to_num(cells["std_evaluations"].to_numpy())
    ax.set_ylabel("evaluations of $f_p$")
    if not (mean > 0).any():
        if not ax.containers:
            ax.set_yticks([])
        return []
    ax.set_yscale("log")
    # On a logarithmic axis, a bar that would reach zero is cut at a tenth of the mean.
    spread = [np.minimum(deviation, 0.9 * mean), deviation]
    return [ax.errorbar(places, mean, spread, linestyle="none", markersize=4, elinewidth=0.8, **look)]
