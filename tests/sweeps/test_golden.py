"""Stored cells are reused by key. So neither keys nor bits may change unless NUMERICS_VERSION does."""

import hashlib

import numpy as np

from stallwart.engine.attractor import draw_starts, measure_dynamics
from stallwart.engine.builtin_maps import BUILTIN_MAPS
from stallwart.engine.control import Job, simulate
from stallwart.sweeps.grid import ControlGrid
from stallwart.sweeps.identity import NUMERICS_VERSION
from tests.support.examples import EVERY_FUNCTION, KICKED_ROTOR, scan

GOLDEN = {1: ("103fbdaebffb8377", "3952c76484a51a9c")}


def fingerprints():
    maps = [*BUILTIN_MAPS.values(), KICKED_ROTOR, EVERY_FUNCTION]
    maps = [map for map in maps if map.dimension == 2]
    rules = ["none", "simple", "gradient"]
    grid = ControlGrid(scan(map=maps, period=4, alpha=[0, "1/3"], adaptation=rules, mu=0.1, nu0=1e-3))
    keys, bits = hashlib.sha256(), hashlib.sha256()
    for number, entry in enumerate(grid.entries()):
        map, parameters, control = grid.cell(number)
        keys.update(entry.cell_key)
        runs = simulate(map, [Job(control, parameters, draw_starts(map, parameters, 5, 0, 20))])
        for column in (*runs, measure_dynamics(map, parameters).exponents):
            bits.update(np.asarray(column, dtype="<f8").tobytes())
    return keys.hexdigest()[:16], bits.hexdigest()[:16]


def test_keys_and_bits_are_those_of_this_numerics_version():
    assert fingerprints() == GOLDEN[NUMERICS_VERSION]
