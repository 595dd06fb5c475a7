"""The values of `first..last step s`."""

from __future__ import annotations

import math

import numpy as np

from mfqlang import limits
from mfqlang.ir.scalars import CANCELLATION, Array
from mfqlang.ir.site import Site

# In steps. The rounding of (last - first) / step is below this for a range of the greatest length allowed.
_RANGE_SLACK = 1e-9
# Well under half a step, so that the slack never adds a value that was not meant.
_WIDEST_RANGE_SLACK = 0.25
# A range of decimals is rounded to this many places after its leading digit, which a double always holds.
_RANGE_DIGITS = 14
# Its start and step count as decimals only if they leave this many of those places unused.
_SPARE_DIGITS = 4
# NumPy rounds by way of a power of ten, and doubles hold none exactly past this one.
_LAST_EXACT_POWER = 22


def _slack(first: float, step: float) -> float:
    """By how many steps a range may miss its end and still reach it. A large start adds its own rounding."""
    return min(_WIDEST_RANGE_SLACK, _RANGE_SLACK + CANCELLATION * abs(first / step))


def range_length(first: float, last: float, step: float, site: Site) -> float:
    if step == 0 or not all(map(math.isfinite, (first, last, step))):
        raise site.fault("a range needs finite ends and a finite step that is not 0")
    return max(float(np.floor((last - first) / step + _slack(first, step))) + 1, 0.0)


def make_range(first: float, last: float, step: float, site: Site) -> Array:
    if (count := range_length(first, last, step, site)) > limits.LIST_LENGTH:
        raise site.error(f"this range has {count:.3g} values, past the limit of {limits.LIST_LENGTH:,}")
    values = first + step * np.arange(count)
    if first % 1 or step % 1:
        # 0.1 * 3 should be the 0.3 that one would type.
        digits = _RANGE_DIGITS - math.floor(math.log10(max(abs(first), abs(last), abs(step))))
        decimal = [round(number, digits - _SPARE_DIGITS) == number for number in (first, step)]
        if all(decimal) and 0 < digits < _LAST_EXACT_POWER:
            values = np.round(values, digits)
    if len(values) and abs(values[-1] - last) <= _slack(first, step) * abs(step):
        values[-1] = last
    return values
