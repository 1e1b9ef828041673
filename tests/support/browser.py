"""Opening a page in the system's Chromium."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pytest

WIDTHS = (1200, 360)
# Or Chromium calls its makers at every start.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

# Figures and tables follow a new width a few frames later.
SETTLE = """async () => {
    await Promise.all([...document.querySelectorAll(".plot")].map(x => Plotly.Plots.resize(x)));
    for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame);
}"""
FAULTS = """() => {
    const all = (selector) => [...document.querySelectorAll(selector)];
    const overhang = document.documentElement.scrollWidth - document.documentElement.clientWidth;
    return [
        ...all("img").filter(x => !x.naturalWidth).map(x => `image not loaded: ${x.src}`),
        ...all("img").filter(x => !x.alt.trim()).map(x => `no alt text: ${x.src}`),
        ...all("img").filter(x => !x.closest("figure")).map(x => `image outside a figure: ${x.src}`),
        ...all("figure")
            .filter(x => !x.querySelector("figcaption")?.firstChild?.textContent.trim())
            .map(x => `no caption: ${x.id}`),
        ...all("a[href^='#']")
            .filter(x => !document.getElementById(x.hash.slice(1)))
            .map(x => `dead link: ${x.hash}`),
        ...all(".table").filter(x => x.scrollWidth > x.clientWidth).map(x => `table cut off: ${x.ariaLabel}`),
        ...(overhang > 0 ? [`scrolls sideways by ${overhang} px`] : []),
    ];
}"""


@contextmanager
def browser():
    # Only slow tests open a page, so `make test` does not install this.
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        give_up = pytest.fail if os.environ.get("STALLWART_NO_SKIPS") else pytest.skip
        give_up("chromium was not found on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=QUIET) as chromium,
    ):
        yield chromium


@contextmanager
def opened(index: Path):
    """The page with its figures drawn, and a list of faults that must be empty at the end. There is no network."""
    index, faults = index.resolve(), []

    def guard(route):
        if route.request.url.startswith(index.parent.as_uri() + "/"):
            route.continue_()
        else:
            faults.append(f"outside request: {route.request.url}")
            route.abort()

    with browser() as chromium:
        page = chromium.new_page(offline=True, viewport={"width": WIDTHS[0], "height": 900})
        page.route("**/*", guard)
        page.on("console", lambda note: note.type == "error" and faults.append(f"console: {note.text}"))
        page.on("pageerror", lambda error: faults.append(f"console: {error}"))
        page.goto(index.as_uri())
        page.wait_for_function("[...document.querySelectorAll('.explorer')].every(x => x.dataset.ready)")
        yield page, faults
    assert not faults, "\n".join(faults)


def check_page(index: Path) -> str:
    """Assert that the page is whole and self-contained on a desktop and a phone. Returns its text, unfolded."""
    with opened(index) as (page, faults):
        page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
        text = page.inner_text("body")
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 800})
            page.evaluate(SETTLE)
            faults += [f"at {width} px, {fault}" for fault in page.evaluate(FAULTS)]
        links = page.evaluate("[...document.links].filter(x => x.protocol == 'file:').map(x => x.pathname)")
        faults += [f"dead link: {link}" for link in links if not Path(unquote(link)).exists()]
    return text


def markup_of(index: Path) -> str:
    """The HTML without the scripts at its end, whose library contains almost any word."""
    return index.read_text(encoding="utf-8").partition("</main>")[0]
