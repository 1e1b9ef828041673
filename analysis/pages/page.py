"""Writing a page, with the files of its figures and tables."""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from stallwart._base.errors import InputError, StallwartError
from stallwart.analysis.pages.columns import ShownColumn, is_setup, shown_columns
from stallwart.analysis.pages.content import Chapter, Content, Explorer, Picture, Summary, Table
from stallwart.storage.files.drafts import draft_folder
from stallwart.storage.files.export import frame_rows
from stallwart.storage.files.text import write_csv

ROWS_SHOWN = 100
_INDEX, _FIGURES, _TABLES = "index.html", "figures", "tables"
_LONGEST_UNWRAPPED = 24


def check_folder(folder: Path) -> None:
    """Refuse a place where no page can be written. Creates nothing."""
    try:
        for place in (folder, folder / _FIGURES, folder / _TABLES):
            nearest = next(path for path in (place, *place.parents) if path.exists() or path.is_symlink())
            if not nearest.is_dir():
                raise InputError("this is not a folder; write the page elsewhere", file=str(nearest))
            # Permission bits do not tell of read-only disks.
            with draft_folder(nearest):
                pass
        if (folder / _INDEX).is_dir():
            raise InputError("a folder has this name; write the page elsewhere", file=str(folder / _INDEX))
    except OSError as error:
        cause = f"cannot write here: {error.strerror or error}; choose another folder"
        raise InputError(cause, file=str(folder)) from None


def write_page(folder: Path, title: str, chapters: Iterable[Chapter]) -> Path:
    """Write index.html with its figures and tables, and return its path.

    Each file takes the place of an older one in a single step, and index.html comes last. So a browser never sees
    half a page, and a failure leaves the older page as it was.
    """
    check_folder(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with draft_folder(folder) as place:
            draft = _Draft(place)
            shown = [(chapter.title, [draft.add(part) for part in chapter.parts]) for chapter in chapters]
            library = _plotly() if draft.has_explorer else None
            html = _template().render(title=title, chapters=shown, library=library, source=_source)
            draft.file(_INDEX).write_text(html, encoding="utf-8", errors="replace")
            draft.write_figures()
            draft.move_to(folder)
    except OSError as error:
        raise StallwartError(f"{folder}: cannot write the page: {error.strerror or error}") from None
    return folder / _INDEX


class _Draft:
    """Writes the files of each part, and returns what the template needs to show it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: list[str] = []
        self._figures: list[tuple[Picture, str, Path]] = []
        self._tables = 0
        self.has_explorer = False

    def add(self, part: Content) -> dict[str, Any]:
        if isinstance(part, str):
            return {"kind": "Paragraph", "text": part}
        shown = {"kind": type(part).__name__, **vars(part)}
        if isinstance(part, Picture):
            for suffix in ("png", "pdf"):
                shown[suffix] = f"{_FIGURES}/{part.name}.{suffix}"
                self._figures.append((part, suffix, self.file(shown[suffix])))
            if part.table is not None:
                shown["table"] = self._table(Table(part.caption, part.table), part.name)
        elif isinstance(part, Table):
            self._tables += 1
            shown["table"] = self._table(part, f"table.{self._tables}")
        elif isinstance(part, Summary):
            shown["sentences"] = [self.add(sentence) for sentence in part.sentences]
            shown["picture"] = part.picture and self.add(part.picture)
        elif isinstance(part, Explorer):
            self.has_explorer = True
        return shown

    def file(self, name: str) -> Path:
        if name in self._files:
            raise ValueError(f"two parts of the page would both write {name}")
        self._files.append(name)
        (self._folder / name).parent.mkdir(exist_ok=True)
        return self._folder / name

    def write_figures(self) -> None:
        # A second process may be rendering them from the first on, so this one begins at the other end.
        for picture, suffix, file in reversed(self._figures):
            file.write_bytes(picture.rendering.files()[suffix])

    def move_to(self, folder: Path) -> None:
        for name in self._files:
            (folder / name).parent.mkdir(exist_ok=True)
            (self._folder / name).replace(folder / name)

    def _table(self, table: Table, stem: str) -> dict[str, Any]:
        frame, csv = table.frame, f"{_TABLES}/{stem}.csv"
        whole = frame if table.whole is None else table.whole
        with self.file(csv).open("w", encoding="utf-8", errors="replace", newline="") as file:
            write_csv([str(name) for name in whole], frame_rows(whole), file)
        columns = shown_columns(frame, ROWS_SHOWN)
        # What all rows have in common is said once, which keeps the table narrow.
        common = [
            column
            for column in columns
            if len(frame) > 1 and is_setup(column.name) and frame[column.name].nunique(dropna=False) == 1
        ]
        columns = [column for column in columns if column not in common]
        meanings = dict.fromkeys(meaning for column in columns for meaning in column.heading.meanings)
        return {
            "common": [(column.heading.text, column.texts[0]) for column in common],
            "columns": [(column.heading.text, _style(column)) for column in columns],
            "rows": list(zip(*(column.texts for column in columns), strict=True)),
            "length": len(frame),
            "note": " ".join([table.note, *meanings]).strip(),
            "csv": csv,
        }


def _style(column: ShownColumn) -> str:
    if column.is_number:
        return "number"
    if any("\n" in text for text in column.texts):
        return "lines"
    return "prose" if any(len(text) > _LONGEST_UNWRAPPED for text in column.texts) else "word"


def _plotly() -> str:
    """The JavaScript library that comes with the Python package. Inside the page, it needs no network."""
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs())


def _source(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_source("page.html"))
