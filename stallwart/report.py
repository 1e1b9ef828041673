"""A page about the sweeps of any database."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stallwart._base.activity import doing
from stallwart._base.errors import InputError, StallwartError, unknown
from stallwart.analysis import linear_deviation, multipliers, plots
from stallwart.analysis.pages import snippets
from stallwart.analysis.pages.content import (
    Caveat,
    Chapter,
    Content,
    Listing,
    Picture,
    Statement,
    Subheading,
    Summary,
    Table,
)
from stallwart.analysis.pages.drawing import (
    Drawing,
    LazyExplorer,
    ReportPart,
    Selection,
    TableOfPoints,
    table_of,
)
from stallwart.analysis.pages.page import check_folder, write_page
from stallwart.analysis.pages.provenance import provenance_parts
from stallwart.analysis.pages.words import counted, listed, some_of
from stallwart.analysis.plots.style import make_room_for_legend
from stallwart.database import Database, store_of
from stallwart.storage.database.store import Store
from stallwart.sweeps.parts import Choice
from stallwart.sweeps.results import SweepResults
from stallwart.sweeps.stored import with_companions

_ROWS_UNFOLDED = 12
_FIGURE_INCHES = (5.6, 3.9)
_UNITS = (
    "Times of control are means, counted in evaluations of fₚ. One evaluation is p steps of the system, where p is "
    "the period. The number after ± is an error."
)
_DISAGREEMENTS = {
    "several": "the start leads to several attractors",
    "undecided": "the regime is undecided",
}


@doing("writing the report")
def write_report(db: Database, names: Sequence[str], folder: Path) -> Path:
    """Write a page about the named sweeps, or about all if none is named. Returns the path of its index.html."""
    check_folder(folder)
    with store_of(db, create=False) as store:
        location = store.location
    status = db.status()
    known = status["sweep"].tolist()
    for name in names:
        if name not in known:
            raise InputError(unknown("sweep", name, known))
    chosen = list(dict.fromkeys(names)) or known
    # What a sweep computed on its way, such as the orbits that a search for gains needs, does not open the page.
    companions = {other for name in chosen for other in store.read(with_companions, [name]) if other != name}
    summaries: list[Content] = []
    chapters = [Chapter("What was found", summaries)]
    for number, name in enumerate(chosen, 1):
        page = SweepPage(store, name, number)
        sentences, picture, details = page.in_full(status[status["sweep"] == name])
        is_companion = name in companions
        opening: list[Content] = [*sentences, *([picture] if picture else [])] if is_companion else []
        chapters.append(Chapter(name, [*opening, *details]))
        if sentences and not is_companion:
            summaries.append(Summary(name, len(chapters), sentences, picture))
    if chosen:
        chapters.append(Chapter("Progress", [_progress_table(status[status["sweep"].isin(chosen)])]))
    if not summaries:
        empty = "This database has no sweeps yet. Add some with the command stallwart run."
        summaries.append("These sweeps have no findings of their own." if chosen else empty)
    else:
        summaries.insert(0, _UNITS)
    title = location.path.name if location.path else location.url.database
    return write_page(folder, f"Results in {title or 'the database'}", chapters)


def _progress_table(status: pd.DataFrame) -> Table:
    rare = [name for name in ("unsearched", "proven", "undecided") if status[name].any()]
    frame = status[["sweep", "kind", "cells", "done", "pending", "failed", *rare]]
    note = (
        "A cell is one combination of a sweep's settings. In figures, hatching marks cells without results."
    )
    return Table(
        "How many cells of each sweep are done", frame.rename(columns={"proven": "counts_proven"}), note=note
    )


class SweepPage:
    """What a page shows of one sweep. Its files are named by the sweep's number, as its name may be anything."""

    def __init__(self, store: Store, name: str, number: int) -> None:
        self._store, self._path, self._name, self._number = store, store.location.path, name, number
        self._pictures = 0
        self._fuller_datasets: dict[str, xr.Dataset] = {}

    @cached_property
    def _results(self) -> SweepResults:
        return SweepResults(self._store, self._name)

    @cached_property
    def _datasets(self) -> list[tuple[Choice, xr.Dataset]]:
        return self._results.datasets()

    @cached_property
    def _statistics(self) -> pd.DataFrame:
        return self._results.stats()

    @cached_property
    def _parts(self) -> list[ReportPart]:
        return list(self._results.kind.report_parts(*(dataset for _, dataset in self._datasets)))

    def in_full(self, status: pd.DataFrame) -> tuple[list[Statement | Caveat], Picture | None, list[Content]]:
        """Give the sentences and the figure that open a report, and the sweep's own chapter."""
        kind, figures = self._results.kind, list(self.drawn())
        sentences = self._sentences(status)
        first = next((part for part in figures if isinstance(part, Picture) and sentences), None)
        figures = [part for part in figures if part is not first]
        chapter: list[Content] = [kind.purpose]
        for part in self._parts:
            if isinstance(part, LazyExplorer) and (explorer := part.make()):
                chapter.append(explorer)
        chapter += self._tables()
        if any(isinstance(part, Picture) for part in figures):
            chapter.append(Subheading("Figures for print"))
        table, code = (
            self._statistics,
            snippets.python_for_sweep(self._path, self._name, self._datasets[0][0]),
        )
        chapter += [
            *figures,
            Subheading("Data and provenance"),
            Table("The table of statistics", table, folded=len(table) > _ROWS_UNFOLDED),
            Listing("The data in Python", code, folded=True),
            Listing("The data in SQL", snippets.sql_for_sweep(self._name, kind.tables.view), folded=True),
            *provenance_parts(self._results.attributes()),
        ]
        return sentences, first, chapter

    def in_brief(self, status: pd.DataFrame, caption: str) -> Iterator[Content]:
        """Give the findings, the statistics and the figures for print. This is quick to write and to open."""
        yield from self._sentences(status)
        yield Table(caption, self._statistics)
        yield from self._tables()
        yield from self.drawn()

    def drawn(self) -> Iterator[Content]:
        """Give the figures for print, and the sentences on what they leave out."""
        for part in self._parts:
            if isinstance(part, str):
                yield part
            elif isinstance(part, Drawing) and (part.source != "runs" or self._results.keeps_runs):
                yield self._picture(part)

    def _sentences(self, status: pd.DataFrame) -> list[Statement | Caveat]:
        """What makes the whole sweep doubtful comes first, and what limits single findings comes after them."""
        findings = [part for part in self._parts if isinstance(part, Statement | Caveat)]
        outdated = self._results.outdated()
        warnings = [note for note in self._results.notes() if note not in outdated]
        datasets = [dataset for _, dataset in self._datasets]
        return [
            *map(Caveat, (*outdated, *_unfinished(status))),
            *(each for each in findings if isinstance(each, Statement)),
            *map(Statement, _lacking_orbits(self._statistics)),
            *(each for each in findings if isinstance(each, Caveat)),
            *map(Caveat, (*warnings, *_off_the_attractor(self._statistics), *_doubtful_regimes(datasets))),
        ]

    def _tables(self) -> Iterator[Content]:
        for part in self._parts:
            if isinstance(part, Table):
                yield part
            elif isinstance(part, TableOfPoints):
                try:
                    ((_, data),) = self._read(part.where, points=True)
                except StallwartError as error:
                    yield f"The table of the orbits is left out: {error}."
                else:
                    yield part.make(data)

    def _picture(self, drawing: Drawing) -> Picture | str:
        figure, (ax,) = plots.figure(size=_FIGURE_INCHES)
        try:
            readings, selections = zip(*self._read(drawing.where, **self._options(drawing)), strict=True)
            data = list(selections) if len(selections) > 1 else self._derived(selections[0], drawing)
            getattr(plots, drawing.plot)(data, ax=ax, **drawing.options)
        except StallwartError as error:
            return f"{drawing.caption} This cannot be drawn: {error}."
        make_room_for_legend(ax)
        self._pictures += 1
        stem = f"sweep{self._number}-{self._pictures}-{drawing.plot}"
        code = snippets.python_for_drawing(self._path, self._name, readings, drawing)
        return Picture(stem, drawing.caption, figure, _table_behind(drawing, data), code)

    def _options(self, drawing: Drawing) -> dict[str, Any]:
        """The options of `db.dataset` that read what a drawing needs beyond the cells."""
        # A few runs from drawn starts are computed again sooner than they are picked from the database.
        has_own_starts = "starts" in self._datasets[0][1].attrs and self._results.keeps_runs
        if drawing.source == "runs" or (drawing.source == "deviation" and has_own_starts):
            return {"runs": True, "chunks": "auto"}
        return {"points": True} if drawing.source == "points" else {}

    def _read(self, where: Selection, **options: Any) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
        """Select from each dataset that has such cells, and give the keywords of `db.dataset` that read it."""
        for choice, dataset in self._datasets:
            if all(where.get(axis, name) == name for axis, name in choice.items()):
                keywords = {**choice, **options}
                if options and repr(keywords) not in self._fuller_datasets:
                    # A table and a figure in a row often need the same. Only the latest is kept, as it may be large.
                    self._fuller_datasets = {repr(keywords): self._results.dataset(choice, **options)}
                yield keywords, self._fuller_datasets.get(repr(keywords), dataset).sel(where)

    def _derived(self, data: xr.Dataset, drawing: Drawing) -> Any:
        if drawing.source in ("replay", "returns"):
            return self._results.replay(data["cell"], 0, returns=drawing.source == "returns")
        if drawing.source == "deviation":
            return linear_deviation(data, **drawing.arguments)
        return multipliers(data) if drawing.source == "multipliers" else data


