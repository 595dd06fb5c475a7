"""A text as records of cells. They come one at a time, so that a long file is never held as cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from mfqlang.data.cells import Cell, DataFault, is_numeric, pieces
from mfqlang.data.dates import is_time

# Blank lines and comments; but not a spreadsheet's #DIV/0! or ####, which stand for numbers.
SKIPPED = re.compile(r"\s*($|%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]))")
DECLARATION = re.compile(r'"?sep=(.)"?[\s,;]*')
# The delimiter of a single column: no text holds it.
UNDELIMITED = "\0"
# Spaces part the cells, but for the one between a date and its time.
SPACES_BETWEEN_DATES = "  "
_SAMPLE_LINES = 200
_WORDS = {
    " ": re.compile(r'"[^"]*"|\S+'),
    SPACES_BETWEEN_DATES: re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M\b)?|\S+'),
}
# A row whose name is such as `#17`.
_MARKED = re.compile(r"#\w+[,;\t]")


class Text(NamedTuple):
    """A table as text. A sheet of a workbook has a name, and tabs between its cells."""

    text: str
    sheet: str = ""

    def lines(self) -> Iterator[str]:
        return chain.from_iterable(pieces(self.text, "\n"))

    def doubtful_marks(self, delimiter: str) -> str:
        """Those that could separate thousands. Semicolons go with decimal commas, and a sheet's text with either."""
        return ".," if self.sheet else "." if delimiter == ";" else ","


class Record(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def extent(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((place for place, text in enumerate(self.cells, 1) if text), default=0)


def is_value(text: str) -> bool:
    """A number, perhaps with its thousands set apart, or a date or a time."""
    return is_numeric(Cell(re.sub(r"(?<=\d)[ ,.'’\xa0\u202f](?=\d{3}\b)", "", text), 0, 0)) or is_time(text)


def records(table: Text, delimiter: str) -> Iterator[tuple[int, list[str], bool]]:
    """The fields of each `Record`, with cells not yet stripped. A quoted cell may run over several lines."""
    lines = enumerate(table.lines(), 1)
    for number, line in lines:
        if line.lstrip()[:1] in "#%" and SKIPPED.match(line):
            is_comment = bool(line.strip())
            yield number, split(line, delimiter), is_comment
        elif '"' not in line and delimiter != SPACES_BETWEEN_DATES:
            yield number, line.split(None if delimiter == " " else delimiter), False
        elif delimiter in _WORDS or not line.count('"') % 2:
            yield number, split(line, delimiter), False
        else:
            yield number, _continued(number, line, (more for _, more in lines), delimiter), False


def split(line: str, delimiter: str) -> list[str]:
    if delimiter in _WORDS:
        return [word.strip('"') for word in _WORDS[delimiter].findall(line)]
    if delimiter == UNDELIMITED:
        return [line.strip().strip('"') or line.strip()]  # `""` is no blank line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell past the csv module's limit of length
        return [line]


def _continued(number: int, line: str, rest: Iterator[str], delimiter: str) -> list[str]:
    """A line with an odd number of quotes. One of them opens a cell, or is a mere character, as in `5" disk`."""
    if delimiter == UNDELIMITED or not re.search(rf'(^|{re.escape(delimiter)}) *"([^"]|"")*$', line):
        return split(line, delimiter)
    taken = [line]
    for more in rest:
        taken.append(more)
        if more.count('"') % 2:
            break
    try:
        return next(csv.reader([" ".join(taken)], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise DataFault(f"line {number} opens a quote that is not closed", "close it, or remove it") from None


def delimiter_of(table: Text, column: str | int | None) -> str:
    """The delimiter that makes the most of the text into numbers and dates, in rows of one length."""
    if table.sheet:
        return "\t"
    kept = (line for line in table.lines() if not SKIPPED.match(line) or _MARKED.match(line))
    lines = list(islice(kept, _SAMPLE_LINES))
    if lines and (declared := DECLARATION.fullmatch(lines[0])):
        return declared[1]
    sample = [line for line in lines if re.search(r"\d", line)] or lines
    sample = sample[len(sample) // 3 :]
    scores = {delimiter: _score(sample, lines, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if best != "," and any(scores[best]):
        return best
    if _mostly([_is_one_value(line) for line in sample]):
        return _comma_or_none(lines, column) if any(scores[","]) else UNDELIMITED
    words = [split(line, " ") for line in sample]
    are_numbers = _mostly([len(row) > 1 and all(map(_is_whole_word, row)) for row in words])
    if any(scores[best]) and not are_numbers:
        return best
    if not _mostly([len(row) > 1 for row in words]) or lines[0].strip() == column:
        return UNDELIMITED
    joined = len(split(sample[-1], SPACES_BETWEEN_DATES))
    names = [split(line, " ") for line in lines if not any(map(is_value, split(line, " ")))]
    return SPACES_BETWEEN_DATES if names and len(names[-1]) == joined < len(words[-1]) else " "


def _is_whole_word(word: str) -> bool:
    """A number, of which no comma could be a delimiter with a space beside it."""
    return is_numeric(Cell(word, 0, 0)) and word == word.strip(",")


def _is_one_value(line: str) -> bool:
    text = line.strip().removeprefix('"').removesuffix('"')
    is_grouped = ("\xa0" in text or "\u202f" in text) and is_value(text)
    return is_numeric(Cell(text, 0, 0)) or is_time(text) or is_grouped


def _mostly(truths: list[bool]) -> bool:
    return 2 * sum(truths) > len(truths)


def _score(sample: list[str], lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many characters fall in values, and how many lines have the usual length."""
    rows = [split(line, delimiter) for line in sample]
    if not rows or 2 * sum(len(row) > 1 for row in rows) < len(rows):
        return 0, 0
    width = Counter(len(row) for row in rows if len(row) > 1).most_common(1)[0][0]
    covered = sum(
        len(text.strip()) for row in rows for text in row[:50] if len(row) > 1 and is_value(text.strip())
    )
    return covered, sum(len(split(line, delimiter)) == width for line in lines)


def _comma_or_none(lines: list[str], column: str | int | None) -> str:
    """Lines such as `0,5` are one value or two. The header tells, if there is one."""
    first = next(place for place, line in enumerate(lines) if _is_one_value(line))
    above = lines[first - 1].strip() if first else ""
    if above and above == column:
        return UNDELIMITED
    if len(split(above, ",")) > 1 or column == 2:
        return ","
    values = [line.strip() for line in lines[first:] if _is_one_value(line)]
    pairs = [split(line, ",") for line in values]
    if isinstance(column, str) or not all(len(pair) == 2 and is_value(pair[0].strip()) for pair in pairs):
        return UNDELIMITED
    if is_time(values[0]):
        if len({len(pair[1]) for pair in pairs}) > 1 and ":" not in values[0].partition(",")[2]:
            return ","  # the fractions of a second would all be as long
        if len(above.split()) == 1:
            return UNDELIMITED
    raise DataFault(
        f"a line such as `{lines[first].strip()[:40]}` could be one value or two",
        "use decimal points, or put `sep=,` or `sep=;` on the first line",
    )
