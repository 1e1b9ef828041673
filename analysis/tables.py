"""The tables that `stallwart stats` prints."""

from collections.abc import Iterable

import pandas as pd

from stallwart.outcomes import OUTCOMES

_RELIABILITY = ("runs", "reliability", "reliability_low", "reliability_high")
_TIMES = ("mean_evaluations", "std_evaluations")


def reliability_table(points: pd.DataFrame, axes: Iterable[str]) -> pd.DataFrame:
    """Each grid point's place on the axes, its reliability with the Wilson interval, and how its runs ended."""
    labels = ["alpha_label" if axis == "alpha" else axis for axis in axes]
    return points[[*labels, "cell", "regime", *_RELIABILITY, *_TIMES, *OUTCOMES, "settled"]]
