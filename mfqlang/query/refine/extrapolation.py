"""Richardson's extrapolation, with an error taken from the last steps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mfqlang.ir.scalars import Array, bound_of, error_of, estimated

# The last changes are multiplied by this, since a change can be small by luck.
_SAFETY = 3.0
_MOST_POWERS = 7


def _weights(finenesses: Sequence[int], powers: Sequence[float]) -> Array:
    """Those that sum to 1, and cancel each of these powers of 1/k."""
    steps = finenesses[0] / np.array(finenesses, float)
    return np.linalg.solve(steps ** np.array([0.0, *powers])[:, None], np.eye(len(steps))[0])


def _best(finenesses: Sequence[int], values: Array, bounds: Array, powers: Sequence[float]) -> float:
    found = []
    for order in range(min(len(powers), _MOST_POWERS, len(values) - 3) + 1):
        windows = [slice(end - order - 1, end) for end in range(len(values) - 2, len(values) + 1)]
        weights = [_weights(finenesses[window], powers[:order]) for window in windows]
        first, second, last = (
            float(each @ values[window]) for each, window in zip(weights, windows, strict=True)
        )
        change = max(abs(last - second), abs(second - first) / 4)
        found.append(estimated(last, _SAFETY * change + float(np.abs(weights[-1]) @ bounds[windows[-1]])))
    return min(found, key=error_of)


def limit(finenesses: Sequence[int], values: Sequence[float], powers: Sequence[float]) -> float:
    """Its error is infinite if there are fewer than three values."""
    array, bounds = np.array(values), np.array([bound_of(value) for value in values])
    if len(values) < 3 or not np.isfinite(array).all():
        is_sure = len(values) >= 3 and math.isinf(values[-1]) and len(set(values[-3:])) == 1
        return estimated(values[-1], 0.0 if is_sure else math.inf)
    found = _best(finenesses, array, bounds, powers)
    if array.min() > 0:
        # A tail's exponent is smoother in 1/k than the tail itself.
        logarithm = _best(finenesses, np.log(array), bounds / array, powers)
        if error_of(logarithm) < 1 and abs(logarithm) < 700:
            value = math.exp(logarithm)
            found = min(found, estimated(value, value * math.expm1(error_of(logarithm))), key=error_of)
    return found
