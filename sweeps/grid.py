"""A sweep's grid points. They are numbered, and made one at a time from their numbers."""

import json
import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, product
from typing import Any, ClassVar, NamedTuple

from stallwart.engine.laws import METHOD_AXES
from stallwart.engine.settings import Control
from stallwart.engine.systems.maps import Map
from stallwart.storage.catalogue import PARAMETER_PREFIX, ParameterSet, PointEntry
from stallwart.sweeps import identity
from stallwart.sweeps.controls import Block, control_from
from stallwart.sweeps.sweep import Sweep

Axes = Sequence[Sequence[Any]]
_SCHEDULE = ("period", "stalling", "q", "k", "matrix")


class ParameterSets(Sequence[tuple[float, ...]]):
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

    def _entry(self, number: int) -> ParameterSet:
        parameters = dict(zip(self.map.parameter_names, self[number], strict=True))
        return ParameterSet(identity.system_key(self._map_key, parameters), parameters)


class Grid(ABC):
    """A run of blocks, each the full product of its axes."""

    # The columns of the cell table that this kind of grid fills.
    columns: ClassVar[tuple[str, ...]]
    # A later grid of the same name includes this one, so the views show it only while it has work left.
    interim = False

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.systems = [ParameterSets(map, sweep) for map in sweep.map]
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
    def _blocks_of(self, systems: ParameterSets) -> list[Axes]: ...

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
    """A block for each map and method, as methods differ in their axes. Cells that share lanes are neighbours."""

    columns = (*Control._fields, "seed")

    def __init__(self, sweep: Sweep) -> None:
        self._methods = sweep.blocks(sweep.dimension)
        super().__init__(sweep)
        self._starts_key = identity.starts_key(sweep.seed, sweep.start_points)

    def cell(self, number: int) -> ControlCell:
        systems, system, settings = self._sorted_out(self._values_at(number))
        return ControlCell(systems.map, systems[system], control_from(settings))

    def _blocks_of(self, systems: ParameterSets) -> list[Axes]:
        return [self._block(systems, range(len(systems)), block) for block in self._methods]

    def _block(self, systems: ParameterSets, numbers: Sequence[int], block: Block) -> Axes:
        """The systems come after the axes that lanes must share. The first two axes say what the others are."""
        settings = (
            {name: values for name, values in block.items() if name in _SCHEDULE}
            | {"system": numbers}
            | block
        )
        return [[systems], [tuple(settings)], *settings.values()]

    def _sorted_out(self, values: Sequence[Any]) -> tuple[ParameterSets, int, dict[str, Any]]:
        settings = dict(zip(values[1], values[2:], strict=True))
        return values[0], settings.pop("system"), settings

    def _entry(self, *values: Any) -> PointEntry:
        systems, number, settings = self._sorted_out(values)
        system, control, stalling = systems.entry(number), control_from(settings), settings["stalling"]
        key = identity.control_key(system.key, self._starts_key, control)
        stored = control if stalling else (control.period, None, None, *control[3:])
        seed = None if self.sweep.starts else self.sweep.seed
        return PointEntry(key, system, (*stored, seed), systems.map.name, stalling and stalling.label)

    def _describe(self) -> dict[str, Any]:
        sweep, labels = self.sweep, [stalling.label for stalling in self.sweep.stallings]
        optional = ("law", "adaptation", *METHOD_AXES, "max_perturbation", "tolerance")
        named = {name: sweep.values(name, sweep.dimension) for name in optional if sweep.has(name)}
        # What is not named is at its default, which is a constant unless the methods differ in it.
        defaults = {
            name: {block[name][0] for block in self._methods if block.get(name)}
            for name in (*optional, "max_iterations")
        }
        shared = {
            name: values.pop() for name, values in defaults.items() if len(values) == 1 and None not in values
        }
        limit = {"max_iterations": shared.pop("max_iterations")} if "max_iterations" in shared else {}
        return {
            "axes": ({"alpha": labels} if labels else {}) | named,
            "constants": {name: value for name, value in shared.items() if name not in (*named, "law")},
            "settings": limit | ({} if sweep.starts else {"seed": sweep.seed}),
            "stallings": sweep.stallings,
            "starts": sweep.start_points,
        }


class OrbitGrid(Grid):
    """One system's periods are neighbours, since their searches share much."""

    columns = ("period", "seed")

    def cell(self, number: int) -> tuple[Map, tuple[float, ...], int]:
        systems, system, period = self._values_at(number)
        return systems.map, systems[system], period

    def _blocks_of(self, systems: ParameterSets) -> list[Axes]:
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
