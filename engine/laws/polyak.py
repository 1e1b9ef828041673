"""Polyak's generalised PFC, x ↦ f(x) - ε (f^((k+1)p+1)(x) - f^(kp+1)(x)). The residual is ‖f_p(x) - x‖."""

import math

from stallwart.engine.lanes import (
    G1,
    RATE,
    RESIDUAL,
    Lanes,
    apply_map,
    dimension,
    live_packs,
    squared_distance,
)
from stallwart.engine.laws.predictive import within_bound
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import splat
from stallwart.engine.systems.stepping import displacement, on_circle


def memory_rows(size: int) -> int:
    return size


@inlined
def iterate(lanes: Lanes) -> None:
    # One trajectory passes all four points: f(x), f_p(x) unless k = 0, the near prediction and the far one.
    record, p, free, near, far = lanes.record, lanes.period, lanes.memory, lanes.next_x, lanes.image
    apply_map(lanes, lanes.x, free, 1)
    for at in live_packs(lanes):
        for i in range(dimension(lanes)):
            near[i, at] = far[i, at] = free[i, at]
    apply_map(lanes, far, far, p - 1)
    for at in live_packs(lanes):
        record[G1, at] = squared_distance(lanes, lanes.x, far, at)
        record[RESIDUAL, at] = math.sqrt(record[G1, at])
    if lanes.k:
        apply_map(lanes, far, near, (lanes.k - 1) * p + 1)
        apply_map(lanes, near, far, p)
    else:
        apply_map(lanes, far, far, 1)
    for at in live_packs(lanes):
        squared = splat(0.0)
        for i in range(dimension(lanes)):
            modulus = lanes.system.moduli[i]
            push = record[RATE, at] * displacement(near[i, at], far[i, at], modulus)
            lanes.next_x[i, at] = on_circle(free[i, at] - push, modulus)
            squared += push * push
        lanes.perturbation[at] = within_bound(lanes, free, squared, at)
