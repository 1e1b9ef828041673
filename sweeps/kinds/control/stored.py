"""The methods of a stored control sweep."""

import json
from collections.abc import Mapping
from itertools import product
from typing import Any

from stallwart.engine.methods.finding import stored_method
from stallwart.engine.methods.method import DEFAULT_LAW, Method


def methods_in(description: Mapping[str, Any]) -> list[Method]:
    axes, constants = description["axes"], {"law": DEFAULT_LAW} | description["constants"]
    pairs = product(*(axes.get(name) or [constants[name]] for name in ("law", "adaptation")))
    return [method for pair in pairs if (method := stored_method(description["settings"], *pair))]


def outdated(description: Mapping[str, Any], method: Method | None = None) -> list[str]:
    """The names of the sweep's laws and rules, or of one method's, whose revision has changed since."""
    stored = json.loads(description["settings"].get("revisions", "{}"))
    methods = [method] if method else methods_in(description)
    today = {
        part.name: part.revision for each in methods for part in (each.law, each.rule) if not part.definition
    }
    return [name for name, revision in today.items() if revision != stored.get(name, 1)]
