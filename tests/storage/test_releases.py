"""A database of any release opens whole, and its study goes on."""

from collections import Counter

import pytest
import xarray as xr

import stallwart as sw
from stallwart.storage.database import version
from stallwart.storage.files.export import frame_rows
from tests.support import releases
from tests.support.examples import assert_same_bits, contents


def assert_as_on_any_processor(kept, fresh):
    """Multipliers and what follows from them may differ by round-off. All else has the same bits."""
    rounded = [name for name in kept if name.startswith(("multiplier_", "pfc_", "spfc_", "bounded_", "rho_"))]
    xr.testing.assert_equal(kept.drop_vars(["cell", *rounded]), fresh.drop_vars(["cell", *rounded]))
    for name in rounded:
        xr.testing.assert_allclose(kept[name].variable, fresh[name].variable, rtol=1e-12, atol=0)


def test_the_current_schema_has_a_kept_database():
    assert releases.REVISIONS[-1] == version.REVISIONS[-1]


@pytest.mark.parametrize("revision", releases.REVISIONS)
def test_a_kept_database_opens_whole_and_resumes(address, lite, run, revision):
    releases.restore(revision, address)
    study = releases.FOLDER / f"{revision}.toml"
    with sw.connect(address) as db:
        for view, kept in releases.kept_views(revision).items():
            found = db.sql(f"SELECT {', '.join(kept['columns'])} FROM {view}")
            assert Counter(frame_rows(found)) == Counter(map(tuple, kept["rows"])), view
        assert run(study, db).computed == 1
        run(study, lite)
        for sweep in sw.load(study).sweeps:
            assert_as_on_any_processor(db.dataset(sweep.name), lite.dataset(sweep.name))
        assert_same_bits(contents(db), contents(lite))
        assert (
            sw.replay(db, "scan", 3, 1).state[-1, 0]
            == db.sql("SELECT x1 FROM runs WHERE cell = 3 AND run = 1").x1[0]
        )
