"""What a page can show. Every string in it is text, and never markup."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from stallwart.analysis.pages.rendering import Rendering

_CSS_PIXELS_PER_INCH = 100


@dataclass(frozen=True)
class Statement:
    """A finding, in a sentence or two."""

    text: str


@dataclass(frozen=True)
class Caveat:
    """Something that is undecided, or that limits the findings."""

    text: str


@dataclass(frozen=True)
class Subheading:
    text: str


@dataclass
class Table:
    """The page shows the first rows, and a CSV file has them all. The frame's index is not shown."""

    caption: str
    frame: pd.DataFrame
    folded: bool = False
    note: str = ""
    # What the CSV file holds, if the frame has only a digest of it.
    whole: pd.DataFrame | None = None


class Picture:
    """A figure for print. It is rendered once, so a page can be written again at little cost.

    `name` is the stem of its files. It has letters, digits, - and _, and is unique on the page.
    """

    def __init__(
        self,
        name: str,
        caption: str,
        figure: Figure,
        table: pd.DataFrame | None = None,
        code: str | None = None,
    ) -> None:
        if not re.fullmatch(r"[\w-]+", name, re.ASCII):
            raise ValueError(f"{name!r} is not a safe name for a file")
        self.name, self.caption, self.table, self.code = name, caption, table, code
        self.width, self.height = (round(side * _CSS_PIXELS_PER_INCH) for side in figure.get_size_inches())
        self.rendering = Rendering(figure)


@dataclass(frozen=True)
class Explorer:
    """An interactive figure. `data` is what `explorer.js` reads: JSON that is compressed and then in Base64."""

    data: str


@dataclass
class Listing:
    """Code, or other text that keeps its lines."""

    caption: str
    text: str
    folded: bool = False


@dataclass
class Summary:
    """Sentences with a figure beside them, under a title that links to the chapter with this number."""

    title: str
    chapter: int
    sentences: Sequence[Statement | Caveat]
    picture: Picture | None


# A string is a paragraph.
Content = str | Statement | Caveat | Subheading | Table | Picture | Explorer | Listing | Summary


@dataclass
class Chapter:
    title: str
    parts: Iterable[Content]
