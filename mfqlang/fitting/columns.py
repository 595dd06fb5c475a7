"""A column of a data file as samples."""

from __future__ import annotations

import re
from pathlib import Path

from mfqlang.data import DataFault, read_column
from mfqlang.diagnostics import warning
from mfqlang.fitting.samples import Samples, WholeData, refusal

_AS_IN_LOAD = re.compile(r"`column =")


def samples_in(path: Path, column: str | None) -> Samples:
    """A `column` of digits is a number from 1, and any other is a header."""
    origin = str(path)
    try:
        found = read_column(path, int(column) if column and re.fullmatch("[0-9]{1,9}", column) else column)
    except DataFault as fault:
        message = fault.message.removeprefix(f"can't read `{path}`: ")
        raise refusal(origin, message, _for_the_command(fault.hint)) from None
    doubts = tuple(
        warning(
            WholeData.named(origin),
            doubt.message.removeprefix(f"in `{path}`, "),
            _for_the_command(doubt.hint),
        )
        for doubt in found.doubts
    )
    chosen = found.title or column
    title = f"column {chosen} of {path.name}" if chosen else path.name
    return Samples(found.values, origin, title, found.place, found.is_time, doubts)


def _for_the_command(hint: str | None) -> str | None:
    """The readers' hints speak of `load`."""
    if hint and hint.startswith("say which"):
        return f"{hint}, with `--column`"
    return hint and _AS_IN_LOAD.sub("`--column", hint)
