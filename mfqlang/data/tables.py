"""A whole table of numbers, as Excel, MATLAB, pandas, R or NumPy save it."""

from __future__ import annotations

import csv
import re

from mfqlang.data.cells import Ambiguity, Cell, DataFault, Row, numbers
from mfqlang.data.labels import without_labels
from mfqlang.data.matrix_market import warn_of_triplets
from mfqlang.data.records import SKIPPED, Text
from mfqlang.ir.scalars import Array

# A comment that could be a spreadsheet's mark for a number, such as #### or #NV.
_MARK = re.compile(r"\s*(#{2,}|#N\W?[A-Z]|#[¡¿]?[^\s#a-z]+[!?])\s*")
_FILL_IN = "fill it in if a number is missing, or remove it"


def matrix_of(table: Text, ambiguities: list[Ambiguity]) -> Array:
    """The numbers of a delimited table. Adds to `ambiguities` what it had to guess."""
    every_line = table.text.split("\n")
    lines = [(number, line) for number, line in enumerate(every_line, 1) if not SKIPPED.match(line)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    if declared:
        lines = lines[1:]
    delimiter = declared[1] if declared else "\t" if table.sheet else _delimiter([line for _, line in lines])
    rows = [_split(number, line, delimiter) for number, line in lines]
    rows = [row for row in rows if any(cell.text for cell in row)]
    last_row = list(rows[-1]) if rows else []
    body = without_labels(rows, ambiguities)
    if delimiter == "," and not declared and not any('"' in line for _, line in lines):
        _refuse_decimal_commas(rows, body)
    cells = [cell for row in body for cell in row]
    array = numbers([cell.text for cell in cells], cells.__getitem__, delimiter == ";").reshape(len(body), -1)
    _warn_of_empty_lines(every_line, rows, body, delimiter, ambiguities)
    if len(body) == 1 and (empty := [cell for cell in last_row if not cell.text]):
        ambiguities.append(Ambiguity(f"{empty[0]} is empty, and is skipped", _FILL_IN))
    warn_of_triplets(array, body[0][0].line, ambiguities)
    return array


def _warn_of_empty_lines(
    lines: list[str], rows: list[Row], body: list[Row], delimiter: str, ambiguities: list[Ambiguity]
) -> None:
    """Lines without numbers, where numbers could be missing. In a single column, a blank line is an empty cell."""
    above = rows[-len(body) - 1][0].line if len(rows) > len(body) else 0
    first, last = body[0][0].line, body[-1][0].line
    is_column, is_square = len(rows[-1]) == 1, len(body) == len(body[0]) > 1
    empty = []
    for number, line in enumerate(lines[above:], above + 1):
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


def _delimiter(lines: list[str]) -> str:
    """Read off the last lines that hold digits, which no title can disturb."""
    sample = [re.sub(r'"[^"]*"', "q", line) for line in lines if re.search(r"\d", line)][-3:]
    for delimiter in "\t;|":
        if sample and delimiter in sample[-1].strip(" ").removesuffix(
            ";" if re.search(r"\d[ ,]+[-\d]", sample[-1]) else "\0"
        ):
            return delimiter
    is_spaced = any(re.search(r"\d,\d+ +[-\d]|\d +-?\d+,\d", line) for line in sample)
    return "," if any("," in line for line in sample) and not is_spaced else " "


def _split(number: int, line: str, delimiter: str) -> Row:
    if delimiter == " ":
        texts = [text.strip('"') for text in re.findall(r'"[^"]*"|[^\s;]+', line)]
    elif '"' not in line:
        texts = line.rstrip("; " if delimiter == "," else "").split(delimiter)
    else:
        try:
            texts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as problem:
            raise DataFault(f"line {number}: {problem}") from None
    row = [Cell(text.strip(), number, column) for column, text in enumerate(texts, 1)]
    if line.count('"') >= 2 * len(row):
        return [cell._replace(is_quoted=True) for cell in row]
    if line.lstrip().startswith('"'):
        row[0] = row[0]._replace(is_label=delimiter == " " and line.count('"') == 2, is_quoted=True)
    return row


def _refuse_decimal_commas(rows: list[Row], body: list[Row]) -> None:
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
    ):
        first = body[0]
        raise DataFault(
            f"line {first[0].line}, `{first[0].text},{first[1].text}`, could be one number or two",
            "use decimal points, or put `sep=,` or `sep=;` on the first line",
        )
