"""One iteration of stalled predictive feedback control: h = f_p^n ∘ g^m, g(x) = x + μ (f_p(x) - x)."""

import math

from stallwart.engine.lanes import G1, MU, RESIDUAL, Lanes, apply_map, dimension, live_packs
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import Pack, Packs, larger, splat
from stallwart.engine.system import displacement, on_circle


@inlined
def iterate(lanes: Lanes) -> None:
    """Set next_x = h(x), with G1 = ‖f_p(x) - x‖², the residual ‖h(x) - x‖ and the largest perturbation."""
    record, y = lanes.record, lanes.next_x
    apply_map(lanes, lanes.x, lanes.image, lanes.period)
    for at in live_packs(lanes):
        record[G1, at], lanes.perturbation[at] = _control_step(lanes, lanes.x, at)
    for _ in range(lanes.m - 1):
        apply_map(lanes, y, lanes.image, lanes.period)
        for at in live_packs(lanes):
            lanes.perturbation[at] = larger(lanes.perturbation[at], _control_step(lanes, y, at)[1])
    apply_map(lanes, y, y, lanes.n * lanes.period)
    for at in live_packs(lanes):
        squared = splat(0.0)
        for i in range(dimension(lanes)):
            moved = displacement(lanes.x[i, at], y[i, at], lanes.system.moduli[i])
            squared += moved * moved
        record[RESIDUAL, at] = math.sqrt(squared)


@inlined
def _control_step(lanes: Lanes, x: Packs, at: int) -> tuple[Pack, Pack]:
    """Set next_x = g(x), given image = f_p(x). Returns G1 and the squared perturbation."""
    mu, g1 = lanes.record[MU, at], splat(0.0)
    for i in range(dimension(lanes)):
        modulus = lanes.system.moduli[i]
        gap = displacement(x[i, at], lanes.image[i, at], modulus)
        lanes.next_x[i, at] = on_circle(x[i, at] + mu * gap, modulus)
        g1 += gap * gap
    return g1, (1.0 - mu) * (1.0 - mu) * g1
