"""Checks on the numbers that Python callers give to steer a run."""

from __future__ import annotations

import math
from typing import Any, SupportsFloat

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError, Span


class ArgumentError(ModelError, ValueError):
    """Callers catch a bad argument as either."""


def _refusal(place: Span, name: str, wanted: str, value: object) -> ArgumentError:
    return ArgumentError(Diagnostic(place, f"`{name}` must be {wanted}, not {value!r}"))


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, SupportsFloat) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def count(place: Span, name: str, value: Any) -> int:
    if not (_number(value) >= 1 and _number(value).is_integer()):
        raise _refusal(place, name, "a whole number, 1 or more", value)
    return int(value)


def exceeds_one(value: object) -> bool:
    """True too for what is no number, which `count` then refuses."""
    return not _number(value) <= 1


def duration(place: Span, name: str, value: object) -> float:
    if not 0 < _number(value) < math.inf:
        raise _refusal(place, name, "a finite number above 0", value)
    return _number(value)


def share(place: Span, name: str, value: object) -> float | None:
    if value is not None and not 0 < _number(value) < 1:
        raise _refusal(place, name, "a share between 0 and 1, such as 0.01", value)
    return None if value is None else _number(value)


def check_seed(place: Span, seed: Any) -> None:
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise _refusal(place, "seed", "a whole number, 0 or more", seed) from None
