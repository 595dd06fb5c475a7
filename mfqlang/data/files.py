"""`load`: tells a file's format, hands it to its reader, and keeps what was read."""

from __future__ import annotations

import hashlib
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from mfqlang import limits
from mfqlang.data.arrays import from_matlab, from_numpy
from mfqlang.data.cells import Ambiguity, DataFault
from mfqlang.data.columns import Column, column_of
from mfqlang.data.dates import is_time
from mfqlang.data.headers import NoNumbers, NoSuchColumn, find_column
from mfqlang.data.matrix_market import BANNER, from_matrix_market
from mfqlang.data.records import Text, delimiter_of
from mfqlang.data.tables import matrix_of
from mfqlang.data.workbooks import SIGNATURES, sheets
from mfqlang.diagnostics import Diagnostic, Span, error, warning
from mfqlang.ir.scalars import Array
from mfqlang.syntax.text import decode, read_bytes

_SHOWN_AMBIGUITIES = 3
_KEPT_READINGS = 32
# A file that changed this recently can change again with no change of its time stamp.
_SETTLING_SECONDS = 2.0

Choice = str | int | None


_carried: ContextVar[Mapping[str, bytes] | None] = ContextVar("carried", default=None)


@contextmanager
def carried_files(files: Mapping[str, bytes]) -> Iterator[None]:
    """On a cluster's worker, `load` reads the copies that came with the job."""
    token = _carried.set(files)
    try:
        yield
    finally:
        _carried.reset(token)


def load_array(path: Path, span: Span, warn: Callable[[Diagnostic], None], column: Choice = None) -> Array:
    """The file's numbers. What can't be read is an error at `span`, and what had to be guessed is a warning."""
    try:
        found = _named_read(path, column, is_whole=column is None)
    except DataFault as fault:
        raise error(span, fault.message, fault.hint) from None
    for doubt in found.doubts:
        warn(warning(span, doubt.message, doubt.hint))
    return found.values


def read_column(path: Path, column: Choice) -> Column:
    """A column by its header or its number from 1, or else the only one of numbers. Raises `DataFault`."""
    found = _named_read(path, column, is_whole=False)
    if found.values.ndim > 1:
        height, width = found.values.shape
        raise DataFault(
            f"`{path}` holds a {height} by {width} matrix", "say which column to read, by its number"
        )
    return found


def _named_read(path: Path, column: Choice, is_whole: bool) -> Column:
    """Its faults and doubts name the file."""
    try:
        found = _kept_read(_version(path), column, is_whole)
    except (OSError, ValueError) as problem:
        raise DataFault(f"can't read `{path}`: {getattr(problem, 'strerror', None) or problem}") from None
    except DataFault as fault:
        raise DataFault(f"can't read `{path}`: {fault.message}", fault.hint) from None
    shown = found.doubts[:_SHOWN_AMBIGUITIES]
    return replace(found, doubts=tuple(Ambiguity(f"in `{path}`, {d.message}", d.hint) for d in shown))


@dataclass(frozen=True)
class _Version:
    """One state of a file. Two are equal if their bytes are."""

    digest: bytes
    path: Path = field(compare=False)


def _bytes(path: Path) -> bytes:
    carried = (_carried.get() or {}).get(str(path))
    return read_bytes(path, limits.DATA_BYTES) if carried is None else carried


def _version(path: Path) -> _Version:
    if (carried := (_carried.get() or {}).get(str(path))) is not None:
        return _Version(_carried_digest(carried), path)
    if path.exists() and not path.is_file():
        raise DataFault("it is not a file")
    if (
        path.exists()
        and time.time() - max((about := path.stat()).st_mtime, about.st_ctime) > _SETTLING_SECONDS
    ):
        stamp = (about.st_dev, about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns)
        return _Version(_settled_digest(path, stamp), path)
    return _Version(_digest(_bytes(path)), path)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


_carried_digest = lru_cache(maxsize=_KEPT_READINGS)(_digest)


@lru_cache(maxsize=_KEPT_READINGS)
def _settled_digest(path: Path, stamp: tuple[int, ...]) -> bytes:
    return _digest(_bytes(path))


@lru_cache(maxsize=_KEPT_READINGS)
def _kept_read(version: _Version, column: Choice, is_whole: bool) -> Column:
    """A sweep asks for its data again at each point."""
    found = _read(version.path, column, is_whole)
    found.values.flags.writeable = False
    return found


