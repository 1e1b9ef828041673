"""Simple adaptation: Δμ = ν G1, with ν = ν₀ / p."""

from stallwart.engine.lanes import G1, MU, NU0, Lanes, Queue, admit, conclude, live_packs
from stallwart.engine.laws.predictive import iterate
from stallwart.engine.system import lane_kernel


@lane_kernel
def run(lanes: Lanes, queue: Queue) -> None:
    record = lanes.record
    while admit(lanes, queue):
        iterate(lanes)
        for at in live_packs(lanes):
            nu = record[NU0, at] / lanes.period
            lanes.next_mu[at] = record[MU, at] + nu * record[G1, at]
        conclude(lanes, queue)
