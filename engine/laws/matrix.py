"""Schmelcher and Diakonos's control step, g(x) = x + μ M (f_p(x) - x) with M a signed permutation, and stalling."""

from stallwart.engine.lanes import G1, MU, Lanes, apply_map, dimension, live_packs, squared_distance
from stallwart.engine.laws.predictive import stall, within_bound
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import Pack, Packs, larger
from stallwart.engine.systems.stepping import displacement, on_circle


def memory_rows(size: int) -> int:
    return size


@inlined
def iterate(lanes: Lanes) -> None:
    for step in range(lanes.m):
        x = lanes.next_x if step else lanes.x
        apply_map(lanes, x, lanes.image, lanes.period)
        for at in live_packs(lanes):
            if not step:
                lanes.record[G1, at] = squared_distance(lanes, x, lanes.image, at)
                lanes.perturbation[at] = 0.0
            lanes.perturbation[at] = larger(lanes.perturbation[at], _control_step(lanes, x, at))
    stall(lanes)


@inlined
def _control_step(lanes: Lanes, x: Packs, at: int) -> Pack:
    """Set next_x = g(x), given image = f_p(x). Returns the squared perturbation."""
    mu, gaps, moduli = lanes.record[MU, at], lanes.memory, lanes.system.moduli
    for i in range(dimension(lanes)):
        gaps[i, at] = displacement(x[i, at], lanes.image[i, at], moduli[i])
    for i in range(dimension(lanes)):
        place = lanes.matrix[i]
        gap = gaps[place - 1, at] if place > 0 else -gaps[-place - 1, at]
        lanes.next_x[i, at] = on_circle(x[i, at] + mu * gap, moduli[i])
    return within_bound(lanes, lanes.image, squared_distance(lanes, lanes.image, lanes.next_x, at), at)
