"""Arithmetic on single numbers and on arrays of them, with one set of rules for both."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfqlang.elaborate.site import Site

Array = NDArray[Any]

# Numbers this close, relatively, are equal; a sum this small beside its terms is zero.
ROUNDING = 1e-14
CANCELLATION = 1e-15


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


def _add(a: Any, b: Any) -> Any:
    total = a + b
    if isinstance(total, float):
        return 0.0 if abs(total) < CANCELLATION * abs(a) else total
    return np.where(np.abs(total) < CANCELLATION * np.abs(a), 0.0, total)


def _whole(rounder: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # floor(0.3 / 0.1) is 3, though the quotient falls short of it by rounding.
    return lambda x: np.where(is_close(x, np.rint(x)), np.rint(x), rounder(x))


def _mod(a: Any, b: Any) -> Any:
    return np.where(b == 0, np.nan, np.mod(a, b))


def is_close(a: Any, b: Any) -> Any:
    return (a == b) | (abs(a - b) < ROUNDING * abs(a))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": lambda a, b: _add(a, -b),
    "*": operator.mul,
    "/": lambda a, b: np.where(b == 0, np.nan, np.divide(a, b)),
    "^": np.power,
    "negate": operator.neg,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": _whole(np.floor),
    "ceil": _whole(np.ceil),
    "round": lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x)),
    "mod": _mod,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
}
_PLAIN: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": OPERATIONS["-"],
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}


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
    result = _computed(name, arguments)
    if result != result:
        raise site.fault(_complaint(name, arguments))
    error = 0.0
    for place, argument in enumerate(arguments):
        if isinstance(argument, Estimate) and argument.error:
            ends = [argument - argument.error, argument + argument.error]
            if name == "/" and place == 1 and ends[0] <= 0 <= ends[1]:
                raise site.fault(
                    f"the divisor, {show(argument)} ± {argument.error:.1g}, can't be told from zero"
                )
            moved = [_computed(name, [*arguments[:place], end, *arguments[place + 1 :]]) for end in ends]
            error += max(
                (abs(value - result) for value in moved if value == value and value != result), default=0
            )
    return Estimate(result, error) if error else result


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
