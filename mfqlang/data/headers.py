"""Finds a column in an exported table: where the data start, and which header stands over them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from mfqlang.data.cells import Ambiguity, Cell, DataFault
from mfqlang.data.dates import ORDER_NOTE, is_time
from mfqlang.data.records import DECLARATION, Record, Text, is_value, records
from mfqlang.diagnostics import did_you_mean

_HEAD_RECORDS = 300
_LISTED_COLUMNS = 20


class NoSuchColumn(DataFault):
    """The table lacks the column, though another sheet may have it."""


class NoNumbers(NoSuchColumn):
    """The table is only text."""


@dataclass(frozen=True)
class Layout:
    """`start` is the first line below the header. Columns count from 0."""

    start: int
    width: int
    titles: list[str]
    valued: list[int]  # the columns of numbers or dates
    dated: list[int]
    column: int = 0

    def listing(self) -> str:
        names = [f"`{title}`" if title else str(place) for place, title in enumerate(self.titles, 1)]
        return ", ".join(names[:_LISTED_COLUMNS]) + (", ..." if names[_LISTED_COLUMNS:] else "")


def find_column(table: Text, delimiter: str, column: str | int | None, doubts: list[Ambiguity]) -> Layout:
    """Reads only the head of the table."""
    head = _head(table, delimiter)
    rows = [row for row in head if not row.is_comment and row.extent]
    sample = [row for row in rows if any(map(is_value, row.cells))]
    if not sample and isinstance(column, str) and rows and _matches(rows[0].cells, column):
        sample = rows[1:]  # so that the message names the first cell
    if not sample:
        raise NoNumbers("it holds no numbers")
    sample = sample[len(sample) // 3 :]
    width = max(Counter(len(row.cells) for row in sample).items(), key=lambda pair: pair[::-1])[0]
    valued = [k for k in range(width) if _holds_values([row.at(k) for row in sample])]
    dated = [k for k in valued if any(is_time(row.at(k)) for row in sample)]
    counts = [sum(is_value(row.at(k)) for k in valued) for row in rows]
    full = rows[counts.index(max(counts))]
    extent = max(valued, default=0) + 1
    header = _named_header(head, column, full) if isinstance(column, str) else None
    header = header or _header_above(head, full, valued, extent)
    if header is None and isinstance(column, str):
        raise NoSuchColumn(
            f"it has no header, so no column is called `{column}`", "give the column's number, from 1"
        )
    titles = _titles(header, [row for row in rows if header and row.line > header.line], delimiter)
    width = len(titles) if header and len(titles) >= extent else max(row.extent for row in sample)
    layout = Layout(0, width, titles + [""] * (width - len(titles)), valued, dated)
    place = _place(layout, column)
    start = _start(rows, header, replace(layout, column=place), doubts)
    if not isinstance(column, str):
        doubts += _doubts_of_header(header, rows, full, valued)
    elif _bare(title := layout.titles[place]) != _bare(column):
        doubts.append(Ambiguity(f"the column `{title}` is read for `{column}`", "spell it as the file does"))
    return replace(layout, start=start, column=place)


def _doubts_of_header(
    header: Record | None, rows: list[Record], full: Record, valued: list[int]
) -> list[Ambiguity]:
    """Without a name to look for, the header is told from the data only by its looks."""
    if header is None:
        is_count = len(full.cells) > 1 and full.cells == [str(k) for k in range(len(full.cells))]
        if is_count and any("." in text for row in rows for text in row.cells):
            message = f"line {full.line} is read as data, but it could be column numbers"
            return [Ambiguity(message, "remove it if it is a header, or write 1.0 for 1")]
        return []
    # A row with gaps may have passed for a title.
    gapped = [
        row
        for row in rows
        if row.line < header.line
        and len(row.cells) == len(full.cells)
        and any(is_value(row.at(k)) for k in valued)
        and not any(map(_is_label, row.cells))
    ]
    if header.at(0) and any(is_value(header.at(k)) for k in valued):
        gapped.append(header)
    if gapped:
        message = f"line {gapped[0].line} is skipped as a title or a header, but it could be data"
        return [Ambiguity(message, "name the column by its header, or start the line with `#`")]
    is_short = 1 < len(header.cells) < len(full.cells) and len(header.cells) <= max(valued, default=0)
    if is_short and not full.cells[0].isdigit():
        message = f"line {header.line} has fewer cells than the rows, whose cells may have been split"
        return [
            Ambiguity(message, "put quotes around each cell that holds the delimiter, or `#` before a title")
        ]
    return []


def _head(table: Text, delimiter: str) -> list[Record]:
    """The first records. However many comments there are, they don't count."""
    head, count = [], 0
    for line, cells, is_comment in islice(records(table, delimiter), 100 * _HEAD_RECORDS):
        if not DECLARATION.fullmatch(delimiter.join(cells)):
            head.append(Record(line, [text.strip() for text in cells], is_comment))
        if (count := count + (not is_comment and any(cells))) == _HEAD_RECORDS:
            break
    # Names such as `#17` in the first column are no comments.
    marked = [
        row.is_comment and len(row.cells) > 1 and bool(re.fullmatch(r"#\w+", row.cells[0])) for row in head
    ]
    if sum(marked) > count:
        return [
            row._replace(is_comment=row.is_comment and not mark)
            for row, mark in zip(head, marked, strict=True)
        ]
    return head


def _holds_values(texts: Sequence[str]) -> bool:
    present = [text for text in texts if not Cell(text, 0, 0).is_missing]
    return bool(present) and 2 * sum(map(is_value, present)) >= len(present)


def _is_label(text: str) -> bool:
    cell = Cell(text, 0, 0)
    return not (is_value(text) or cell.is_missing or cell.resembles_a_value)


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _bare(name: str) -> str:
    return _tidy(ORDER_NOTE.sub("", name).lstrip("#% ")) or name


