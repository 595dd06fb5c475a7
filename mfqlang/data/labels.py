"""Tells the numbers of a table from its titles, its header and its row names."""

from __future__ import annotations

import re
from typing import NoReturn

from mfqlang.data.cells import Ambiguity, DataFault, Row, is_numeric

# What R calls the columns of a vector or a matrix that has no names.
_R_COLUMN = re.compile(r"x|[VX]\d+")


def without_labels(rows: list[Row], ambiguities: list[Ambiguity]) -> list[Row]:
    """The rows of numbers alone. Adds to `ambiguities` each label that could have been a number."""
    padding = rows[-1][-1].column if rows else 0
    padded = {row[0].line for row in rows if not row[-1].text}
    for row in rows:
        while not row[-1].text:
            row.pop()
    while rows and not any(row[0].text for row in rows):
        rows = [row[1:] for row in rows]
    if not any(
        is_numeric(cell) or cell.resembles_a_value or re.search(r"\d", cell.text)
        for row in rows
        for cell in row
    ):
        raise DataFault("it holds no numbers")
    if named := _rows_named_by_r(rows, ambiguities):
        return [row[1:] for row in named]
    width, first, has_corner = len(rows[-1]), 0, False
    for place, row in enumerate(rows[:-1]):
        if not row[0].text and len(row) == width and all(cell.text for cell in row[1:]) and not has_corner:
            if place and len(rows[place - 1]) == width and any(is_numeric(cell) for cell in row):
                break  # under a header, it is a row with a missing number
            first, has_corner = place + 1, True
        elif (
            not any(is_numeric(cell) for cell in row) and not any(cell.looks_like_a_value for cell in row)
        ) or (width > 2 and len(row) == 1 and not is_numeric(row[0])):
            first = place + 1
        else:
            break
    body = rows[first:]
    has_names = width > 1 and all(not is_numeric(row[0]) and not row[0].looks_like_a_value for row in body)
    header = rows[first - 1] if first else []
    if len(header) > 1 and rows[-1][-1].column < header[-1].column <= padding:
        raise DataFault(
            f"{header[-1]} heads a column that holds no numbers", "fill the column in, or remove it"
        )
    refuse_totals(body[-1])
    if has_corner and not has_names:
        _refuse_false_corner(body)
        _warn_of_corner(header, body, ambiguities)
    if not has_corner and not has_names and len(header) == width > 1:
        _refuse_named_index(header, body)
    _warn_of_titles(rows[:first], has_names, ambiguities)
    if has_names and not has_corner:
        _warn_of_names(rows[:first], body, padded, ambiguities)
    body = [row[1:] for row in body] if has_corner or has_names else body
    for row, full in zip(body, rows[first:], strict=True):
        if len(row) != len(body[0]) or not row:
            refuse_length(row, body[0], full, rows[first][0].line)
    if not has_corner:
        _refuse_numbered_header(body)
    return body


def is_total(row: Row) -> bool:
    name = next((cell.text for cell in row if cell.text), "")
    return name.lower().rstrip(":") in ("total", "totals", "sum", "grand total")


def refuse_totals(last: Row) -> None:
    if is_total(last):
        name = next(cell for cell in last if cell.text)
        raise DataFault(f"{name} starts a row of totals, or a row of data", "remove the row, or rename it")


def refuse_length(row: Row, first: Row, full: Row, first_line: int) -> NoReturn:
    """`row` is not as long as the `first`. With its label, it is `full`."""
    if stray := [cell for cell in (*first, *(row or full)) if cell.text and not is_numeric(cell)]:
        raise DataFault(f"{stray[0]} is not a number", "write plain numbers, or start the line with `#`")
    raise DataFault(f"line {full[0].line} has {len(row)} numbers, but line {first_line} has {len(first)}")


def _rows_named_by_r(rows: list[Row], ambiguities: list[Ambiguity]) -> list[Row]:
    """The rows of data, if `write.table` wrote them: each starts with its name, which has no cell in the header."""
    width, first = len(rows[-1]), len(rows)
    while first and len(rows[first - 1]) == width:
        first -= 1
    body, header = rows[first:], rows[first - 1] if first else []
    names = [row[0] for row in body]
    texts = [name.text for name in names]
    if width < 2 or not all(texts) or len(set(texts)) < len(texts) or not is_numeric(body[0][-1]):
        return []
    if any(is_numeric(cell) for row in rows[: max(first - 1, 0)] for cell in row[-1:]):
        return []
    are_quoted = all(row[0].is_quoted and not row[-1].is_quoted and "," not in row[0].text for row in body)
    are_counted = texts == [str(number) for number in range(1, len(body) + 1)]
    if not header:
        return body if are_quoted and are_counted else []
    if len(header) != width - 1 or not all(cell.text for cell in header):
        return []
    is_header_quoted = all(cell.is_quoted for cell in header)
    if (are_quoted and is_header_quoted) or (width > 2 and texts == [cell.text for cell in header]):
        return body
    if any(is_numeric(cell) or cell.resembles_a_value for cell in header):
        return []
    are_whole = all(text.isdigit() for text in texts)
    if are_quoted or (are_whole and all(_R_COLUMN.fullmatch(cell.text) for cell in header)):
        return body
    is_set_apart = header[0].line + 1 < names[0].line
    is_prose = not is_header_quoted and any(re.search(r"\s|[,:]$", cell.text) for cell in header)
    if not are_whole or is_set_apart or is_prose or (len(body) == width and not are_counted):
        return []
    return body if _is_header_by_shape(header, body, are_counted, ambiguities) else []


