"""The cells of a data file as numbers. A spelling that could mean two numbers is refused."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array

_BLOCK_CHARACTERS = 1_000_000
_TIDY = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-") | dict.fromkeys("Dd", "e"))
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf(inity)?)", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BROKEN_VALUE = re.compile(r"[-+(=$€£]*[.,]?\d\S*( \d.*| ?%)?|nan|na|n/a|null|none|#.*|[-?]|", re.IGNORECASE)
_MISSING = re.compile(
    r"\W*(n\W?[ad]|nan|nat|nil|null|none|missing|unknown|undefined|tbd|err(or)?)\W*|[-.?*_\u2014]{1,2}",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#{2,}|#N\W?[A-Z]|#[¡¿]?[^\s#a-z]+[!?]")
# Texts of these characters alone are numbers if `float` takes them.
_PLAIN = re.compile(r"[-+0-9.,eE\0]*")
# Thousands set apart in a way that can't be a decimal mark, and the mark that goes with it.
_THOUSANDS = (
    (re.compile(r"[-+]?[1-9]\d{0,2}(,\d\d\d?)*,\d{3}(\.\d*)?"), ","),
    (re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"), "."),
    (re.compile(r"[-+]?[1-9]\d{0,2}([ '’\xa0\u2009\u202f]\d{3})+([.,]\d*)?"), " '’\xa0\u2009\u202f"),
)
_LOOKALIKES = str.maketrans("OoОоΟοlI|", "000000111")
# A decimal number with a slip or a unit beside it, or a whole one among marks.
_NEAR_NUMBER = re.compile(r"[^\d\s]{0,3} ?\d*[.,]\d+( ?\S{1,6})?|[\W_]+\d[\d\W]*|\d+ \S{1,3}")


def pieces(text: str, separator: str) -> Iterator[list[str]]:
    """`text.split(separator)`, a block at a time: millions of short strings would take ten times the text's memory."""
    start = 0
    while (end := text.find(separator, start + _BLOCK_CHARACTERS)) >= 0:
        yield text[start:end].split(separator)
        start = end + 1
    yield text[start:].split(separator)


class Ambiguity(NamedTuple):
    """Something that was read in one way, and could have meant another."""

    message: str
    hint: str


class DataFault(Exception):
    """Why data can't be used, and a way forward."""

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.message, self.hint = message, hint


class Cell(NamedTuple):
    """One field of a table, and where it stands in the file."""

    text: str
    line: int
    column: int
    is_label: bool = False
    is_quoted: bool = False
    sheet: str = ""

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

    @property
    def is_missing(self) -> bool:
        return not self.text.strip('"') or bool(
            _MISSING.fullmatch(self.text) or _SPREADSHEET_ERROR.fullmatch(self.text)
        )

    @property
    def place(self) -> str:
        if not self.sheet:
            return f"line {self.line}, column {self.column}"
        letters, rest = "", self.column
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"cell {letters}{self.line} of sheet `{self.sheet}`"

    def __str__(self) -> str:
        return self.place + (f", `{self.text[:40]}`," if self.text else "")


Row = list[Cell]


def is_numeric(cell: Cell) -> bool:
    return not cell.is_label and bool(_NUMBER.fullmatch(cell.text.translate(_TIDY)))


def refuse_missing(cell: Cell) -> None:
    if cell.is_missing:
        raise DataFault(
            f"{cell} is {'a missing value' if cell.text else 'empty'}", "fill the value in, or remove its row"
        )


def _each(joined: str) -> Iterator[str]:
    return chain.from_iterable(pieces(joined, "\0"))


def without_thousands(joined: str) -> str:
    """Texts as `numbers` takes them, without their thousands separators if one of them shows what the separator is."""
    for grouped, marks in _THOUSANDS:
        if any(mark in joined for mark in marks):
            has_mark = re.compile(f"[{marks}]").search
            are_grouped = all(map(grouped.fullmatch, filter(has_mark, _each(joined))))
            if are_grouped and not all(map(_GROUPED.fullmatch, filter(has_mark, _each(joined)))):
                return joined.translate(dict.fromkeys(map(ord, marks)))
    return joined


def numbers(joined: str, cell: Callable[[int], Cell], doubtful_marks: str) -> Array:
    """The numbers of texts that are joined by NUL, where `cell(k)` is the cell of the kth.

    `doubtful_marks` are those that could separate thousands in this file.
    """
    if not _PLAIN.fullmatch(joined):
        joined = joined.translate(_TIDY)
        _refuse_other_text(joined, cell)
    try:
        values = np.fromiter(map(float, _each(joined.replace(",", "."))), float, joined.count("\0") + 1)
    except ValueError:
        _refuse_other_text(joined, cell)
        raise

    def first_with(mark: str) -> Cell:
        return cell(joined.count("\0", 0, joined.index(mark)))

    if "." in joined and "," in joined:
        raise DataFault(
            f"{first_with(',')} has a comma, but {first_with('.')} has a point",
            "use one decimal mark, and no other",
        )
    for mark in doubtful_marks:
        if mark in joined and all(_GROUPED.fullmatch(text) for text in _each(joined) if mark in text):
            raise DataFault(
                f"{first_with(mark)} could have a decimal mark or a thousands separator",
                "add a digit, or drop the separator",
            )
    for place in np.flatnonzero(np.isinf(values)).tolist():
        if "n" not in cell(place).text:
            raise DataFault(f"{cell(place)} is too large")
    return values


def _refuse_other_text(joined: str, cell: Callable[[int], Cell]) -> None:
    for place, text in enumerate(_each(joined)):
        if not _NUMBER.fullmatch(text):
            refuse_missing(cell(place))
            raise DataFault(
                f"{cell(place)} is not a number",
                "write plain numbers, without units, percent signs or thousands separators",
            )
