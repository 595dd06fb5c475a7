"""The one place where bytes become text, for models and for data."""

from __future__ import annotations

import codecs
import errno
import os
from pathlib import Path
from typing import NamedTuple

from mfqlang import limits
from mfqlang.diagnostics import SourceFile, Span, error

_MARKS = (
    (codecs.BOM_UTF32_LE, ["utf-32-le"]),
    (codecs.BOM_UTF32_BE, ["utf-32-be"]),
    (codecs.BOM_UTF16_LE, ["utf-16-le"]),
    (codecs.BOM_UTF16_BE, ["utf-16-be"]),
)
# The last two are guesses, but each gives back the bytes that it was given.
_BYTE_ENCODINGS = ["utf-8", "cp1252", "latin-1"]


class Saved(NamedTuple):
    """A file's bytes are `mark + text.encode(encoding)`. The text has its own line ends."""

    mark: bytes
    encoding: str
    text: str


def read_bytes(path: Path, limit: int) -> bytes:
    """Raises OSError, also for a file past the limit."""
    if "\0" in os.fspath(path):
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise OSError(errno.EFBIG, f"it is past the limit of {limit // 10**6} MB")
    return data


def as_saved(data: bytes) -> Saved | None:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252. None if it is no text."""
    marks = (*_MARKS, (codecs.BOM_UTF8, _BYTE_ENCODINGS), (b"", _BYTE_ENCODINGS))
    mark, encodings = next(entry for entry in marks if data.startswith(entry[0]))
    if not mark and data.count(0) > len(data) / 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = data[len(mark) :].decode(encoding)
        except UnicodeDecodeError:
            continue
        return None if "\0" in text else Saved(mark, encoding, text)
    return None


def decode(data: bytes) -> str | None:
    """The text, with LF line ends. None if it is no text."""
    saved = as_saved(data)
    return _tidy(saved.text) if saved else None


def _tidy(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_source(path: Path, name: str) -> SourceFile:
    return source_from_bytes(read_bytes(path, limits.FILE_BYTES), name)


def source_from_bytes(data: bytes, name: str) -> SourceFile:
    text = decode(data)
    if text is None:
        raise error(Span(SourceFile(name, ""), 0, 0), "this is not a text file", "save it as UTF-8")
    return SourceFile(name, text)


def source_from_text(text: str, name: str) -> SourceFile:
    if len(text) > limits.FILE_BYTES:
        raise error(
            Span(SourceFile(name, ""), 0, 0),
            f"this text is past the limit of {limits.FILE_BYTES // 10**6} MB",
        )
    return SourceFile(name, _tidy(text))
