"""One column of an exported table. Whatever the other columns hold or lack is ignored."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfqlang.data.cells import Ambiguity, Cell, DataFault, numbers, refuse_missing, without_thousands
from mfqlang.data.dates import is_time, seconds_since_first
from mfqlang.data.headers import Layout, find_column
from mfqlang.data.records import Record, Text, delimiter_of, is_value, records
from mfqlang.ir.scalars import Array

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|min(imum)?|max(imum)?|count):?", re.I
)
_FOOTER_RECORDS = 50
_MEND = "correct it, or start the line with `#`"
# Times since 1970 are at least this large, and their last digits may not fit a double.
_EPOCH_SIZE = 1e9
# The years 1990 and 2060, in days since 1900.
_DAY_COUNTS = (32_874, 58_441)


@dataclass(frozen=True, eq=False)
class Column:
    """What was read. `place` names the cell of an entry, and `doubts` are the guesses that a user should hear of."""

    values: Array
    title: str
    is_time: bool
    place: Callable[[int], str]
    doubts: tuple[Ambiguity, ...] = ()


def column_of(table: Text, column: str | int | None) -> Column:
    """With no `column`, the only column or the only one of numbers."""
    doubts: list[Ambiguity] = []
    delimiter = delimiter_of(table, column)
    layout = find_column(table, delimiter, column, doubts)
    texts, lines = _cells(table, delimiter, layout, doubts)
    title, sheet = layout.titles[layout.column], table.sheet

    def cell(index: int) -> Cell:
        return Cell(texts[index], lines[index], layout.column + 1, sheet=sheet)

    def place(index: int) -> str:
        return Cell("", lines[index], layout.column + 1, sheet=sheet).place

    if not texts:
        raise DataFault(f"column {layout.column + 1} holds no numbers")
    refuse_missing(cell(0))
    if layout.column not in layout.valued and not is_value(texts[0]):
        raise DataFault(
            f"{cell(0)} is neither a number nor a date",
            f"write plain numbers, without units, or read another column: {layout.listing()}",
        )
    are_times = is_time(texts[0]) or (layout.column in layout.dated and not is_value(texts[0]))
    if are_times:
        values = seconds_since_first(texts, cell, title, doubts)
    else:
        values = numbers(without_thousands("\0".join(texts)), cell, table.doubtful_marks(delimiter))
        _doubt_numbers(values, cell, title, doubts)
    return Column(values, title, are_times, place, tuple(doubts))


def _cells(
    table: Text, delimiter: str, layout: Layout, doubts: list[Ambiguity]
) -> tuple[list[str], array[int]]:
    """The column's texts, and their lines."""
    texts: list[str] = []
    lines = array("i")
    start, column, width = layout.start, layout.column, layout.width
    last: list[tuple[int, list[str]]] = []
    empty_rows: list[int] = []
    misfit: tuple[int, int] | None = None
    for line, cells, is_comment in records(table, delimiter):
        if line < start or (is_comment and not _is_marked_row(cells, layout)):
            continue
        if table.sheet and width > 1 and not any(cells):
            empty_rows.append(line)
            continue
        if len(cells) != width:
            if len(cells) < 2 and not "".join(cells).strip() and width > 1:
                continue
            # Cells have moved if there are too many, or too few where spaces part them.
            if not misfit and (any(map(str.strip, cells[width:])) or not delimiter.strip(" ")):
                misfit = line, len(cells)
        texts.append(cells[column].strip() if column < len(cells) else "")
        lines.append(line)
        last.append((line, cells))
        if len(last) > 100 * _FOOTER_RECORDS and texts[-1]:
            del last[:-_FOOTER_RECORDS]
    end = len(texts) - _footer(table, last, layout, doubts)
    del texts[end:], lines[end:]
    if empty_rows and lines and empty_rows[0] < lines[-1]:
        message = f"row {empty_rows[0]} of sheet `{table.sheet}` holds no number, and is skipped"
        doubts.append(Ambiguity(message, "fill it in if a number is missing, or remove it"))
    if misfit and lines and misfit[0] <= lines[-1]:
        raise DataFault(
            f"the number of cells is {misfit[1]} in line {misfit[0]}, but {width} in the table",
            "give each row one cell for each column, with quotes around a cell that holds the delimiter",
        )
    return texts, lines


def _is_marked_row(cells: list[str], layout: Layout) -> bool:
    """A row whose name starts with `#`, or a single column's `####`: neither is a comment."""
    first = cells[0].strip()
    if Cell(first, 0, 0).is_missing:
        return len(cells) >= layout.width
    return 0 not in layout.valued and len(cells) >= layout.width > 1 and bool(re.match(r"[#%]\w", first))


def _footer(table: Text, last: list[tuple[int, list[str]]], layout: Layout, doubts: list[Ambiguity]) -> int:
    """How many of the last records are no data: empty rows, notes and totals."""
    for count, (line, cells) in enumerate(reversed(last)):
        row = Record(line, [text.strip() for text in cells])
        filled = [Cell(text, line, k, sheet=table.sheet) for k, text in enumerate(row.cells, 1) if text]
        if not filled:
            if table.sheet and layout.width == 1 and not count:
                empty = Cell("", line, layout.column + 1, sheet=table.sheet)
                doubts.append(
                    Ambiguity(
                        f"{empty} holds an error or an empty text, and is skipped", "fill it in, or clear it"
                    )
                )
            continue
        first, is_misplaced = filled[0], filled[0].column - 1 in layout.valued
        if _SUMMARY.fullmatch(first.text):
            if not is_misplaced:
                raise DataFault(
                    f"{first} starts a row of totals, or a row of data", "remove the row, or rename it"
                )
            doubts.append(Ambiguity(f"{first} starts a row of totals, which is skipped", "remove the row"))
            continue
        is_prose = len(first.text.split()) > 1 and not first.resembles_a_value
        is_alone = len(cells) == 1 < layout.width
        if not is_prose or any(is_value(cell.text) for cell in filled) or not (is_misplaced or is_alone):
            return count
        if not (is_misplaced and is_alone) and ": " not in first.text:
            doubts.append(
                Ambiguity(
                    f"{first} is skipped as a note, but it could be a row that lacks its numbers", _MEND
                )
            )
    return len(last)


def _doubt_numbers(values: Array, cell: Callable[[int], Cell], title: str, doubts: list[Ambiguity]) -> None:
    """Times that are written as numbers."""
    first, is_date = cell(0).text, re.search(r"\b(date|datum)", title, re.I)
    is_compact = is_date and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d)*", first)
    # A spreadsheet counts days from 1900, and saves the count if the cell has lost its format.
    is_count = _DAY_COUNTS[0] < values.min() and values.max() < _DAY_COUNTS[1]
    is_on_minutes = (
        is_count and np.allclose(values * 1440, np.rint(values * 1440), 0, 1e-3) and (values % 0.5).any()
    )
    if is_compact or (is_count and is_date) or (is_on_minutes and re.search(r"time|zeit", title, re.I)):
        doubts.append(
            Ambiguity(f"{cell(0)} is read as a number, but it could be a date", "write a date as 2024-02-28")
        )
    for place in np.flatnonzero((values[1:] == values[:-1]) & (values[1:] > _EPOCH_SIZE)).tolist():
        if cell(place).text.rstrip("0.,") != cell(place + 1).text.rstrip("0.,"):
            doubts.append(
                Ambiguity(
                    f"{cell(place + 1)} has more digits than a number holds, and is read as equal to the one above",
                    "count times from the start of the recording, or write them as dates",
                )
            )
            break
