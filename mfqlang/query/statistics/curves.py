"""The expectation of a term over a piece on which it is no polynomial.

Whole numbers are summed one by one. Otherwise the term is replaced by polynomials on panels, whose moments are
exact. Only the term has to be smooth for that: the law may oscillate, or hold point masses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array, is_close
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.statistics.layout import Law, Measured

_STEPPED = {"compare", "floor", "ceil", "round", "mod", "select", "gather", "deferred"}
# Each level or panel costs one call for moments, so these bound the time.
_MOST_SUMMED_LEVELS = 20_000
_MOST_PANELS = 600
# Not a half, because point masses lie at round numbers.
_SPLIT = 0.4871
# A fit is tried at these shares of a panel. A term can turn sharply at either end, on any scale.
_TRIALS = np.concatenate([np.linspace(0, 1, 102), 0.25 ** np.arange(4, 26), 1 - 0.25 ** np.arange(4, 26)])
# The first panel spans many scales, so it is also tried at every 2% of the distance.
_SCAN = 1.02 ** -np.arange(1.0, 1500)
# Panels are cut until the misfit is this share of the sum, which is the rounding of a solve. A law with an error
# of its own lets them stop at that error, if it is below `_COARSE` of the sum.
_WANTED, _COARSE = 2e-14, 1e-7
# A result is refused if its error passes this share of it, with this much more allowed for an inverted law.
_WORST_SHARE, _INVERSION_SLACK = 1e-3, 1e-6
# A panel narrower than this share of its position has too few doubles for a fit.
_NARROWEST = 1e-12
# A cut is given up if it makes the error this many times larger.
_MOST_ERROR_GROWTH = 4
# The rounding of a fit, as a share of its coefficients: a few ulps.
_FIT_ROUNDING = 1e-15
# A mass below this is about to underflow.
_UNDERFLOW = 1e-290
# The powers of a panel's width stay within this many decades of 1, which is half the range of doubles.
_MOST_DECADES = 150
# A mass is rare if it is below both the first and that share of the whole. A sum diverges if rare masses carry
# more than the last share of it.
_RARE_MASS, _RARE_SHARE, _DIVERGING_SHARE = 1e-260, 1e-30, 1e-9


class _Panel(NamedTuple):
    """`misfit` is the error from the fit, and `inherited` that from the law."""

    misfit: float
    low: float
    high: float
    value: Array
    mass: float
    inherited: float

    @property
    def is_narrow(self) -> bool:
        return self.high - self.low < _NARROWEST * self.high


def refuse_steps(term: Term, variable: str) -> None:
    for node in terms.walk([term], lambda node: variable in node.curved):
        if node.op in _STEPPED:
            raise node.site.error(
                "the points at which this changes its value can't be found exactly",
                "compare the quantity itself, or a polynomial in it, with a bound: `level > 4` for `sqrt(level) > 2`",
            )


class Curve:
    """`grid` has the piece's one row, and `rate` multiplies its columns. `piece` is its zone and its two ends."""

    def __init__(
        self,
        term: Term,
        variable: str,
        grid: Grid,
        rate: Array,
        piece: tuple[int, float, float],
        site: Site,
    ) -> None:
        self._term, self._variable, self._grid, self._rate, self._site = term, variable, grid, rate, site
        self._zone, self._low, self._high = piece

    def _values(self, points: Array) -> tuple[Grid, Array]:
        grid = self._grid.having({self._variable: points[:, None]})
        return grid, grid(self._term) * self._rate

    def _require_valid(self, grid: Grid, row: int, is_invalid: Array, mass: Array) -> None:
        """A term need be valid only where there is mass."""
        columns = np.flatnonzero(is_invalid & np.atleast_2d(mass).any(axis=0))
        if len(columns):
            grid.explain(self._term, row, columns[0], ", in a state that can occur")

    def _end_of_mass(self, law: Law) -> float:
        """A point past which the piece has no mass that doubles, or the law's own error, can show."""
        reach = 1.0
        while self._low + reach < self._high:
            tail = law.moments(self._zone, self._low + reach, self._high, 0, False)
            if np.abs(tail.value).sum() <= _UNDERFLOW + min(np.sum(tail.error), _COARSE):
                return float(self._low + reach)
            reach *= 2
        return float(self._high)

    def _refuse_divergence(self, parts: list[Array], masses: list[float]) -> None:
        sizes = np.array([np.abs(part).max() for part in parts])
        rarest = min(_RARE_MASS, _RARE_SHARE * sum(masses))
        if sizes[np.array(masses) < rarest].sum() > _DIVERGING_SHARE * sizes.sum():
            raise self._site.error("this expectation is infinite, or rests on values too rare to compute")

    def summed(self, law: Law) -> Measured:
        """Σ term(n) P(X = n), over the whole numbers inside the piece."""
        end = self._end_of_mass(law)
        if end - self._low > _MOST_SUMMED_LEVELS:
            raise self._site.error(
                f"this needs a sum over more than {_MOST_SUMMED_LEVELS:,} values, one by one",
                "a polynomial, or comparisons of one, can be summed over any range",
            )
        points = np.arange(self._low + 1, min(end + 1, self._high))
        grid, values = self._values(points)
        parts, masses, error = [], [], 0.0
        for row, point in enumerate(points.tolist()):
            found = law.moments(self._zone, point, point, 0, False)
            mass = found.value[..., 0, :]
            self._require_valid(grid, row, np.isnan(values[row]), mass)
            parts.append((np.where(mass != 0, values[row], 0) * mass).sum(axis=-1))
            masses.append(np.abs(mass).sum())
            error += float(np.sum(np.abs(np.nan_to_num(values[row])) * found.error))
        self._refuse_divergence(parts, masses)
        return Measured(np.asarray(sum(parts)), error)

    def integrated(self, law: Law) -> Measured:
        """∫ term dP over the piece. The panel with the worst fit is cut in two until the sum is accurate."""
        refuse_steps(self._term, self._variable)
        panels = [self._panel(law, float(self._low), self._end_of_mass(law))]
        while True:
            misfit, inherited = sum(p.misfit for p in panels), sum(p.inherited for p in panels)
            size = float(np.abs([p.value for p in panels]).sum(axis=0).max())
            worst = max(range(len(panels)), key=lambda place: panels[place].misfit)
            is_close_enough = misfit <= max(_WANTED * size, min(inherited, _COARSE * size)) < np.inf
            if is_close_enough or len(panels) == _MOST_PANELS or panels[worst].is_narrow:
                break
            panels[worst : worst + 1] = self._refined(law, panels[worst])
        self._refuse_divergence([p.value for p in panels], [p.mass for p in panels])
        slack = _INVERSION_SLACK if inherited > 0 else 0.0
        if not misfit + inherited <= _WORST_SHARE * size + slack < np.inf:
            raise self._site.error("this expectation is infinite, or too singular to compute")
        return Measured(np.asarray(sum(p.value for p in panels)), misfit + inherited)

    def _refined(self, law: Law, panel: _Panel) -> list[_Panel]:
        middle = panel.low + (panel.high - panel.low) * _SPLIT
        halves = [self._panel(law, panel.low, middle), self._panel(law, middle, panel.high)]
        if sum(half.inherited for half in halves) > _MOST_ERROR_GROWTH * (panel.misfit + panel.inherited):
            # The cut fell near a point mass, so the whole panel is the better estimate.
            return [panel._replace(misfit=0.0, inherited=panel.misfit + panel.inherited)]
        return halves

    def _panel(self, law: Law, low: float, high: float) -> _Panel:
        """Interpolates the term at Chebyshev nodes, and integrates that polynomial by the law's moments."""
        width = high - low
        degree = int(min(law.fitting_degree, _MOST_DECADES / (abs(np.log10(width)) + 1)))
        found = law.moments(self._zone, low, high, degree, False)
        masses = np.abs(found.value[..., 0, :])
        while degree and 0 < masses.max() < _UNDERFLOW / width**degree:  # the higher moments have underflowed
            degree -= 1
        orders = np.arange(degree + 1)
        nodes = np.sin(np.pi * (orders + 0.5) / (2 * degree + 2)) ** 2
        shares = [nodes, _TRIALS]
        if low == self._low:
            shares.append(_SCAN)
        points = low + width * np.concatenate(shares)
        points = points[(low < points) & (points < high)]
        grid, values = self._values(points)
        # A point within rounding of an end counts as the end, which is no part of the piece.
        is_inside = ~is_close(points, self._low) & ~is_close(points, self._high)
        for row in np.flatnonzero(np.isnan(values).any(axis=1) & is_inside).tolist():
            self._require_valid(
                grid, row, np.isnan(values[row]), law.density(self._zone, points[row], 1).value
            )
        values = np.nan_to_num(values)
        powers = ((points - low) / width)[:, None] ** orders
        fit = np.linalg.solve(powers[: degree + 1], values[: degree + 1])
        misses = np.abs(powers @ fit - values).max(axis=0) + _FIT_ROUNDING * np.abs(fit).sum(axis=0)
        moments, errors = (
            np.broadcast_to(part, found.value.shape)[..., : degree + 1, :] / width ** orders[:, None]
            for part in found
        )
        value = np.where(moments != 0, fit * moments, 0).sum(axis=(-2, -1))
        misfit = np.nan_to_num(
            np.where(masses > 0, misses * masses, 0).sum(axis=-1).max(), nan=np.inf, posinf=np.inf
        )
        inherited = float(np.sum(np.abs(fit) * errors)) if errors.any() else 0.0
        return _Panel(float(misfit), low, high, value, float(masses.sum()), inherited)
