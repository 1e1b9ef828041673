"""A sweep's grid points. They are numbered, and made one at a time from their numbers."""

import json
import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, product
from typing import Any, ClassVar, NamedTuple

from stallwart.engine.laws import ADAPTATIONS
from stallwart.engine.maps import Map
from stallwart.engine.settings import Control
from stallwart.storage.catalogue import PARAMETER_PREFIX, PointEntry, SystemEntry
from stallwart.sweeps import identity
from stallwart.sweeps.stalling import Stalling
from stallwart.sweeps.sweep import Sweep

Axes = Sequence[Sequence[Any]]


class Systems(Sequence[tuple[float, ...]]):
    """One map's parameter values at each combination of the swept parameters that it has."""

    def __init__(self, map: Map, sweep: Sweep) -> None:
        self.map = map
        self._axes = [sweep.parameters.get(name, [map.parameters[name]]) for name in map.parameter_names]
        self._map_key = identity.map_key(map)
        self.entry = lru_cache(maxsize=4096)(self._entry)

    def __len__(self) -> int:
        return math.prod(map(len, self._axes))

    def __getitem__(self, number: Any) -> Any:
        if not 0 <= number < len(self):
            raise IndexError(number)
        return tuple(_pick(self._axes, number))

    def _entry(self, number: int) -> SystemEntry:
        parameters = dict(zip(self.map.parameter_names, self[number], strict=True))
        return SystemEntry(identity.system_key(self._map_key, parameters), parameters)


class Grid(ABC):
    """A run of blocks, each the full product of its axes."""

    # The columns of the cell table that this kind of grid fills.
    columns: ClassVar[tuple[str, ...]]

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.systems = [Systems(map, sweep) for map in sweep.map]
        self._blocks = [block for systems in self.systems for block in self._blocks_of(systems)]
        self._firsts = [0, *accumulate(math.prod(map(len, block)) for block in self._blocks)]

    def __len__(self) -> int:
        return self._firsts[-1]

    def entries(self) -> Iterator[PointEntry]:
        return (self._entry(*values) for block in self._blocks for values in product(*block))

    @cached_property
    def description(self) -> str:
        """All that a reader needs to lay out the results, or to compute one again."""
        axes = {
            "map": [map.name for map in self.sweep.map],
            **{PARAMETER_PREFIX + name: values for name, values in self.sweep.parameters.items()},
            "period": self.sweep.period,
        }
        own = self._describe()
        maps = [map.definition() for map in self.sweep.map]
        settings = own["settings"] | {"numerics_version": identity.NUMERICS_VERSION}
        return json.dumps(
            {"kind": self.sweep.kind} | own | {"maps": maps, "axes": axes | own["axes"], "settings": settings}
        )

    @property
    def key(self) -> bytes:
        return identity.digest(self.description)

    def _values_at(self, number: int) -> list[Any]:
        block = bisect_right(self._firsts, number) - 1
        return _pick(self._blocks[block], number - self._firsts[block])

    @abstractmethod
    def _blocks_of(self, systems: Systems) -> list[Axes]: ...

    @abstractmethod
    def _entry(self, *values: Any) -> PointEntry: ...

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """This kind's further `axes`, its `constants` and `settings`, and whatever else it needs."""


class ControlCell(NamedTuple):
    map: Map
    parameters: tuple[float, ...]
    control: Control


class ControlGrid(Grid):
    """A block for each map and rule, as rules differ in their axes. Cells that share lanes are neighbours."""

    columns = (*Control._fields, "seed")

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        self._starts_key = identity.starts_key(sweep.seed, sweep.start_points)
        self._steps = lru_cache(maxsize=16)(Stalling.steps)

    def cell(self, number: int) -> ControlCell:
        systems, period, stalling, system, *rest = self._values_at(number)
        return ControlCell(systems.map, systems[system], self._control(period, stalling, *rest))

    def _blocks_of(self, systems: Systems) -> list[Axes]:
        sweep = self.sweep
        shared = [[systems], sweep.period, sweep.stallings, range(len(systems))]
        return [
            [*shared, [rule], getattr(sweep, ADAPTATIONS[rule].gain), sweep.tolerance]
            for rule in sweep.adaptation
        ]

    def _control(self, period: int, stalling: Stalling, rule: str, gain: float, tolerance: float) -> Control:
        mu, nu0 = (gain, None) if ADAPTATIONS[rule].gain == "mu" else (None, gain)
        m, n = self._steps(stalling, period)
        return Control(period, m, n, "predictive", rule, mu, nu0, tolerance, self.sweep.max_iterations)

    def _entry(self, *values: Any) -> PointEntry:
        systems, period, stalling, number, *rest = values
        system, control = systems.entry(number), self._control(period, stalling, *rest)
        key = identity.control_key(system.key, self._starts_key, control)
        seed = None if self.sweep.starts else self.sweep.seed
        return PointEntry(key, system, (*control, seed), systems.map.name, stalling.label)

    def _describe(self) -> dict[str, Any]:
        sweep = self.sweep
        optional = {name: getattr(sweep, name) for name in ("adaptation", "mu", "nu0", "tolerance")}
        named = {name: values for name, values in optional.items() if name in sweep.model_fields_set}
        return {
            "axes": {"alpha": [stalling.label for stalling in sweep.stallings], **named},
            "constants": {
                name: values[0] for name, values in optional.items() if values and name not in named
            },
            "settings": {"max_iterations": sweep.max_iterations}
            | ({} if sweep.starts else {"seed": sweep.seed}),
            "stallings": sweep.stallings,
            "starts": sweep.start_points,
        }


class OrbitGrid(Grid):
    """One system's periods are neighbours, since their searches share much."""

    columns = ("period", "seed")

    def cell(self, number: int) -> tuple[Map, tuple[float, ...], int]:
        systems, system, period = self._values_at(number)
        return systems.map, systems[system], period

    def _blocks_of(self, systems: Systems) -> list[Axes]:
        return [[[systems], range(len(systems)), self.sweep.period]]

    def _entry(self, *values: Any) -> PointEntry:
        systems, number, period = values
        system, seed = systems.entry(number), self.sweep.seed
        key = identity.census_key(system.key, systems.map, period, seed)
        return PointEntry(key, system, (period, seed), systems.map.name, None)

    def _describe(self) -> dict[str, Any]:
        return {"axes": {}, "constants": {}, "settings": {"seed": self.sweep.seed}}


def _pick(axes: Axes, number: int) -> list[Any]:
    """The combination that `itertools.product` gives at this place."""
    values = []
    for axis in reversed(axes):
        number, place = divmod(number, len(axis))
        values.append(axis[place])
    return values[::-1]
