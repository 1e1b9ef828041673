"""Every TOML, SQL, Python and `stallwart` example of the manual is run, page by page, in order."""

import re
import shlex
import shutil

import pytest
from click.testing import CliRunner

import stallwart as sw
from stallwart.cli import main
from tests.support.examples import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(toml|sql|python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "studies", "studies")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            (tmp_path / "study.toml").write_text(code)
            assert sw.run("study.toml", progress=False).failed == 0
        elif language == "sql":
            with sw.connect() as db:
                assert len(db.sql(code)) > 0, code
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for command in re.findall(r"^\$ stallwart (.*)", code, re.MULTILINE):
                result = CliRunner().invoke(main, shlex.split(command, comments=True))
                assert result.exit_code == 0, result.output


def anchors_of(page):
    """Those that GitHub makes of its headings. A comment in a code block is no heading."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "docs" / "tutorial.ipynb"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link
