"""The expectation of a term, prepared once and then taken under any law on the same layout."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfqlang.ir.equality import is_whole
from mfqlang.ir.grid import Grid
from mfqlang.ir.pieces import breakpoints, polynomial
from mfqlang.ir.roots import MARGIN
from mfqlang.ir.scalars import PRINTED, ROUNDING, Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.statistics.curves import Curve, refuse_steps
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.windows import Part, Window, part_of, recentred


class Total(NamedTuple):
    """`error` comes from the law. `rounding` is 0 unless the sum cancels, or rests on a narrow piece."""

    value: Array
    error: float
    rounding: float


class Integrand:
    """Piecewise polynomials are integrated exactly; other smooth terms as curves, with an error.

    Powers are taken from each piece's low end, or below `centre` from its high end. A piece whose sum cancels
    is cut where its mass lies, and the powers are taken from there.
    The pieces are also cut at the comparisons in `also`.

    E[term] = Σ rate · cₖ · E[yᵏ; piece], over powers k, pieces and columns. `coefficients` holds the cₖ, with
    those three axes. A piece's degree is -1 if the term is 0 all over it.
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
        step = layout.is_whole & ~self._is_point
        origin = np.where(self._from_top, pieces.high - step, pieces.low + step)
        way = np.where(self._from_top, -1.0, 1.0)
        shape = polynomial(term, variable, pieces.grid, origin[:, None], way[:, None])
        self._rate = np.ones((1, 1)) if layout.rate is None else layout.rate
        if len(self._rate) > 1:
            self._rate = self._rate[pieces.zone]
        value, is_curved, rate, _, *rest = np.broadcast_arrays(
            pieces.grid(term), shape.is_curved, self._rate, pieces.low[:, None], *shape.coefficients
        )
        self.coefficients = np.array(rest)
        self.coefficients[:, self._is_point] = 0
        self.coefficients[0, self._is_point] = value[self._is_point]
        self.is_curved = is_curved.any(axis=1) & ~self._is_point
        with np.errstate(invalid="ignore"):
            self._rated = np.where(rate == 0, 0, self.coefficients * rate)
            self._roundings = _finite(np.array(np.broadcast_arrays(value, *shape.roundings)[1:]) * rate)
        is_used = (self._rated != 0).any(axis=2)
        self._degrees = np.where(is_used.any(axis=0), len(is_used) - 1 - is_used[::-1].argmax(axis=0), -1)

    def expectation(self, law: Law) -> Measured:
        """With the rounding counted as error, once it reaches the printed digits."""
        value, error, rounding = self.total(law)
        if rounding > PRINTED * np.abs(value).max():
            error += rounding
        return Measured(value, error)

    def total(self, law: Law) -> Total:
        pieces, degrees = self.pieces, self._degrees
        left = (degrees >= 0) | self.is_curved
        parts: list[Part] = []
        misplaced = 0.0
        masses = law.masses()
        if masses is not None:
            # Every zone on which the term is constant is summed in one step.
            is_whole_zone = (pieces.low == self._layout.low[pieces.zone]) & (
                pieces.high == self._layout.high[pieces.zone]
            )
            rows = np.flatnonzero(is_whole_zone & (degrees == 0) & ~self.is_curved)
            left[rows] = False
            found = Measured(masses[..., pieces.zone[rows], :])
            coefficients = self._rated[0, rows]
            value = self._sum(coefficients, found.value, rows)
            parts.append(part_of(value, coefficients, self._roundings[0, rows], found))
        for row in np.flatnonzero(left).tolist():
            if self.is_curved[row]:
                curve = self._curve(row)
                found = curve.summed(law) if self._layout.is_whole else curve.integrated(law)
                size = float(np.abs(found.value).max())
                parts.append(Part(found.value, float(found.error), size, size))
            else:
                window = Window(row, pieces.low[row], pieces.high[row], self._from_top[row])
                parts.append(self._part(law, window, self._rated[:, row], self._roundings[:, row]))
            misplaced += parts[-1].net * self._width_rounding(row)
        if law.has_exact_windows:
            parts = recentred(parts, lambda window: self._expanded(law, window), self._layout.is_whole)
        value = sum((part.value for part in parts), np.zeros(()))
        rounding = misplaced + sum(part.rounding for part in parts)
        cancels = rounding > 2 * Part.ROUNDING * np.abs(value).max()
        return Total(np.asarray(value), sum(part.error for part in parts), rounding if cancels else 0.0)

    def _width_rounding(self, row: int) -> float:
        """The share of a narrow piece that the rounding of its cuts leaves open."""
        low, high = self.pieces.low[row], self.pieces.high[row]
        if not low < high < math.inf:
            return 0.0
        moved = sum(math.ulp(end) for end in (low, high) if not is_whole(end) and end in self.cuts)
        return float(moved / (high - low))

    def _part(self, law: Law, window: Window, coefficients: Array, roundings: Array) -> Part:
        row, count = window.row, self._degrees[window.row] + 1
        found = law.moments(self.pieces.zone[row], window.low, window.high, count - 1, window.from_top)
        value = self._sum(coefficients[:count], found.value, np.full(count, row))
        return part_of(value, coefficients[:count], roundings[:count], found, window)

    def _expanded(self, law: Law, window: Window) -> Part:
        """The part for a window that was cut from a piece, with the term expanded about its own origin."""
        grid, rate = self._row(window.row)
        origin = np.array([[window.origin(self._layout.is_whole)]])
        shape = polynomial(self._term, self._layout.variable, grid, origin, -1.0 if window.from_top else 1.0)
        like = self._rated[:1, window.row]
        with np.errstate(invalid="ignore"):
            coefficients, roundings = (
                np.where(rate == 0, 0, np.concatenate(np.broadcast_arrays(like, *rows)[1:]) * rate)
                for rows in (shape.coefficients, shape.roundings)
            )
        return self._part(law, window, coefficients, _finite(roundings))

    def _row(self, row: int) -> tuple[Grid, Array]:
        return self.pieces.grid.rows(slice(row, row + 1)), self._rate[min(row, len(self._rate) - 1)]

    def _sum(self, coefficients: Array, masses: Array, rows: Array) -> Array:
        """A term need be valid only where there is mass."""
        with np.errstate(invalid="ignore"):
            products = np.where((masses == 0) | (coefficients == 0), 0, coefficients * masses)
            total = products.sum(axis=(-2, -1))
            if np.isnan(total).any():
                invalid = np.argwhere(np.isnan(coefficients) & (masses != 0))
                if len(invalid):
                    *_, place, column = invalid[0]
                    self.pieces.grid.explain(self._term, rows[place], column, ", in a state that can occur")
                raise self._site.error("this expectation is not defined: it adds inf to -inf")
        return np.asarray(total)

    def _curve(self, row: int) -> Curve:
        piece = self.pieces.zone[row], self.pieces.low[row], self.pieces.high[row]
        return Curve(self._term, self._layout.variable, *self._row(row), piece, self._site)

    def require_polynomial(self) -> None:
        if self.is_curved.any():
            raise self._site.error(
                "`density` needs a quantity that is a piecewise polynomial, such as `2 * level`"
            )

    def require_known_steps(self) -> None:
        if self.is_curved.any() and not self._layout.is_whole:
            refuse_steps(self._term, self._layout.variable)

    def density(self, law: Law, value: float, holds: Array) -> Measured:
        """The density of the term at a value, which must be among its cuts; from above if it has values there.

        It is Σ rate · f(x) / |term'(x)|, over the points x at which the term has that value. `holds` is the
        measure's condition, by piece and column.
        """
        pieces = self.pieces
        self.require_polynomial()
        ends = {1: pieces.low, -1: pieces.high}
        crossings = {side: self._crossings(ends[side], side, value) for side in ends}
        for wanted in (1, -1):
            total: Array = np.zeros(())
            error, is_found = 0.0, False
            for side, (direction, slope, slope_rounding) in crossings.items():
                meets = (direction == wanted) & (holds == 1) & (self._rate != 0)
                scale = np.divide(self._rate, slope, out=np.zeros(meets.shape), where=meets & (slope > 0))
                for row in np.flatnonzero(meets.any(axis=1)).tolist():
                    self._refuse_flat(law, row, meets[row] & (slope[row] == 0))
                    found = law.density(pieces.zone[row], ends[side][row], side)
                    shares = np.where(found.value != 0, found.value * scale[row], 0)
                    total, is_found = total + shares.sum(axis=-1), True
                    error += float(np.sum(found.error * np.nan_to_num(scale[row])))
                    error += float((np.abs(shares) * slope_rounding[row]).sum(axis=-1).max())
            if is_found:
                break
        return Measured(total, error)

    def step_at(self, value: float) -> float:
        """How far the term moves from a value among its cuts, when the variable moves to the next double."""
        lows = _finite(self.pieces.low)
        direction, slope, _ = self._crossings(self.pieces.low, 1, value)
        return float(_finite(np.abs(direction) * slope * np.spacing(lows)[:, None]).max())

    def _crossings(self, ends: Array, side: int, value: float) -> tuple[Array, Array, Array]:
        """At one end of each piece: 1 or -1 where the term leaves the value upward or downward, and else 0.

        Then the size of its slope, and the relative rounding of that where it reaches the printed digits.
        """
        is_open = (np.isfinite(ends) & ~self._is_point)[:, None]
        origin = np.where(is_open, ends[:, None], 0.0)
        shape = polynomial(
            self._term, self._layout.variable, self.pieces.grid, origin, side, inputs_are_rounded=True
        )
        nothing = np.zeros(self.coefficients.shape[1:])
        with np.errstate(all="ignore"):
            powers = np.array([c + nothing for c in (*shape.coefficients, nothing, nothing)])
            roundings = np.array([d + nothing for d in (*shape.roundings, nothing, nothing)])
            powers[0] -= value
            # An end is itself rounded, and a cut beside it is merged with it.
            moved = np.abs(powers[1:]) * np.arange(1, len(powers))[:, None, None] * ROUNDING * origin
            is_zero = np.abs(powers[:-1]) <= 2 * MARGIN * roundings[:-1] + moved
            meets = is_open & (is_zero[0] | (np.abs(powers[0]) <= ROUNDING * abs(value)))
            leading = np.take_along_axis(powers[1:], (~is_zero[1:]).argmax(axis=0)[None], axis=0)[0]
            slope = np.where(is_zero[1], 0, np.abs(powers[1] - 2 * powers[2] * powers[0] / powers[1]))
            slope_rounding = _finite(roundings[1] / slope + 2 * np.abs(powers[2]) * roundings[0] / slope**2)
        return (
            np.where(meets, np.sign(leading), 0),
            slope,
            np.where(slope_rounding > PRINTED, slope_rounding, 0.0),
        )

    def _refuse_flat(self, law: Law, row: int, is_flat: Array) -> None:
        if not is_flat.any():
            return
        pieces = self.pieces
        mass = law.moments(pieces.zone[row], pieces.low[row], pieces.high[row], 0, False).value
        if (is_flat & (mass != 0)).any():
            raise self._site.error(
                "this quantity has the slope 0 at that value, so its density there may be infinite",
                "ask for the density beside that value, or for the probability of a range around it",
            )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
