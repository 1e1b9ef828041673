"""Rows as text. CSV and JSON keep every digit; a table is for reading."""

import csv
import json
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, TextIO

Rows = Iterable[Sequence[Any]]
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(columns: Sequence[str], rows: Rows, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(value) if type(value) is str else value for value in row] for row in rows)


def write_json(columns: Sequence[str], rows: Rows, file: TextIO) -> None:
    """A list of objects, one a line."""
    names = [
        name if name not in columns[:place] else f"{name}_{place + 1}" for place, name in enumerate(columns)
    ]
    file.write("[")
    for number, row in enumerate(rows):
        record = dict(zip(names, map(_json_value, row), strict=True))
        file.write(("," if number else "") + "\n" + json.dumps(record, ensure_ascii=False, default=str))
    file.write("\n]\n")


def write_table(columns: Sequence[str], rows: Rows, file: TextIO) -> None:
    from tabulate import tabulate

    table = [list(row) for row in rows]
    # Or the label "0" would be laid out as a number, and a sweep named "1e3" printed as 1000.
    text = [place for place in range(len(columns)) if any(isinstance(row[place], str) for row in table)]
    print(tabulate(table, headers=columns, floatfmt=".6g", missingval="-", disable_numparse=text), file=file)


WRITERS = {"table": write_table, "csv": write_csv, "json": write_json}


def _inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text


def _json_value(value: Any) -> Any:
    if isinstance(value, Decimal):
        value = float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
