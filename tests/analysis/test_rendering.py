"""Figures come out the same whichever process renders them."""

import threading

import matplotlib as mpl
import psutil
import pytest
import xarray as xr

import stallwart as sw
from stallwart.analysis.pages import figure_files
from stallwart.analysis.pages.rendering import Rendering, rendering_aside

pytestmark = pytest.mark.slow


def drawn(label="$f_p$"):
    figure, (left, right) = sw.plots.figure(1, 2)
    sw.plots.stability([-3.0, 0.1], ax=left)
    right.semilogy(xr.DataArray([1, 2, 3]), xr.DataArray([1e-3, float("nan"), 5.0]), "o", label=label)
    right.legend()
    return figure


def wait_for(renderer):
    renderer.then((is_done := threading.Event()).set)
    assert is_done.wait(240)


def test_the_second_process_makes_the_same_bytes_with_the_same_settings(monkeypatch):
    before = psutil.Process().children()
    with mpl.rc_context({"savefig.facecolor": "yellow"}):
        expected = Rendering(drawn()).files()
        monkeypatch.setattr(figure_files, "files_of", None)
        with rendering_aside() as renderer:
            rendering = Rendering(drawn())
            wait_for(renderer)
    assert rendering.files() == expected
    assert psutil.Process().children() == before


def test_its_warnings_reach_the_user():
    with rendering_aside() as renderer:
        rendering = Rendering(drawn("蝶"))
        wait_for(renderer)
    with pytest.warns(UserWarning, match="missing from font"):
        rendering.files()


def test_no_figure_is_lost_with_the_second_process():
    expected, before = Rendering(drawn()).files(), set(psutil.Process().children())
    with rendering_aside():
        (child,) = set(psutil.Process().children()) - before
        child.kill()
        assert Rendering(drawn()).files() == expected


def test_a_figure_that_cannot_be_sent_is_rendered_here():
    figure = drawn()
    figure.axes[1].xaxis.set_major_formatter(lambda value, _: f"{value} m")
    with rendering_aside():
        assert Rendering(figure).files()["png"].startswith(b"\x89PNG")


def test_an_error_in_a_figure_is_raised():
    figure, (ax,) = sw.plots.figure()
    ax.set_xlabel(r"$\nonsense$")
    with rendering_aside(), pytest.raises(ValueError, match="nonsense"):
        Rendering(figure).files()
