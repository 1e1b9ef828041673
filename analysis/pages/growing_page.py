"""A page that can be opened while its results are still computed."""

import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from stallwart._base.activity import doing
from stallwart.analysis.pages.content import Chapter
from stallwart.analysis.pages.page import write_page
from stallwart.analysis.pages.rendering import Renderer


class GrowingPage:
    """Its early versions are written in the background, as soon as their figures are rendered."""

    def __init__(self, folder: Path, title: str, renderer: Renderer) -> None:
        self.folder, self._title, self._renderer = folder, title, renderer
        self._latest: Sequence[Chapter] = ()
        self._lock, self._is_announced = threading.Lock(), False

    def write_soon(self, chapters: Sequence[Chapter]) -> None:
        self._latest = chapters
        self._renderer.then(lambda: self._write_unless_outdated(chapters))

    def write(self, chapters: Sequence[Chapter]) -> Path:
        self._latest = chapters
        with doing("drawing the page"), self._lock:
            return write_page(self.folder, self._title, chapters)

    def _write_unless_outdated(self, chapters: Sequence[Chapter]) -> None:
        """An error here is dropped, since the last version meets it too."""
        # If the last version is being written, waiting here would keep its figures from the second process.
        if not self._lock.acquire(blocking=False):
            return
        try:
            if chapters is self._latest:
                page = write_page(self.folder, self._title, chapters)
                if not self._is_announced:
                    tqdm.write(f"You can open {page.absolute()} now; the rest is still to come", sys.stderr)
                self._is_announced = True
        finally:
            self._lock.release()
