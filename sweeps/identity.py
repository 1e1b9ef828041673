"""Keys that say when two cells are one. They must stay the same in every release."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from stallwart.engine.settings import Control
from stallwart.engine.systems.maps import Map

# Raise this when any result changes by a bit; tests/sweeps/test_golden.py fails until then.
NUMERICS_VERSION = 1

_encode = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode


def digest(*parts: Any) -> bytes:
    return hashlib.blake2b(_encode(parts).encode(), digest_size=16).digest()


def map_key(map: Map) -> str:
    """A map's arithmetic and start. Its name, its variables' names and its spacing play no part."""
    return digest(NUMERICS_VERSION, map.program, map.anchor).hex()


def system_key(map_key: str, parameters: Mapping[str, float]) -> bytes:
    return digest(map_key, parameters)


def starts_key(seed: int, starts: tuple[tuple[float, ...], ...]) -> int | str:
    return hashlib.sha256(np.array(starts, dtype="<f8").tobytes()).hexdigest() if starts else seed


def census_key(system_key: bytes, map: Map, period: int, seed: int) -> bytes:
    """The effort is left out, since more of it extends the same search."""
    return digest("orbits", system_key.hex(), map.box, period, seed)


def control_key(system_key: bytes, starts_key: int | str, control: Control) -> bytes:
    """Settings at their defaults are left out, so that a later release can add one and keep old cells."""
    defaults = Control._field_defaults
    changed = {
        name: value
        for name, value in zip(Control._fields, control, strict=True)
        if value != defaults.get(name)
    }
    return digest("control", system_key.hex(), starts_key, changed)
