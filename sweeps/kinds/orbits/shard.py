"""What a worker does with a shard of an orbit search."""

from typing import NamedTuple

from stallwart._base.dynamics import Dynamics
from stallwart._base.outcomes import Orbits
from stallwart.engine.native.stopwatch import without_compiling
from stallwart.engine.orbits.census import Census, search
from stallwart.engine.orbits.records import finish_round, with_stability
from stallwart.engine.orbits.search_space import Finds, SearchSpace, search_space_of
from stallwart.engine.systems.maps import Map

# A round that would take longer is shared between workers.
ROUND_SECONDS = 0.5


class Search(NamedTuple):
    """One cell's search, as it stands at the beginning of a round."""

    cell: int
    system: int
    map: Map
    parameters: tuple[float, ...]
    seed: int
    effort: float
    census: Census


class Advance(NamedTuple):
    """The census some rounds on (None if there is nowhere to look), and the time of a batch, if measured."""

    census: Census | None
    found: list[Orbits]
    dynamics: Dynamics
    batch_seconds: float | None = None


class BatchesShard:
    """Part of a round."""

    def __init__(self, state: Search, batches: range) -> None:
        self.state, self.batches = state, batches

    def __call__(self) -> tuple[Finds, float]:
        state = self.state
        return _timed_search(
            search_space_of(state.map, state.parameters), state.census, state.seed, self.batches
        )


class RoundsShard:
    """Finishes a round from its parts, if there are any. Otherwise does whole rounds while they are short."""

    def __init__(self, state: Search, parts: list[Finds], batch_seconds: float | None) -> None:
        self.state, self._parts, self._batch_seconds = state, parts, batch_seconds

    def __call__(self) -> Advance:
        space, census = search_space_of(self.state.map, self.state.parameters), self.state.census
        if not space.is_searchable:
            return Advance(None, [], space.dynamics)
        found: list[Orbits] = []
        pace, spent = self._batch_seconds, 0.0
        if self._parts:
            census, found = finish_round(space, census, self._parts)
        while not self._parts and not census.is_over(self.state.effort) and spent < ROUND_SECONDS:
            if not is_short(census, pace):
                break
            batches = census.next_round()
            finds, pace = _timed_search(space, census, self.state.seed, batches)
            census, new = finish_round(space, census, [finds])
            found, spent = found + new, spent + pace * len(batches)
        return Advance(census, with_stability(space, found, census.period), space.dynamics, pace)


def is_short(census: Census, batch_seconds: float | None) -> bool:
    """Whether the next round is for one worker. Until a batch is timed, only a search's first rounds are."""
    batches = len(census.next_round())
    return batches == 1 or (batch_seconds is not None and batches * batch_seconds <= ROUND_SECONDS)


def _timed_search(space: SearchSpace, census: Census, seed: int, batches: range) -> tuple[Finds, float]:
    _ = space.sources
    began = without_compiling()
    finds = search(space, census, seed, batches)
    return finds, (without_compiling() - began) / len(batches)
