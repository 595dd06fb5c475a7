"""The real roots of one polynomial, however they repeat or cluster.

Between two roots of its derivative a polynomial is monotone, so the roots of each derivative are found from
those of the next. A repeated root is a simple root of some derivative, and so keeps all its digits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

# The coefficients in powers of the distance from a point, and a bound on the rounding of each.
Expansion = Callable[[float], tuple[list[float], list[float]]]

# A root is refined about its last estimate at most this many times, in case rounding never lets it settle.
_MOST_EXPANSIONS = 8
# A root is shortened only if its rounding, as a share of it, is between these. Below the first, a few units in
# the last place, it is as good as a double can be. Above the second, shortening would move it visibly.
_LEAST_TO_SHORTEN = 1e-15
_MOST_TO_SHORTEN = 1e-6
# This many significant digits give any double back exactly.
_DOUBLE_DIGITS = 17
# A coefficient within this many times its bound may be zero.
MARGIN = 4


def real_roots(expansion: Expansion, low: float, high: float) -> list[float]:
    """The roots from `low` to `high`."""
    about = cache(expansion)
    coefficients = about(low)[0]
    degree = max((k for k, c in enumerate(coefficients) if c), default=0)
    # Fujiwara's bound, which holds for the derivatives too.
    ratios = [abs(coefficients[k] / coefficients[degree]) ** (1 / (degree - k)) for k in range(degree)]
    high = min(high, 2 * low + 4 * max(ratios, default=0.0))
    roots: list[float] = []
    for order in reversed(range(degree)):
        edges = sorted({low, *roots, high})
        signs = {edge: _sign(about, order, edge) for edge in edges}
        roots = [edge for edge in edges if not signs[edge]]
        roots += [_crossing(about, order, a, b) for a, b in pairwise(edges) if signs[a] * signs[b] < 0]
    return roots


def simplest(root: float, rounding: float) -> float:
    """The shortest decimal that a root can't be told from, so that 1000.3 - 1000 is the threshold 0.3."""
    if not _LEAST_TO_SHORTEN * abs(root) < rounding < _MOST_TO_SHORTEN * abs(root):
        return root
    decimals = (float(f"{root:.{digits}e}") for digits in range(_DOUBLE_DIGITS))
    return next(short for short in decimals if abs(short - root) <= rounding)


def _sign(about: Expansion, order: int, point: float) -> float:
    """The sign of a derivative at a point, or 0 if rounding could account for its value."""
    coefficients, roundings = about(point)
    moved = (order + 1) * abs(coefficients[order + 1]) * math.ulp(point)
    value = coefficients[order]
    return 0.0 if abs(value) <= MARGIN * (roundings[order] + moved) < math.inf else math.copysign(1.0, value)


def _crossing(about: Expansion, order: int, low: float, high: float) -> float:
    """The one root of a derivative in a bracket. Each estimate is the centre of a better expansion."""
    is_rising = about(low)[0][order] < 0
    root = min(low, high, key=lambda end: abs(about(end)[0][order]))
    rounding = 0.0
    for _ in range(_MOST_EXPANSIONS):
        origin, (coefficients, roundings) = root, about(root)
        derivative = [math.comb(k, order) * c for k, c in enumerate(coefficients)][order:]
        root = _bisected(derivative, origin, low, high, is_rising)
        spread = [math.comb(k, order) * d for k, d in enumerate(roundings)][order:]
        slope = abs((order + 1) * about(root)[0][order + 1])
        rounding = _value(spread, abs(root - origin)) / slope if slope else 0.0
        if not _sign(about, order, root):
            break
    short = simplest(root, rounding)
    return short if low < short < high else root


def _bisected(
    coefficients: Sequence[float], origin: float, low: float, high: float, is_rising: bool
) -> float:
    """Halves the bracket until its ends are neighbouring doubles, and returns the better end."""
    while True:
        middle = low + (high - low) / 2
        if not low < middle < high:
            break
        if (_value(coefficients, middle - origin) < 0) == is_rising:
            low = middle
        else:
            high = middle
    return min(low, high, key=lambda end: abs(_value(coefficients, end - origin)))


def _value(coefficients: Sequence[float], distance: float) -> float:
    total = 0.0
    for coefficient in reversed(coefficients):
        total = total * distance + coefficient
    return total
