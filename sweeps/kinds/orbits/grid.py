"""The grid of an orbit sweep."""

from typing import Any, cast

from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.system import Units
from stallwart.storage.catalogue import Definition, PointEntry
from stallwart.sweeps import identity
from stallwart.sweeps.grid import Axes, Grid, ParameterSets
from stallwart.sweeps.kinds.orbits.keys import OrbitKeys


class OrbitGrid(Grid):
    """The periods of one set of parameters are neighbours, since their searches share much."""

    def __init__(self, keys: OrbitKeys, corrected: frozenset[bytes] = frozenset()) -> None:
        """`corrected` has the keys of the corrections that take their searches' places."""
        self.keys, self.corrected = keys, corrected
        super().__init__(keys)

    @property
    def instead_of_an_attractor(self) -> str | None:
        return None if any(map.box for map in self.keys.map) else "the map a box to search in"

    def definition(self, number: int) -> Definition:
        return Definition(self.name, "orbits", number, 0, False, self.keys.effort)

    def cell(self, number: int) -> tuple[Map, tuple[float, ...], int]:
        sets, chosen, period = self._values_at(number)
        return sets.map_at(chosen), sets[chosen], period

    def units(self, number: int) -> Units:
        sets, chosen, _ = self._values_at(number)
        return cast(Units, sets.units(chosen))

    def cell_key(self, number: int) -> bytes:
        return self._entry(*self._values_at(number)).cell_key

    def correction_key(self, number: int) -> bytes:
        return self._correction_key(self._search_key(*self._values_at(number)))

    def _search_key(self, sets: ParameterSets, number: int, period: int) -> bytes:
        # The effort is left out, since more of it extends the same search.
        return identity.digest("orbits", sets.entry(number).key.hex(), sets.map.box, period, self.keys.seed)

    def _correction_key(self, search_key: bytes) -> bytes:
        return identity.digest("corrected", search_key.hex(), self.keys.effort)

    def _blocks_of(self, sets: ParameterSets) -> list[Axes]:
        return [[[sets], range(len(sets)), self.keys.period]]

    def _entry(self, *values: Any) -> PointEntry:
        sets, number, period = values
        parameters, seed, key = sets.entry(number), self.keys.seed, self._search_key(*values)
        if self.corrected and self._correction_key(key) in self.corrected:
            key = self._correction_key(key)
        return PointEntry(
            key, parameters, {"period": period, "seed": seed}, (sets.map.name, None, None, None)
        )

    def _describe(self) -> dict[str, Any]:
        own = {"axes": {"period": self.keys.period}, "constants": {}, "settings": {"seed": self.keys.seed}}
        mark = identity.digest(sorted(key.hex() for key in self.corrected)).hex()
        return own | ({"corrected": mark} if self.corrected else {})
