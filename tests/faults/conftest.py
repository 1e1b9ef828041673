import pytest

import stallwart as sw
from tests.support.examples import assert_same_bits, contents, orbit_contents
from tests.support.processes import Site

STUDY = """
[sweeps.scan]
map = "neuromodule"
period = [2, 4, 5, 7]
alpha = "1/3"
mu = [0.02, 0.1, 0.16, 0.2, 0.3]
runs = 300
max_iterations = 100

[sweeps.spectrum]
kind = "orbits"
map = "neuromodule"
period = [1, 2, 4, 5, 6, 12, 14]
"""


def everything(address):
    with sw.connect(address) as db:
        return [*contents(db), *orbit_contents(db)]


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="session")
def undisturbed(study, client):
    sw.run(study, study.with_suffix(".db"), client=client, progress=False)
    return everything(study.with_suffix(".db"))


@pytest.fixture
def assert_whole(undisturbed):
    return lambda address: assert_same_bits(everything(address), undisturbed)


@pytest.fixture
def resume(study, run, assert_whole):
    """Check that a database has some of the study, and that running it again gives all."""

    def check(address):
        with sw.connect(address) as db:
            status = db.status()
            cells = db.dataset("scan")
        assert status.done.sum() > 0
        assert int(cells.converged.notnull().sum()) == status.done[0]
        report = run(study, address)
        assert (report.reused, report.failed) == (status.done.sum(), 0)
        assert report.computed > 0
        assert_whole(address)

    return check
