import io
import json
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import stallwart as sw
from stallwart.cli import main

STUDY = '[sweeps.scan]\nmap = "neuromodule"\nperiod = [2, 5]\nalpha = "1/3"\nmu = 0.16\nruns = 30\n'


def stallwart(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


@pytest.fixture
def results(folder, run):
    run("study.toml", None)
    with sw.connect() as db:
        yield db


def test_run_says_what_it_did_and_where(folder, monkeypatch):
    monkeypatch.setenv("STALLWART_DB", "mine.db")
    assert stallwart("run", "study.toml", "--dry-run").stdout == "scan: 2 new, 0 reused\n"
    assert not (folder / "mine.db").exists()
    done = stallwart("run", "study.toml", "--workers", "1")
    assert done.stdout == f"scan: 2 computed, 0 reused, 0 failed\nThe results are in {folder / 'mine.db'}\n"
    assert "2/2 cells" in done.stderr


def test_csv_and_json_keep_every_digit(results):
    query = "SELECT run, residual, found_period, outcome FROM runs"
    expected = results.sql(query)
    as_csv = pd.read_csv(io.StringIO(stallwart("sql", query, "--format", "csv").stdout), engine="pyarrow")
    as_json = pd.DataFrame(json.loads(stallwart("sql", query, "--format", "json").stdout))
    for found in (as_csv, as_json):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_statement_may_begin_with_a_comment_and_come_from_a_file(results):
    statement = "-- Hénon's cells = all\r\nSELECT count(*) AS n FROM cells;\r\n"
    assert stallwart("sql", statement, "--format", "csv").stdout == "n\n2\n"
    piped = CliRunner().invoke(main, ["sql", "-", "--format", "csv"], input=statement.encode("utf-8-sig"))
    assert piped.stdout == "n\n2\n", piped.output
    refused = CliRunner().invoke(main, ["sql", "-"], input=statement.encode("cp1252"))
    assert refused.exit_code == 2
    assert "standard input: line 1 is not UTF-8" in refused.stderr


def test_output_escapes_what_its_encoding_lacks(results):
    def printed(*arguments):
        result = CliRunner(charset="cp1252").invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0
        return result.stdout

    assert "\\u03c1(p)" in printed("--help")
    for command in main.commands:
        assert "Usage" in printed(command, "--help")
    query = "SELECT 'é μ 𝜈' AS text"
    assert json.loads(printed("sql", query, "--format", "json")) == [{"text": "é μ 𝜈"}]
    assert "é \\u03bc" in printed("sql", query)


def test_the_other_commands(results):
    stats = json.loads(stallwart("stats", "scan", "--format", "json").stdout)
    assert [row["reliability"] for row in stats] == list(
        results.sql("SELECT reliability FROM cells").reliability
    )
    assert all(row["reliability_low"] <= row["reliability"] <= row["reliability_high"] for row in stats)
    assert "95% interval" in stallwart("stats", "scan").stdout
    assert json.loads(stallwart("status", "--format", "json").stdout)[0]["done"] == 2
    assert "x1' = 1 - a*x1^2 + x2" in stallwart("maps").stdout
    bound = stallwart("sql", "SELECT cell FROM cells WHERE period = :p", "--param", "p=5", "--format", "csv")
    assert bound.stdout == "cell\n2\n"
    assert "cell" in stallwart("sql", "SELECT cell FROM cells WHERE period = 9").stdout
    stallwart("export", "scan", "scan.nc")
    assert xr.load_dataset("scan.nc").sizes["period"] == 2
    last = json.loads(stallwart("replay", "scan", "--cell", "2", "--run", "3", "--format", "json").stdout)[-1]
    assert last["x1"] == results.sql("SELECT x1 FROM runs WHERE cell = 2 AND run = 3").x1[0]
    stallwart("replay", "scan", "--cell", "2", "--run", "3", "--out", "run.nc")
    xr.testing.assert_identical(xr.load_dataset("run.nc"), sw.replay(results, "scan", 2, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "bad.toml"], "bad.toml: sweeps.later.perod: unknown key 'perod'; did you mean period?"),
        (["run", "absent.toml"], "absent.toml: cannot read"),
        (["run", "study.toml", "--workers", "0"], "workers: 0 is out of range"),
        (["run", "~nobody-at-all/study.toml"], "cannot read"),
        (["run", "study.toml", "--scheduler", ""], "the address is empty"),
        (["sql", "SELECT :a", "--param", "a=99999999999999999999"], "too large"),
        (["sql", "SELECT * FROM cell"], "no such table: cell"),
        (["sql", "DELETE FROM sw_runs"], "read-only"),
        (["stats", "scna"], "did you mean scan?"),
        (["status", "--db", "typo.db"], "typo.db: there are no results here"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(folder, run, arguments, message):
    run("study.toml", None)
    (folder / "bad.toml").write_text(STUDY.replace("30", "60") + "[sweeps.later]\nperod = 1")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    result = stallwart(*arguments, status=2)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize("arguments", [["--help"], ["sql", "SELECT * FROM cells"]])
def test_light_commands_import_neither_numba_nor_dask(results, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "stallwart", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.split("|")[-1].strip().split(".")[0] for line in lines}
    assert "click" in imported
    assert not imported & {"numba", "llvmlite", "dask", "distributed", "xarray", "pandas"}
