"""Gradient adaptation: Δμ = ν (G1 - p tanh(Θ ∂G2/∂μ)), with ν = ν₀ / p and Θ = tanh(1 / (p G1))."""

import math

from stallwart.engine.lanes import G1, MU, RATE, Lanes, live_packs
from stallwart.engine.laws.objective import SLOPE, measure_g2
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import Pack, where


@inlined
def adapt(lanes: Lanes) -> None:
    record, p = lanes.record, lanes.period
    measure_g2(lanes, lanes.next_x)
    for at in live_packs(lanes):
        nu = record[RATE, at] / p
        mu = record[MU, at] + nu * direction(record[G1, at], lanes.workspace[SLOPE, at], p)
        lanes.next_mu[at] = where(mu < 0.0, 0.0, mu)


@inlined
def direction(g1: Pack, g2_slope: Pack, period: int) -> Pack:
    """Δμ / ν. Where G2 has no slope, as at a cusp of the map, the second term drops out."""
    theta = math.tanh(1.0 / (period * g1))
    descent = math.tanh(theta * g2_slope)
    return g1 - period * where(abs(descent) <= 1.0, descent, 0.0)