def _read(path: Path, column: Choice, is_whole: bool) -> Column:
    data = _bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return _from_array(from_numpy(data), column)
    if data.startswith(SIGNATURES):
        return _from_workbook(list(sheets(data)), column, is_whole)
    # Python's csv module ends lines with CR CR LF on Windows, which is no blank line.
    text = decode(data.replace(b"\r\r\n", b"\r\n"))
    if text is None and (data.startswith((b"MATLAB ", b"\x89HDF")) or path.suffix.lower() == ".mat"):
        name, array = from_matlab(data, column if isinstance(column, str) else None)
        return _from_array(array, None if isinstance(column, str) else column, name)
    del data
    if text is None:
        raise DataFault("it is not text, a spreadsheet, .mat or .npy", "unpack it, or save it as CSV")
    if "%" in text and BANNER.search(text):
        doubts: list[Ambiguity] = []
        return replace(_from_array(from_matrix_market(text, doubts), column), doubts=tuple(doubts))
    return _from_table(Text(text), column, is_whole)


def _from_array(array: Array, column: Choice, title: str = "") -> Column:
    """A row or a column alone is a list, which is its own first column."""
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    width = array.shape[1] if array.ndim == 2 else 1
    if isinstance(column, str):
        raise DataFault(
            f"it has no header, so no column is called `{column}`", "give the column's number, from 1"
        )
    if column is not None and not 1 <= column <= width:
        raise DataFault(f"it has no column {column}", f"its columns count from 1 to {width}")
    rest = [column] if column and array.ndim == 2 else []
    values = np.ascontiguousarray(array[:, rest[0] - 1]) if rest else array
    owner = f"`{title}`'s" if title else "its"
    if len(missing := np.argwhere(np.isnan(values))):
        raise DataFault(f"{owner} entry {(missing[0] + 1).tolist() + rest} is NaN", "fill the value in")
    return Column(values, title, False, lambda index: f"entry {[index + 1, *rest]}")


def _from_table(table: Text, column: Choice, is_whole: bool) -> Column:
    if not is_whole:
        return column_of(table, column)
    doubts: list[Ambiguity] = []
    try:
        matrix = matrix_of(table, doubts)
    except DataFault as fault:
        # It is no table of numbers, but it may be one column of dates, or have a column that can be read.
        layout = None
        with suppress(DataFault):
            layout = find_column(table, delimiter_of(table, 1), 1, [])
        if layout and layout.width == 1 and layout.dated:
            return column_of(table, 1)
        if (
            layout
            and layout.valued
            and (layout.dated or layout.width > len(layout.valued) + (0 not in layout.valued))
        ):
            hint = f"to read one column, add `column =` with its header or its number: {layout.listing()}"
            raise DataFault(fault.message, hint) from None
        raise
    last = table.text[-200:].strip().rpartition("\n")[2]
    if re.match(r"[^\W\d]", last) and is_time(last):
        hint = "to read dates, add `column = 1`"
        doubts.insert(0, Ambiguity(f"`{last}` is read as a name and numbers, but it could be a date", hint))
    return replace(_from_array(matrix, None), doubts=tuple(doubts))


def _from_workbook(tables: list[Text], column: Choice, is_whole: bool) -> Column:
    """The first sheet that has the column. `Sheet!name` and `Sheet!2` pick the sheet, and `Sheet!` is all of it."""
    for table in tables:
        if isinstance(column, str) and column.startswith(f"{table.sheet}!"):
            rest = column[len(table.sheet) + 1 :]
            return _from_table(table, int(rest) if rest.isdecimal() else rest or None, not rest)
    fitting, faults = [], []
    for table in tables:
        try:
            find_column(table, "\t", 1 if column is None else column, [])
            fitting.append(table)
        except NoNumbers:
            continue
        except NoSuchColumn as fault:
            faults.append(DataFault(f"in sheet `{table.sheet}`, {fault.message}", fault.hint))
    if not fitting:
        raise faults[0] if faults else DataFault("it holds no numbers")
    found = _from_table(fitting[0], column, is_whole)
    if len(fitting) == 1:
        return found
    first, second = (table.sheet for table in fitting[:2])
    doubt = Ambiguity(
        f"sheet `{first}` is read, but sheet `{second}` could be meant",
        f'name the sheet, as in `column = "{first}!{column or ""}"`',
    )
    return replace(found, doubts=(doubt, *found.doubts))
