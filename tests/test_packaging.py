import tomllib

import stallwart as sw
from tests.support.examples import ROOT


def test_every_package_is_listed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    tops = [ROOT / link.name for link in (ROOT / "stallwart").iterdir() if link.is_symlink()]
    folders = {file.parent.relative_to(ROOT) for top in tops for file in top.rglob("*.py")}
    assert set(listed) == {
        "stallwart",
        "stallwart._base",
        *(".".join(["stallwart", *folder.parts]) for folder in folders),
    }


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in sw.__all__:
        assert getattr(sw, name).__doc__
        assert f"sw.{name}" in manual
