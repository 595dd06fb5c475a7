"""The least x with P(X <= x) >= p, from a law's probabilities alone."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

from mfqlang.elaborate.scalars import error_of, estimated

_TIE = 1e-12


def quantile(prob: Callable[[str, float], float], p: float, atoms: list[float], is_stepped: bool) -> float:
    """`prob(relation, x)` is P(X relation x). `atoms` are the sorted values that may have mass."""

    @cache
    def surplus(x: float, is_strict: bool) -> float:
        # The smaller side keeps its relative accuracy.
        if p <= 0.5:
            found = prob("<" if is_strict else "<=", x)
            return estimated(found - p, error_of(found))
        found = prob(">=" if is_strict else ">", x)
        return estimated(1 - p - found, error_of(found))

    tie, tried = _TIE * min(p, 1 - p), list[float]()

    def leaning(lean: int) -> float:
        """With each probability moved by its own error, which is large only near a point mass."""

        def moved(x: float, is_strict: bool = False) -> float:
            tried.append(x)
            found = surplus(x, is_strict)
            return estimated(found + lean * error_of(found), error_of(found))

        return _solve(moved, tie, atoms, is_stepped, tried[:])

    if surplus(math.inf, True) < -tie:
        return math.inf
    value = leaning(0)
    if not math.isfinite(value) or not error_of(surplus(value, False)):
        return value
    return estimated(value, max(abs(leaning(lean) - value) for lean in (1, -1)))


def _solve(
    surplus: Callable[..., float],
    tie: float,
    atoms: list[float],
    is_stepped: bool,
    tried: list[float],
) -> float:
    """The points that were `tried` before cost nothing, and narrow the search."""

    def is_enough(x: float) -> bool:
        return surplus(x) >= -tie

    place = bisect_left(atoms, True, key=is_enough)
    if place < len(atoms) and surplus(atoms[place], is_strict=True) < -tie:
        return atoms[place]
    low = atoms[place - 1] if place else -math.inf
    high = atoms[place] if place < len(atoms) else math.inf
    if math.isinf(low) and math.isinf(high):
        low, high = (low, 0.0) if is_enough(0.0) else (0.0, high)
    low, high = _bracket(is_enough, low, high)
    if math.isinf(low) or math.isinf(high):
        return low if math.isinf(low) else high
    if is_stepped:
        return _first_step(is_enough, low, high)
    for x in tried:
        if low < x < high:
            low, high = (low, x) if surplus(x) >= 0 else (x, high)
    if surplus(high) <= 0:
        return high
    from scipy.optimize import brentq

    tolerance = 1e-14 + min(1e-4, 0.01 * error_of(surplus(high)))
    return float(brentq(surplus, low, high, xtol=1e-300, rtol=tolerance, maxiter=500, disp=False))


def _bracket(is_enough: Callable[[float], bool], low: float, high: float) -> tuple[float, float]:
    reach = 1.0
    while (math.isinf(low) or math.isinf(high)) and reach < 1e300:
        point = low + max(reach, abs(low)) if math.isinf(high) else high - max(reach, abs(high))
        low, high = (low, point) if is_enough(point) else (point, high)
        reach *= 4 if reach < 1e6 else 1e3
    return low, high


def _first_step(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    while high - low > 1e-13 * max(abs(low), abs(high), 1e-200):
        middle = (low + high) / 2
        if high - low > 1 and math.floor(middle) > low:
            middle = math.floor(middle)
        elif high % 1 == 0 and not is_enough(high - 1e-13 * max(abs(high), 1)):
            return high
        low, high = (low, float(middle)) if is_enough(middle) else (float(middle), high)
    return float(f"{high:.12g}")
