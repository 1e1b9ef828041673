"""Exports and reports that are killed, or meet a full disk."""

import shutil
import sys

import pytest

from stallwart.storage.files.drafts import draft_of
from tests.support.examples import scan
from tests.support.processes import Site

# Stops before its draft gets its name; with a folder to replace, just after that was moved aside.
WRITER = """
import pathlib, sys, time
from stallwart.storage.files.drafts import draft_of
pathlib.Path.replace = lambda *_: (print("waiting", flush=True), time.sleep(600))
with draft_of(pathlib.Path(sys.argv[1])) as draft:
    draft.mkdir()
"""
# It fills the disk ever less, so that each kind of file fails at many stages, until all fit.
FILLER = """
import pathlib, sys
import stallwart as sw
from stallwart.report import write_report
db, disk, name = sw.connect(sys.argv[1]), pathlib.Path(sys.argv[2]), sys.argv[3]
for pages in (0, 3, 6, 25, 1000):
    (disk / "filler").write_bytes(bytes(4096 * (1000 - pages)))
    try:
        write_report(db, [], disk) if name == "index.html" else db.export("scan", disk / name, runs=True)
    except sw.StallwartError as error:
        assert "No space left" in str(error), error
        assert [path.name for path in disk.iterdir()] == ["filler"], list(disk.rglob("*"))
        print("refused")
    else:
        break
assert (disk / name).exists()
"""


def write(path):
    with draft_of(path) as draft:
        draft.write_text("new")


@pytest.mark.slow
def test_only_the_drafts_of_dead_writers_are_cleared(tmp_path):
    folder = tmp_path / "out"
    (folder / "old.zarr").mkdir(parents=True)
    (folder / "old.zarr" / "data").write_text("precious")
    with Site(tmp_path) as site:
        writer = site.start(sys.executable, "-c", WRITER, folder / "old.zarr")
        writer.wait_for("waiting")
        (draft,) = folder.iterdir()
        shutil.copytree(draft, folder / ".stallwart-copy")
        (folder / ".stallwart-notes").mkdir()
        write(folder / "a.csv")
        assert (draft / "new" / "old.zarr").is_dir()
    write(folder / "a.csv")
    assert {path.name for path in folder.iterdir()} == {
        ".stallwart-copy",
        ".stallwart-notes",
        "a.csv",
        "old.zarr",
    }
    assert (folder / "old.zarr" / "data").read_text() == "precious"


def test_two_drafts_of_one_process_leave_each_other_alone(tmp_path):
    with draft_of(tmp_path / "a.csv") as draft:
        draft.write_text("first")
        write(tmp_path / "b.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "first", "b.csv": "new"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.parquet", "out.csv", "index.html"])
def test_a_full_disk_is_named_and_nothing_is_left_on_it(lite, run, tmp_path, name):
    run(scan(period=2, mu=0.2, runs=300, max_iterations=50), lite)
    (disk := tmp_path / "disk").mkdir()
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=4000k none "$0" && exec "$@"', disk]
    with Site(tmp_path) as site:
        process = site.start(*mounted, sys.executable, "-c", FILLER, tmp_path / "lite.db", disk, name)
        assert process.ends_with(0).count("refused") >= 2
