"""The least x with P(X <= x) >= p, from a law's probabilities alone."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from decimal import Decimal
from functools import cache

from mfqlang.ir.scalars import bound_of, error_of, estimated

# A probability this close to p, as a share of the smaller side, could be p itself.
_TIE = 1e-12
# An ordinary quantile is certain within this share of itself, which two more probabilities show.
_SHARP = 5e-12
# Past this share, the law is flat there.
_FLAT = 1e-6
# A point mass is clearly there if it holds this many ties.
_CLEAR_MASS = 1000
# Brent's method stops at this relative width, a few dozen ulps. Where the probabilities have an error, it adds
# a share of that error, up to a limit.
_ROOT_WIDTH, _SHARE_OF_ERROR, _WIDEST_ROOT = 1e-14, 0.01, 1e-4
_MOST_ROOT_STEPS = 500
# Near the ends of the range of doubles.
_TINY, _HUGE = 1e-300, 1e300
# A bracket grows slowly over the sizes that models have, and fast beyond them.
_SLOW_GROWTH, _FAST_GROWTH, _USUAL_SIZE = 4, 1e3, 1e6
# So many octaves are tried from a guess, each at its top and at this share of it.
_NEARBY_OCTAVES, _OCTAVE_BOTTOM = 6, 0.5 + 1e-9
# A step is located to this share of itself, one digit more than the twelve that are kept. The floor ends the
# search for a step at 0.
_STEP_WIDTH, _STEP_FLOOR = 1e-13, 1e-200


def quantile(
    prob: Callable[[str, float], float], p: float, atoms: list[float], is_stepped: bool, guess: float = 0.0
) -> float:
    """`prob(relation, x)` is P(X relation x). `atoms` are the sorted values that may have mass.

    A positive `guess` says in which octave to look first.
    """
    # A p that was typed in decimals means those decimals: in doubles, 1 - 0.999999999999 has only four digits.
    typed = f"{p:.15g}"
    rest = float(1 - Decimal(typed)) if float(typed) == p else 1 - p

    @cache
    def surplus(x: float, is_strict: bool) -> float:
        """P(X <= x) - p, or P(X < x) - p, from the smaller side, which keeps its relative accuracy."""
        if p <= 0.5:
            found = prob("<" if is_strict else "<=", x)
            excess = found - p
        else:
            found = prob(">=" if is_strict else ">", x)
            excess = rest - found
        return estimated(excess, error_of(found), bound_of(found) - error_of(found))

    tie, tried = _TIE * min(p, rest), list[float]()

    def leaning(lean: int, shift: float = 0.0) -> float:
        """With each probability moved by its own bound, which is large only near a point mass, and by `shift`."""

        def moved(x: float, is_strict: bool = False) -> float:
            tried.append(x)
            found = surplus(x, is_strict)
            return estimated(found + lean * (bound_of(found) + shift), error_of(found))

        return _solve(moved, tie, atoms, is_stepped, tried[:], guess)

    if surplus(math.inf, True) < -tie:
        return math.inf
    value = leaning(0)
    if not math.isfinite(value):
        return value
    if error_of(surplus(value, False)):
        return estimated(value, max(abs(leaning(lean) - value) for lean in (1, -1)))
    if (is_stepped or value in atoms) and surplus(value, True) < -_CLEAR_MASS * tie:
        if surplus(value, False) > tie:
            return value
        # A point mass that ends just at p is taken to reach it, unless a range of rare values follows.
        highest = leaning(-1, 2 * tie)
        between = prob(">", value) - prob(">=", highest)
        has_rare_range = between != 0 or (is_stepped and highest - value > 1 and value not in atoms)
        return estimated(value, highest - value if has_rare_range else 0.0)
    near = _SHARP * abs(value)
    if surplus(value - near, False) < -tie / 2 and surplus(value + near, False) > tie / 2:
        return estimated(value, 0.0, near / 5)
    lowest, highest = leaning(1, tie), leaning(-1, 2 * tie)
    if highest - lowest > _FLAT * abs(value):
        return estimated(lowest, highest - lowest)
    return estimated(value, 0.0, max(highest - value, value - lowest))


def _solve(
    surplus: Callable[..., float],
    tie: float,
    atoms: list[float],
    is_stepped: bool,
    tried: list[float],
    guess: float,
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
    if guess > 0:
        low, high = _octave(is_enough, low, high, guess)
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

    tolerance = _ROOT_WIDTH + min(_WIDEST_ROOT, _SHARE_OF_ERROR * error_of(surplus(high)))
    return float(brentq(surplus, low, high, xtol=_TINY, rtol=tolerance, maxiter=_MOST_ROOT_STEPS, disp=False))


def _octave(is_enough: Callable[[float], bool], low: float, high: float, guess: float) -> tuple[float, float]:
    """Narrower ends, from the octaves next to the guess. An inversion shares its solves within each octave."""
    top = 2.0 ** math.ceil(math.log2(guess))
    for _ in range(_NEARBY_OCTAVES):
        for point in (top * _OCTAVE_BOTTOM, top):
            if low < point < high:
                low, high = (low, point) if is_enough(point) else (point, high)
        if low < top and high > top * _OCTAVE_BOTTOM:
            break
        top = 2 * top if low >= top else top / 2
    return low, high


def _bracket(is_enough: Callable[[float], bool], low: float, high: float) -> tuple[float, float]:
    """Finite ends with the quantile between them, if doubles have such."""
    reach = 1.0
    while (math.isinf(low) or math.isinf(high)) and reach < _HUGE:
        point = low + max(reach, abs(low)) if math.isinf(high) else high - max(reach, abs(high))
        low, high = (low, point) if is_enough(point) else (point, high)
        reach *= _SLOW_GROWTH if reach < _USUAL_SIZE else _FAST_GROWTH
    return low, high


def _first_step(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    """Bisection for a law of separate values, which tries whole numbers first."""
    while high - low > _STEP_WIDTH * max(abs(low), abs(high), _STEP_FLOOR):
        middle = (low + high) / 2
        if high - low > 1 and math.floor(middle) > low:
            middle = math.floor(middle)
        elif high % 1 == 0 and not is_enough(high - _STEP_WIDTH * max(abs(high), 1)):
            return high
        low, high = (low, float(middle)) if is_enough(middle) else (float(middle), high)
    return float(f"{high:.12g}")
