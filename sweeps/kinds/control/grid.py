"""The grid of a control sweep."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from stallwart._base.axes import SETTING_PREFIX
from stallwart._base.scenario import NOISES, SCENARIO, names_in
from stallwart.engine.control.methods.control import HOLDING_REVISION, Control
from stallwart.engine.control.methods.finding import definitions_of
from stallwart.engine.control.methods.keys import MethodAxes
from stallwart.engine.control.methods.method import DEFAULT_RULE, KEYED_SETTINGS
from stallwart.engine.delays.closed_loop import FEEDBACK_REVISION
from stallwart.engine.delays.diffusion import DIFFUSION_REVISION
from stallwart.engine.systems.system import System
from stallwart.engine.wiring import ACTUATOR
from stallwart.storage.catalogue import Definition, PointEntry
from stallwart.storage.database.schema import CONTROL
from stallwart.sweeps import identity
from stallwart.sweeps.cluster.forecast import Load
from stallwart.sweeps.grid import Axes, ParameterSets, SweepGrid
from stallwart.sweeps.kinds.control.keys import ControlKeys
from stallwart.sweeps.kinds.control.targets import Targets, described, lacking_targets, with_targets


class ControlCell(NamedTuple):
    map: System
    parameters: tuple[float, ...]
    control: Control


class ControlGrid(SweepGrid):
    """A block for each map and method, as methods differ in their axes. Cells that share lanes are neighbours."""

    def __init__(self, keys: ControlKeys, targets: Targets | None = None) -> None:
        """Target orbits enter cells' keys, so until they are known, the laws that need them have no cells."""
        self.keys, self._targets = keys, targets
        super().__init__(keys)
        self._starts_key = identity.starts_key(keys.seed, keys.start_points)

    @property
    def instead_of_an_attractor(self) -> str | None:
        return None if self.keys.starts else "your own starts"

    def doubts(self) -> list[str]:
        moved = {name for label in self.keys.actuator for name in names_in(label)}
        unrecorded = [
            f"the record of {system.name} does not show what moving {name} does, and a forecast from several "
            "readings takes a part of that for noise; to be sure, record the perturbation as an input"
            for system in dict.fromkeys((*self.keys.map, *self.keys.model))
            if system.fit and system.fit.lags > 1
            for name in system.fit.variables
            if name in moved
        ]
        texts = (*lacking_targets(self._targets or {}), *unrecorded)
        return [f"Sweep {self.name!r}: {text}." for text in texts]

    def definition(self, number: int) -> Definition:
        return Definition(self.name, CONTROL.name, number, self.keys.run_count, self.keys.keep == "runs")

    def cell(self, number: int) -> ControlCell:
        sets, chosen, values = _sorted_out(self._values_at(number))
        parameters = sets[chosen]
        return ControlCell(sets.map_at(chosen), parameters, self._control(sets.map, parameters, values))

    def load(self, number: int) -> Load:
        sets, _, values = _sorted_out(self._values_at(number))
        return Load.of(sets.map, math.log(values["period"]))

    def layout(self) -> list[dict[str, Sequence[Any]]]:
        """List each block's axes by name. Its points are numbered as the elements of an array with those axes."""
        return [
            {
                axis: values
                for name, own in zip(names, axes, strict=True)
                for axis, values in (sets.axes() if name == "parameter set" else {name: own}).items()
            }
            for (sets,), (names,), *axes in self._blocks
        ]

    def _blocks_of(self, sets: ParameterSets) -> list[Axes]:
        return [
            self._block(sets, range(len(sets)), axes)
            for axes in self.keys.method_axes(sets.map)
            if self._targets is not None
            or not self.keys.needs_targets
            or not axes["method"][0].law.choose_targets
        ]

    def _block(self, sets: ParameterSets, numbers: Sequence[int], block: MethodAxes) -> Axes:
        """The parameters come after the axes that lanes must share. The first two axes say what the others are."""
        shared = (
            "period",
            "stalling",
            *block["method"][0].shared_axes,
            *block.keys() & {ACTUATOR.axis},
            *(each.axis for each in reversed(SCENARIO) if each.shared and each.axis in block),
        )
        axes = {name: block[name] for name in shared} | {"parameter set": numbers} | block
        return [[sets], [tuple(axes)], *axes.values()]

    def _entry(self, *given: Any) -> PointEntry:
        sets, number, values = _sorted_out(given)
        parameters, stalling = sets.entry(number), values["stalling"]
        control = self._control(sets.map, tuple(parameters.parameters.values()), values)
        law, rule = control.method.law, control.method.rule
        is_seeded = not self.keys.starts or control.schedule.is_random
        settings = {
            **control.settings,
            "period": control.period,
            "law": law.digest or law.name,
            "adaptation": rule.digest or rule.name,
            "seed": self.keys.seed if is_seeded else None,
        }
        if stalling:
            settings["m"], settings["n"] = control.m, control.n
        if settings["max_perturbation"] == math.inf:
            del settings["max_perturbation"]
        origin = (self._starts_key, self.keys.seed) if self.keys.starts and is_seeded else self._starts_key
        key = identity.digest("control", parameters.key.hex(), origin, control.identity(sets.map))
        names = (law.digest and law.name, rule.digest and rule.name)
        return PointEntry(key, parameters, settings, (sets.map.name, stalling and stalling.label, *names))

    def _describe(self) -> dict[str, Any]:
        keys, labels = self.keys, [stalling.label for stalling in self.keys.stallings]
        named = keys.named_axes(keys.map)
        blocks = [axes for system in keys.map for axes in keys.method_axes(system)]
        # What is not named is at its default, which is a constant unless the methods differ in it.
        own = dict.fromkeys(name for block in blocks for name in block if name.startswith(SETTING_PREFIX))
        defaults = {"adaptation": {DEFAULT_RULE}} | {
            name: {block[name][0] for block in blocks if name in block}
            for name in (*KEYED_SETTINGS, *own, "tolerance", "max_iterations", "judged_by")
        }
        shared = {
            name: values.pop() for name, values in defaults.items() if len(values) == 1 and name not in named
        }
        limit = {"max_iterations": shared.pop("max_iterations")} if "max_iterations" in shared else {}
        revisions = {name: number for method in keys.methods for name, number in method.revisions.items()}
        revisions |= {"holding": HOLDING_REVISION} if keys.needs_holding() else {}
        revisions |= (
            {"continuous feedback": FEEDBACK_REVISION} if any(law.feedback for law in keys.laws) else {}
        )
        revisions |= {"diffusion": DIFFUSION_REVISION} if keys.diffusion else {}
        code: dict[str, Any] = definitions_of(keys.methods) | ({"revisions": revisions} if revisions else {})
        code |= {"models": [each.description() for each in keys.model]} if keys.model else {}
        is_seeded = not keys.starts or any(keys.has(each.name) for each in NOISES)
        return {
            "axes": {"period": keys.period} | ({"alpha": labels} if labels else {}) | named,
            "constants": shared,
            "settings": limit
            | ({"seed": keys.seed} if is_seeded else {})
            | {name: json.dumps(value, ensure_ascii=False) for name, value in code.items()},
            # Two stallings can have one label and differ in m and n, so they must enter the grid's key.
            "stallings": keys.stallings,
            "starts": keys.start_points,
        } | (described(self._targets) if keys.needs_targets else {})

    def _control(self, system: System, parameters: tuple[float, ...], values: dict[str, Any]) -> Control:
        control = self.keys.control_at(values, system, parameters)
        return with_targets(control, system, parameters, self._targets or {})


def _sorted_out(given: Sequence[Any]) -> tuple[ParameterSets, int, dict[str, Any]]:
    values = dict(zip(given[1], given[2:], strict=True))
    return given[0], values.pop("parameter set"), values
