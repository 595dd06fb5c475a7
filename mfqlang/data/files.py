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
from mfqlang.data.cells import Ambiguity, Cell, DataFault, Row, numbers
from mfqlang.data.labels import without_labels
from mfqlang.data.matrix_market import BANNER, from_matrix_market, warn_of_triplets
from mfqlang.diagnostics import Diagnostic, Span, error, warning
from mfqlang.ir.scalars import Array
from mfqlang.syntax.text import decode, read_bytes

# Blank lines and comments; but not a spreadsheet's #DIV/0! or ####, which stand for numbers.
_SKIPPED = re.compile(r"\s*($|%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]))")
# A comment that could be a spreadsheet's mark for a number, such as #### or #NV.
_MARK = re.compile(r"\s*(#{2,}|#N\W?[A-Z]|#[¡¿]?[^\s#a-z]+[!?])\s*")
_FILL_IN = "fill it in if a number is missing, or remove it"
_SHOWN_AMBIGUITIES = 3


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
    """The file's numbers. What can't be read is an error at `span`, and what had to be guessed is a warning."""
    try:
        if (data := (_carried.get() or {}).get(str(path))) is None:
            if path.exists() and not path.is_file():
                raise DataFault("it is not a file")
            data = read_bytes(path, limits.DATA_BYTES)
        array, ambiguities = _read(data)
    except (OSError, ValueError) as problem:
        raise error(span, f"can't read `{path}`: {getattr(problem, 'strerror', None) or problem}") from None
    except DataFault as fault:
        raise error(span, f"can't read `{path}`: {fault.message}", fault.hint) from None
    for ambiguity in ambiguities[:_SHOWN_AMBIGUITIES]:
        warn(warning(span, f"in `{path}`, {ambiguity.message}", ambiguity.hint))
    return array


@lru_cache(maxsize=4)
def _read(data: bytes) -> tuple[Array, tuple[Ambiguity, ...]]:
    """A sweep reads its data again at each point, so the last few are kept, with their ambiguities."""
    ambiguities: list[Ambiguity] = []
    array = _from_numpy(data) if data.startswith(b"\x93NUMPY") else _from_text(data, ambiguities)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    array.flags.writeable = False
    return array, tuple(ambiguities)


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
    missing = np.argwhere(np.isnan(array))
    if len(missing):
        raise DataFault(f"its entry {(missing[0] + 1).tolist()} is NaN")
    return array


def _from_text(data: bytes, ambiguities: list[Ambiguity]) -> Array:
    """The numbers of a delimited table or of a Matrix Market file. Adds to `ambiguities` what it had to guess."""
    is_binary = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB "))
    # Python's csv module ends lines with CR CR LF on Windows, which is no blank line.
    text = None if is_binary else decode(data.replace(b"\r\r\n", b"\r\n"))
    if text is None:
        raise DataFault("it is neither text nor .npy", "save it as CSV")
    if BANNER.search(text):
        return from_matrix_market(text, ambiguities)
    every_line = text.split("\n")
    lines = [(number, line) for number, line in enumerate(every_line, 1) if not _SKIPPED.match(line)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    if declared:
        lines = lines[1:]
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines])
    rows = [_split(number, line, delimiter) for number, line in lines]
    rows = [row for row in rows if any(cell.text for cell in row)]
    last_row = list(rows[-1]) if rows else []
    body = without_labels(rows, ambiguities)
    if delimiter == "," and not declared and not any('"' in line for _, line in lines):
        _refuse_decimal_commas(rows, body)
    array = numbers(body, has_decimal_commas=delimiter == ";")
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
