"""Lists, NumPy arrays and pandas objects as samples. Dates and spans of time become seconds."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Set
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfqlang.fitting.samples import Samples, refusal
from mfqlang.ir.scalars import Array

ORIGIN = "<data>"
_SECOND = np.timedelta64(1, "s")
# Months differ in length by a tenth, and a logger's clock jitters. A skipped row doubles a gap.
_MOST_JITTER = 0.25


def is_span(value: object) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def number_of(value: object, option: str) -> float | None:
    """The step or the period."""
    if value is None:
        return None
    if (number := _number(value)) is None:
        raise refusal(ORIGIN, f"`{option}` must be a number or a timedelta, not {value!r}")
    return number


def time_index(data: Any) -> Any:
    """The index of a Series, if it holds times."""
    index = getattr(data, "index", None)
    if hasattr(index, "to_timestamp"):  # a PeriodIndex
        return index.to_timestamp()  # type: ignore[union-attr]
    return index if _kind(index) in "mM" else None


def samples_of(data: Any, are_events: bool) -> Samples:
    _check_container(data)
    labels = getattr(data, "index", None) if hasattr(data, "iloc") else None
    name = getattr(data, "name", None)
    values, is_time = _values(data)
    if are_events and not is_time and _kind(data) != "m" and (index := time_index(data)) is not None:
        return Samples(_values(index)[0], ORIGIN, "the index of a Series", lambda i: f"index {i}", True)

    def place(i: int) -> str:
        label = str(i if labels is None else labels[i])
        return f"index {i}" if label == str(i) else f"position {i} (`{label}`)"

    return Samples(values, ORIGIN, "an array" if name is None else f"the Series `{name}`", place, is_time)


def even_step(index: Any) -> float | None:
    """The seconds from one row to the next. Rates with a row missing would be fitted at the wrong times."""
    gaps = np.diff(_values(index)[0])
    if not len(gaps):
        return None
    usual = float(np.median(np.nan_to_num(gaps)))
    if len(odd := np.flatnonzero(~((gaps > 0) & (np.abs(gaps - usual) <= _MOST_JITTER * usual)))):
        raise refusal(
            ORIGIN,
            f"the index must rise in even steps, but `{index[odd[0] + 1]}` follows `{index[odd[0]]}`, "
            f"and the usual step is {usual:g} s",
            "sort and resample the Series, or pass `data.to_numpy()` to ignore its index",
        )
    return float(gaps.mean())


def _kind(data: object) -> str:
    return getattr(getattr(data, "dtype", None), "kind", "O")


def _check_container(data: Any) -> None:
    if isinstance(data, str | bytes | os.PathLike):
        hint = "read the file first, as with `pandas.read_csv`, or use the command `mfqc fit`"
        raise refusal(ORIGIN, "the data must be numbers, not the name of a file", hint)
    if isinstance(data, Mapping | Set) or not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
        raise refusal(ORIGIN, f"the data must be a list, an array or a Series, not {type(data).__name__}")
    if getattr(data, "ndim", 1) > 1:
        hint = 'pass one column, such as `frame["rate"]` or `table[:, 0]`'
        raise refusal(
            ORIGIN, f"the data must have one dimension, but their shape is {tuple(data.shape)}", hint
        )


def _values(data: Any) -> tuple[Array, bool]:
    """The numbers, with NaN for what is missing, and whether they were dates."""
    kind = _kind(data)
    if kind in "mM":
        # pandas converts a time zone to UTC when it is asked for NumPy's type.
        array: NDArray[Any] = np.asarray(data, None if isinstance(data.dtype, np.dtype) else f"{kind}8[ns]")
        if np.datetime_data(array.dtype)[0] in ("Y", "M"):
            array = array.astype(f"{kind}8[s]")
        if kind == "M":
            known = array[~np.isnat(array)]
            array = array - (known[0] if len(known) else array)
        values = array / _SECOND
    elif kind in "iufb" and isinstance(data.dtype, np.dtype):
        values = np.array(data, dtype=float)
    else:
        return _from_items(list(data))
    if np.ma.isMaskedArray(data):
        values[np.ma.getmaskarray(data)] = np.nan
    return values, kind == "M"


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _number(item: object) -> float | None:
    if isinstance(item, np.timedelta64):
        return float(item / _SECOND)
    if isinstance(item, datetime.timedelta):
        return item.total_seconds()
    return float(item) if isinstance(item, Real | Decimal | np.bool_) else None


def _from_items(items: list[Any]) -> tuple[Array, bool]:
    first = next((item for item in items if not _is_missing(item)), None)
    is_time = isinstance(first, datetime.date | np.datetime64)
    values = np.full(len(items), np.nan)
    for i, item in enumerate(items):
        if _is_missing(item):
            continue
        try:
            number = _number(_since(first, item) if is_time else item)
        except (TypeError, ValueError, OverflowError):
            number = None
        if number is None:
            wanted = "a date like the first" if is_time else "a number"
            hint = "convert text first, as with `pandas.to_numeric` or `pandas.to_datetime`"
            raise refusal(
                ORIGIN,
                f"the value at index {i} is {item!r:.40}, not {wanted}",
                hint if isinstance(item, str) else None,
            )
        values[i] = number
    return values, is_time


def _since(first: Any, moment: Any) -> object:
    """Within one time zone Python subtracts wall clocks, which misses a change to summer time."""
    if getattr(first, "tzinfo", None) and getattr(moment, "tzinfo", None):
        return moment.astimezone(datetime.UTC) - first.astimezone(datetime.UTC)
    if isinstance(first, np.datetime64) and not isinstance(moment, np.datetime64):
        return None
    return moment - first
