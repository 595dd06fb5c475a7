"""Chooses the scale and the limits of an axis, so that the values that matter can be read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.report.view import Wish

# On a linear scale, a value below this share of the largest can't be told from 0.
_SQUASHED = 1 / 50
# A log scale is used if that befalls this share of the values, and they span this factor.
_MANY_SQUASHED, _WIDE_SPAN = 0.2, 100
# A log scale reaches this many decades from the value nearest to 1. It takes up to the second, if that shows all.
_DECADES, _MOST_DECADES = 12, 16
# Outliers are at most this share of the values, or one, and are this many times as large as the rest.
_FEW, _FAR = 0.1, 100
# They are left out if the rest would get less than this share of a log scale. The rest must be at least so many.
_FLATTENED, _FEWEST_KEPT = 0.2, 4
_MARGIN = 0.05
# Matplotlib's ticks overflow near the ends of the doubles.
_LARGEST = 1e290


class Scale(NamedTuple):
    """The ends of an axis, with its margins."""

    is_log: bool
    low: float
    high: float

    @property
    def name(self) -> str:
        return "log" if self.is_log else "linear"


def horizontal(values: Array, wish: Wish) -> Scale:
    """A log scale suits values that spread more evenly on it, such as 1, 10, 100."""
    values = np.unique(_within(values, wish))
    is_geometric = (
        len(values) > 2
        and 0 < values[0] <= _SQUASHED * values[-1]
        and bool(np.median(values) < values[-1] / 5)
    )
    is_log = _is_log(wish, is_geometric)
    return _around(values[values > 0] if is_log else values, is_log, wish)


def vertical(values: Array, errors: Array, wish: Wish) -> Scale:
    """A value that is lost in its error has no say in a log scale."""
    inside = np.isin(values, _within(values, wish))
    values, errors = values[inside], np.where(np.isfinite(errors), errors, 0)[inside]
    if wish.high is None:
        inside = np.abs(values) <= _largest_ordinary(np.abs(values))
        values, errors = values[inside], errors[inside]
    known = values[np.abs(values) > errors]
    if not _is_log(wish, _needs_log(known, wish)):
        return _around(np.concatenate([values - errors, values + errors]), False, wish)
    known = known[known > 0]
    if not len(known):
        return _around(known, True, wish)
    low, high = math.log10(known.min()), math.log10(known.max())
    middle = min(max(0.0, low), high)
    if middle - low > _MOST_DECADES and wish.low is None:
        wish = Wish(wish.scale, 10.0 ** math.floor(middle - _DECADES), wish.high)
    if high - middle > _MOST_DECADES and wish.high is None:
        wish = Wish(wish.scale, wish.low, 10.0 ** math.ceil(middle + _DECADES))
    return _around(_within(known, wish), True, wish)


def _within(values: Array, wish: Wish) -> Array:
    low, high = -_LARGEST if wish.low is None else wish.low, _LARGEST if wish.high is None else wish.high
    return values[(low <= values) & (values <= high)]


def _is_log(wish: Wish, suits: bool) -> bool:
    if wish.scale:
        return wish.scale == "log"
    return suits and all(end is None or end > 0 for end in (wish.low, wish.high))


def _needs_log(values: Array, wish: Wish) -> bool:
    """One tiny value among large ones, or the foot of a rising curve, is no reason to flatten the others."""
    if wish.low and (wish.high or values.max(initial=0)) >= _WIDE_SPAN**2 * wish.low > 0:
        return True  # nobody asks for so small a limit to see it as 0
    if len(values) < 2 or not 0 < _WIDE_SPAN * values.min() <= values.max():
        return False
    return bool(np.mean(values < _SQUASHED * values.max()) > _MANY_SQUASHED)


def _largest_ordinary(sizes: Array) -> float:
    """All above it are outliers, beside which the rest would be flat on any scale. No probability is one."""
    sizes = np.sort(sizes[sizes > 0])
    for count in range(1, min(max(1, int(_FEW * len(sizes))), len(sizes) - _FEWEST_KEPT) + 1):
        least, ordinary, outlier, largest = np.log(sizes[[0, -count - 1, -count, -1]])
        is_apart = outlier > max(ordinary + math.log(_FAR), 0)
        if is_apart and ordinary - least < _FLATTENED * (largest - least):
            return float(sizes[-count - 1])
    return math.inf


def _around(values: Array, is_log: bool, wish: Wish) -> Scale:
    """The limits that were asked for, and a margin at each other end."""
    points = np.array([*values, *(end for end in (wish.low, wish.high) if end is not None)] or [1.0])
    points = np.clip(points, -_LARGEST, _LARGEST)
    low, high = np.log10([points.min(), points.max()]) if is_log else (points.min(), points.max())
    # Values that differ only by rounding are a flat line.
    is_flat = high - low <= 1e-12 * max(abs(low), abs(high), is_log)
    margin = (0.5 if is_log else _MARGIN * (abs(high) or 1)) if is_flat else _MARGIN * (high - low)
    ends = np.array([low - margin, high + margin])
    low, high = 10 ** np.clip(ends, -323, math.log10(_LARGEST) + 1) if is_log else ends
    return Scale(
        is_log, float(low if wish.low is None else wish.low), float(high if wish.high is None else wish.high)
    )
