"""JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence

from mfqlang.results import Row

RESULTS_FORMAT = 1


def _plain(value: float | bool | str | None, is_label: bool = False) -> float | int | bool | str | None:
    if isinstance(value, float) and math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if is_label and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value + 0.0 if isinstance(value, float) else value


def as_json(rows: Sequence[Row]) -> str:
    lines = [
        json.dumps(
            {
                "query": row.query,
                "at": {name: _plain(value, is_label=True) for name, value in row.at.items()},
                "value": _plain(row.value),
                "error": _plain(row.error),
            },
            allow_nan=False,
        )
        for row in rows
    ]
    return (
        f'{{"format": {RESULTS_FORMAT}, "results": [' + ",".join(f"\n  {line}" for line in lines) + "\n]}\n"
    )


def _cell(value: float | bool | str | None) -> float | str | None:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would run this as a formula.
        return "'" + value if value.lstrip()[:1] in ("=", "+", "-", "@") else value
    return value


def column_names(rows: Sequence[Row]) -> dict[str, str]:
    """A column for each loop's name, kept apart from the three that are always there."""
    names = dict.fromkeys(name for row in rows for name in row.at)
    return {name: f"at.{name}" if name in ("query", "value", "error") else name for name in names}


def as_csv(rows: Sequence[Row]) -> str:
    names, text = column_names(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["query", *names.values(), "value", "error"])
    for row in rows:
        labels = [_plain(_cell(row.at.get(name)), is_label=True) for name in names]
        writer.writerow([row.query, *labels, _plain(row.value), _plain(row.error)])
    return text.getvalue()
