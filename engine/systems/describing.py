"""A map's or a flow's formulas as lines for people to read."""

from collections.abc import Mapping
from typing import Any


def is_flow(definition: Mapping[str, Any]) -> bool:
    return "section" in definition or "strobe" in definition


def formula_lines(definition: Mapping[str, Any]) -> list[str]:
    """The equations and named expressions, and then what ends a flow's return."""
    left = "{}'"
    if is_flow(definition):
        left = "d{}/dt" if max(map(len, definition["variables"])) < 3 else "d({})/dt"
    pairs = zip(definition["variables"], definition["equations"], strict=True)
    lines = [f"{left.format(name)} = {formula}" for name, formula in pairs]
    lines += [f"{name} = {formula}" for name, formula in definition.get("expressions", {}).items()]
    if "section" in definition:
        lines.append(f"section: {definition['section']} = 0, {definition.get('direction', 'rising')}")
    elif "strobe" in definition:
        lines.append(f"strobe: every {definition['strobe']}")
    return lines