def _table_behind(drawing: Drawing, data: Any) -> pd.DataFrame | None:
    if drawing.source == "replay":
        return table_of(data, "mu", "g1", "g2", "residual")
    if drawing.source == "returns":
        states = data["state"].swap_dims(coordinate="variable").to_pandas().reset_index(drop=True)
        # A variable may have the name of another column.
        return pd.concat([table_of(data, "iteration", "time"), states.add_prefix("variable ")], axis=1)
    if drawing.source == "deviation":
        table = table_of(data, "cell", "held", "simulated", "theory", "approach")
        return table.dropna(subset="theory").drop_duplicates("cell")
    return drawing.table


def _unfinished(status: pd.DataFrame) -> Iterator[str]:
    for row in status.to_dict("records"):
        if row["pending"]:
            yield (
                f"Unfinished: {row['pending']:,} of {row['cells']:,} cells are pending, so any finding may change. "
                "Run the study again to go on."
            )
        if row["failed"]:
            yield (
                f"Failed: {row['failed']:,} of {row['cells']:,} cells, which the findings leave out. "
                f"One of the errors: {row['error']}"
            )


def _lacking_orbits(statistics: pd.DataFrame) -> Iterator[str]:
    """Pass on what an orbit search says of the cells in which nothing converged, since that explains them."""
    if "remark" not in statistics:
        return
    remarked = statistics[statistics["remark"].str.contains("no orbit", na=False)]
    for remark, rows in remarked.groupby("remark"):
        periods = listed([str(period) for period in sorted(set(rows["period"]))])
        is_whole = len(rows) == statistics["period"].isin(rows["period"]).sum()
        cells = "" if is_whole else f"in {counted(len(rows), 'cell')} "
        yield f"An orbit search says that {cells}at p = {periods} {remark}."


