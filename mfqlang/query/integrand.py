"""The expectation of a term, prepared once and then taken under any law on the same layout."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mfqlang.elaborate.pieces import breakpoints, polynomial
from mfqlang.elaborate.scalars import Array, is_close
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.terms import Term
from mfqlang.query.curves import Curve
from mfqlang.query.layout import Layout, Measured, Weights


class Integrand:
    """Piecewise polynomials are integrated exactly; other smooth terms as curves, with an error.

    Below `centre`, powers are taken from each piece's high end, so that a variance about it cancels nothing.
    The pieces are also cut at the comparisons in `also`.
    """

    def __init__(
        self, term: Term, layout: Layout, site: Site, centre: float = -math.inf, also: Sequence[Term] = ()
    ) -> None:
        self._term, self._layout, self._site = term, layout, site
        variable = layout.variable
        self.cuts = breakpoints([term, *also], variable, layout.grid, layout.high.max())
        self.pieces = pieces = layout.pieces(np.union1d(self.cuts, [centre]) if centre > 0 else self.cuts)
        self._is_point = pieces.low == pieces.high
        self._from_top = (pieces.high <= centre + layout.is_whole) & ~self._is_point
        origin = np.where(self._from_top, pieces.high - layout.is_whole, pieces.low + layout.is_whole)
        way = np.where(self._from_top, -1.0, 1.0)
        shape = polynomial(term, variable, pieces.grid, origin[:, None], way[:, None])
        self._weight = np.ones((1, 1)) if layout.weight is None else layout.weight
        self._weight = self._weight[pieces.zone] if len(self._weight) > 1 else self._weight
        value, is_curved, weight, _, *rest = np.broadcast_arrays(
            pieces.grid(term), shape.is_curved, self._weight, pieces.low[:, None], *shape.coefficients
        )
        self.coefficients = np.array(rest)
        self.coefficients[:, self._is_point] = 0
        self.coefficients[0, self._is_point] = value[self._is_point]
        self.is_curved = is_curved.any(axis=1) & ~self._is_point
        with np.errstate(invalid="ignore"):
            self._weighted = np.where(weight == 0, 0, self.coefficients * weight)
        is_used = (self._weighted != 0).any(axis=2)
        self._degrees = np.where(is_used.any(axis=0), len(is_used) - 1 - is_used[::-1].argmax(axis=0), -1)

    def expectation(self, weights: Weights) -> Measured:
        pieces, degrees = self.pieces, self._degrees
        total: Array = np.zeros(())
        error, left = 0.0, (degrees >= 0) | self.is_curved
        if (masses := weights.masses()) is not None:
            is_whole_zone = (pieces.low == self._layout.low[pieces.zone]) & (
                pieces.high == self._layout.high[pieces.zone]
            )
            rows = np.flatnonzero(is_whole_zone & (degrees == 0) & ~self.is_curved)
            total, left[rows] = (
                self._sum(self._weighted[0, rows], masses[..., pieces.zone[rows], :], rows),
                False,
            )
        for row in np.flatnonzero(left).tolist():
            if self.is_curved[row]:
                curve = self._curve(row)
                part = curve.summed(weights) if self._layout.is_whole else curve.integrated(weights)
                total, error = total + part.value, error + float(part.error)
                continue
            found = weights.moments(
                pieces.zone[row], pieces.low[row], pieces.high[row], degrees[row], self._from_top[row]
            )
            coefficients = self._weighted[: degrees[row] + 1, row]
            total = total + self._sum(coefficients, found.value, np.full(len(coefficients), row))
            if np.any(found.error):
                error += float(np.sum(np.abs(np.nan_to_num(coefficients, posinf=0, neginf=0)) * found.error))
        return Measured(total, error)

    def _sum(self, coefficients: Array, masses: Array, rows: Array) -> Array:
        """A term need be valid only where there is mass."""
        with np.errstate(invalid="ignore"):
            products = np.where((masses == 0) | (coefficients == 0), 0, coefficients * masses)
            if np.isnan(total := products.sum(axis=(-2, -1))).any():
                for *_, place, column in np.argwhere(np.isnan(coefficients) & (masses != 0))[:1]:
                    self.pieces.grid.explain(self._term, rows[place], column, ", in a state that can occur")
                raise self._site.error("this expectation is not defined: it adds inf to -inf")
        return np.asarray(total)

    def _curve(self, row: int) -> Curve:
        pieces, weight = self.pieces, self._weight[min(row, len(self._weight) - 1)]
        piece = pieces.zone[row], pieces.low[row], pieces.high[row]
        return Curve(
            self._term,
            self._layout.variable,
            pieces.grid.rows(slice(row, row + 1)),
            weight,
            piece,
            self._site,
        )

    def density(self, weights: Weights, value: float, holds: Array) -> Measured:
        """The density of the term at a value, which must be among its cuts; from above if it has values there."""
        pieces = self.pieces
        if self.is_curved.any():
            raise self._site.error(
                "`density` needs a quantity that is a piecewise polynomial, such as `2 * level`"
            )
        orders = np.arange(len(self.coefficients))[:, None, None]
        is_open = (~self._is_point)[:, None] & (holds == 1)
        with np.errstate(invalid="ignore"):
            widths = np.where(self._is_point | np.isinf(pieces.high), np.nan, pieces.high - pieces.low)
        for wanted in (1, -1):
            total: Array = np.zeros(())
            error, is_found = 0.0, False
            for side, distance in ((1, np.zeros(len(widths))), (-1, widths)):
                parts = self.coefficients * distance[:, None] ** orders
                slope = (orders * self.coefficients * distance[:, None] ** np.maximum(orders - 1, 0)).sum(
                    axis=0
                )
                meets = is_close(parts.sum(axis=0), value) | (
                    np.abs(parts.sum(axis=0) - value) < 1e-14 * np.abs(parts).sum(axis=0)
                )
                meets = meets & is_open & (slope * side * wanted > 0)
                scale = np.divide(self._weight, np.abs(slope), out=np.zeros(meets.shape), where=meets)
                for row in np.flatnonzero(meets.any(axis=1)):
                    found = weights.density(
                        pieces.zone[row], (pieces.low if side == 1 else pieces.high)[row], side
                    )
                    total = total + np.where(found.value != 0, found.value * scale[row], 0).sum(axis=-1)
                    error, is_found = error + float(np.sum(found.error * np.nan_to_num(scale[row]))), True
            if is_found:
                break
        return Measured(total, error)