def _is_header_by_shape(
    header: Row, body: list[Row], are_counted: bool, ambiguities: list[Ambiguity]
) -> bool:
    """Tells a header over numbered rows from a title with as many words, and warns unless it is plain."""
    corner = body[0][0]
    if len(header) > 1 and header[0].is_quoted and not corner.is_quoted:
        return True
    is_sentence = header[0].text.istitle() and header[-1].text.islower()
    is_header = are_counted and len(header) > 1 and len(body) > 1 and not is_sentence
    if not is_header or len(body) != len(header):
        ambiguities.append(
            Ambiguity(
                f"{corner} is read as {'a row name' if is_header else 'data'}, "
                f"but line {header[0].line} could be a title or a header over row names",
                "start a title with `#`, or put an empty cell at the start of a header",
            )
        )
    return is_header


def _warn_of_titles(titles: list[Row], has_names: bool, ambiguities: list[Ambiguity]) -> None:
    for row in titles:
        cells = row[1:] if has_names and len(row) > 1 else row
        if row[0].text and all(cell.resembles_a_value for cell in cells):
            ambiguities.append(
                Ambiguity(
                    f"{cells[0]} is skipped as a title, but it could be a mistyped or missing number",
                    "correct it, or start the line with `#` if it is a title",
                )
            )


def _warn_of_names(
    titles: list[Row], body: list[Row], padded: set[int], ambiguities: list[Ambiguity]
) -> None:
    if all(row[0].resembles_a_value and not row[0].is_quoted for row in body):
        ambiguities.append(
            Ambiguity(
                f"{body[0][0]} is skipped as a row name, but it could be a mistyped or missing number",
                "correct it, or put it in quotes if it is a name",
            )
        )
    if titles and len(titles[-1]) == 1 and titles[-1][0].line in padded:
        ambiguities.append(
            Ambiguity(
                f"{titles[-1][0]} is skipped as a title, but it could name a row whose numbers are missing",
                "fill the row in, or start the line with `#` if it is a title",
            )
        )


def _warn_of_corner(header: Row, body: list[Row], ambiguities: list[Ambiguity]) -> None:
    heads = header[1:]
    is_mirrored = [cell.text for cell in heads] == [row[0].text for row in body]
    if (
        heads
        and all(is_numeric(cell) and not cell.is_quoted for cell in heads)
        and not (is_mirrored or counts_up(heads))
    ):
        ambiguities.append(
            Ambiguity(
                f"{header[0]} is empty, so its row and its column are skipped as labels",
                "fill it in if it is a missing number, or put the header's cells in quotes",
            )
        )


def counts_up(cells: Row) -> bool:
    texts = [cell.text for cell in cells]
    return any(texts == [str(first + step) for step in range(len(texts))] for first in (0, 1))


def _refuse_false_corner(body: list[Row]) -> None:
    labels = [row[0].text for row in body]
    if len(set(labels)) < len(labels) or not all(
        label.isdigit() or not is_numeric(row[0]) or (row[0].is_quoted and not row[-1].is_quoted)
        for label, row in zip(labels, body, strict=True)
    ):
        raise DataFault(
            f"line {body[0][0].line - 1}, column 1 is empty: it is a missing number, or it marks a header and a label column",
            "fill it in, or make the labels distinct names or whole numbers",
        )


def _refuse_named_index(header: Row, body: list[Row]) -> None:
    if len(body) > 1 and len(header) == len(body) + 1 and counts_up([row[0] for row in body]):
        raise DataFault(
            f"column 1, `{header[0].text}`, could be data or row numbers",
            "empty its header cell if it holds labels",
        )


def _refuse_numbered_header(body: list[Row]) -> None:
    if (
        len(body) == len(body[0]) + 1 > 2
        and counts_up(body[0])
        and not all(cell.text.isdigit() for row in body for cell in row)
    ):
        raise DataFault(
            f"line {body[0][0].line} could be data or column numbers",
            "remove it if it is a header, or write 1.0 for 1",
        )
