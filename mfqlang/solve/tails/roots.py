"""The decay rate of the level: the greatest θ at which Λ(θ) is not positive.

Λ is convex, and adds up over independent inputs. See Glynn and Whitt, "Logarithmic asymptotics for steady-state tail
probabilities in a single-server queue" (1994).
"""

from __future__ import annotations

import math
from collections.abc import Callable

from mfqlang.solve.blocks import SolveError

# The least relative tolerance that Brent's method takes.
_TOLERANCE = 1e-15
# A root below this share of the first guess is 0, and one above this multiple of it is not sought.
_LEAST_SHARE, _GREATEST_MULTIPLE = 1e-100, 1e30


def crossing(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a function turns positive between two points. It may be infinite, and it may jump there."""
    from scipy.optimize import brentq

    at_low, at_high = rising(low), rising(high)
    while math.isinf(at_low) or math.isinf(at_high):
        middle = low + (high - low) / 2
        if high - low <= _TOLERANCE * abs(middle) or not low < middle < high:
            return high if math.isinf(at_low) else low
        if (value := rising(middle)) > 0:
            high, at_high = middle, value
        else:
            low, at_low = middle, value
    # Brent's method multiplies values and steps, which must not underflow in small units.
    unit, height = max(abs(low), abs(high)), at_high - at_low
    ends = {low / unit: at_low, high / unit: at_high}
    root = brentq(
        lambda x: (ends[x] if x in ends else rising(x * unit)) / height,
        low / unit,
        high / unit,
        xtol=_LEAST_SHARE,
        rtol=_TOLERANCE,
        maxiter=1000,
    )
    return float(root * unit)


def decay_rate(growth: Callable[[float], float], guess: float, limit: float = math.inf) -> float:
    """The root of Λ, or `limit` if that is less. Λ must be negative just above 0, unless a heavy tail keeps it positive."""

    def slope(tilt: float) -> float:
        return growth(tilt) / tilt if tilt < limit else math.inf

    if limit == 0:
        return 0.0
    low = high = guess = min(guess, limit / 2)
    while slope(high) <= 0:
        low, high = high, 4 * high
        if high > _GREATEST_MULTIPLE * guess:
            raise SolveError(
                "the level can rise so rarely that its decay rate is past what a number can tell"
            )
    shrinking = 0.25
    while slope(low) > 0:
        low, high, shrinking = low * shrinking, low, max(shrinking**2, 1e-20)
        if low < _LEAST_SHARE * guess:
            return 0.0
    while high > 4 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    return crossing(slope, low, high)
