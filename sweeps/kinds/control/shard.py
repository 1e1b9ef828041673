"""What a worker does with a shard of control runs."""

import time
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stallwart.engine.control import Job, simulate
from stallwart.engine.native.jit import Floats
from stallwart.engine.settings import Control
from stallwart.engine.systems.attractor import Dynamics, draw_starts, measure_dynamics
from stallwart.engine.systems.maps import Map
from stallwart.storage.results.control_runs import Computed
from stallwart.storage.results.tally import Span, Tally
from stallwart.sweeps.cluster.worker import stop_if_abandoned
from stallwart.sweeps.grid import ControlCell

_LARGEST_CACHED_DRAW = 8192


class Piece(NamedTuple):
    """Runs `first` to `stop - 1` of a cell. `regime` is None while the database does not know it."""

    cell: int
    system: int
    regime: str | None
    settings: ControlCell
    first: int
    stop: int
    starts: Floats | None = None

    def between(self, first: int, stop: int) -> "Piece":
        starts = None if self.starts is None else self.starts[first - self.first : stop - self.first]
        return self._replace(first=first, stop=stop, starts=starts)


class ShardResult(NamedTuple):
    """An entry for each piece that was begun, in order. The last may stop short."""

    computed: list[Computed]
    dynamics: dict[int, Dynamics]
    seconds: float


class ControlShard:
    """Pieces for one worker. Nobody can know their cost, so it hands back what it has no time to begin."""

    def __init__(self, pieces: Sequence[Piece], seed: int, keep_runs: bool, seconds: float) -> None:
        self.pieces = pieces
        self._seed = seed
        self._keep_runs = keep_runs
        self._seconds = seconds

    def __call__(self) -> ShardResult:
        self._compile()
        self._began = time.perf_counter()
        self._dynamics: dict[int, Dynamics] = {}
        computed: list[Computed] = []
        for _, group in groupby(
            self.pieces, lambda piece: (piece.settings.map.name, piece.settings.control.schedule)
        ):
            computed += self._compute(list(group))
            if self._out_of_time():
                break
        return ShardResult(computed, self._dynamics, time.perf_counter() - self._began)

    def _compile(self) -> None:
        """Load the kernels before the clock starts, or the next shards would be cut too small."""
        for map, law, rule in {
            (map, c.law, c.adaptation) for map, _, c in (piece.settings for piece in self.pieces)
        }:
            _load_kernels(map, law, rule)

    def _out_of_time(self) -> bool:
        stop_if_abandoned()
        return time.perf_counter() - self._began > self._seconds

    def _compute(self, pieces: list[Piece]) -> list[Computed]:
        jobs: list[Job] = []
        for piece in pieces:
            jobs.append(Job(piece.settings.control, piece.settings.parameters, self._starts(piece)))
            if self._out_of_time():
                break
        runs = simulate(pieces[0].settings.map, jobs, self._out_of_time)
        period, computed, done = jobs[0].control.period, [], 0
        for piece, job in zip(pieces, jobs, strict=False):
            rows = runs.part(done, done + len(job.starts))
            unbegun = len(job.starts) - rows.size
            if rows.size or not unbegun:
                tally = Tally.of(rows.outcome, rows.steps, rows.found_period == period)
                # Where the map escapes there are no runs, so no row is lacking.
                span = Span(piece.first, piece.stop - unbegun, self._keep_runs or not rows.size, tally)
                computed.append(
                    Computed(piece.cell, period, span, rows if self._keep_runs and rows.size else None)
                )
            if unbegun:
                break
            done += rows.size
        return computed

    def _starts(self, piece: Piece) -> Floats:
        map, parameters, _ = piece.settings
        regime = piece.regime
        if regime is None:
            self._dynamics[piece.system] = measure_dynamics(map, parameters)
            regime = self._dynamics[piece.system].regime
        if piece.starts is not None:
            return piece.starts
        if regime == "escapes":
            return np.empty((0, map.dimension))
        small = (piece.stop - piece.first) * map.dimension <= _LARGEST_CACHED_DRAW
        return (_cached_starts if small else draw_starts)(
            map, parameters, self._seed, piece.first, piece.stop
        )


_cached_starts = lru_cache(maxsize=1024)(draw_starts)


@lru_cache(maxsize=256)
def _load_kernels(map: Map, law: str, rule: str) -> None:
    identity = ",".join(str(place + 1) for place in range(map.dimension))
    control = Control(period=1, law=law, adaptation=rule, max_iterations=0, matrix=identity)
    simulate(map, [Job(control, map.parameter_values(), np.array([map.anchor]))])
    measure_dynamics(map, map.parameter_values())
