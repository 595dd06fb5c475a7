"""Arithmetic on single numbers and on arrays of them, with one set of rules for both."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfqlang.ir.site import Site

Array = NDArray[Any]

# Numbers this close, relatively, are equal. It is 45 machine epsilons: room for a few dozen operations.
ROUNDING = 1e-14
# A sum this small beside its terms is zero. It is 4.5 machine epsilons: the rounding of the terms themselves.
CANCELLATION = 1e-15
# Up to here doubles hold every whole number, so counts are exact.
LARGEST_COUNT = 2.0**53
# A number is taken for a short decimal only if that has at most this many digits, as typed numbers do.
_SHORT_DIGITS = 8
# Past this angle, a sine within the angle's rounding is too large to be taken for 0.
_WIDEST_ANGLE = 1e4
# An error below this share of its value does not reach the ten digits that a table prints.
PRINTED = 5e-11


class Estimate(float):
    """A number with two bounds on its absolute error, which arithmetic carries along.

    `error` comes from a method that is not exact, and is always reported. `rounding` comes from the
    arithmetic of doubles, and is reported only once it reaches the printed digits.
    """

    error: float
    rounding: float

    def __new__(cls, value: float, error: float = 0.0, rounding: float = 0.0) -> Estimate:
        estimate = super().__new__(cls, value)
        estimate.error, estimate.rounding = float(error), float(rounding)
        return estimate


def error_of(value: float) -> float:
    return value.error if isinstance(value, Estimate) else 0.0


def rounding_of(value: float) -> float:
    return value.rounding if isinstance(value, Estimate) else 0.0


def bound_of(value: float) -> float:
    """How far the truth can be from the value, for any reason."""
    return error_of(value) + rounding_of(value)


def reported_error(value: float) -> float | None:
    """The error that a result shows: none if it is only rounding, below the printed digits."""
    is_shown = error_of(value) > 0 or rounding_of(value) > PRINTED * abs(value)
    return bound_of(value) if is_shown else None


def estimated(value: float, error: float, rounding: float = 0.0) -> float:
    return Estimate(value, error, rounding) if error or rounding else float(value)


def show(number: float) -> str:
    return f"{number + 0.0:.12g}"


def snapped(value: float) -> float:
    """A short decimal, if only hidden rounding parts the value from one. So a mean of 4 is on the level 4."""
    if not rounding_of(value) or reported_error(value) is not None:
        return value
    short = float(f"{value:.{_SHORT_DIGITS}g}")
    return short if abs(short - value) <= rounding_of(value) else float(value)


def _tells_counts_apart(gap: Any, size: Any) -> Any:
    return (gap >= 0.5) & (size <= LARGEST_COUNT)


def _add(a: Any, b: Any) -> Any:
    total = a + b
    cancels = abs(total) < CANCELLATION * abs(a)
    if isinstance(total, float):
        return 0.0 if cancels and not _tells_counts_apart(abs(total), abs(a)) else total
    return np.where(cancels & ~_tells_counts_apart(abs(total), abs(a)), 0.0, total)


def _whole(rounder: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # floor(0.3 / 0.1) is 3, though the quotient falls short of it by rounding.
    def rounded(value: Any) -> Any:
        nearest = np.rint(value)
        return np.where(is_close(value, nearest), nearest, rounder(value))

    return rounded


def _wave(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # sin(2 * pi) is 0, and not a negative rate, though `pi` is rounded.
    def exact_at_zeros(angle: Any) -> Any:
        value = function(angle)
        return np.where(abs(value) < CANCELLATION * np.minimum(abs(angle), _WIDEST_ANGLE), 0.0, value)

    return exact_at_zeros


def _round_half_away(value: Any) -> Any:
    """Halves go away from zero, where NumPy would take them to the even neighbour."""
    whole = np.trunc(value)
    return np.where(np.abs(value - whole) == 0.5, whole + np.sign(value), np.rint(value))


def _subtract(a: Any, b: Any) -> Any:
    return _add(a, -b)


def _divide(a: Any, b: Any) -> Any:
    return np.where(b == 0, np.nan, np.divide(a, b))


def _mod(a: Any, b: Any) -> Any:
    """a - b floor(a / b). Whole numbers divide exactly; other quotients are whole if they are within rounding."""
    quotient = np.divide(a, b)
    are_whole = (np.rint(a) == a) & (np.rint(b) == b)
    divides = is_close(quotient, np.rint(quotient)) & (quotient != 0) & np.isfinite(quotient) & ~are_whole
    return np.where(b == 0, np.nan, np.where(divides, 0.0, np.mod(a, b)))


def is_close(a: Any, b: Any) -> Any:
    """Equal but for rounding. Two different counts never are, however large."""
    gap, size = abs(a - b), abs(a)
    # `^ True` is a `not` that serves both plain truths and arrays.
    return (a == b) | ((gap < ROUNDING * size) & (_tells_counts_apart(gap, size) ^ True))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": _subtract,
    "*": operator.mul,
    "/": _divide,
    "^": np.power,
    "negate": operator.neg,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": _whole(np.floor),
    "ceil": _whole(np.ceil),
    "round": _round_half_away,
    "mod": _mod,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": _wave(np.sin),
    "cos": _wave(np.cos),
}
_PLAIN: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": _subtract,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
_STEPPED = ("floor", "ceil", "round", "mod")
# One operation, `exp` and `log` included, misses by at most this share of its result.
_MACHINE_EPSILON = 2.0**-52


def compare(relation: str, a: Any, b: Any) -> Any:
    """Numbers within rounding of each other count as equal."""
    equal = is_close(a, b)
    if relation in ("==", "!="):
        return equal ^ (relation == "!=")
    ordered = a < b if relation[0] == "<" else a > b
    return ordered | equal if relation[-1] == "=" else ordered & (equal ^ True)


def on_arrays(name: str, arguments: Sequence[Any]) -> Array:
    """NaN marks each place where `on_numbers` would raise."""
    with np.errstate(all="ignore"):
        result = np.asarray(OPERATIONS[name](*arguments), float)
    if np.isfinite(result).all():
        return result
    overflowed, invalid = np.isinf(result), np.zeros(result.shape, bool)
    for argument in arguments:
        overflowed = overflowed & np.isfinite(argument)
        invalid = invalid | np.isnan(argument)
    return np.where(overflowed | invalid, np.nan, result)


def _computed(name: str, arguments: Sequence[float]) -> float:
    if name in _PLAIN and (name != "/" or arguments[1]):
        result: float = _PLAIN[name](*arguments)
        if math.isfinite(result):
            return result
    return float(on_arrays(name, arguments))


def on_numbers(name: str, arguments: Sequence[float], site: Site) -> float:
    """One operation, with its arguments' errors carried along. An undefined result is a `ValueFault`."""
    if name in _STEPPED:
        arguments = [snapped(argument) for argument in arguments]
    result = _computed(name, arguments)
    if math.isnan(result):
        raise site.fault(_complaint(name, arguments))
    if not any(isinstance(argument, Estimate) for argument in arguments):
        return result
    if name == "/" and abs(divisor := arguments[1]) <= bound_of(divisor):
        raise site.fault(f"the divisor, {show(divisor)} ± {bound_of(divisor):.1g}, can't be told from zero")
    own = _MACHINE_EPSILON * abs(result) if math.isfinite(result) and name not in _STEPPED else 0.0
    error = _spread(name, arguments, [error_of(argument) for argument in arguments], result)
    bound = _spread(name, arguments, [bound_of(argument) for argument in arguments], result)
    return estimated(result, error, (bound - error if bound > error else 0.0) + own)


