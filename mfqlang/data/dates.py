"""Dates and times as seconds since the first.

General parsers take tens of microseconds a cell, drop nanoseconds, and guess the order of day and month anew in each
cell. Here the cells that differ only in their digits share a spelling, which is parsed once, and the order is
settled over the whole column.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mfqlang.data.cells import Ambiguity, Cell, DataFault, refuse_missing
from mfqlang.data.spellings import ZEROED, ZONES, Spelling, spelling_of
from mfqlang.ir.scalars import Array

# A header such as `Date (DD/MM/YYYY)` says which number is which.
ORDER_NOTE = re.compile(r"\s*[(\[]?\b(?:(dd?|tt)\W?mm?\W?[yj]+|(mm?)\W?dd?\W?y+|(yy)+\W?mm\W?dd)\b.*", re.I)
_DAY, _NANO = 86_400, 10**9
_CHUNK = 50_000
_FIELDS = ("a", "b", "c", "days", "hour", "minute", "second", "nano", "zone_hour", "zone_minute")
# Two digits below this are a year of the 2000s, as in POSIX.
_CENTURY_PIVOT = 69
_LEAP_YEAR, _COMMON_YEAR = 2024, 2022

CellAt = Callable[[int], Cell]


class _Parts(NamedTuple):
    """The numbers in each cell, by field, and the index of its spelling."""

    fields: dict[str, Array]
    spellings: list[Spelling]
    spelled: Array

    def each(self, read: Callable[[Spelling], object]) -> Array:
        return np.array([read(spelling) for spelling in self.spellings])[self.spelled]


def is_time(text: str) -> bool:
    return spelling_of(text.translate(ZEROED)) is not None


def seconds_since_first(texts: Sequence[str], cell: CellAt, title: str, doubts: list[Ambiguity]) -> Array:
    parts = _parts(texts, cell)
    _refuse_mixture(parts.each(lambda found: bool(found.order)), cell, "a date")
    _refuse_mixture(parts.each(lambda found: "y" in found.order), cell, "a year")
    seconds = _clock(parts, cell) - _offsets(parts, cell) + _DAY * parts.fields["days"].astype(np.int64)
    if parts.spellings[0].order:
        seconds += _DAY * _days(parts, cell, title)
    elif (
        len(midnights := np.flatnonzero(np.diff(seconds) < -_DAY / 2))
        and seconds.max() <= _DAY
        and "days" not in parts.spellings[0].spans
    ):
        seconds[1:] += _DAY * np.cumsum(np.diff(seconds) < -_DAY / 2)
        doubts.append(
            Ambiguity(
                f"{cell(midnights[0] + 1)} has no date, and is taken to be on the next day",
                "put the date and the time in one column",
            )
        )
    seconds -= seconds[0]
    nanos = parts.fields["nano"].astype(np.int64) - parts.fields["nano"][0]
    # One division rounds once, where a double holds the count of nanoseconds.
    fits = np.abs(seconds) < 2**53 // _NANO - 1
    elapsed: Array = np.where(fits, (seconds * fits * _NANO + nanos) / _NANO, seconds + nanos / _NANO)
    return elapsed


def _parts(texts: Sequence[str], cell: CellAt) -> _Parts:
    fields = {name: np.zeros(len(texts), np.int32) for name in _FIELDS}
    known: dict[str, int] = {}
    spellings: list[Spelling] = []
    spelled = np.zeros(len(texts), np.int32)
    for start in range(0, len(texts), _CHUNK):
        groups = defaultdict(list)
        shapes = "\0".join(texts[start : start + _CHUNK]).translate(ZEROED).split("\0")
        for place, shape in enumerate(shapes, start):
            groups[shape].append(place)
        for shape, members in groups.items():
            if (spelling := spelling_of(shape)) is None:
                refuse_missing(cell(members[0]))
                raise DataFault(
                    f"{cell(members[0])} is not a date or a time", "write it as 2024-02-28 22:30:00"
                )
            if known.setdefault(shape, len(spellings)) == len(spellings):
                spellings.append(spelling)
            places = np.array(members)
            spelled[places] = known[shape]
            joined = "".join([texts[place] for place in members]).encode("ascii", "replace")
            digits = np.frombuffer(joined, np.uint8).reshape(len(members), -1)
            for name, (first, end) in spelling.spans.items():
                top = 8 if name == "nano" else end - first - 1
                powers = 10 ** np.arange(top, -1, -1)[: end - first]
                fields[name][places] = (digits[:, first : first + len(powers)] - ord("0")) @ powers
            for name, value in spelling.fixed.items():
                fields[name][places] = value
    return _Parts(fields, spellings, spelled)


def _refuse_mixture(has_it: Array, cell: CellAt, what: str) -> None:
    if has_it.any() and not has_it.all():
        raise DataFault(
            f"{cell(int(has_it.argmax()))} has {what}, but {cell(int(has_it.argmin()))} has none",
            "write the whole column in one way",
        )


def _clock(parts: _Parts, cell: CellAt) -> Array:
    """Seconds since midnight. Without a date, the hours may run past 24, as on a stopwatch."""
    hour, minute, second = (parts.fields[name].astype(np.int64) for name in ("hour", "minute", "second"))
    is_twelve_hour = parts.each(lambda found: bool(found.half))
    is_bad = (minute > 59) | (second > 60) | (is_twelve_hour & (hour > 12))
    hour = np.where(is_twelve_hour, hour % 12 + 12 * parts.each(lambda found: found.half == "p"), hour)
    seconds: Array = 3600 * hour + 60 * minute + second
    if parts.spellings[0].order:
        is_bad |= seconds > _DAY
    if is_bad.any():
        raise DataFault(f"{cell(int(is_bad.argmax()))} is no time of day")
    return seconds


def _offsets(parts: _Parts, cell: CellAt) -> Array:
    """Seconds ahead of UTC. A zone that all cells share cancels, so its name need not be known."""
    _refuse_mixture(parts.each(lambda found: bool(found.zone or found.sign)), cell, "a time zone")
    hours, minutes = parts.fields["zone_hour"], parts.fields["zone_minute"]
    if (is_bad := (hours > 18) | (minutes > 59)).any():
        raise DataFault(f"{cell(int(is_bad.argmax()))} has an offset that no time zone has")
    offsets: Array = parts.each(lambda found: found.sign) * (3600 * hours + 60 * minutes)
    if len({found.zone for found in parts.spellings}) == 1:
        return offsets
    if (is_unknown := parts.each(lambda found: found.zone not in ZONES)).any():
        raise DataFault(
            f"{cell(int(is_unknown.argmax()))} names a time zone that is not known, and others differ from it",
            "write each zone as an offset, such as +01:00",
        )
    offsets += parts.each(lambda found: 3600 * ZONES[found.zone])
    return offsets


def _days(parts: _Parts, cell: CellAt, title: str) -> Array:
    """Days since the first cell, if every reading that fits the whole column gives the same."""
    if "y" not in parts.spellings[0].order:
        return _days_without_year(parts, cell)
    note = ORDER_NOTE.search(title)
    orders = ["dmy", "mdy", "ymd"] if not note else ["dmy" if note[1] else "mdy" if note[2] else "ymd"]
    if all(len(found.orders) == 1 for found in parts.spellings):
        orders = orders[:1]
    readings = {order: _reading(parts, order) for order in orders}
    valid = {order: days for order, (days, is_bad) in readings.items() if not is_bad.any()}
    # Few write a year of two digits first, so that reading counts only if it brings the dates closer together.
    if "ymd" in valid and any(np.ptp(valid["ymd"]) >= np.ptp(valid[o]) for o in valid if o != "ymd"):
        del valid["ymd"]
    if not valid:
        failures = sorted(int(is_bad.argmax()) for _, is_bad in readings.values())
        if all(is_bad[failures[-1]] for _, is_bad in readings.values()):
            raise DataFault(f"{cell(failures[-1])} is no day of the calendar")
        raise DataFault(
            f"{cell(failures[0])} and {cell(failures[-1])} have day and month in different orders",
            "write the whole column in one way",
        )
    days, *others = valid.values()
    for other in others:
        if (differs := days != other).any():
            what, notes = ("day and month", "`(DD/MM/YYYY)` or `(MM/DD/YYYY)`")
            if "ymd" in valid:
                what, notes = ("day, month and year", "`(DD/MM/YY)`, `(MM/DD/YY)` or `(YY/MM/DD)`")
            raise DataFault(
                f"{what} could be swapped in {cell(int(differs.argmax()))} and in all other dates of its column",
                f"add {notes} to the column's header, or write the dates as 2024-02-28",
            )
    return days


def _days_without_year(parts: _Parts, cell: CellAt) -> Array:
    (days, is_bad), (common, lacks_day) = (_reading(parts, "", year) for year in (_LEAP_YEAR, _COMMON_YEAR))
    if is_bad.any():
        raise DataFault(f"{cell(int(is_bad.argmax()))} is no day of the calendar")
    is_open = (np.diff(days, prepend=0) < 0) | ((days != common) & ~lacks_day.any())
    if is_open.any():
        raise DataFault(
            f"{cell(int(is_open.argmax()))} has no year, and its distance from the first date depends on it",
            "write the dates with their years",
        )
    return days


def _reading(parts: _Parts, order: str, default_year: int = 0) -> tuple[Array, Array]:
    """The days since the first cell, and which cells are no dates, with `order` wherever a spelling allows it."""

    def field(letter: str, default: int) -> Array:
        place = parts.each(lambda found: (order if order in found.orders else found.order).find(letter))
        return np.select([place == k for k in range(3)], [parts.fields[name] for name in "abc"], default)

    year, month, day = field("y", default_year), field("m", 1), field("d", 1)
    year = np.where(year < 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900), year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    start, end = ((months + k).astype("datetime64[D]").astype(np.int64) for k in (0, 1))
    days = start + day - 1
    return days - days[0], (month < 1) | (month > 12) | (day < 1) | (days >= end)
