"""The one place where bytes become text, for models and for data."""

from __future__ import annotations

import codecs
import errno
import os
from pathlib import Path

from mfqlang import limits
from mfqlang.diagnostics import SourceFile, Span, error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Raises OSError, also for a file past the limit."""
    if "\0" in os.fspath(path):
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise OSError(errno.EFBIG, f"it is past the limit of {limit // 10**6} MB")
    return data


def decode(data: bytes) -> str | None:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252, with LF line ends. None if it is no text."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"] * (
            data.count(0) > len(data) / 4
        )
    elif not encodings:
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return None if "\0" in text else _tidy(text)
    return None


def _tidy(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_source(path: Path, name: str) -> SourceFile:
    text = decode(read_bytes(path, limits.FILE_BYTES))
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