def _spread(name: str, arguments: Sequence[float], bounds: Sequence[float], result: float) -> float:
    """How far the result moves while each argument ranges over its bound."""
    ranges = [[x - bound, x + bound] if bound else [x] for x, bound in zip(arguments, bounds, strict=True)]
    if math.inf in bounds:
        return math.inf
    if name in ("log", "^", "sqrt") and bounds[0] and ranges[0][0] <= 0 <= ranges[0][1]:
        if name == "log" or (name == "^" and arguments[1] < 0):
            return math.inf
        ranges[0].append(0.0)
    if name in ("sin", "cos"):
        # The ends of the range miss a crest between them, so take the slope and the greatest curvature.
        slope = abs(_computed("cos" if name == "sin" else "sin", arguments))
        return min(2.0, bounds[0] * (slope + bounds[0] / 2))
    corners = list(product(*ranges))
    if name == "mod" and len({_computed("floor", [_computed("/", corner)]) for corner in corners}) > 1:
        return abs(arguments[1]) + bounds[1]
    moved = [_computed(name, corner) for corner in corners]
    return max(
        (abs(value - result) for value in moved if not math.isnan(value) and value != result), default=0.0
    )


def _complaint(name: str, arguments: Sequence[float]) -> str:
    shown = [show(argument) for argument in arguments]
    if (name in ("/", "mod") and arguments[1] == 0) or (name == "^" and arguments[0] == 0):
        return "division by zero"
    if name.isalpha():
        written = f"{name}({', '.join(shown)})"
    else:
        written = f" {name} ".join(f"({text})" if text[0] == "-" else text for text in shown)
    is_undefined = name in ("sqrt", "log") or (name == "^" and arguments[0] < 0 and arguments[1] % 1)
    if is_undefined or not all(map(math.isfinite, arguments)):
        return f"{written} is not defined"
    return f"overflow: {written} is too large for a number"
