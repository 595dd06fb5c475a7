"""An open text, and the protocol's positions in it."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lsprotocol import types

from mfqlang.diagnostics import SourceFile, Span
from mfqlang.editor.recovery import Recovered, recover
from mfqlang.editor.scopes import MOST_CHARACTERS, Names

# For each way in which a client may count columns: the codec, and the bytes of one unit.
_UNITS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Lines:
    """Turns offsets into positions, and back. The text's lines end in LF, which moves no line and no column."""

    def __init__(self, text: str, encoding: str) -> None:
        self._text, (self._codec, self._size) = text, _UNITS[encoding]
        self._starts = [0, *(match.end() for match in re.finditer("\n", text))]

    def _width(self, text: str) -> int:
        return len(text.encode(self._codec, "surrogatepass")) // self._size

    def position(self, offset: int) -> types.Position:
        line = bisect_right(self._starts, offset) - 1
        return types.Position(line, self._width(self._text[self._starts[line] : offset]))

    def range(self, span: Span) -> types.Range:
        return types.Range(self.position(span.start), self.position(span.end))

    def offset(self, position: types.Position) -> int:
        """A position past the end of its line, or of the text, is that end."""
        if position.line >= len(self._starts):
            return len(self._text)
        start = self._starts[position.line]
        line = self._text[start : start + position.character].partition("\n")[0]
        fitting = bisect_right(range(len(line) + 1), position.character, key=lambda n: self._width(line[:n]))
        return start + fitting - 1


def with_lf(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(eq=False)
class Document:
    """One version of an open text. The name of its `source` is the path from which its imports are found."""

    uri: str
    version: int | None
    source: SourceFile
    line_end: str
    encoding: str
    folders: Sequence[str]

    @cached_property
    def lines(self) -> Lines:
        return Lines(self.source.text, self.encoding)

    @cached_property
    def _file(self) -> Recovered | None:
        return recover(self.source) if len(self.source.text) <= MOST_CHARACTERS else None

    def names(self) -> Names | None:
        """Made anew each time, since a library may have changed. None if the text is too long."""
        return Names(self._file, self.folders) if self._file else None

    def location(self, span: Span) -> types.Location:
        uri = self.uri if span.file.name == self.source.name else Path(span.file.name).absolute().as_uri()
        lines = self.lines if span.file is self.source else Lines(span.file.text, self.encoding)
        return types.Location(uri, lines.range(span))
