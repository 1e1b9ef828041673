"""Published Lyapunov exponents lie within the measured errors."""

import csv
import tomllib

import pytest

import stallwart as sw
from tests.support.examples import ROOT

MAPS = tomllib.loads((ROOT / "tests/reference/zoo.toml").read_text())["maps"]
_LINES = [line for line in (ROOT / "tests/reference/zoo.csv").read_text().splitlines() if line[0] != "#"]
PUBLISHED = {
    row["map"]: row["published_exponent"] for row in csv.DictReader(_LINES) if row["published_exponent"]
}
# Trajectories linger near islands, or near the cusp map's marginal fixed point.
STICKY = {"s_cusp"} | {row["map"] for row in csv.DictReader(_LINES) if row["conservative"] == "1"}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_largest_exponent_is_the_published_one(name):
    found = sw.lyapunov(sw.Map(name, **MAPS[name]))
    last_digit = 10.0 ** -len(PUBLISHED[name].partition(".")[2])
    assert found.regime == "chaotic"
    assert abs(found.exponents[0] - float(PUBLISHED[name])) <= found.errors[0] + last_digit / 2
    assert found.errors[0] < (0.2 if name in STICKY else 0.03)
