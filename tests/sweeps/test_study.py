import pytest

import stallwart as sw
from tests.support.examples import ROOT

STUDY = """\
seed = 3
[sweeps.scan]  # à la Hénon
map = ["Hénon", "tent"]
period = 2.0
"α" = "1 / (p + 1)"
"µ" = ["−0.1", 0.2]

[maps.tent]
variables = ["x"]
equations = ["s*min(x, 1 − x)"]
parameters = { s = 1.9 }
"""


def load(tmp_path, content):
    path = tmp_path / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sw.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_load_however_they_were_saved(tmp_path, encoding, newline):
    (sweep,) = load(tmp_path, STUDY.replace("\n", newline).encode(encoding)).sweeps
    assert [map.name for map in sweep.map] == ["henon", "tent"]
    assert (sweep.period, sweep.alpha, sweep.mu, sweep.seed) == ((2,), ("1/(p+1)",), (-0.1, 0.2), 3)


def test_a_windows_code_page(tmp_path):
    study = load(tmp_path, '[sweeps."Hénon"]\nmap = "Hénon"\nperiod = 1\nmu = 0.1'.encode("cp1252"))
    assert study.sweeps[0].name == "Hénon"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"µ"', "μ", "line 6.*put the key in quotes"),
        ('"−0.1"', "−0.1", "line 6.*Unicode minus"),
        ('"1 / (p + 1)"', "1/3", "fraction in quotes"),
        ('"Hénon"', "“Hénon”", "curly quotes"),
        ('["Hénon", "tent"]', "henon", "text in quotes"),
        ("2.0", "2,0", "decimal point"),
        ("0.2]", ".2]", "both sides of the point"),
        ("sweeps.scan", "sweeps.Hénon", "name in quotes"),
        ("seed = 3", "seed = 3\nseed = 4", "once"),
        ("seed = 3", "runs = 3", "runs belongs to a sweep"),
        ("seed = 3", "seed = -1", "toml: seed: -1 is out of range"),
        ("[sweeps.scan]", "[sweep.scan]", "did you mean sweeps"),
        ("[sweeps.scan]", "[sweeps]", r"\[sweeps.my_name\]"),
        ("[sweeps.scan]", "[[sweeps]]", r"\[sweeps.my_name\]"),
        ("period", "perod", "sweeps.scan.perod: .*did you mean period"),
        ("2.0", "2026-01-01", "sweeps.scan.period: .*not a number"),
        ('"tent"]', '"tnet"]', "sweeps.scan.map: .*did you mean tent"),
        ("s*min", "t*min", "maps.tent.equations: .*unknown symbol 't'"),
        (STUDY, "", "no sweep"),
        (STUDY, "\0\1", "not a text file"),
    ],
)
def test_a_mistake_names_its_file_key_and_cause(tmp_path, old, new, message):
    with pytest.raises(sw.InputError, match=message) as caught:
        load(tmp_path, STUDY.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "study.toml"))


@pytest.mark.parametrize("path", sorted(ROOT.glob("studies/*.toml")), ids=lambda path: path.name)
def test_shipped_studies_load(path):
    assert sw.load(path).sweeps
