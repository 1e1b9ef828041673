"""From a figure to its PNG and PDF. As a program, this file does that for each pickled figure on standard input.

It imports only matplotlib, so that it starts quickly.
"""

import gc
import io
import pickle
import sys
import warnings
from contextlib import suppress

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_DPI = 150
# This takes half the time of the default level.
_PNG_COMPRESSION = 3
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def files_of(figure: Figure) -> dict[str, bytes]:
    """Give the contents of the figure's files, by their suffixes."""
    png, pdf = io.BytesIO(), io.BytesIO()
    # With one canvas for the layout and the PNG, each text is measured once.
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(_DPI)
    # A figure that has a layout engine is laid out and drawn once more for each file.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    canvas.print_figure(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": _PNG_COMPRESSION})
    canvas.print_figure(pdf, format="pdf", dpi=_DPI, metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _answer(value: object) -> None:
    pickle.dump(value, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _serve() -> None:
    """Take matplotlib's settings, say when ready, and then answer each figure with its files and its warnings."""
    mpl.rcParams.update(pickle.load(sys.stdin.buffer))
    # The first figure loads fonts, the PDF writer and the parser of mathematics, which need not wait for a real one.
    first = Figure((1, 1))
    first.text(0, 0, "$f_p$")
    files_of(first)
    # What is loaded by now lasts, and need not be searched for garbage.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _answer(None)
    while True:
        figure = pickle.load(sys.stdin.buffer)
        with warnings.catch_warnings(record=True) as caught:
            files = files_of(figure)
        _answer((files, [each.message for each in caught]))


if __name__ == "__main__":
    # The input ends with the process that started this one, however that ends.
    with suppress(EOFError):
        _serve()
