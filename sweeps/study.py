"""Study files: TOML with sweeps and the user's own maps."""

import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stallwart._base import limits
from stallwart._base.decoding import as_text
from stallwart._base.errors import InputError, as_path, brief, located, unknown
from stallwart._base.inputs import as_whole
from stallwart.engine.systems.maps import Map
from stallwart.sweeps.sweep import Sweep, find_maps

_TOP_KEYS = ("seed", "sweeps", "maps")
# What a line that is not TOML may show, and what to do about it. The first that fits is given.
_HINTS = {
    "[“”„‘’]": 'replace the curly quotes by straight ones (")',
    "[\u00a0\u2009\u200b\u202f\ufeff]": "replace the invisible or non-breaking space by a plain one",
    r"^\s*\[[^=]*[^\x00-\x7f]": 'put the name in quotes, as in [sweeps."Hénon"]',
    r"(^|[{,])[^=\"]*[^\x00-\x7f][^=\",]*=": 'put the key in quotes, as in "μ" = 0.1, or spell it out (mu)',
    "[−–]": "replace the Unicode minus by a plain -, or put the number in quotes",
    r"\d\s*/\s*[\d(]": 'put the fraction in quotes, as in "1/3"',
    r"=\s*-?\d+,\d": "write a decimal point, not a comma, or put a list in [ ]",
    r"\d\.\.|\d\s*[-:]\s*\d": "write a range like { from = 1, to = 5 }",
    r"[=\[,]\s*-?\.\d|\d\.(\D|$)": "write a digit on both sides of the point, as in 0.5",
    r"=\s*\[?\s*[^\W\d]": 'put text in quotes, as in map = "henon"',
    "": "check the quotes, commas and brackets on that line",
}


@dataclass(frozen=True)
class Study:
    """The checked sweeps of a study file, with its text for the record."""

    sweeps: tuple[Sweep, ...]
    text: str = field(repr=False)
    source: str | None = None


def load(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. Any mistake in it raises an InputError."""
    with located(file=os.fspath(path)):
        text = _read_text(as_path(path))
        return Study(_sweeps_of(_parse(text)), text, os.fspath(path))


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the study: {error.strerror}; check the path") from None
    text = as_text(content)
    if text is None:
        raise InputError("this is not a text file; give a TOML study, saved as UTF-8")
    return text


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1]
        unquoted = re.sub('"[^"]*"', '""', line).split("#")[0]
        hint = next(hint for pattern, hint in _HINTS.items() if re.search(pattern, unquoted))
        if re.search("overwrite|twice", str(error)):
            hint = "give each key and table once"
        raise InputError(f"not valid TOML: {error} in {brief(line.strip())}; {hint}") from None
    except (RecursionError, ValueError):
        raise InputError("a value is too long or nested too deeply; simplify it") from None


def _sweeps_of(document: dict[str, Any]) -> tuple[Sweep, ...]:
    for key in document:
        if key not in _TOP_KEYS:
            misplaced = f"{key} belongs to a sweep; put it below a line like [sweeps.scan]"
            raise InputError(misplaced if key in Sweep.model_fields else unknown("key", key, _TOP_KEYS), key)
    with located("seed"):
        seed = as_whole(document.get("seed", 0), 0, limits.SEED)
    maps, sweeps = {}, []
    for name, keys in _tables(document, "maps").items():
        with located(f"maps.{name}"):
            maps[name] = Map(name, **keys)
    for name, keys in _tables(document, "sweeps").items():
        with located(f"sweeps.{name}"):
            with located("map"):
                found = find_maps(keys["map"], maps) if "map" in keys else None
            sweeps.append(Sweep(name, **{"seed": seed, **keys, "map": found}))
    if not sweeps:
        raise InputError("the study has no sweep; add one below a line like [sweeps.scan]", "sweeps")
    return tuple(sweeps)


def _tables(document: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    tables = document.get(key, {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"each entry needs a name; begin it with a line like [{key}.my_name]", key)
    for name, table in tables.items():
        if "name" in table:
            raise InputError(f"the name is already in [{key}.{name}]; remove this key", f"{key}.{name}.name")
    return tables
