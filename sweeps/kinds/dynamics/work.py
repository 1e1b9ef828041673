"""Cutting a sweep of the uncontrolled dynamics into shards, and storing what comes back."""

import hashlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from stallwart._base.dynamics_table import DynamicsTable
from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.compiler.native.stopwatch import without_compiling
from stallwart.engine.dynamics.frames import MOST_BY_DEFAULT, exponents_wanted
from stallwart.engine.dynamics.overview import Overviews, overviews, positive_exponents
from stallwart.engine.systems.system import System
from stallwart.storage.catalogue import Definition, ParameterSet, PointEntry
from stallwart.storage.database import schema
from stallwart.storage.database.store import Connection, Store
from stallwart.storage.results.cell_rows import store_cells
from stallwart.storage.results.dynamics import store_dynamics_table, store_failure
from stallwart.storage.results.pending import count_pending, pending_arrays
from stallwart.sweeps import identity
from stallwart.sweeps.cluster.forecast import Load
from stallwart.sweeps.cluster.work import SHARD_SECONDS, Pace, Size
from stallwart.sweeps.grid import Axes, ParameterSets, SweepGrid
from stallwart.sweeps.kinds.dynamics.keys import DynamicsKeys

# Whole blocks of lanes.
_FEWEST_SETS = 24
# With more exponents than any map gets by default, even one pack of lanes takes long.
_FEWEST_COSTLY_SETS = 2
# A shard looks at the time after each lot. A lot's work is its steps times the square of the dimension, which bounds
# its memory too, since fewer steps than the least count as that many.
_WORK_A_LOT, _LEAST_STEPS = 400_000_000, 2000
_MOST_SETS, _MOST_NUMBERS = 4800, 1_000_000
# Towards the end, large shards shrink to a share of what is left, so that no thread waits long for the last.
_LAST_SETS, _SHARE_OF_THE_REST = 960, 1 / 4
# These are the columns of an array of cells.
_CELL, _POINT, _SYSTEM = range(3)

_Columns = dict[str, np.ndarray]


class _Shared:
    def __init__(self, map: System, keys: DynamicsKeys) -> None:
        names = map.parameter_names
        self.axes = [keys.parameters.get(name, [map.parameters[name]]) for name in names]
        scale = [map.scale.get(name) for name in map.variables]
        wanted = exponents_wanted(map, keys.exponents)
        unusual = [] if wanted == exponents_wanted(map, None) else [wanted]
        self._stem = identity.digest(
            identity.map_key(map), names, "dynamics", keys.steps, keys.seed, scale, map.transient, *unusual
        )
        self._names, self._samples, self._pack = names, keys.samples, struct.Struct(f"<{len(names)}d").pack
        self._settings, self._labels = {"period": 0, "seed": keys.seed}, (map.name, None, None, None)

    def entry(self, values: tuple[float, ...]) -> PointEntry:
        key = hashlib.blake2b(self._stem + self._pack(*values), digest_size=16).digest()
        cell = identity.digest(key.hex(), self._samples) if self._samples else key
        parameters = ParameterSet(key, dict(zip(self._names, values, strict=True)))
        return PointEntry(cell, parameters, self._settings, self._labels)


class DynamicsGrid(SweepGrid):
    def __init__(self, keys: DynamicsKeys) -> None:
        self.keys = keys
        super().__init__(keys)
        # Grids are large and cells are quick, so all that a map's cells share is worked out once.
        self._shared = {map.name: _Shared(map, keys) for map in keys.map}

    @property
    def instead_of_an_attractor(self) -> None:
        """That a map escapes is a result here."""

    def definition(self, number: int) -> Definition:
        return Definition(self.name, schema.DYNAMICS.name, number, 0, False)

    def entries(self) -> Iterator[PointEntry]:
        return (each.entry(values) for each in self._shared.values() for values in product(*each.axes))

    def maps_at(self, points: Integers) -> Integers:
        """The number of each grid point's map."""
        return np.searchsorted(self._firsts, points, side="right") - 1

    def values_at(self, map: int, points: Integers) -> Floats:
        """A row of parameter values for each of these grid points, which belong to the map of that number."""
        axes, rest = self._shared[self.keys.map[map].name].axes, points - self._firsts[map]
        values = np.empty((len(points), len(axes)))
        for k in reversed(range(len(axes))):
            rest, places = np.divmod(rest, len(axes[k]))
            values[:, k] = [axes[k][place] for place in places.tolist()]
        return values

    def load(self, number: int) -> Load:
        return Load.of(self._values_at(number)[0].map, 0.0)

    def _blocks_of(self, sets: ParameterSets) -> list[Axes]:
        return [[[sets], range(len(sets))]]

    def _entry(self, *values: Any) -> PointEntry:
        sets, number = values
        return self._shared[sets.map.name].entry(sets[number])

    def _describe(self) -> dict[str, Any]:
        asked = {"exponents": self.keys.exponents} if self.keys.exponents else {}
        return {
            "axes": {},
            "constants": {},
            "settings": {name: getattr(self.keys, name) for name in ("steps", "samples", "seed")} | asked,
        }


class DynamicsResults(NamedTuple):
    """What a lot of cells has to store."""

    systems: Integers
    dynamics: DynamicsTable
    summaries: _Columns
    samples: _Columns