def _off_the_attractor(statistics: pd.DataFrame) -> Iterator[str]:
    if "remark" in statistics and (count := statistics["remark"].str.contains("off the attractor").sum()):
        yield (
            f"In {counted(count, 'cell')}, some runs converged to orbits that lie off the attractor. They count as "
            "converged, and the table of statistics says how many there are."
        )


def _doubtful_regimes(datasets: Sequence[xr.Dataset]) -> Iterator[str]:
    total = _cells_with(datasets)
    if (lost := _cells_with(datasets, "escapes", "rests")) and "attractor_period" not in datasets[0]:
        has_own_time = any("return_time" in each for each in datasets)
        fate = "system escapes or comes to rest" if has_own_time else "map escapes"
        yield (
            f"In {some_of(lost, total, 'cell')}, the uncontrolled {fate}. There it has no attractor, so runs need "
            "your own starts, and an orbit search needs a box."
        )
    for regime, text in _DISAGREEMENTS.items():
        if count := _cells_with(datasets, regime):
            yield (
                f"In {some_of(count, total, 'cell')}, {text} without control. The exponents there are those of the "
                "most unstable trajectories."
            )


def _cells_with(datasets: Sequence[xr.Dataset], *regimes: str) -> int:
    """Count the cells that have one of the regimes, or all cells if none is named."""
    masks = [each["regime"].isin(regimes) if regimes else each["cell"] > 0 for each in datasets]
    cells = [each["cell"].to_numpy()[mask.to_numpy()] for each, mask in zip(datasets, masks, strict=True)]
    return len(np.unique(np.concatenate(cells)))
