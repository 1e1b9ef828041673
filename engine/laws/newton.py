"""Newton adaptation: Δμ = ν G1 + Θ δ, where δ is Newton's step towards the least G2, held to a trust region.

With J the Jacobian of h and J′ its derivative by μ, δ = -⟨J, J′⟩ / ‖J′‖². That is Newton's step for
G2² with Gauss's curvature, which is never negative and needs no third derivatives of the map.
"""

import math

from stallwart.engine.lanes import G1, MU, RATE, Lanes, live_packs
from stallwart.engine.laws.objective import NEWTON_STEP, measure_g2
from stallwart.engine.native.jit import inlined
from stallwart.engine.native.packs import larger, smaller, where

# A step may change μ by this share of itself, or else by ν₀.
_TRUST = 0.25


@inlined
def adapt(lanes: Lanes) -> None:
    record, p = lanes.record, lanes.period
    measure_g2(lanes, lanes.next_x)
    for at in live_packs(lanes):
        mu, nu0, g1 = record[MU, at], record[RATE, at], record[G1, at]
        step, reach = lanes.workspace[NEWTON_STEP, at], larger(_TRUST * smaller(mu, 1.0 - mu), nu0)
        step = where(step == step, larger(-reach, smaller(step, reach)), 0.0)
        mu += nu0 / p * g1 + math.tanh(1.0 / (p * g1)) * step
        lanes.next_mu[at] = where(mu < 0.0, 0.0, mu)
