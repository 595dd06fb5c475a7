"""Errors and warnings, and the one shape in which they are shown."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

# A sweep can fail at every point. This many failures are spelt out, and this many more points are named.
_MOST_AT_ONE_PLACE = 3
_MOST_POINTS = 20
# A longer line of the model is shown only around the fault.
_SHOWN_WIDTH = 160
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


@dataclass(frozen=True, eq=False)
class SourceFile:
    """A decoded text whose lines end in LF, and the name under which messages show it."""

    name: str
    text: str = field(repr=False)
    is_standard: bool = False


class Span(NamedTuple):
    """The characters `start:end` of a file."""

    file: SourceFile
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.file.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.file.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.file.text.rfind("\n", 0, self.start)

    def __str__(self) -> str:
        return f"{self.file.name}:{self.line}:{self.column}"


class Note(NamedTuple):
    """A second place that bears on a diagnostic: a call, an import, an earlier definition."""

    span: Span
    message: str


@dataclass(frozen=True)
class Diagnostic:
    """An error or a warning. `str` gives its place, its line with a caret, its notes and its hint.

    `point` names the point of a sweep at which it arose.
    """

    span: Span
    message: str
    hint: str | None = None
    notes: tuple[Note, ...] = ()
    severity: Literal["error", "warning"] = "error"
    point: str = ""

    def __str__(self) -> str:
        point = f" [{self.point}]" if self.point else ""
        lines = [f"{self.span}: {self.severity}: {self.message}{point}", *_excerpt(self.span)]
        lines += [f"{note.span}: note: {note.message}" for note in self.notes]
        if self.hint:
            lines.append(f"hint: {self.hint}")
        return printable("\n".join(lines))

    def noting(self, *notes: Note) -> Diagnostic:
        return replace(self, notes=self.notes + notes)


class ModelError(Exception):
    """A fault in a model or its data. Its text is the diagnostic.

    If only some points of a sweep failed, `results` holds the others, as `Results`.
    """

    def __init__(
        self, diagnostic: Diagnostic, others: tuple[Diagnostic, ...] = (), results: Any = None
    ) -> None:
        super().__init__(diagnostic, others, results)
        self.diagnostic, self.others, self.results = diagnostic, others, results

    def __str__(self) -> str:
        return "\n".join(briefly([self.diagnostic, *self.others]))


class Unstable(ModelError):
    """The level grows without bound."""


class ModelWarning(UserWarning):
    """Something in a model that is allowed, but probably not meant."""


def error(span: Span, message: str, hint: str | None = None, notes: Iterable[Note] = ()) -> ModelError:
    return ModelError(Diagnostic(span, message, hint, tuple(notes)))


def warning(span: Span, message: str, hint: str | None = None, notes: Iterable[Note] = ()) -> Diagnostic:
    return Diagnostic(span, message, hint, tuple(notes), "warning")


def did_you_mean(name: str, known: Iterable[str]) -> str | None:
    """A hint that offers the known name closest to `name`, if one is close."""
    from difflib import get_close_matches

    by_lower_case = {candidate.lower(): candidate for candidate in sorted(known)}
    close = get_close_matches(name.lower(), by_lower_case, n=1)
    return f"did you mean `{by_lower_case[close[0]]}`?" if close else None


def briefly(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Their texts. Of many at one place, only the first few are spelt out."""
    by_place: dict[str, dict[str, Diagnostic]] = {}
    for found in diagnostics:
        by_place.setdefault(str(found.span), {})[str(found)] = found
    texts = []
    for place, same in by_place.items():
        texts += list(same)[:_MOST_AT_ONE_PLACE]
        if rest := list(same.values())[_MOST_AT_ONE_PLACE:]:
            points = "".join(f" [{found.point}]" for found in rest[:_MOST_POINTS] if found.point)
            if len(rest) > _MOST_POINTS:
                points += " ..."
            texts.append(printable(f"{place}: note: and {len(rest)} more here{points}"))
    return texts


def printable(text: str) -> str:
    """The text without characters that a terminal would obey."""
    return _CONTROL.sub("\ufffd", text)


def _excerpt(span: Span) -> list[str]:
    text = span.file.text
    column = span.column - 1
    first = span.start - column
    last = text.find("\n", span.start)
    line = text[first : len(text) if last < 0 else last].replace("\t", " ")
    if not line.strip():
        return []
    skipped = max(0, column - _SHOWN_WIDTH // 2) if len(line) > _SHOWN_WIDTH else 0
    line, column = line[skipped : skipped + _SHOWN_WIDTH], column - skipped
    width = max(1, min(span.end - span.start, len(line) - column))
    return [f"  {line}", "  " + " " * column + "^" * width]
