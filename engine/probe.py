"""One iteration of h at chosen points, with the quantities that adaptation looks at."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stallwart.engine.control import empty_lanes
from stallwart.engine.lanes import G1, LIVE, MU, Lanes, X, live_packs
from stallwart.engine.laws.gradient import direction
from stallwart.engine.laws.objective import G2, SLOPE, measure_g2
from stallwart.engine.laws.predictive import iterate
from stallwart.engine.native.codegen import LANES
from stallwart.engine.native.jit import Floats
from stallwart.engine.settings import Control
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import lane_kernel


class Probe(NamedTuple):
    """h(x), G1 at x, G2 and its slope at h(x), and the Δμ/ν of gradient adaptation."""

    h: Floats
    g1: Floats
    g2: Floats
    g2_slope: Floats
    direction: Floats


def g2_at(map: Map, parameters: tuple[float, ...], control: Control, y: ArrayLike, mu: ArrayLike) -> Floats:
    """The norm of the Jacobian of h at the rows of y themselves."""
    return _in_blocks(map, parameters, control, y, mu, moved=False).g2


def probe(map: Map, parameters: tuple[float, ...], control: Control, x: ArrayLike, mu: ArrayLike) -> Probe:
    """Iterate once from each row of x, with one μ for all rows or one for each."""
    return _in_blocks(map, parameters, control, x, mu, moved=True)


def _in_blocks(
    map: Map, parameters: tuple[float, ...], control: Control, x: ArrayLike, mu: ArrayLike, *, moved: bool
) -> Probe:
    points = np.array(x, dtype=float, ndmin=2)
    gains = np.broadcast_to(mu, len(points))
    lanes = empty_lanes(map, control, order=2)
    lanes.parameters[:] = np.reshape(parameters, (-1, 1))
    blocks = []
    for first in range(0, len(points), LANES):
        live = min(LANES, len(points) - first)
        lanes.counters[LIVE] = live
        lanes.record_by_lane[X : X + map.dimension, :live] = points[first : first + live].T
        lanes.record_by_lane[MU, :live] = gains[first : first + live]
        _probe(lanes, moved)
        rows = [lanes.record[G1], lanes.workspace[G2], lanes.workspace[SLOPE], lanes.next_mu, lanes.next_x]
        blocks.append(np.vstack([np.asarray(row).view(float) for row in rows])[:, :live])
    table = np.hstack(blocks)
    return Probe(table[4:].T, *table[:4])


@lane_kernel
def _probe(lanes: Lanes, moved: bool) -> None:
    iterate(lanes)
    measure_g2(lanes, lanes.next_x if moved else lanes.x)
    for at in live_packs(lanes):
        lanes.next_mu[at] = direction(lanes.record[G1, at], lanes.workspace[SLOPE, at], lanes.period)
