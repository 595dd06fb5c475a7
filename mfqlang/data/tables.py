"""A whole table of numbers, as Excel, MATLAB, pandas, R or NumPy save it."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mfqlang.data.cells import Ambiguity, Cell, DataFault, Row, is_numeric, numbers
from mfqlang.data.labels import counts_up, is_total, refuse_length, refuse_totals, without_labels
from mfqlang.data.matrix_market import warn_of_triplets
from mfqlang.data.records import SKIPPED, Text
from mfqlang.ir.scalars import Array

# A comment that could be a spreadsheet's mark for a number, such as #### or #NV.
_MARK = re.compile(r"\s*(#{2,}|#N\W?[A-Z]|#[¡¿]?[^\s#a-z]+[!?])\s*")
_HEAD_ROWS = 100
_BLOCK_ROWS = 10_000
_FILL_IN = "fill it in if a number is missing, or remove it"


def matrix_of(table: Text, ambiguities: list[Ambiguity]) -> Array:
    """The numbers of a delimited table. Adds to `ambiguities` what it had to guess."""
    text = table.text.split("\n")
    lines = array("i", (number for number, line in enumerate(text, 1) if not SKIPPED.match(line)))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', text[lines[0] - 1]) if lines else None
    if declared:
        del lines[0]
    delimiter = (
        declared[1] if declared else "\t" if table.sheet else _delimiter(text[k - 1] for k in reversed(lines))
    )

    def row(number: int) -> Row:
        cells = _split(number, text[number - 1], delimiter)
        return [cell._replace(sheet=table.sheet) for cell in cells] if table.sheet else cells

    # Labels are told from numbers in the head alone, if the rest is laid out as the head is.
    for count in (_head_length(map(row, lines)), len(lines)):
        doubts: list[Ambiguity] = []
        rows = [cells for cells in map(row, lines[:count]) if any(cell.text for cell in cells)]
        last_row = list(rows[-1]) if rows else []
        body = without_labels(rows, doubts)
        if rest := _rest(text, lines[count:], delimiter, body, row):
            break
    assert rest  # the second turn leaves no rest to differ
    ambiguities += doubts
    body_lines, width = array("i", (cells[0].line for cells in body)) + rest.lines, len(body[0])
    if delimiter == "," and not declared and not any('"' in text[k - 1] for k in lines):
        _refuse_decimal_commas(rows, body, (text[k - 1] for k in rest.lines))
    matrix = numbers(
        "\0".join([*(cell.text for cells in body for cell in cells), *rest.texts]),
        lambda k: row(body_lines[k // width])[body[0][k % width].column - 1],
        table.doubtful_marks(delimiter),
    ).reshape(-1, width)
    above = rows[-len(body) - 1][0].line if len(rows) > len(body) else 0
    _warn_of_empty_lines(text, above, body_lines, len(rows[-1]) == 1, width, delimiter, ambiguities)
    if len(matrix) == 1 and (empty := [cell for cell in last_row if not cell.text]):
        ambiguities.append(Ambiguity(f"{empty[0]} is empty, and is skipped", _FILL_IN))
    warn_of_triplets(matrix, body_lines[0], ambiguities)
    return matrix


def _head_length(rows: Iterator[Row]) -> int:
    """Enough lines to get past the titles, and to see whether a matrix with labels is square."""
    count = found = 0
    for count, cells in enumerate(rows, 1):
        found += any(map(is_numeric, cells)) or any(re.search(r"\d[-:/]\d", cell.text) for cell in cells[:2])
        if count == 1:
            is_bare = all(is_numeric(cell) and not cell.is_quoted for cell in cells) and not counts_up(
                cells[:2]
            )
        if found > _HEAD_ROWS + (0 if is_bare else len(cells)) and not is_total(cells):
            break
    return count


class _Rest(NamedTuple):
    """The rows below the head. Each text is a block of cells, joined as `numbers` takes them."""

    lines: array[int]
    texts: list[str]


def _rest(
    text: list[str], lines: array[int], delimiter: str, body: list[Row], row: Callable[[int], Row]
) -> _Rest | None:
    """None if the head alone gave the wrong idea of the labels."""
    rest = _Rest(array("i"), [])
    first, end = body[0][0].column - 1, body[0][-1].column
    labels: list[str] = []
    for start in range(0, len(lines), _BLOCK_ROWS):
        block: list[str] = []
        for number in lines[start : start + _BLOCK_ROWS]:
            cells = _texts(number, text[number - 1], delimiter)
            if len(cells) != end or not cells[-1].strip():
                while cells and not cells[-1].strip():
                    cells.pop()
                if not cells:
                    continue
                if len(cells) != end:
                    full = row(number)[: len(cells)]
                    refuse_length(full[first:], body[0], full, body[0][0].line)
            if first:
                labels.append("".join(cells[:first]).strip())
            block += cells[first:]
            rest.lines.append(number)
        if block:
            rest.texts.append("\0".join(map(str.strip, block)))
    if labels:
        refuse_totals(row(rest.lines[-1]))
        above = ["".join(cell.text for cell in row(cells[0].line)[:first]) for cells in body]
        is_quoted = all(row(cells[0].line)[0].is_quoted for cells in body)
        if not _go_on(above, labels) or (
            is_quoted and any(text[k - 1].lstrip()[0] != '"' for k in rest.lines)
        ):
            return None
    return rest


def _go_on(above: list[str], labels: list[str]) -> bool:
    """Whether the labels below the head are of its kind: none, a count, other distinct numbers, or names."""
    if not any(above):
        return not any(labels)
    everyone = above + labels
    if all(label == str(k) for k, label in enumerate(above, 1)):
        return all(label == str(k) for k, label in enumerate(everyone, 1))
    if any(is_numeric(Cell(label, 0, 0)) for label in above):
        return all(labels) and len(set(everyone)) == len(everyone)
    return all(labels) and not any(map(str.isdigit, labels))


def _warn_of_empty_lines(
    lines: list[str],
    above: int,
    body: array[int],
    is_column: bool,
    width: int,
    delimiter: str,
    ambiguities: list[Ambiguity],
) -> None:
    """Lines without numbers, where numbers could be missing. In a single column, a blank line is an empty cell."""
    first, last, is_square = body[0], body[-1], len(body) == width > 1
    empty = []
    for number in np.setdiff1d(np.arange(above + 1, len(lines) + 1), body, assume_unique=True).tolist():
        line = lines[number - 1]
        if is_square and not first < number < last:
            continue  # a spreadsheet's margin
        has_cells = bool(line.strip(" \t".replace(delimiter.strip(" "), "")))
        if not line.replace(delimiter, "").strip(' \t\xa0",;'):
            is_inside = number < last and (number > first or above > 0)
            if has_cells or (is_column and is_inside):
                empty.append(Cell(line.strip(), number, 1))
        elif is_column and _MARK.fullmatch(line):
            empty.append(Cell(line.strip(), number, 1))
    if empty:
        more = f", as {'is 1 more line' if len(empty) == 2 else f'are {len(empty) - 1} more lines'}"
        ambiguities.append(
            Ambiguity(f"{empty[0]} holds no number, and is skipped{more if empty[1:] else ''}", _FILL_IN)
        )


def _delimiter(backwards: Iterator[str]) -> str:
    """Read off the last lines that hold digits, which no title can disturb."""
    sample = [
        re.sub(r'"[^"]*"', "q", line) for line in islice(filter(re.compile(r"\d").search, backwards), 3)
    ][::-1]
    for delimiter in "\t;|":
        if sample and delimiter in sample[-1].strip(" ").removesuffix(
            ";" if re.search(r"\d[ ,]+[-\d]", sample[-1]) else "\0"
        ):
            return delimiter
    is_spaced = any(re.search(r"\d,\d+ +[-\d]|\d +-?\d+,\d", line) for line in sample)
    return "," if any("," in line for line in sample) and not is_spaced else " "


def _texts(number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line and ";" not in line:
            return line.split()
        return [text.strip('"') for text in re.findall(r'"[^"]*"|[^\s;]+', line)]
    if '"' not in line:
        return line.rstrip("; " if delimiter == "," else "").split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as problem:
        raise DataFault(f"line {number}: {problem}") from None


def _split(number: int, line: str, delimiter: str) -> Row:
    row = [
        Cell(text.strip(), number, column) for column, text in enumerate(_texts(number, line, delimiter), 1)
    ]
    if line.count('"') >= 2 * len(row):
        return [cell._replace(is_quoted=True) for cell in row]
    if line.lstrip().startswith('"'):
        row[0] = row[0]._replace(is_label=delimiter == " " and line.count('"') == 2, is_quoted=True)
    return row


def _refuse_decimal_commas(rows: list[Row], body: list[Row], rest: Iterator[str]) -> None:
    """One column of `0,5` reads as two columns of whole numbers."""
    has_two_names = len(rows) > len(body) and len(rows[-len(body) - 1]) >= 2
    if not has_two_names and len(rows[-1]) == 2:
        body = rows[-len(body) :]  # with what passed for R's row names
    is_pair = all(
        len(row) == 2 and re.fullmatch(r"-?\d+", row[0].text) and row[1].text.isdigit() for row in body
    )
    if (
        is_pair
        and not has_two_names
        and len(rows[-1]) == 2
        and (len(body) > 2 or any(re.match(r"-0|0\d", c.text) for r in body for c in r))
        and all(re.fullmatch(r"\s*-?\d+\s*,\s*\d+[\s,;]*", line) for line in rest)
    ):
        first = body[0]
        raise DataFault(
            f"line {first[0].line}, `{first[0].text},{first[1].text}`, could be one number or two",
            "use decimal points, or put `sep=,` or `sep=;` on the first line",
        )
