"""What a worker does with a shard of an orbit search."""

from functools import lru_cache
from typing import NamedTuple

from stallwart._base.dynamics import Dynamics
from stallwart._base.outcomes import Orbits
from stallwart.engine.native.blocks import Floats
from stallwart.engine.native.stopwatch import without_compiling
from stallwart.engine.orbits.census import Census, search
from stallwart.engine.orbits.records import finish_round, with_stability
from stallwart.engine.orbits.review import Review, review
from stallwart.engine.orbits.search_space import Finds, SearchSpace, search_space_of
from stallwart.engine.systems.attractor import measure_dynamics
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.system import Units
from stallwart.engine.systems.units import in_unit_size

# A round that would take longer is shared between workers.
ROUND_SECONDS = 0.5
_in_unit_size = lru_cache(maxsize=64)(in_unit_size)


class Search(NamedTuple):
    """One cell's search, as it stands at the beginning of a round. The census is in variables of unit size."""

    cell: int
    point: int
    system: int
    map: Map
    parameters: tuple[float, ...]
    units: Units
    seed: int
    effort: float
    census: Census

    @property
    def space(self) -> SearchSpace:
        return search_space_of(*_in_unit_size(self.map, self.parameters, self.units)[:2])

    @property
    def factors(self) -> Floats:
        return _in_unit_size(self.map, self.parameters, self.units)[2]

    def records(self, found: list[Orbits]) -> list[Orbits]:
        """As they are stored: with their stability, and in the map's own units."""
        found = with_stability(self.space, found, self.census.period)
        return [record._replace(points=record.points * self.factors) for record in found]


class Advance(NamedTuple):
    """The census some rounds on (None if there is nowhere to look), and the time of a batch, if measured."""

    census: Census | None
    found: list[Orbits]
    dynamics: Dynamics
    batch_seconds: float | None = None
    # Once the search is over, if it needs one.
    correction: Review | None = None


class BatchesShard:
    """Part of a round."""

    def __init__(self, state: Search, batches: range) -> None:
        self.state, self.batches = state, batches

    def __call__(self) -> tuple[Finds, float]:
        state = self.state
        return _timed_search(state.space, state.census, state.seed, self.batches)


class RoundsShard:
    """Finishes a round from its parts, if there are any. Otherwise does whole rounds while they are short."""

    def __init__(self, state: Search, parts: list[Finds], batch_seconds: float | None) -> None:
        self.state, self._parts, self._batch_seconds = state, parts, batch_seconds

    def __call__(self) -> Advance:
        state = self.state
        space, census = state.space, state.census
        # The space's own dynamics lack the scales if its map is rescaled.
        dynamics = measure_dynamics(state.map, state.parameters)
        if not space.is_searchable:
            return Advance(None, [], dynamics)
        found: list[Orbits] = []
        pace, spent = self._batch_seconds, 0.0
        if self._parts:
            census, found = finish_round(space, census, self._parts)
        while not self._parts and not census.is_over(state.effort) and spent < ROUND_SECONDS:
            if not is_short(census, pace):
                break
            batches = census.next_round()
            finds, pace = _timed_search(space, census, state.seed, batches)
            census, new = finish_round(space, census, [finds])
            found, spent = found + new, spent + pace * len(batches)
        correction = review(space, census, state.seed, state.effort) if census.is_over(state.effort) else None
        if correction:
            correction = correction._replace(found=state.records(correction.found))
        return Advance(census, state.records(found), dynamics, pace, correction)


def is_short(census: Census, batch_seconds: float | None) -> bool:
    """Whether the next round is for one worker. Until a batch is timed, only a search's first rounds are."""
    batches = len(census.next_round())
    return batches == 1 or (batch_seconds is not None and batches * batch_seconds <= ROUND_SECONDS)


def _timed_search(space: SearchSpace, census: Census, seed: int, batches: range) -> tuple[Finds, float]:
    _ = space.sources
    began = without_compiling()
    finds = search(space, census, seed, batches)
    return finds, (without_compiling() - began) / len(batches)
