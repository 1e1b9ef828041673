"""Cutting a sweep's grid into the slices that a plot can show."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stallwart.analysis.pages.drawing import Selection
from stallwart.engine.laws import ADAPTATIONS
from stallwart.storage.catalogue import PARAMETER_PREFIX

MOST_OVERVIEWS = 8
MOST_CLOSE_UPS = 2
_SYMBOLS = {"alpha": "α", "mu": "μ", "nu0": "ν₀", "period": "p"}


class Block(NamedTuple):
    """The part of a grid with one map and one rule. Unlike the whole, it repeats no cell along a foreign axis."""

    data: xr.Dataset
    where: Selection
    foreign: Selection
    dimension: int

    def select(self, place: Selection) -> Selection:
        """The selection from the whole dataset. Any value of a foreign axis gives the same cells."""
        return self.where | place | self.foreign

    def describe(self, place: Selection) -> str:
        settings = {axis: value for axis, value in (self.where | place).items() if axis != "map"}
        if settings.get("adaptation") == "none":
            del settings["adaptation"]
        named = [f"{symbol(axis)} = {value}" for axis, value in settings.items()]
        return ", ".join([f"Map {self.where['map']}", *named])


def symbol(axis: str) -> str:
    return _SYMBOLS.get(axis, axis.removeprefix(PARAMETER_PREFIX))


def blocks(dataset: xr.Dataset) -> Iterator[Block]:
    swept = [str(dim) for dim in dataset.dims if str(dim).startswith(PARAMETER_PREFIX)]
    rules = dataset["adaptation"].to_numpy().tolist() if "adaptation" in dataset.dims else [None]
    for map in json.loads(dataset.attrs["maps"]):
        lacking = [axis for axis in swept if symbol(axis) not in map.get("parameters", {})]
        for rule in rules:
            where = {"map": map["name"]} | ({"adaptation": rule} if rule else {})
            gains = {law.gain for law in ADAPTATIONS.values()} - {ADAPTATIONS[rule].gain} if rule else set()
            foreign = {
                axis: dataset[axis].item(0) for axis in [*lacking, *sorted(gains)] if axis in dataset.dims
            }
            yield Block(dataset.sel(where | foreign), where, foreign, len(map["variables"]))


def place_of(values: xr.DataArray, flat_index: int) -> Selection:
    indices = np.unravel_index(flat_index, values.shape)
    return {str(dim): values[dim].item(index) for dim, index in zip(values.dims, indices, strict=True)}


def spread(masks: Sequence[xr.DataArray]) -> list[list[Selection]]:
    """For each mask, evenly spaced places where it is true. The masks share MOST_OVERVIEWS fairly."""
    candidates = [np.flatnonzero(mask.to_numpy()) for mask in masks]
    turns = sorted(
        (turn, k) for k, found in enumerate(candidates) for turn in range(min(len(found), MOST_OVERVIEWS))
    )
    quotas = np.bincount([k for _, k in turns[:MOST_OVERVIEWS]], minlength=len(masks))
    return [
        [place_of(mask, found[round(k)]) for k in np.linspace(0, len(found) - 1, quota)]
        for mask, found, quota in zip(masks, candidates, quotas, strict=True)
    ]


def left_out(masks: Sequence[xr.DataArray]) -> Iterator[str]:
    """What `spread` does not show, if anything."""
    total, filled = sum(mask.size for mask in masks), sum(int(mask.sum()) for mask in masks)
    if 0 < filled < total:
        yield f"Slices of the grid without any results are not drawn: {total - filled:,} of {total:,}."
    if filled > MOST_OVERVIEWS:
        yield (
            f"Of {filled:,} slices of the grid with results, {MOST_OVERVIEWS} are drawn and "
            f"{filled - MOST_OVERVIEWS:,} left out. The table of statistics has them all; to draw another, "
            "change the selection in a figure's code."
        )
