"""The shipped study of noise, cut down, with its query and its figure."""

import runpy

import pytest

from tests.support.examples import ROOT


@pytest.mark.slow
def test_every_law_of_the_study_holds_the_fixed_point(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "studies" / "noise.toml").read_text()
    (tmp_path / "small.toml").write_text(
        text.replace("[1, 2, 4, 8]", "1").replace("1e-1, count = 11", "1e-4, count = 2")
    )
    assert run("small.toml", "stallwart.db").failed == 0
    table = runpy.run_path(str(ROOT / "studies" / "noise.py"))["table"]
    assert len(table) == 9
    assert set(table.noise) == set(table.model_error) == {1e-4}
    assert (table[["evaluations", "energy"]] > 0).all(axis=None)
    assert (tmp_path / "noise.png").exists()
