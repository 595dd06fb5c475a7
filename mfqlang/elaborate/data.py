"""`load`: a vector or a matrix from a file, as Excel, MATLAB, pandas, R or NumPy save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, Span, error
from mfqlang.elaborate.cells import Cell, DataFault, is_numeric, numbers
from mfqlang.elaborate.scalars import Array
from mfqlang.syntax.text import decode, read_bytes

Row = list[Cell]
# Blank lines and comments; but not a spreadsheet's #DIV/0! or ####, which stand for numbers.
_SKIPPED = re.compile(r"\s*($|%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]))")


_carried: ContextVar[Mapping[str, bytes] | None] = ContextVar("carried", default=None)


@contextmanager
def carried_files(files: Mapping[str, bytes]) -> Iterator[None]:
    """On a cluster's worker, `load` reads the copies that came with the job."""
    token = _carried.set(files)
    try:
        yield
    finally:
        _carried.reset(token)


def load_array(path: Path, span: Span, warn: Callable[[Diagnostic], None]) -> Array:
    try:
        if (data := (_carried.get() or {}).get(str(path))) is not None:
            return _array(data)
        if path.exists() and not path.is_file():
            raise DataFault("it is not a file")
        return _array(read_bytes(path, limits.DATA_BYTES))
    except (OSError, ValueError) as problem:
        raise error(span, f"can't read `{path}`: {getattr(problem, 'strerror', None) or problem}") from None
    except DataFault as fault:
        raise error(span, f"can't read `{path}`: {fault.message}", fault.hint) from None


@lru_cache(maxsize=4)
def _array(data: bytes) -> Array:
    """A sweep reads its data again at each point, so the last few are kept."""
    array = _from_numpy(data) if data.startswith(b"\x93NUMPY") else _from_text(data)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    array.flags.writeable = False
    return array


def _from_numpy(data: bytes) -> Array:
    stream = io.BytesIO(data)
    try:
        version = np.lib.format.read_magic(stream)
        read_header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, kind = read_header(stream)
        if kind.kind not in "iuf" or len(shape) not in (1, 2):
            raise DataFault("it must hold a vector or a matrix of real numbers")
        array = (
            np.frombuffer(stream.read(), kind).reshape(shape, order="F" if is_fortran else "C").astype(float)
        )
    except DataFault:
        raise
    except Exception:  # a damaged header fails in many ways, as it is parsed as Python
        raise DataFault("it is a damaged .npy file") from None
    for place in np.argwhere(np.isnan(array))[:1]:
        raise DataFault(f"its entry {(place + 1).tolist()} is NaN")
    return array


def _from_text(data: bytes) -> Array:
    text = None if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ")) else decode(data)
    if text is None:
        raise DataFault("it is neither text nor .npy", "save it as CSV")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not _SKIPPED.match(line)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines])
    rows = [_split(number, line, delimiter) for number, line in lines]
    rows = [row for row in rows if any(cell.text for cell in row)]
    body = _without_labels(rows)
    if delimiter == "," and not declared and not any('"' in line for _, line in lines):
        _refuse_decimal_commas(rows, body)
    return numbers(body, has_decimal_commas=delimiter == ";")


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
    if delimiter == " " and line.lstrip().startswith('"') and len(row) > 1 and line.count('"') == 2:
        row[0] = row[0]._replace(is_label=True)
    return row


def _without_labels(rows: list[Row]) -> list[Row]:
    padding = rows[-1][-1].column if rows else 0
    for row in rows:
        while not row[-1].text:
            row.pop()
    while rows and not any(row[0].text for row in rows):
        rows = [row[1:] for row in rows]
    if not rows:
        raise DataFault("it holds no numbers")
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
    if body[-1][0].text.lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise DataFault(
            f"{body[-1][0]} starts a row of totals, or a row of data", "remove the row, or rename it"
        )
    if has_corner and not has_names:
        _refuse_false_corner(body)
    if not has_corner and not has_names and len(header) == width > 1:
        _refuse_named_index(header, body)
    body = [row[1:] for row in body] if has_corner or has_names else body
    for row, full in zip(body, rows[first:], strict=True):
        if len(row) != len(body[0]) or not row:
            line, other = full[0].line, rows[first][0].line
            raise DataFault(f"line {line} has {len(row)} numbers, but line {other} has {len(body[0])}")
    if not has_corner:
        _refuse_numbered_header(body)
    return body


def _counts_up(cells: Row) -> bool:
    texts = [cell.text for cell in cells]
    return any(texts == [str(first + step) for step in range(len(texts))] for first in (0, 1))


def _refuse_false_corner(body: list[Row]) -> None:
    labels = [row[0].text for row in body]
    if len(set(labels)) < len(labels) or not all(
        label.isdigit() or not is_numeric(row[0]) for label, row in zip(labels, body, strict=True)
    ):
        raise DataFault(
            f"line {body[0][0].line - 1}, column 1 is empty: it is a missing number, or it marks a header and a label column",
            "fill it in, or make the labels distinct names or whole numbers",
        )


def _refuse_named_index(header: Row, body: list[Row]) -> None:
    if len(body) > 1 and len(header) == len(body) + 1 and _counts_up([row[0] for row in body]):
        raise DataFault(
            f"column 1, `{header[0].text}`, could be data or row numbers",
            "empty its header cell if it holds labels",
        )


def _refuse_numbered_header(body: list[Row]) -> None:
    if (
        len(body) == len(body[0]) + 1 > 2
        and _counts_up(body[0])
        and not all(cell.text.isdigit() for row in body for cell in row)
    ):
        raise DataFault(
            f"line {body[0][0].line} could be data or column numbers",
            "remove it if it is a header, or write 1.0 for 1",
        )


def _refuse_decimal_commas(rows: list[Row], body: list[Row]) -> None:
    """One column of `0,5` reads as two columns of whole numbers."""
    has_two_names = len(rows) > len(body) and len(rows[-len(body) - 1]) >= 2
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
