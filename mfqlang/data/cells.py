"""The cells of a data file as numbers. A spelling that could mean two numbers is refused."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array

_TIDY = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-") | dict.fromkeys("Dd", "e"))
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf(inity)?)", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BROKEN_VALUE = re.compile(r"[-+(=$€£]*[.,]?\d\S*( \d.*| ?%)?|nan|na|n/a|null|none|#.*|[-?]|", re.IGNORECASE)
_MISSING = re.compile(
    r"\W*(n\W?[ad]|nan|nat|nil|null|none|missing|unknown|undefined|tbd|err(or)?)\W*|[-.?*_\u2014]{1,2}",
    re.IGNORECASE,
)
_LOOKALIKES = str.maketrans("OoОоΟοlI|", "000000111")
# A decimal number with a slip or a unit beside it, or a whole one among marks.
_NEAR_NUMBER = re.compile(r"[^\d\s]{0,3} ?\d*[.,]\d+( ?\S{1,6})?|[\W_]+\d[\d\W]*|\d+ \S{1,3}")


class Ambiguity(NamedTuple):
    """Something that was read in one way, and could have meant another."""

    message: str
    hint: str


class DataFault(Exception):
    """Why a file can't be read. `load_array` adds the file's name and the place in the model."""

    def __init__(self, message: str, hint: str | None = None) -> None:
        self.message, self.hint = message, hint


class Cell(NamedTuple):
    """One field of a table, and where it stands in the file."""

    text: str
    line: int
    column: int
    is_label: bool = False
    is_quoted: bool = False

    @property
    def looks_like_a_value(self) -> bool:
        """A number gone wrong, which must not pass for a label."""
        return not self.is_label and bool(_BROKEN_VALUE.fullmatch(self.text.translate(_TIDY)))

    @property
    def resembles_a_value(self) -> bool:
        """It passes for a label, but may be a mistyped or a missing number."""
        text = self.text.translate(_TIDY)
        is_misread = bool(_NUMBER.fullmatch(text.translate(_LOOKALIKES)) and re.search(r"[\d.,]|^O$", text))
        return (
            is_misread
            or self.looks_like_a_value
            or bool(_MISSING.fullmatch(self.text) or _NEAR_NUMBER.fullmatch(text))
        )

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}" + (f", `{self.text[:40]}`," if self.text else "")


Row = list[Cell]


def is_numeric(cell: Cell) -> bool:
    return not cell.is_label and bool(_NUMBER.fullmatch(cell.text.translate(_TIDY)))


def numbers(rows: list[Row], has_decimal_commas: bool) -> Array:
    """`has_decimal_commas` says that the file's delimiter suggests them."""
    cells = [cell for row in rows for cell in row]
    texts = [
        cell.text if cell.text.isascii() and "d" not in cell.text.lower() else cell.text.translate(_TIDY)
        for cell in cells
    ]
    for cell, text in zip(cells, texts, strict=True):
        if not _NUMBER.fullmatch(text):
            hint = (
                "write plain numbers, without units, percent signs or thousands separators"
                if text
                else "write 0 for zero"
            )
            raise DataFault(f"{cell} is {'not a number' if text else 'empty'}", hint)
    with_mark = {mark: [cell for cell in cells if mark in cell.text] for mark in ".,"}
    if with_mark["."] and with_mark[","]:
        raise DataFault(
            f"{with_mark[','][0]} has a comma, but {with_mark['.'][0]} has a point",
            "use one decimal mark, and no other",
        )
    ambiguous = with_mark["." if has_decimal_commas else ","]
    if ambiguous and all(_GROUPED.fullmatch(cell.text) for cell in ambiguous):
        raise DataFault(
            f"{ambiguous[0]} could have a decimal mark or a thousands separator",
            "add a digit, or drop the separator",
        )
    values = np.array([float(text.replace(",", ".")) for text in texts])
    for place in np.flatnonzero(np.isinf(values)):
        if "n" not in texts[place]:
            raise DataFault(f"{cells[place]} is too large")
    return values.reshape(len(rows), -1)
