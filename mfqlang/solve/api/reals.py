"""Python's numbers and arrays as floats. Whatever would be lost on the way raises ValueError."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Place = tuple[int, ...]
# Nested lists become axes, and NumPy 1 allows 32 of them. The limit also stops a list that holds itself.
MAX_DEPTH = 30


def fault(name: str, place: Place, words: str) -> ValueError:
    where = f" at index {list(place)}" if place else ""
    return ValueError(f"{name}{where} {words}")


def plain_array(value: Any, name: str, place: Place = ()) -> NDArray[Any]:
    """The entries of anything that NumPy, SciPy or pandas holds. `np.asarray` alone would drop a mask."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.names is None and np.ma.is_masked(value):
        first = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise fault(name, (*place, *first), "is masked; fill the masked entries in, or leave them out")
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _real(value: Any, name: str, place: Place) -> float:
    if isinstance(value, complex | np.complexfloating):
        if value.imag != 0:
            raise fault(name, place, f"must be a real number, but it is the complex number {value}")
        value = value.real
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        raise fault(name, place, f"must be a real number, but it is missing ({value})")
    try:
        if isinstance(value, np.datetime64 | np.timedelta64 | np.void):
            raise TypeError
        number = float(value)
    except OverflowError:
        raise fault(name, place, "is too large to hold") from None
    except (TypeError, ValueError):
        raise fault(name, place, f"must be a real number, not a `{type(value).__name__}`") from None
    if math.isnan(number):
        raise fault(name, place, "must be a real number, but it is missing (NaN)")
    if number in (0, math.inf, -math.inf) and not isinstance(value, str) and value != number:
        raise fault(name, place, f"is too {'large' if number else 'small'} to hold")
    return number


def real_array(value: Any, name: str, place: Place = ()) -> NDArray[np.float64]:
    """A new array, without NaN. `place` is the index of the value within `name`."""
    if len(place) > MAX_DEPTH:
        raise fault(name, (), f"nests deeper than the limit of {MAX_DEPTH} levels")
    if not isinstance(value, list | tuple):
        value = plain_array(value, name, place)
        if np.can_cast(value.dtype, float) and not np.isnan(value).any():
            return np.array(value, float)
        if not value.ndim:
            return np.array(_real(value[()], name, place))
    elif all(type(item) is float and not math.isnan(item) for item in value):
        return np.array(value, float)
    rows = [real_array(item, name, (*place, index)) for index, item in enumerate(value)]
    if len({row.shape for row in rows}) > 1:
        raise fault(name, place, "has rows of different lengths")
    return np.array(rows, float)
