"""JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mfqlang.report.table import as_table
from mfqlang.rows import Incomplete, Label, Row

if TYPE_CHECKING:
    from mfqlang.rows import Trace

RESULTS_FORMAT = 1


def _plain(value: float | bool | str | None, is_label: bool = False) -> float | int | bool | str | None:
    if isinstance(value, float) and math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if is_label and isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value + 0.0 if isinstance(value, float) else value


def as_text(rows: Sequence[Row], incomplete: Incomplete | None, form: str) -> str:
    """Any form but "json" and "csv" is a table."""
    if form == "json":
        return as_json(rows, incomplete)
    if form == "csv":
        return as_csv(rows)
    return as_table(rows) + (f"\nincomplete: {incomplete}\n" if incomplete else "")


def as_json(rows: Sequence[Row], incomplete: Incomplete | None = None) -> str:
    lines = [
        json.dumps(
            {
                "query": row.query,
                "at": {name: _plain(value, is_label=True) for name, value in row.at.items()},
                "value": _plain(row.value),
                "error": _plain(row.error),
                **(
                    {"simulated": {n: _plain(v) for n, v in row.simulated._asdict().items()}}
                    if row.simulated
                    else {}
                ),
            },
            allow_nan=False,
        )
        for row in rows
    ]
    mark = f' "incomplete": {json.dumps(incomplete._asdict())},' if incomplete else ""
    body = ",".join(f"\n  {line}" for line in lines)
    return f'{{"format": {RESULTS_FORMAT},{mark} "results": [{body}\n]}}\n'


def _cell(value: float | bool | str | None) -> float | str | None:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would run this as a formula.
        return "'" + value if value.lstrip()[:1] in ("=", "+", "-", "@") else value
    return value


def records(rows: Sequence[Row]) -> tuple[list[str], list[list[Label | None]]]:
    """Column names, and a record for each row. A loop's name is kept apart from the fixed columns."""
    names = list(dict.fromkeys(name for row in rows for name in row.at))
    extra = ["simulated", "simulated_error", "agrees"] if any(row.simulated for row in rows) else []
    fixed = ["query", "value", "error", *extra]
    lines: list[list[Label | None]] = [
        [row.query, *map(row.at.get, names), row.value, row.error, *(row.simulated or [None] * len(extra))]
        for row in rows
    ]
    return ["query", *(f"at.{name}" if name in fixed else name for name in names), *fixed[1:]], lines


def as_csv(rows: Sequence[Row]) -> str:
    (names, lines), text = records(rows), io.StringIO()
    writer, labels = csv.writer(text, lineterminator="\n"), names.index("value")
    writer.writerow(names)
    writer.writerows(
        [_plain(_cell(cell), is_label=place < labels) for place, cell in enumerate(line)] for line in lines
    )
    return text.getvalue()


def trace_csv(trace: Trace) -> str:
    columns = {f"{name}.level": values for name, values in trace.buffers.items()} or {"level": trace.level}
    columns |= {f"amount({name})": values for name, values in trace.colors.items()} | trace.state
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *columns])
    writer.writerows(zip(*(values.tolist() for values in (trace.time, *columns.values())), strict=True))
    return text.getvalue()
