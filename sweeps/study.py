"""Study files: TOML with sweeps and the user's own maps, laws and rules."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from stallwart._base import limits
from stallwart._base.decoding import as_text
from stallwart._base.errors import InputError, as_path, brief, located, unknown
from stallwart._base.inputs import as_whole
from stallwart.engine.methods.finding import TABLES, check_name, find_parts
from stallwart.engine.systems.builtin_maps import find_maps
from stallwart.engine.systems.maps import Map
from stallwart.engine.tracing.own import Adaptation, Law
from stallwart.sweeps.sweep import KEYS, Sweep, keys_of

_TOP_KEYS = ("seed", "sweeps", "maps", *TABLES.values())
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
    maps: Mapping[str, Map] = field(default_factory=dict, repr=False)
    laws: Mapping[str, Law] = field(default_factory=dict, repr=False)
    adaptations: Mapping[str, Adaptation] = field(default_factory=dict, repr=False)


def load(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. Any mistake in it raises an InputError.

    Args:
        path: A TOML file, as docs/studies.md describes.

    Returns:
        The study, which `run` takes. It has the `sweeps`, the file's `text`, and by name its own `maps`,
        `laws` and `adaptations`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("study.toml").write_text('[sweeps.scan]\\nmap = "henon"\\nperiod = 2\\nmu = 0.25')
        >>> sw.load("study.toml").sweeps
        (<Sweep 'scan': control on henon; seed 0; period 2; mu 0.25>,)
    """
    with located(file=os.fspath(path)):
        return study_of(_read_text(as_path(path)), os.fspath(path))


def study_of(text: str, source: str) -> Study:
    sweeps, own = _contents(_parse(text))
    if not sweeps:
        raise InputError("the study has no sweep; add one below a line like [sweeps.scan]", "sweeps")
    return Study(sweeps, text, source, **own)


def maps_in(path: Path) -> dict[str, Map]:
    """The file's own maps, or else those of its sweeps, of which it need have none."""
    with located(file=os.fspath(path)):
        sweeps, own = _contents(_parse(_read_text(path)))
    return own["maps"] or {map.name: map for sweep in sweeps for map in keys_of(sweep).map}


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


def _contents(document: dict[str, Any]) -> tuple[tuple[Sweep, ...], dict[str, Any]]:
    for key in document:
        if key not in _TOP_KEYS:
            misplaced = f"{key} belongs to a sweep; put it below a line like [sweeps.scan]"
            if f"{key}s" in _TOP_KEYS and isinstance(document[key], dict):
                misplaced = (
                    f"the table is called {key}s; write [{key}s.{next(iter(document[key]), 'my_name')}]"
                )
            raise InputError(misplaced if key in KEYS else unknown("key", key, _TOP_KEYS), key)
    with located("seed"):
        seed = as_whole(document.get("seed", 0), 0, limits.SEED)
    own: dict[str, dict[str, Any]] = {}
    for table, form in (("maps", Map), (TABLES[False], Law), (TABLES[True], Adaptation)):
        own[table] = {}
        for name, keys in _tables(document, table).items():
            with located(f"{table}.{name}"):
                if form is not Map:
                    check_name(name, is_rule=form is Adaptation)
                own[table][name] = form(name, **keys)
    laws, rules = own[TABLES[False]], own[TABLES[True]]
    finders: dict[str, Callable[[Any], Any]] = {
        "map": partial(find_maps, own=own["maps"]),
        "law": partial(find_parts, own=rules | laws, is_rule=False),
        "adaptation": partial(find_parts, own=laws | rules, is_rule=True),
    }
    sweeps = []
    for name, keys in _tables(document, "sweeps").items():
        with located(f"sweeps.{name}"):
            for key in (key for key in finders if key in keys):
                with located(key):
                    keys[key] = finders[key](keys[key])
            sweeps.append(Sweep(name, **{"seed": seed, **keys}))
    return tuple(sweeps), own


def _tables(document: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    tables = document.get(key, {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"each entry needs a name; begin it with a line like [{key}.my_name]", key)
    for name, table in tables.items():
        if "name" in table:
            raise InputError(f"the name is already in [{key}.{name}]; remove this key", f"{key}.{name}.name")
    return tables
