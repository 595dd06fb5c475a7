"""Richardson's extrapolation, with an error taken from the last steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mfqlang.ir.scalars import Array, bound_of, error_of, estimated

# The last changes are multiplied by this, since a change can be small by luck.
_SAFETY = 3.0
_MOST_POWERS = 7
# On a kink or a point mass, a constant's stages miss by their spread, which falls as the root of 1/k.
_HALF_POWERS = tuple(half / 2 for half in range(1, _MOST_POWERS + 1))
# From this many rungs on, a ladder is searched for signs of a kink. Without one, three rungs cut the error this much.
_RUNGS_FOR_KINKS, _HEALTHY_FALL = 7, 100.0
# A value moves on unchecked if its change over a doubling of k keeps this share of the change before.
_UNCHECKED = 0.9
_LARGEST_EXPONENT = 700


@lru_cache(4096)
def _weights(finenesses: tuple[int, ...], powers: tuple[float, ...]) -> Array:
    """Those that sum to 1, and cancel each of these powers of 1/k."""
    steps = finenesses[0] / np.array(finenesses, float)
    return np.linalg.solve(steps ** np.array([0.0, *powers])[:, None], np.eye(len(steps))[0])


def _still_to_come(before: float, last: float) -> float:
    """From the sizes of the last two changes. If they shrink slowly, many more like them will follow."""
    slowness = 1.0 if 2 * last >= before else (2 * last / before) ** 2
    return _SAFETY * max(last + slowness * before, before / 3)


def _best(finenesses: Sequence[int], values: Array, bounds: Array, powers: Sequence[float]) -> float:
    found: list[float] = []
    for order in range(min(len(powers), _MOST_POWERS, len(values) - 3) + 1):
        ends = range(max(len(values) - 3, order + 1), len(values) + 1)
        windows = [slice(end - order - 1, end) for end in ends]
        weights = [_weights(tuple(finenesses[window]), tuple(powers[:order])) for window in windows]
        limits = [float(each @ values[window]) for each, window in zip(weights, windows, strict=True)]
        *earlier, before, last = np.abs(np.diff(limits)).tolist()
        error = _still_to_come(before, last)
        if powers:
            # Three limits can agree at the turning point of a slow swing, which a fourth gives away.
            error = max(error, earlier[0] / 3 if earlier else _SAFETY * before)
        found.append(estimated(limits[-1], error + float(np.abs(weights[-1]) @ bounds[windows[-1]])))
    return min(found, key=error_of)


def _by_value_or_logarithm(
    finenesses: Sequence[int], values: Array, bounds: Array, powers: Sequence[float]
) -> float:
    found = _best(finenesses, values, bounds, powers)
    if values.min() > 0:
        # A tail's exponent is smoother in 1/k than the tail itself.
        logarithm = _best(finenesses, np.log(values), bounds / values, powers)
        if error_of(logarithm) < 1 and abs(logarithm) < _LARGEST_EXPONENT:
            value = math.exp(logarithm)
            found = min(found, estimated(value, value * math.expm1(error_of(logarithm))), key=error_of)
    return found


def limit(finenesses: Sequence[int], values: Sequence[float], powers: Sequence[float]) -> float:
    """Its error is infinite if the last three values are not all finite, unless they are the same."""
    infinite = [place for place, value in enumerate(values) if not math.isfinite(value)]
    first = infinite[-1] + 1 if infinite else 0
    if len(values) - first < 3:
        is_sure = len(values) >= 3 and math.isinf(values[-1]) and len(set(values[-3:])) == 1
        return estimated(values[-1], 0.0 if is_sure else math.inf)
    finenesses, values = finenesses[first:], values[first:]
    array, bounds = np.array(values), np.array([bound_of(value) for value in values])
    found = _by_value_or_logarithm(finenesses, array, bounds, powers)
    if 1 not in powers or len(values) < _RUNGS_FOR_KINKS:
        return found
    # Near a kink, the limits swing so slowly that they seem to have settled. Such a ladder gives itself away:
    # its error has been falling slowly, or half powers fit it about as well and lead elsewhere.
    earlier = [
        error_of(_by_value_or_logarithm(finenesses[:-back], array[:-back], bounds[:-back], powers))
        for back in (1, 2, 3)
    ]
    is_stalled = _HEALTHY_FALL * error_of(found) > earlier[2]
    error = max(error_of(found), *(earlier[:2] if is_stalled else [earlier[0] / 3]))
    other = _best(finenesses, array, bounds, _HALF_POWERS)
    if error_of(other) < 2 * _SAFETY * error:
        error = max(error, 2 * abs(found - other))
    return estimated(found, error)


def runs_away(values: Sequence[float]) -> bool:
    """Whether the values keep moving away from 0 with no sign of slowing, as they do toward an infinite limit."""
    if len(values) < 5:
        return False
    first, second, last = (abs(value) for value in values[-5::2])
    return last - second > _UNCHECKED * (second - first) > 0
