"""PFC and SPFC at a fixed μ."""

from stallwart.engine.lanes import MU, Lanes, Queue, admit, conclude, live_packs
from stallwart.engine.laws.predictive import iterate
from stallwart.engine.system import lane_kernel


@lane_kernel
def run(lanes: Lanes, queue: Queue) -> None:
    while admit(lanes, queue):
        iterate(lanes)
        for at in live_packs(lanes):
            lanes.next_mu[at] = lanes.record[MU, at]
        conclude(lanes, queue)