@dataclass(frozen=True, eq=False)
class DynamicsShard:
    """Cells of one map. They travel as arrays, since an object for each would cost as much as its computing."""

    map: System
    # Both have a row for each cell.
    cells: Integers
    parameters: Floats
    steps: int
    samples: int
    seed: int
    exponents: int | None
    seconds: float

    def __call__(self) -> tuple[list[DynamicsResults], float]:
        """The results of the cells that it had time for, in order, and the seconds that they took."""
        found, began = [], without_compiling()
        work = max(self.steps, _LEAST_STEPS) * self.map.dimension**2 * self.map.passes
        size = max(_fewest_sets(self.map, self.exponents), _WORK_A_LOT // work)
        for first in range(0, len(self.cells), size):
            sets = [tuple(row.tolist()) for row in self.parameters[first : first + size]]
            lot = overviews(self.map, sets, self.steps, self.samples, self.seed, self.exponents)
            found.append(_results_of(self.map, self.cells[first : first + size], lot))
            if (seconds := without_compiling() - began) > 2 * self.seconds:
                break
        return found, seconds


class DynamicsWork:
    def __init__(self, store: Store, sweep: Definition, grid: DynamicsGrid) -> None:
        self._store, self._sweep, self._grid, self._keys = store, sweep, grid, grid.keys
        self.unfinished = self.unbegun = self.count_unfinished()
        self.failed: set[int] = set()
        self._pages = pending_arrays(store, sweep)
        # These cells have been read from the database, and are in no shard.
        self._waiting = np.empty((0, 3), dtype=np.int64)
        self._pace = Pace(growth=16.0)
        self._fewest = min(_fewest_sets(map, grid.keys.exponents) for map in grid.keys.map)
        self._found: list[DynamicsResults] = []
        self.to_store_less = "fewer samples would help" if grid.keys.samples else None
        self._most = max(
            1, min(_MOST_SETS, _MOST_NUMBERS // (1 + grid.keys.samples * max(grid.keys.dimensions)))
        )

    def count_unfinished(self) -> int:
        return int(self._store.read(count_pending, self._sweep))

    def next_shard(self, size: Size) -> DynamicsShard | None:
        blocks = max(1, round(self._pace.work_for(size, least=self._fewest) / self._fewest))
        share = max(_LAST_SETS, int(self.unbegun * _SHARE_OF_THE_REST))
        count = min(blocks * self._fewest, self._most, size.cells, share)
        while len(self._waiting) < count and (page := next(self._pages, None)) is not None:
            self._waiting = np.vstack([self._waiting, page])
        if not len(self._waiting):
            return None
        maps = self._grid.maps_at(self._waiting[:, _POINT])
        taken = np.flatnonzero(maps == maps[0])[:count]
        cells, self._waiting = self._waiting[taken], np.delete(self._waiting, taken, axis=0)
        self.unbegun -= len(cells)
        return self._shard(cells, size.seconds)

    def accept(self, shard: DynamicsShard, result: tuple[list[DynamicsResults], float]) -> None:
        found, seconds = result
        count = sum(len(lot.systems) for lot in found)
        self._waiting = np.vstack([shard.cells[count:], self._waiting])
        self.unbegun += len(shard.cells) - count
        self._pace.note(count, seconds)
        self._found += found

    def commit(self) -> int:
        found, self._found = self._found, []
        if found:
            self._store.write(_store, self._sweep, found)
        return sum(len(lot.systems) for lot in found)

    def by_cell(self, shard: DynamicsShard) -> list[Any]:
        return [self._shard(row[None]) for row in shard.cells if row[_CELL] not in self.failed]

    def fail(self, shard: DynamicsShard, error: str) -> None:
        self.failed.add(cell := int(shard.cells[0, _CELL]))
        store_failure(self._store, cell, error)

    def _shard(self, cells: Integers, seconds: float = SHARD_SECONDS) -> DynamicsShard:
        keys, points = self._keys, cells[:, _POINT]
        number = int(self._grid.maps_at(points)[0])
        values = self._grid.values_at(number, points)
        return DynamicsShard(
            keys.map[number], cells, values, keys.steps, keys.samples, keys.seed, keys.exponents, seconds
        )


def _fewest_sets(map: System, exponents: int | None) -> int:
    return _FEWEST_COSTLY_SETS if exponents_wanted(map, exponents) > MOST_BY_DEFAULT else _FEWEST_SETS


def _store(connection: Connection, sweep: Definition, lots: list[DynamicsResults]) -> None:
    rows = {
        schema.dynamics: _joined([lot.summaries for lot in lots]),
        schema.samples: _joined([lot.samples for lot in lots]),
    }
    store_cells(connection, sweep, rows)
    systems, dynamics = np.concatenate([lot.systems for lot in lots]), [lot.dynamics for lot in lots]
    store_dynamics_table(connection, systems, DynamicsTable.joined(dynamics))


def _joined(parts: list[_Columns]) -> _Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _results_of(map: System, cells: Integers, found: Overviews) -> DynamicsResults:
    positive, at_least = positive_exponents(map, found.dynamics)
    summaries = {
        "cell": cells[:, _CELL],
        "attractor_period": np.where(found.periods > 0, found.periods, np.nan),
        "positive_exponents": positive,
        "positive_exponents_low": at_least,
    }
    row, sample, coordinate = np.nonzero(~np.isnan(found.samples))
    samples = {
        "cell": cells[row, _CELL],
        "sample": sample,
        "coordinate": coordinate + 1,
        # Adding zero turns -0.0 into 0.0, which SQLite would do and PostgreSQL would not.
        "value": found.samples[row, sample, coordinate] + 0.0,
    }
    return DynamicsResults(cells[:, _SYSTEM], found.dynamics, summaries, samples)
