"""Simple adaptation: Δμ = ν G1, with ν = ν₀ / p."""

from stallwart.engine.lanes import G1, MU, RATE, Lanes, live_packs
from stallwart.engine.native.jit import inlined


@inlined
def adapt(lanes: Lanes) -> None:
    record = lanes.record
    for at in live_packs(lanes):
        nu = record[RATE, at] / lanes.period
        lanes.next_mu[at] = record[MU, at] + nu * record[G1, at]
