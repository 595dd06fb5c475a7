"""Tables, for a terminal or a notebook."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from itertools import groupby

from mfqlang.diagnostics import printable
from mfqlang.rows import Row, label_text, point_text

DIGITS = 10
_WIDEST_GRID = 8
# A value and an error with so few digits, and within this factor of each other, are taken for steps of a range.
_STEP_DIGITS, _ALIKE = 4, 200
# A gap between two steps has this much rounding.
_GAP_ROUNDING = 1e-11


def _is_a_step(value: float, rounding: float = 0.0) -> bool:
    return abs(float(f"{value:.{_STEP_DIGITS}g}") - value) <= rounding * abs(value)


def number(value: float, error: float | None = None) -> str:
    """Digits stop where the error begins. But the step that a search chose is not rounded to another."""
    if not error or not math.isfinite(value):
        return f"{value + 0.0:.{DIGITS}g}"
    if _is_a_step(value) and _is_a_step(error, _GAP_ROUNDING) and 1 / _ALIKE < abs(value) / error < _ALIKE:
        return f"{value + 0.0:.{DIGITS}g} ± {error:.{_STEP_DIGITS}g}"
    if not math.isfinite(error) or abs(value) < error / 10:
        return f"{0 if math.isfinite(error) else value:.3g} ± {error:.1g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    if digits > DIGITS:
        return number(value)
    digits = max(digits, 1)
    shown = (
        f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")
        if abs(value) < 10**digits
        else f"{float(f'{value:.{digits}g}'):.{DIGITS}g}"
    )
    return f"{shown} ± {float(f'{error:.1g}'):g}"


def aligned(lines: Sequence[Sequence[str]], indent: str = "") -> str:
    cells = [[printable(cell) for cell in line] for line in lines]
    widths = [
        max(len(line[column]) for line in cells if column < len(line))
        for column in range(max(map(len, cells), default=0))
    ]
    return "".join(indent + "  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in cells)


def by_query(rows: Sequence[Row]) -> dict[str, list[Row]]:
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        grouped.setdefault(row.query, []).append(row)
    return grouped


def _blocks(rows: Sequence[Row]) -> list[list[list[str]]]:
    """Single values form a list. Queries over the same points share a table, and two variables make a grid."""
    if any(row.simulated for row in rows):
        return [[["query", "exact", "simulated", ""], *map(_verified, rows)]]
    blocks = []
    for points, run in groupby(
        by_query(rows).values(), key=lambda own: [list(row.at.items()) for row in own]
    ):
        queries = list(run)
        if not points[0]:
            blocks.append([[own[0].query, number(own[0].value, own[0].error)] for own in queries])
        elif grids := list(filter(None, map(_grid, queries))):
            blocks += grids
        else:
            lines = [[*queries[0][0].at, *(own[0].query for own in queries)]]
            for line in zip(*queries, strict=True):
                lines.append(
                    [*map(label_text, line[0].at.values()), *(number(row.value, row.error) for row in line)]
                )
            blocks.append(lines)
    return blocks


def _verified(row: Row) -> list[str]:
    line = [f"{row.query}  {point_text(row.at)}".strip(), number(row.value, row.error)]
    if row.simulated is None:
        return [*line, "-", "not verified"]
    value, half_width, agrees = row.simulated
    verdict = "too rough to tell" if half_width + (row.error or 0) > abs(row.value) > 0 else "ok"
    return [*line, number(value, half_width), verdict if agrees else "DISAGREES"]


def as_table(rows: Sequence[Row]) -> str:
    return "\n".join(map(aligned, _blocks(rows)))


def as_html(rows: Sequence[Row]) -> str:
    def html_row(line: list[str]) -> str:
        return (
            "<tr>" + "".join(f'<td style="text-align: left">{escape(cell)}</td>' for cell in line) + "</tr>"
        )

    return "\n".join(f"<table>{''.join(map(html_row, block))}</table>" for block in _blocks(rows))


def _grid(rows: Sequence[Row]) -> list[list[str]] | None:
    if any(len(row.at) != 2 for row in rows):
        return None
    down, across = rows[0].at
    values = {name: list(dict.fromkeys(row.at[name] for row in rows)) for name in (down, across)}
    if len(values[across]) > _WIDEST_GRID:
        down, across = across, down
    if len(values[across]) > _WIDEST_GRID or 2 * len(rows) <= len(values[down]) * len(values[across]):
        return None
    cells = {(row.at[down], row.at[across]): number(row.value, row.error) for row in rows}
    lines = [[rows[0].query, *(f"{across} = {label_text(column)}" for column in values[across])]]
    lines += [
        [f"{down} = {label_text(line)}", *(cells.get((line, column), "-") for column in values[across])]
        for line in values[down]
    ]
    return lines
