"""Errors that arithmetic can't carry: those of a number that decides a comparison, a law, a level or an index.

Each such use is noted, and the query is evaluated again with the other outcome, or with the number at each end
of its bound. The error of the query is how far its value then moves.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.scalars import (
    bound_of,
    compare,
    error_of,
    estimated,
    reported_error,
    rounding_of,
    snapped,
)
from mfqlang.ir.site import Site

# Comparisons that an error could turn are tried in this many combinations, and each by itself too.
_MOST_COMBINATIONS = 64

Choices = dict[Hashable, bool | float]


@dataclass
class _Trial:
    """One evaluation. `met` gathers the other choices at each uncertain use that is not `forced`."""

    forced: Choices
    allows_ties: bool
    met: dict[Hashable, tuple[bool | float, ...]] = field(default_factory=dict)

    def choose(self, use: Hashable, usual: Any, others: tuple[bool | float, ...]) -> Any:
        if use in self.forced:
            return self.forced[use]
        self.met[use] = others
        return usual


_trial: ContextVar[_Trial | None] = ContextVar("trial", default=None)


def decided(relation: str, left: float, right: float, site: Site) -> bool:
    """A comparison of two numbers. Those that differ only by rounding below the printed digits are equal."""
    holds = bool(compare(relation, left, right))
    bound = bound_of(left) + bound_of(right)
    trial = _trial.get()
    if not bound or not abs(float(left) - right) <= bound:
        return holds
    is_tie = reported_error(left) is None and reported_error(right) is None
    if is_tie and (trial is None or trial.allows_ties):
        return bool(compare(relation, 0.0, 0.0))
    return bool(trial.choose((site.span, relation, left, right), holds, (not holds,))) if trial else holds


def settled(value: float, site: Site, low: float = -np.inf, high: float = np.inf) -> float:
    """A plain number for a use that takes no error. The use allows values from `low` to `high`."""
    error, trial = reported_error(value), _trial.get()
    if error is None or trial is None or not low <= value <= high:
        return float(snapped(value))
    ends = max(value - error, low), min(value + error, high)
    return float(trial.choose((site.span, float(value)), value, ends))


def _evaluated(compute: Callable[[], Any], trial: _Trial) -> Any:
    token = _trial.set(trial)
    try:
        return compute()
    finally:
        _trial.reset(token)


def _others(compute: Callable[[], Any], first: _Trial) -> Iterator[tuple[Choices, Any]]:
    """The values under other choices. A choice that leads to a fault can't be the true one."""
    waiting = deque({use: other} for use, others in first.met.items() for other in others)
    seen: set[frozenset[object]] = set()
    while waiting:
        trial = _Trial(waiting.popleft(), first.allows_ties)
        try:
            yield trial.forced, _evaluated(compute, trial)
        except ModelError:
            continue
        if not all(isinstance(choice, bool) for choice in trial.forced.values()):
            continue
        for use, (other, *_) in trial.met.items():
            choices = trial.forced | {use: other}
            if isinstance(other, bool) and len(seen) < _MOST_COMBINATIONS and frozenset(choices) not in seen:
                seen.add(frozenset(choices))
                waiting.append(choices)


def outcomes(compute: Callable[[], Any], allows_ties: bool = True) -> list[Any]:
    """The value, and then each value that the errors of its inputs allow."""
    trial = _Trial({}, allows_ties)
    value = _evaluated(compute, trial)
    return [value, *(other for _, other in _others(compute, trial))]


def covering(compute: Callable[[], Any]) -> Any:
    """The value, a number or a list of them, with errors that cover every outcome of its uncertain uses."""
    trial = _Trial({}, allows_ties=True)
    value = _evaluated(compute, trial)
    others = list(_others(compute, trial))
    return _widened(value, others) if others else value


def _widened(value: Any, others: list[tuple[Choices, Any]]) -> Any:
    """Adds to the error the sum of what each use moves it alone, or the most that a combination does."""
    if isinstance(value, tuple | np.ndarray):
        lists = [(choices, other) for choices, other in others if isinstance(other, tuple | np.ndarray)]
        return tuple(
            _widened(item, [(choices, other[place]) for choices, other in lists if place < len(other)])
            for place, item in enumerate(value)
        )
    if not isinstance(value, float):
        return value
    by_uses: dict[frozenset[Hashable], float] = {}
    for choices, other in others:
        if isinstance(other, float):
            moved = abs(float(other) - value) if other != value else 0.0
            moved += max(0.0, error_of(other) - error_of(value))
            by_uses[frozenset(choices)] = max(moved, by_uses.get(frozenset(choices), 0.0))
    one_by_one = sum(moved for uses, moved in by_uses.items() if len(uses) == 1)
    return estimated(value, error_of(value) + max([one_by_one, *by_uses.values()]), rounding_of(value))