def _matches(titles: Sequence[str], name: str) -> list[int]:
    """The columns of this name. A note on the order of day and month need not be repeated."""
    for tidy in (str, _tidy, _bare, lambda text: _bare(text).casefold()):
        if found := [k for k, title in enumerate(titles) if title and tidy(title) == tidy(name)]:
            return found
    return []


def _named_header(head: list[Record], name: str, full: Record) -> Record | None:
    """The row that holds the name. A title may hold it too, so the widest is taken, and of those the last."""
    found = [row for row in head if _matches(row.cells, name)]
    above = [row for row in found if row.line <= full.line]
    if above:
        return max(above, key=lambda row: (min(row.extent, full.extent), not row.is_comment, row.line))
    # Above it there may be a small table of the site or the instrument.
    below = [row for row in found if not row.is_comment and not any(map(is_value, row.cells))]
    return below[0] if below else None


def _header_above(head: list[Record], full: Record, valued: list[int], extent: int) -> Record | None:
    """The names over the first full row of data. Rows with gaps may lie between, and a row of units."""
    above = [row for row in head if row.line < full.line and row.extent]
    rows = [row for row in above if not row.is_comment]
    named = [row for row in rows if any(_is_label(row.at(k)) for k in valued or [0])]
    plain = [row for row in named if not any(is_value(row.at(k)) for k in valued)]
    wide = [row for row in plain if row.extent >= extent]
    if wide:
        is_stacked = len(wide) > 1 and wide[-2].line + 1 == wide[-1].line
        # Of two rows of single words over one column of numbers, the second may as well be a unit or a broken number.
        are_words = is_stacked and len(valued) == 1 and " " not in "".join(wide[-2].cells + wide[-1].cells)
        has_units = is_stacked and (are_words or _are_units(wide[-1], valued))
        return wide[-2] if has_units else wide[-1]
    # pandas numbers its columns, and leaves the cell over its index empty.
    if rows and rows[-1].cells == ["", *map(str, range(len(full.cells) - 1))]:
        return rows[-1]
    if named:
        return named[-1]
    is_header = above and above[-1].is_comment and full.extent <= above[-1].extent <= full.extent + 1
    return above[-1] if is_header and full.extent > 1 and not any(map(is_value, above[-1].cells)) else None


def _are_units(row: Record, valued: list[int]) -> bool:
    return any(
        re.fullmatch(r"[(\[].*[)\]]|[kMG]?(Wh?|V|A|Hz|B)|%|°.|\w{1,4}/\w\S{0,3}", row.at(k)) for k in valued
    )


def _titles(header: Record | None, body: list[Record], delimiter: str) -> list[str]:
    if header is None:
        return []
    titles = header.cells[: header.extent]
    if header.is_comment and titles[0] in "#%" and body and len(titles) > len(body[0].cells):
        titles = titles[1:]
    # R leaves out the cell over its row names. Between commas, a decimal comma would look the same.
    is_short = (
        body
        and all(len(row.cells) == len(header.cells) + 1 for row in body)
        and any(row.cells[-1] for row in body)
    )
    if (
        is_short
        and delimiter != ","
        and [row.cells[0] for row in body] == [str(k + 1) for k in range(len(body))]
    ):
        return ["", *titles]
    return titles


def _place(layout: Layout, column: str | int | None) -> int:
    if isinstance(column, int):
        if not 1 <= column <= layout.width:
            raise NoSuchColumn(f"it has no column {column}", f"its columns, from 1, are {layout.listing()}")
        return column - 1
    if column is None:
        numeric = [k for k in layout.valued if k not in layout.dated]
        if layout.width > 1 and layout.titles[1] and not layout.titles[0] and numeric[1:]:
            numeric = [k for k in numeric if k]  # the index that pandas and R write
        if layout.width > 1 and len(numeric or layout.valued) != 1:
            raise DataFault(
                f"it has several columns: {layout.listing()}",
                "say which to read, by its header or its number",
            )
        return (numeric or layout.valued or [0])[0]
    found = _matches(layout.titles, column)
    if not found:
        raise NoSuchColumn(
            f"it has no column `{column}`; its columns are {layout.listing()}",
            did_you_mean(column, [title for title in layout.titles if title]),
        )
    if len(found) > 1:
        raise DataFault(
            f"columns {found[0] + 1} and {found[1] + 1} are both called `{column}`", "give the number of one"
        )
    if not all(layout.titles[k] for k in layout.valued if k and not any(layout.titles[k:])):
        raise DataFault(
            f"its rows have more cells than its header, so `{column}` could head another column",
            "give the column's number, or put quotes around each cell that holds the delimiter",
        )
    return found[0]


def _start(rows: list[Record], header: Record | None, layout: Layout, doubts: list[Ambiguity]) -> int:
    """The line after the header and its rows of units."""
    if header is None:
        return rows[0].line
    start, valued, place, is_dated = header.line + 1, layout.valued, layout.column, bool(layout.dated)
    for row in rows:
        if row.line <= header.line:
            continue
        has_units = any(_is_label(row.at(k)) for k in valued)
        # A dash is no unit, or no value. But a row of data would have its date.
        has_dashes = row.line == header.line + 1 and set(row.cells) == {"", "-"} and is_dated
        if any(map(is_value, row.cells)) or not (has_units or has_dashes):
            break
        if len(valued) < 2 and not _are_units(row, valued):
            doubts.append(
                Ambiguity(
                    f"{Cell(row.at(place), row.line, place + 1)} is skipped as a unit, but it could stand for a number",
                    "correct it, or start the line with `#`",
                )
            )
        start = row.line + 1
    return start
