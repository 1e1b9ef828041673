"""`stallwart look`: one page about a map or a flow, from a small study that is written for it.

Each part has a budget of time, and the page is written again after each. Time decides only which cells are finished.
It never decides what is in one, and the page shows no cell that is unfinished.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stallwart import api
from stallwart._base.activity import doing
from stallwart._base.dynamics import Dynamics
from stallwart._base.errors import Caution, InputError, StallwartError, located
from stallwart._base.inputs import as_number
from stallwart._base.toml_text import definition_table, toml_table
from stallwart.analysis.pages.content import Caveat, Chapter, Content, Listing
from stallwart.analysis.pages.growing_page import GrowingPage
from stallwart.analysis.pages.page import check_folder
from stallwart.analysis.pages.rendering import rendering_aside
from stallwart.database import connect, store_of
from stallwart.engine.compiler.native.time_limit import TimeLimit
from stallwart.engine.dynamics.attractor import measure_dynamics
from stallwart.engine.dynamics.frames import exponents_wanted
from stallwart.engine.dynamics.glimpse import glimpses
from stallwart.engine.registry import BUILTIN_SYSTEMS, find_systems
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.system import System
from stallwart.look_chapters import definition_of, record_of, rough_picture, verdict_on
from stallwart.report import SweepPage
from stallwart.sweeps.study import Study, maps_in, study_of

STUDY_FILE, DATABASE_FILE = "first_look.toml", "look.db"
_RECORD_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SAMPLES, _SAMPLED_NUMBERS, _RUNS = 5000, 200_000, 100
# Orbits multiply with the dimension, so the periods are those to 6, or to 2 beyond this many variables.
_FEW_VARIABLES = 6
# A record seldom follows a longer orbit than this.
_RECORDED_PERIOD = 4
# A flow's return costs as much as hundreds of a map's steps, so it gets fewer runs, and shorter ones.
_FLOW_RUNS, _FLOW_ITERATIONS = 40, 1000
# These are the default budgets of a part, in seconds. A fitted map gets a flow's.
_MAP_SECONDS, _FLOW_SECONDS = 3.0, 60.0
# The attractor is waited for so long before a trajectory is drawn, and that is followed for as long again.
_BRIEF_SECONDS = 3.0
# The page is of no use without these steps, so they have at least so long, whatever the budget.
_CHECKING_SECONDS, _DRAWING_SECONDS = 60.0, 10.0
_LONGEST_UNFOLDED = 2000
_NO_REGIME_YET = "Its regime and its Lyapunov exponents are not measured yet."
_SHORT_MEASUREMENT = (
    "This comes from a short measurement. The longer one, which may revise it, was not finished."
)
_NOT_YET = (
    "This part is not computed yet. Reload the page in a moment, or run the command again if it has ended."
)


class _Part(NamedTuple):
    """A sweep of the study, and its chapter of the page."""

    name: str
    title: str
    caption: str
    # A sentence calls it this.
    noun: str


_ATTRACTOR = _Part(
    "dynamics", "The attractor", "The regime and the largest Lyapunov exponent", "the attractor"
)
_ORBITS = _Part(
    "orbits",
    "Short orbits",
    "The orbits of each period, the speed ρ(p) and the stabilizable share ν(p)",
    "the orbit search",
)
_CONTROL = _Part(
    "auto",
    "Automatic control",
    "The share of starts from which each period is reached, and the time to it",
    "automatic control",
)
_PARTS = (_ATTRACTOR, _ORBITS, _CONTROL)


def chosen_map(
    name: str,
    study: Path | None,
    settings: Sequence[str],
    budget: float | None = None,
    **columns: Sequence[str],
) -> System:
    """`name` may be a study file or a record, and `settings` are like "a=1.2". `columns` are those of a record."""
    if budget is not None and not budget > 0:
        raise InputError(f"{budget:g} is out of range; give a positive number of seconds, or inf", "--budget")
    with located("--set"):
        if malformed := [setting for setting in settings if "=" not in setting]:
            raise InputError(f"{malformed[0]!r} gives no value; write it like a=1.2")
        pairs = (setting.split("=", 1) for setting in settings)
        changes = {key.strip(): as_number(value) for key, value in pairs}
    given: dict[str, Any] = {key: names for key, names in columns.items() if names}
    if study is None and Path(name).suffix.lower() in _RECORD_SUFFIXES:
        given |= {"parameters": changes} if changes else {}
        return Map.from_data(name, name=Path(name).stem, **given)
    if given:
        raise InputError(f"only a record has columns; name a file that ends in {', '.join(_RECORD_SUFFIXES)}")
    seconds = max(budget or 0.0, _CHECKING_SECONDS)
    with TimeLimit(seconds).enforced():
        # A proposed section is told of only for the flow that is chosen, and at its final parameters.
        with warnings.catch_warnings(record=True) as news:
            warnings.simplefilter("always", Caution)
            map = _found(name, study)
        if changes:
            return map.with_defaults(changes)
        for message in (str(each.message) for each in news):
            if message.startswith(f"{map.name} ") and "no section" in message:
                warnings.warn(message, Caution, stacklevel=2)
        return map
    raise StallwartError(
        f"{name}: checking the equations and choosing a section took over {seconds:g} s; give each flow of the "
        f"file a `section` or a `strobe`, or {_more_time(seconds)}"
    )


def _found(name: str, study: Path | None) -> System:
    if study is None and (
        name.lower().endswith(".toml") or (Path(name).is_file() and name not in BUILTIN_SYSTEMS)
    ):
        maps = maps_in(Path(name))
        if len(maps) != 1:
            several = f"it has the maps {', '.join(maps)}; name one, as in stallwart look MAP --study {name}"
            raise InputError(
                several if maps else "it has no map; add one below a line like [maps.mine] or [flows.mine]",
                file=name,
            )
        (map,) = maps.values()
    else:
        (map,) = find_systems([name], maps_in(study) if study else {})
    return map


@doing()
def write_look(
    map: System, address: str | None, folder: Path, budget: float | None = None, **cluster: Any
) -> Path:
    """Returns the path of the page. The study is saved beside it, and a warning names whatever is left out."""
    check_folder(folder)
    with rendering_aside() as renderer:
        page = GrowingPage(folder, f"A first look at {map.name}", renderer)
        return _Look(map, address or folder / DATABASE_FILE, page, budget, cluster).write()


class _Look:
    def __init__(
        self,
        map: System,
        database: str | Path,
        page: GrowingPage,
        budget: float | None,
        cluster: Mapping[str, Any],
    ) -> None:
        self._map, self._database, self._page, self._cluster = map, database, page, cluster
        self._is_local = all(value is None for key, value in cluster.items() if key != "workers")
        usual = _MAP_SECONDS if map.has_cheap_steps and not map.fit else _FLOW_SECONDS
        # The workers of another cluster may have to be waited for, and their compiling cannot be told from work.
        self._seconds = budget or (usual if self._is_local else math.inf)
        longest = 2 if map.dimension > _FEW_VARIABLES else map.longest_quick_period
        longest = _RECORDED_PERIOD if map.fit else longest
        self._periods = list(range(1, longest + 1))
        self._verdict: list[Content] = [_NO_REGIME_YET]
        self._chapters: dict[_Part, list[Content]] = {part: [_NOT_YET] for part in _PARTS}
        self._omissions: list[str] = []
        self._failures: list[str] = []
        self._study_chapter: list[Chapter] = []
        self._record_chapter = [Chapter("The record", list(record_of(map.fit)))] if map.fit else []

    def write(self) -> Path:
        self._page.folder.mkdir(parents=True, exist_ok=True)
        dynamics = self._test_the_regime() if self._add_the_attractor() else None
        parts = _parts_for(self._map, dynamics)
        self._chapters = {part: content for part, content in self._chapters.items() if part in parts}
        self._add_the_study(parts)
        for part in parts[1:]:
            if dynamics is None:
                self._chapters[part] = ["This is left out, since it needs the regime."]
            else:
                self._page.write_soon(self._all_chapters())
                self._add_periods(part)
        page = self._page.write(self._all_chapters())
        if self._omissions:
            warnings.warn(self._summary(), Caution, stacklevel=4)
        if self._failures:
            raise StallwartError(f"{'; '.join(dict.fromkeys(self._failures))}. The rest is in {page}")
        return page

    def _add_the_attractor(self) -> bool:
        """Whether it was measured in time. If that is slow, a single trajectory stands in for it meanwhile."""
        is_done = self._run(_ATTRACTOR, [], min(self._seconds, _BRIEF_SECONDS))
        if not is_done and not self._map.delay_solver:
            self._chapters[_ATTRACTOR] = self._glimpse()
        if not is_done and self._seconds > _BRIEF_SECONDS:
            self._page.write_soon(self._all_chapters())
            is_done = self._run(_ATTRACTOR, [], self._seconds)
        if is_done:
            self._chapters[_ATTRACTOR] = self._drawn(_ATTRACTOR, has_table=False)
        else:
            self._verdict = []
            self._omissions.append("the regime and the exponents, and with them the orbits and control")
        return is_done

    def _test_the_regime(self) -> Dynamics | None:
        """The verdict of `sw.lyapunov`, on which the other parts rely, if there is time for it."""
        map = self._map
        self._page.write_soon(self._all_chapters())
        with doing(map.name), TimeLimit(self._seconds).enforced():
            dynamics = measure_dynamics(
                map, map.parameter_values(), exponents_wanted(map, None) if map.delay_solver else 1
            )
            self._verdict = list(verdict_on(map, dynamics))
            if not dynamics.has_attractor:
                del self._chapters[_ATTRACTOR]
            return dynamics
        self._verdict = []
        self._omissions.append("the longer test of the regime, and with it the orbits and control")
        self._chapters[_ATTRACTOR] = [Caveat(_SHORT_MEASUREMENT), *self._drawn(_ATTRACTOR, has_table=True)]
        return None

    def _add_the_study(self, parts: Sequence[_Part]) -> None:
        text = _study_text(self._map, parts, self._periods)
        name = _save(text, self._page.folder).name
        advice = f"This page comes from the study below, which is saved as {name}. Change it and run it."
        listing = Listing(name, text, folded=len(text) > _LONGEST_UNFOLDED)
        self._study_chapter = [Chapter("A study to start from", [advice, listing])]

    def _glimpse(self) -> list[Content]:
        latest = None
        with doing("following one trajectory"), TimeLimit(_BRIEF_SECONDS).enforced():
            for glimpse in glimpses(self._map, self._map.parameter_values()):
                latest = glimpse
        if latest is None:
            return [
                f"There is nothing to draw, since not one {self._map.step_noun} from the start was completed."
            ]
        return list(rough_picture(self._map, latest))

    def _add_periods(self, part: _Part) -> None:
        """An error costs the page only this part."""
        try:
            content: list[Content] = []
            finished = self._periods
            if not self._run(part, self._periods, self._seconds):
                finished = self._keep_finished(part)
                if lacking := [period for period in self._periods if period not in finished]:
                    self._omissions.append(f"{part.noun} at {_listed(lacking)}")
                    content.append(Caveat(f"This leaves out {_listed(lacking)}, for lack of time."))
            self._chapters[part] = content + (self._drawn(part, has_table=True) if finished else [])
        except StallwartError as error:
            self._failures.append(f"{part.noun} failed: {error}")
            self._chapters[part] = [Caveat(f"This part failed: {error}.")]

    def _run(self, part: _Part, periods: Sequence[int], seconds: float) -> bool:
        """Whether the sweep came to its end in that time."""
        with TimeLimit(seconds, is_in_this_process=self._is_local).enforced():
            if api.run(self._study(part, periods), self._database, **self._cluster).failed:
                self._failures.append("some cells failed, and the next run tries them again")
            return True
        return False

    def _keep_finished(self, part: _Part) -> list[int]:
        """Narrow the sweep to the periods that are whole. What there is of the others stays stored for a later run."""
        finished: list[int] = []
        with TimeLimit(max(self._seconds, _CHECKING_SECONDS)).enforced(), warnings.catch_warnings():
            # These studies are not the user's, so what they would drop out of view is no news.
            warnings.filterwarnings("ignore", "Sweep .* is redefined", Caution)
            for period in self._periods:
                if not api.run(self._study(part, [period]), self._database, dry_run=True).computed:
                    finished.append(period)
            if finished:
                api.run(self._study(part, finished), self._database, **self._cluster)
            return finished
        return []

    def _study(self, part: _Part, periods: Sequence[int]) -> Study:
        return study_of(_study_text(self._map, [part], periods), STUDY_FILE)

    def _drawn(self, part: _Part, *, has_table: bool) -> list[Content]:
        """Some figures follow trajectories or replay runs, so they need a limit too."""
        name, content = f"{self._map.name}-{part.name}", list[Content]()
        with (
            doing("drawing the page"),
            connect(self._database) as db,
            store_of(db, create=False) as store,
            TimeLimit(max(self._seconds, _DRAWING_SECONDS)).enforced() as limit,
        ):
            page, status = SweepPage(store, name, 1 + _PARTS.index(part)), db.status()
            items = (
                page.in_brief(status[status["sweep"] == name], part.caption) if has_table else page.drawn()
            )
            # What was added before the limit stays in the list.
            content.extend(items)
        if limit.was_reached:
            self._omissions.append(f"some figures of {part.noun}")
            content.append(Caveat("Further figures are left out, for lack of time."))
        return content

    def _summary(self) -> str:
        return (
            f"Left out, since each part has {self._seconds:g} s: {'; '.join(dict.fromkeys(self._omissions))}. "
            f"To get more, {_more_time(self._seconds)}; what is stored is reused. "
            "Or give the study beside the page to the command stallwart run, which has no limit."
        )

    def _all_chapters(self) -> list[Chapter]:
        map, summary = self._map, [Caveat(self._summary())] if self._omissions else []
        return [
            *self._record_chapter,
            Chapter(f"The {map.noun}", [*summary, *definition_of(map), *self._verdict]),
            *(Chapter(part.title, content) for part, content in self._chapters.items()),
            *self._study_chapter,
        ]


def _more_time(seconds: float) -> str:
    return f"run the same command with --budget {max(60, math.ceil(10 * seconds))} or --budget inf"


def _listed(periods: Sequence[int]) -> str:
    *others, last = map(str, periods)
    return f"periods {', '.join(others)} and {last}" if others else f"period {last}"


def _parts_for(map: System, dynamics: Dynamics | None) -> Sequence[_Part]:
    """Those that make sense, as far as is known."""
    if map.fit and not (map.fit.inputs and (dynamics is None or dynamics.has_attractor)):
        return [_ATTRACTOR, _ORBITS]
    if map.delay_solver:
        return [_ATTRACTOR]
    if dynamics is None or dynamics.has_attractor:
        return _PARTS
    return [_ATTRACTOR, _ORBITS] if map.box else [_ATTRACTOR]


def _study_text(map: System, parts: Sequence[_Part], periods: Sequence[int]) -> str:
    effort = (
        {"runs": _RUNS} if map.has_cheap_steps else {"runs": _FLOW_RUNS, "max_iterations": _FLOW_ITERATIONS}
    )
    sweeps: dict[_Part, dict[str, Any]] = {
        _ATTRACTOR: {"kind": "dynamics", "samples": min(_SAMPLES, _SAMPLED_NUMBERS // map.dimension)},
        _ORBITS: {"kind": "orbits", "period": list(periods)},
        _CONTROL: {"period": list(periods), "adaptation": "auto", **effort},
    }
    if map.fit and map.fit.inputs:
        # Only the knobs can be moved, and the model knows their effect only as far as they were moved in the record.
        bound = min((high - low) / 2 for _, low, high in map.fit.input_ranges)
        sweeps[_CONTROL] = {
            "period": list(periods),
            "law": "lqr",
            "sensor": ", ".join(map.fit.variables),
            "actuator": ", ".join(map.fit.inputs),
            "max_perturbation": float(f"{bound:.2g}"),
            **effort,
        }
    tables = []
    if map.name not in BUILTIN_SYSTEMS or BUILTIN_SYSTEMS[map.name].definition() != map.definition():
        tables.append(definition_table(map.study_table, map.study_keys()))
    for part in parts:
        tables.append(toml_table("sweeps", f"{map.name}-{part.name}", {"map": map.name} | sweeps[part]))
    return "\n".join(tables)


def _save(text: str, folder: Path) -> Path:
    """A file with other contents may be the user's work, so it stays and the study takes the next free name."""
    file, number = folder / STUDY_FILE, 1
    try:
        while file.exists() and file.read_bytes() != text.encode():
            number += 1
            file = file.with_stem(f"{Path(STUDY_FILE).stem}_{number}")
        file.write_bytes(text.encode())
    except OSError as error:
        raise StallwartError(f"{file}: cannot write the study: {error.strerror or error}") from None
    return file
