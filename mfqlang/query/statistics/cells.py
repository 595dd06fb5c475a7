"""The other quantities of a measure, cut into cells in which every comparison has one answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, Quantity, quantities_in
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.scalars import Array, compare, is_close
from mfqlang.query.statistics.layout import Layout


@dataclass(frozen=True, eq=False)
class Cells:
    """Points (low = high) and open intervals, in order, with a value from each."""

    quantity: Quantity
    low: Array
    high: Array
    values: Array

    def holding(self, values: Array) -> Array:
        """The cell of each value."""
        points = is_close(values[:, None], self.low) & (self.low == self.high)
        inside = (self.low < values[:, None]) & (values[:, None] < self.high)
        return np.asarray(np.where(points.any(axis=1), points.argmax(axis=1), inside.argmax(axis=1)))


class Window:
    """Three cells: before an open interval or a point, in it, and past it."""

    def __init__(self, quantity: Quantity, low: float, high: float) -> None:
        self.quantity, self.low = quantity, np.array([0.0, low, high])

    def holding(self, values: Array) -> Array:
        """The cell of each value: 0, 1 or 2."""
        _, low, high = self.low
        if low < high:
            has_entered, has_left = compare(">", values, low), compare(">=", values, high)
        else:
            has_entered, has_left = compare(">=", values, low), compare(">", values, high)
        return np.asarray(np.add(has_entered, has_left, dtype=int))


def kind_of(quantity: Quantity) -> str:
    """`lost` for `busy.lost[1]`."""
    return quantity.name.split(".")[1]


def positive_layout(variable: str, columns: Grid, is_whole: bool) -> Layout:
    """Two zones: the value 0, and all positive values."""
    return Layout(variable, np.zeros(2), np.array([0, np.inf]), columns, is_whole, keeps_cuts=True)


def cells_of(quantity: Quantity, measure: Measure, is_whole: bool, state: Grid | None = None) -> Cells:
    """`state` holds whatever else the comparisons read."""
    for node in terms.walk(measure.terms):
        if node.op == "compare" and len(quantities_in(node)) > 1:
            raise node.site.error(
                "a comparison has an exact method with only one quantity in it",
                "compare each with a number, or run `mfqc simulate`",
            )
    pieces = positive_layout(quantity.key, Grid({}), is_whole).pieces(
        breakpoints(measure.terms, quantity.key, state or Grid({}))
    )
    kept = ~(is_whole & (pieces.high - pieces.low == 1))
    return Cells(quantity, pieces.low[kept], pieces.high[kept], pieces.grid.leaves[quantity.key][kept, 0])


def column_grid(others: Sequence[Cells]) -> Grid:
    """A column for each combination of cells, with the first quantity's slowest."""
    rows = np.array(list(product(*(cells.values for cells in others)))).T
    return Grid({cells.quantity.key: row[None, :] for cells, row in zip(others, rows, strict=True)})
