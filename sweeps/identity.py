"""Keys that say when two cells are one. They must stay the same in every release."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from stallwart.engine.dynamics.frames import frame_size
from stallwart.engine.systems.system import System
from stallwart.engine.systems.units import STANDARD, Units

# Increase this when a change alters the results of every law. A single law has its own revision.
NUMERICS_VERSION = 4

_encode = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode


def digest(*parts: Any) -> bytes:
    return hashlib.blake2b(_encode(parts).encode(), digest_size=16).digest()


def map_key(map: System) -> str:
    """A map's arithmetic and start. Its name, its variables' names and its spacing play no part."""
    # A partial frame has its part in the exponents' bits, and through the regime in the starts.
    partial = [frame_size(map)] if frame_size(map) < map.degrees_of_freedom else []
    return digest(NUMERICS_VERSION, map.fingerprint, map.anchor, *partial).hex()


def parameter_set_key(map_key: str, parameters: Mapping[str, float], units: Units) -> bytes:
    """Most parameter sets have the standard units, which add nothing to the key."""
    measured = (
        units.scale,
        units.reach,
        units.transient,
        units.escapes,
        *([repr(units.scatter)] if units.scatter else []),
    )
    return digest(map_key, parameters, *([] if units == STANDARD else [measured]))


def starts_key(seed: int, starts: tuple[tuple[float, ...], ...]) -> int | str:
    return hashlib.sha256(np.array(starts, dtype="<f8").tobytes()).hexdigest() if starts else seed
