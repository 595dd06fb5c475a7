"""Weighted samples, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term

WEIGHT, PATH = "weight", "path"
# The streams of samples. Those of the events, and then those of the times, follow these.
STATES, BUSY, IDLE, DELAYS, ARRIVALS, CUSTOMERS, FIRST_EVENT = range(7)
REACHED = ", in a state that the simulation reached"


def values_of(term: Term, grid: Grid, count: int) -> Array:
    """On a grid with one row. An invalid value is an error."""
    values = grid(term)[0]
    if np.isnan(values.min(initial=0)) and count:
        grid.explain(term, 0, int(np.isnan(values).argmax()), REACHED)
    return np.broadcast_to(values, count) if len(values) == 1 else np.asarray(values)


class Samples:
    def __init__(self, columns: dict[str, Array]) -> None:
        self.columns, self.weights = columns, columns[WEIGHT]

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _grid(self) -> Grid:
        return Grid({name: column[None] for name, column in self.columns.items()})

    def __call__(self, term: Term) -> Array:
        return values_of(term, self._grid, len(self))

    def only(self, chosen: Array) -> Samples:
        return Samples({name: column[chosen] for name, column in self.columns.items()})

    def having(self, columns: dict[str, Array]) -> Samples:
        return Samples(self.columns | columns)

    @staticmethod
    def joined(parts: Sequence[Samples]) -> Samples:
        return Samples(
            {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
        )


def weighted_quantiles(values: Array, weights: Array, tails: Array) -> Array:
    """The values that these shares of the weight reach or exceed. Small shares keep their digits."""
    order = np.argsort(-values, kind="stable")
    above = np.cumsum(weights[order])
    return np.asarray(values[order[np.minimum(above.searchsorted(tails * above[-1]), len(order) - 1)]])


def effective_count(sizes: Array) -> float:
    """How many equal contributions these are worth."""
    largest = sizes.max(initial=0)
    if not 0 < largest < np.inf:
        return float(np.count_nonzero(sizes))
    return float((sizes / largest).sum() ** 2 / ((sizes / largest) ** 2).sum())
