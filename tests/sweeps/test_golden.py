"""Stored cells are reused by key. So bits change only with the keys: by a law's revision, or NUMERICS_VERSION."""

import pytest

from tests.support import golden


@pytest.mark.parametrize("method", golden.METHODS)
@pytest.mark.slow
def test_a_method_has_the_keys_and_bits_of_its_revision(lite, run, method):
    found = {name: golden.control_pins(run, lite, method, name) for name in golden.maps_for(method)}
    assert found == golden.pinned()[method][golden.revision_of(lite)]


@pytest.mark.parametrize("name", golden.WORLDS)
@pytest.mark.slow
def test_a_world_has_the_keys_and_bits_of_its_revision(lite, run, name):
    found = golden.world_pins(run, lite, name)
    assert found == golden.pinned()[f"world: {name}"][golden.revision_of(lite)]


@pytest.mark.parametrize("name", golden.CENSUSES)
def test_a_census_has_its_keys_and_bits(lite, run, name):
    found = golden.census_pins(run, lite, name)
    expected = golden.pinned()["census"][golden.revision_of(lite)][name]
    assert found == expected | {"sums": pytest.approx(expected["sums"], rel=1e-12)}
