"""No adaptation."""

from stallwart.engine.lanes import MU, Lanes, live_packs
from stallwart.engine.native.jit import inlined


@inlined
def adapt(lanes: Lanes) -> None:
    for at in live_packs(lanes):
        lanes.next_mu[at] = lanes.record[MU, at]
