"""What only numbers can tell of a flow: whether its strobe, its section and its angles fit its equations."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stallwart._base.errors import Caution, InputError
from stallwart.engine.native.blocks import Floats
from stallwart.engine.systems.maps import with_moduli_at
from stallwart.engine.systems.returns import ends_of, velocities

if TYPE_CHECKING:
    from stallwart.engine.systems.flows import Flow

_DIVISORS = range(2, 8)
_SAMPLES, _SETS_AT_ONCE = 16, 1024
# States are tried this far from the start, in its size, since a term may be 0 near it.
_SPREADS = (1 / 8, 4.0, 64.0, 1024.0)
# After a period, a rate may differ by this share of how much it varies, and by that share of its size.
_MISMATCH, _ROUND_OFF = 1e-9, 1e-12


def check_axes(flow: Flow, axes: Sequence[Sequence[float]]) -> None:
    """Of a grid, given each parameter's values. Each value is tried, with the others' first and with their last."""
    for corner in ([axis[0] for axis in axes], [axis[-1] for axis in axes]):
        for place, axis in enumerate(axes):
            for first in range(0, len(axis) if len(axis) > 1 or not place else 0, _SETS_AT_ONCE):
                sets = np.tile(corner, (len(values := axis[first : first + _SETS_AT_ONCE]), 1))
                sets[:, place] = values
                check_settings(flow, sets)


@np.errstate(all="ignore")
def check_settings(flow: Flow, sets: Floats, *, is_default: bool = False) -> None:
    """Refuse the first row of parameter values at which the flow has no return map."""
    count, size, pivot = len(sets), flow.dimension, flow._pivot
    ends = ends_of(flow, sets, np.zeros((count, size)))
    if pivot is not None:
        is_plane = np.isfinite(ends).all(axis=1) & (ends[:, 1 + pivot] != 0)
        _refuse(
            flow,
            sets,
            ~is_plane,
            "section",
            f"it cannot be solved for {flow.variables[pivot]}",
            "take another",
        )
    else:
        is_period = (ends[:, 0] > 0) & (ends[:, 0] < np.inf)
        _refuse(
            flow, sets, ~is_period, "strobe", "it is not a positive number", 'give a period, such as "2*pi/w"'
        )

    each_set = len(_SPREADS) * _SAMPLES
    shares = (np.random.Philox(0).random_raw((each_set, size + 1)) >> 11) * 2.0**-53
    start, values = np.array(flow._given_start), np.repeat(sets, each_set, axis=0)
    offsets = (2 * shares[:, 1:] - 1) * np.repeat(_SPREADS, _SAMPLES)[:, None]
    states = np.tile(start + offsets * np.where(start != 0, start, 1.0), (count, 1))
    periods, shares = np.repeat(ends[:, 0], each_set), np.tile(shares[:, 0], count)

    def differs(moves: Floats) -> np.ndarray:
        """By set, whether a move of the variables and the time changes the rates, beside what a part of it does."""
        points = np.column_stack([states, shares * periods])
        here, part, there = (
            velocities(flow, values, moved[:, :-1], moved[:, -1]).reshape(-1, _SAMPLES, size)
            for moved in (points + moves * (shares[:, None] + k) for k in (0.0, 0.382, 1.0))
        )
        allowed = np.fmax.reduce(_MISMATCH * np.abs(part - here) + _ROUND_OFF * np.abs(here), axis=1)
        return np.asarray((np.abs(there - here) > allowed[:, None]).reshape(count, -1).any(axis=1))

    axes = np.eye(size + 1)
    if flow.strobe is not None:
        cause, advice = (
            "the drive does not repeat after this time",
            "give its exact period, as a formula such as 2*pi/w",
        )
        _refuse(flow, sets, differs(periods[:, None] * axes[size]), "strobe", cause, advice)
        shorter = [
            k for k in _DIVISORS if is_default and not differs(periods[:, None] / k * axes[size]).any()
        ]
        # With no drive at all, every divisor would do.
        if 0 < len(shorter) < len(_DIVISORS):
            text = (
                f"{flow.name}: the drive repeats {max(shorter)} times in a strobe, and periods count strobes"
            )
            warnings.warn(text, Caution, stacklevel=2)
    if flow.modulo:
        moduli = np.repeat([with_moduli_at(flow, each).moduli for each in sets.tolist()], each_set, axis=0)
        for name in flow.modulo:
            i, cause = flow.variables.index(name), f"the equations do not repeat after such a turn of {name}"
            advice = "give the exact length of the circle, or remove it"
            _refuse(flow, sets, differs(moduli[:, i, None] * axes[i]), f"modulo.{name}", cause, advice)


def _refuse(flow: Flow, sets: Floats, is_bad: np.ndarray, key: str, cause: str, advice: str) -> None:
    if is_bad.any():
        raise InputError(f"for {flow._named_at(sets[is_bad.argmax()].tolist())}, {cause}; {advice}", key)
