"""Matrix Market files. SciPy reads them, once each line is checked: it would take `1,5` or `1D5` for 1."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable

import numpy as np

from mfqlang import limits
from mfqlang.data.cells import Ambiguity, Cell, DataFault, Row, numbers
from mfqlang.ir.scalars import Array

BANNER = re.compile(
    r"^[ \t]*%%? ?MatrixMarket[ \t]+(?=matrix\b|vector\b)(.*)|^%%MatrixMarket(.*)", re.I | re.M
)
_EXAMPLE = "%%MatrixMarket matrix coordinate real general"
_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) (general|symmetric|skew-symmetric|hermitian)"
)


def from_matrix_market(text: str, ambiguities: list[Ambiguity]) -> Array:
    """The matrix, dense. A malformed line is a `DataFault`."""
    from scipy.io import mmread

    layout, field, symmetry = _kind(text)
    every_line = text.split("\n")
    lines = [number for number, line in enumerate(every_line, 1) if line.lstrip()[:1] not in "%"]
    if not lines:
        raise DataFault("it holds no numbers")

    def row(number: int) -> Row:
        return [Cell(word, number, column) for column, word in enumerate(every_line[number - 1].split(), 1)]

    sizes, lines, is_sparse = row(lines[0]), lines[1:], layout == "coordinate"
    height, width = _shape(sizes, is_sparse, symmetry)
    diagonal = -1 if symmetry == "skew-symmetric" else 1
    stored = height * width if symmetry == "general" else height * (height + diagonal) // 2
    count = _whole(sizes[2], 0, limits.DATA_BYTES) if is_sparse else stored
    if len(lines) != count:
        raise DataFault(f"line {sizes[0].line} calls for {count} entries, but {len(lines)} follow")
    if not lines:
        return np.zeros((height, width))
    length = 2 * is_sparse + (field != "pattern")
    words: list[str] = []
    for number in lines:
        if len(entry := every_line[number - 1].split()) != length:
            raise DataFault(f"line {number} has {len(entry)} numbers, but its banner calls for {length}")
        words += entry
    values = np.ones(count)
    if field != "pattern":
        values = numbers("\0".join(words[length - 1 :: length]), lambda k: row(lines[k])[-1], ",")
    entries = map(repr, values.tolist())
    if is_sparse:
        rows, columns = words[::length], words[1::length]
        if not _are_plain(rows, columns, height, width, symmetry):
            _check_places(map(row, lines), height, width, symmetry, ambiguities)
        entries = map(" ".join, zip(rows, columns, entries, strict=True))
    size_line = f"{height} {width} {count}" if is_sparse else f"{height} {width}"
    checked = "\n".join([f"%%MatrixMarket matrix {layout} real {symmetry}", size_line, *entries, ""])
    matrix = mmread(io.BytesIO(checked.encode()))
    array = np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), float)
    if np.isnan(array).any():
        raise DataFault("it gives one entry as both inf and -inf")
    return array


def _kind(text: str) -> tuple[str, str, str]:
    banner = BANNER.search(text)
    words = " ".join((banner[1] or banner[2] or "").lower().split()) if banner else ""
    if "complex" in words:
        raise DataFault("it holds complex numbers", "save a real matrix")
    kind = _KINDS.fullmatch(words)
    if not kind or kind.group(1, 2) == ("array", "pattern"):
        raise DataFault(
            f"its banner names no known kind of matrix: `{words[:60]}`", f"write it as in `{_EXAMPLE}`"
        )
    return kind[1], kind[2], kind[3].replace("hermitian", "symmetric")


def _whole(cell: Cell, low: int, high: int) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", cell.text) or not low <= int(cell.text) <= high:
        raise DataFault(f"{cell} must be a whole number from {low} to {high:,}")
    return int(cell.text)


def _shape(sizes: Row, is_sparse: bool, symmetry: str) -> tuple[int, int]:
    if len(sizes) != 2 + is_sparse:
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise DataFault(f"line {sizes[0].line} must give the numbers of {wanted}")
    height, width = (_whole(cell, 1, limits.MATRIX_ENTRIES) for cell in sizes[:2])
    if height * width > limits.MATRIX_ENTRIES:
        raise DataFault(
            f"a {height} by {width} matrix is past the limit of {limits.MATRIX_ENTRIES:,} entries"
        )
    if symmetry != "general" and height != width:
        raise DataFault(f"a {symmetry} matrix must be square, but this one is {height} by {width}")
    return height, width


def _are_plain(rows: list[str], columns: list[str], height: int, width: int, symmetry: str) -> bool:
    """Whether `_check_places` would have nothing to say. This is the fast test."""
    digits = "".join(rows + columns)
    if not (digits.isascii() and digits.isdigit()) or max(map(len, rows + columns)) > 18:
        return False
    down, across = (np.fromiter(map(int, texts), np.int64) - 1 for texts in (rows, columns))
    if min(down.min(), across.min()) < 0 or down.max() >= height or across.max() >= width:
        return False
    if symmetry == "skew-symmetric" and (down == across).any():
        return False
    if symmetry != "general":
        down, across = np.maximum(down, across), np.minimum(down, across)
    return bool(np.diff(np.sort(down * width + across)).all())


def _check_places(
    entries: Iterable[Row], height: int, width: int, symmetry: str, ambiguities: list[Ambiguity]
) -> None:
    lines: dict[tuple[int, int], int] = {}
    for entry in entries:
        row, column, line = _whole(entry[0], 1, height), _whole(entry[1], 1, width), entry[0].line
        if symmetry == "skew-symmetric" and row == column:
            raise DataFault(f"line {line} is on the diagonal, which a skew-symmetric file leaves out")
        if symmetry != "general" and row != column and (column, row) in lines:
            raise DataFault(
                f"line {line} mirrors line {lines[column, row]}, but a {symmetry} file holds one triangle",
                "write `general` in the banner",
            )
        if (earlier := lines.setdefault((row, column), line)) != line:
            ambiguities.append(
                Ambiguity(
                    f"lines {earlier} and {line} both give row {row}, column {column}, so they are added",
                    "give each entry once",
                )
            )


def warn_of_triplets(table: Array, line: int, ambiguities: list[Ambiguity]) -> None:
    """A sparse matrix without its banner reads as a table with three columns."""
    if table.shape[1] != 3 or len(table) < 3:
        return
    places = table[:, :2]
    if not (np.isfinite(places).all() and (places >= 0).all() and (places == np.floor(places)).all()):
        return
    has_sizes = table[0, 2] == len(table) - 1 and (places[1:] >= 1).all() and (places[1:] <= places[0]).all()
    if has_sizes:
        places = places[1:]
    rows, columns = np.unique(places[:, 0]), np.unique(places[:, 1])
    is_square = len(table) > 3 and np.array_equal(rows, columns) and rows[-1] <= len(rows) < len(places)
    if (has_sizes or is_square) and len(np.unique(places, axis=0)) == len(places):
        sizes = "" if has_sizes else ", and then a line with the numbers of rows, columns and entries"
        ambiguities.append(
            Ambiguity(
                f"the lines from line {line} on are read as a table, but could be a sparse matrix's rows, columns and values",
                f"for a sparse matrix, start the file with `{_EXAMPLE}`{sizes}",
            )
        )
