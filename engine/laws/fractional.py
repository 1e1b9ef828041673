"""Fractional stalling, f^q ∘ g^m. The state moves along its cycle, so the residual is ‖f_p(x) - x‖."""

import math

from stallwart.engine.lanes import G1, RESIDUAL, Lanes, apply_map, live_packs
from stallwart.engine.laws.predictive import control
from stallwart.engine.native.jit import inlined


@inlined
def iterate(lanes: Lanes) -> None:
    control(lanes)
    apply_map(lanes, lanes.next_x, lanes.next_x, lanes.q)
    for at in live_packs(lanes):
        lanes.record[RESIDUAL, at] = math.sqrt(lanes.record[G1, at])
