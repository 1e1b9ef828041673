"""Stalled predictive feedback control: h = f_p^n ∘ g^m, with g(x) = x + μ (f_p(x) - x)."""

import math

from stallwart.engine.lanes import (
    BOUND,
    G1,
    MU,
    RESIDUAL,
    Lanes,
    apply_map,
    dimension,
    live_packs,
    squared_distance,
)
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import Pack, Packs, any_of, larger, splat, where
from stallwart.engine.systems.stepping import displacement, on_circle


@inlined
def iterate(lanes: Lanes) -> None:
    control(lanes)
    stall(lanes)


@inlined
def control(lanes: Lanes) -> None:
    """Set next_x = g^m(x), with G1 = ‖f_p(x) - x‖² and the largest perturbation."""
    record, y = lanes.record, lanes.next_x
    apply_map(lanes, lanes.x, lanes.image, lanes.period)
    for at in live_packs(lanes):
        record[G1, at], lanes.perturbation[at] = control_step(lanes, lanes.x, at)
    for _ in range(lanes.m - 1):
        apply_map(lanes, y, lanes.image, lanes.period)
        for at in live_packs(lanes):
            lanes.perturbation[at] = larger(lanes.perturbation[at], control_step(lanes, y, at)[1])


@inlined
def stall(lanes: Lanes) -> None:
    """Take the n free steps, and set the residual ‖h(x) - x‖."""
    apply_map(lanes, lanes.next_x, lanes.next_x, lanes.n * lanes.period)
    for at in live_packs(lanes):
        lanes.record[RESIDUAL, at] = math.sqrt(squared_distance(lanes, lanes.x, lanes.next_x, at))


@inlined
def control_step(lanes: Lanes, x: Packs, at: int) -> tuple[Pack, Pack]:
    """Set next_x = g(x), given image = f_p(x). Returns G1 and the squared perturbation."""
    mu, g1 = lanes.record[MU, at], splat(0.0)
    for i in range(dimension(lanes)):
        modulus = lanes.system.moduli[i]
        gap = displacement(x[i, at], lanes.image[i, at], modulus)
        lanes.next_x[i, at] = on_circle(x[i, at] + mu * gap, modulus)
        g1 += gap * gap
    return g1, within_bound(lanes, lanes.image, (1.0 - mu) * (1.0 - mu) * g1, at)


@inlined
def within_bound(lanes: Lanes, free: Packs, perturbation: Pack, at: int) -> Pack:
    """Where a squared perturbation passes the bound, put the free step into next_x. Returns what was applied."""
    excessive = perturbation > lanes.record[BOUND, at]
    if any_of(excessive):
        for i in range(dimension(lanes)):
            lanes.next_x[i, at] = where(excessive, free[i, at], lanes.next_x[i, at])
        return where(excessive, 0.0, perturbation)
    return perturbation
