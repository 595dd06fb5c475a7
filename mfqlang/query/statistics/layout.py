"""A law along one variable: its layout in zones, the pieces that a term cuts it into, and its moments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfqlang.ir.grid import Grid
from mfqlang.ir.pieces import interior, merged
from mfqlang.ir.scalars import Array, is_close


class Measured(NamedTuple):
    """Values, and an estimate of their absolute error."""

    value: Array
    error: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Rows are points (low = high) or open intervals, each within the zone `zone[row]` of a layout."""

    low: Array
    high: Array
    zone: Array
    grid: Grid
    is_cut: bool


class Layout:
    """The zones of a variable, and the columns: everything else that a term may read.

    A zone is the number of a row: the point `low[zone]` if that equals `high[zone]`, and else the open interval
    between them. `grid` has a row for each zone. `rate`, of shape (zones or 1, columns), multiplies the law: it is
    that of an event, or of the admitted flow.
    A cut is a piece of its own for a variable of whole numbers, or with `keeps_cuts`.
    """

    def __init__(
        self,
        variable: str,
        low: Array,
        high: Array,
        grid: Grid,
        is_whole: bool = False,
        rate: Array | None = None,
        keeps_cuts: bool = False,
    ) -> None:
        self.variable, self.low, self.high, self.grid = variable, low, high, grid
        self.is_whole, self.rate, self._keeps_cuts = is_whole, rate, keeps_cuts or is_whole
        self._uncut = self._pieces(low, high, np.arange(len(low)), is_cut=False)

    def pieces(self, cuts: Array) -> Pieces:
        """The zones, cut at these sorted points."""
        if self.is_whole:
            nearest = np.rint(cuts)
            is_at_nearest = is_close(cuts, nearest)
            below = np.where(is_at_nearest, nearest, np.floor(cuts))
            above = np.where(is_at_nearest, nearest, np.ceil(cuts))
            cuts = np.union1d(below, above)
        rows: list[tuple[float, float, int]] = []
        first, last = cuts.searchsorted(self.low, "right"), cuts.searchsorted(self.high, "left")
        for zone in np.flatnonzero(first < last).tolist():
            ends = [self.low[zone], self.high[zone]]
            edges = merged(cuts[first[zone] : last[zone]].tolist(), ends).tolist()
            if len(edges) > 2:
                rows += [(low, high, zone) for low, high in pairwise(edges)]
                if self._keeps_cuts:
                    rows += [(edge, edge, zone) for edge in edges[1:-1]]
        if not rows:
            return self._uncut
        new_low, new_high, new_zone = (np.array(column) for column in zip(*rows, strict=True))
        kept = np.setdiff1d(np.arange(len(self.low)), new_zone)
        pairs = ((self.low[kept], new_low), (self.high[kept], new_high), (kept, new_zone))
        low, high, zones = (np.concatenate(pair) for pair in pairs)
        order = np.lexsort((high, low, zones))
        return self._pieces(low[order], high[order], zones[order], is_cut=True)

    def _pieces(self, low: Array, high: Array, zone: Array, is_cut: bool) -> Pieces:
        with np.errstate(invalid="ignore"):
            middle = interior(low, high)
            inside = np.where(low == high, low, np.ceil(middle) if self.is_whole else middle)
        grid = self.grid.rows(zone) if is_cut else self.grid
        return Pieces(low, high, zone, grid.having({self.variable: inside[:, None]}), is_cut)


class Law(ABC):
    """A law on a layout. Vectors are over its columns. A batch of laws adds a first axis to each result."""

    # Where only whole zones have exact moments, a variance is not taken about its mean, so never `from_top`.
    has_exact_windows = True
    # The highest order at which moments over a narrow piece are accurate.
    fitting_degree = 14

    @abstractmethod
    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        """E[yᵏ; piece] for k = 0..degree, with y the distance from the piece's low end, or its high end.

        The shape is (..., degree + 1, columns). For a variable of whole numbers, y counts from the first one inside.
        """

    @abstractmethod
    def density(self, zone: int, point: float, side: int) -> Measured:
        """The limit from above (side 1) or from below (side -1), of shape (..., columns)."""

    def masses(self) -> Array | None:
        """The mass of every zone at once, of shape (..., zones, columns), if that is at hand."""
        return None
