"""`binned`: events with sizes, as a rate in each step of time."""

from __future__ import annotations

import math

import numpy as np

from mfqlang import limits
from mfqlang.data.cells import DataFault
from mfqlang.ir.scalars import LARGEST_COUNT, Array, show

# Times that come from arithmetic, such as 3 * 0.7, may miss their decimals by this many spacings of doubles.
_COMPUTED_SPACINGS = 4
# But that allowance never swallows a nanosecond.
_WIDEST_ALLOWANCE = 4e-10
# The step, a difference, a sum and a quotient are each rounded once.
_QUOTIENT_ROUNDING = 2.0**-51


def binned(times: Array, sizes: Array, step: float) -> Array:
    """The sizes summed over each `step` from the first time, over `step`. Raises `DataFault`."""
    _check(times, sizes, step)
    with np.errstate(over="ignore"):
        allowance = _allowance(times)
        places = np.floor((times - times[0] + allowance) / step * (1 + _QUOTIENT_ROUNDING))
        if places[-1] >= limits.MATRIX_ENTRIES:
            raise DataFault(
                f"the times span {show(times[-1] - times[0])}, so a step of {show(step)} makes {places[-1] + 1:.3g} bins,"
                f" which is past the limit of {limits.MATRIX_ENTRIES:,}",
                "take a longer step, in the unit of the times",
            )
        if step <= 2 * allowance:
            raise DataFault(
                f"times as large as {show(times[-1])} have too few digits left for a step of {show(step)}",
                "take a longer step, or count the times from the start of the recording",
            )
        rates = np.bincount(places.astype(np.intp), sizes) / step
    if np.isinf(rates).any():
        raise DataFault("overflow: a rate is too large for a number")
    return rates


def _allowance(times: Array) -> float:
    """How far short of a bin's start a time can fall, only because it and the first time are rounded to doubles."""
    largest = max(abs(times[0]), abs(times[-1]))
    if largest <= LARGEST_COUNT and (times == np.rint(times)).all():
        return 0.0
    spacing = math.ulp(largest)
    return max(spacing, min(_COMPUTED_SPACINGS * spacing, _WIDEST_ALLOWANCE))


def _check(times: Array, sizes: Array, step: float) -> None:
    if not 0 < step < math.inf:
        raise DataFault(f"the step must be positive and finite, not {show(step)}")
    if len(times) != len(sizes):
        raise DataFault(
            f"`times` has {len(times):,} entries, but `sizes` has {len(sizes):,}",
            "give one size for each time",
        )
    if not len(times):
        raise DataFault("`binned` needs at least one time")
    if (is_bad := ~np.isfinite(times)).any():
        place = int(is_bad.argmax())
        raise DataFault(f"each time must be finite, but time {place + 1} is {show(times[place])}")
    if (is_bad := ~np.isfinite(sizes) | (sizes < 0)).any():
        place = int(is_bad.argmax())
        raise DataFault(
            f"each size must be finite and not negative, but size {place + 1} is {show(sizes[place])}"
        )
    if (is_bad := times[1:] < times[:-1]).any():
        place = int(is_bad.argmax())
        earlier, later = (repr(float(time)).removesuffix(".0") for time in times[place : place + 2])
        raise DataFault(
            f"the times must be in order, but time {place + 2} is {later} and time {place + 1} is {earlier}",
            "sort the rows by time",
        )
