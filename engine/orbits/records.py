"""What is stored of each orbit."""

import math

import numpy as np

from stallwart._base.outcomes import Orbits
from stallwart.engine.orbits.census import BATCH_SEEDS, Census, distinct_finds, search
from stallwart.engine.orbits.search_space import Finds, SearchSpace
from stallwart.engine.systems.flows import Flow
from stallwart.engine.systems.returns import timed_images
from stallwart.engine.theory import stability
from stallwart.engine.theory.multipliers import multipliers

# The bound on m + n of the stored best pair.
STORED_STEPS = 10
_NEUTRAL = 1e-7


def finish_round(space: SearchSpace, census: Census, parts: list[Finds]) -> tuple[Census, list[Orbits]]:
    """The census after its next round, and the new orbits by period."""
    finds = distinct_finds(space, census, parts)
    return extended(space, census, finds, census.next_round().stop * BATCH_SEEDS)


def extended(space: SearchSpace, census: Census, finds: Finds, seeds: int) -> tuple[Census, list[Orbits]]:
    """The census with further orbits and a new total of seeds, and the records of those orbits by period."""
    sign, own_sign = np.zeros((2, len(finds.period)), dtype=np.int64)
    records = []
    for period in np.unique(finds.period).tolist():
        chosen = np.flatnonzero(finds.period == period)
        record = _describe(space, finds.where(chosen), census.period, len(census.sign) + chosen)
        sign[chosen], own_sign[chosen] = record.columns["sign"], record.columns["own_sign"]
        records.append(record)
    after = Census(
        census.period,
        seeds,
        Finds.join([census.finds, finds]) if records else census.finds,
        np.concatenate([census.sign, sign]),
        np.concatenate([census.own_sign, own_sign]),
    )
    return after.within(space), records


def _describe(space: SearchSpace, finds: Finds, length: int, numbers: np.ndarray) -> Orbits:
    period = int(finds.period[0])
    points = np.ascontiguousarray(finds.points[:, :period])
    values = multipliers(space.map, space.parameters, points, space.domain.unit)
    margin = _NEUTRAL * math.sqrt(space.roughness)
    degenerate = (finds.radius > space.degenerate_radius) | (np.abs(values - 1) < margin).any(axis=1)
    columns = {
        "found_at": finds.found_at,
        "radius": finds.radius,
        "degenerate": degenerate,
        "sign": np.where(degenerate, 0, _sign(values, length // period, margin)),
        "own_sign": np.where(degenerate, 0, _sign(values, 1, margin)),
    }
    if isinstance(space.map, Flow):
        # Each return begins at its own point, since the orbit is unstable.
        times = timed_images(space.map, space.parameters, points.reshape(-1, points.shape[2]))[1]
        columns["time"] = times.reshape(-1, period).cumsum(axis=1)[:, -1]
    return Orbits(numbers, points, values, columns)


def _sign(values: np.ndarray, repeats: int, margin: float) -> np.ndarray:
    """sign det(I - M^repeats). A complex pair's factor is positive, unless its power is 1."""
    above_one = (values.imag == 0) & ((np.abs(values.real) if repeats % 2 == 0 else values.real) > 1)
    circling = np.where(np.abs(np.abs(values) - 1) < margin, values, 0.0)
    neutral = (np.abs(circling**repeats - 1) < margin * repeats).any(axis=1)
    return np.where(neutral, 0, 1 - 2 * (above_one.sum(axis=1) % 2))


def with_stability(space: SearchSpace, found: list[Orbits], period: int) -> list[Orbits]:
    """Join the orbits of the period itself, and add where they lie and how well control stabilizes them."""
    own = [orbits for orbits in found if orbits.points.shape[1] == period]
    shorter = [orbits for orbits in found if orbits.points.shape[1] < period]
    return [*shorter, _assess(space, Orbits.join(own))] if own else shorter


def _assess(space: SearchSpace, orbits: Orbits) -> Orbits:
    values = orbits.multipliers
    pfc, spfc = stability.pfc_optimum(values), stability.spfc_optimum(values)
    bounded = stability.best_steps(values, STORED_STEPS)
    columns = {
        "on_attractor": space.on_attractor(orbits.points),
        "pfc_radius": pfc.radius,
        "pfc_mu": pfc.mu,
        **{f"spfc_{name}": value for name, value in spfc._asdict().items()},
        **{f"bounded_{name}": value for name, value in bounded._asdict().items()},
    }
    # A multiplier of 1 stays 1 under any control, whichever way round-off has tipped it.
    for name in list(columns)[1:]:
        columns[name] = np.where(
            orbits.columns["degenerate"], 1.0 if "radius" in name else np.nan, columns[name]
        )
    return orbits._replace(columns=orbits.columns | columns)


def take_census(
    space: SearchSpace, period: int, seed: int = 0, effort: float = 1.0
) -> tuple[Census, list[Orbits]]:
    """A whole search in this thread."""
    census, records = Census.empty(period, space.map.dimension), []
    while not census.is_over(effort):
        census, new = finish_round(space, census, [search(space, census, seed, census.next_round())])
        records += new
    return census, records
