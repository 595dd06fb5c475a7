"""The laws of a period's quantities as weights. Zone 0 is the value 0, and zone 1 all others."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from mfqlang.elaborate.scalars import Array
from mfqlang.query.cells import Cells
from mfqlang.query.layout import Measured, Weights
from mfqlang.query.transforms import Solves
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.horizon import lattice_points
from mfqlang.solve.spells import Spells
from mfqlang.solve.tally import Tally
from mfqlang.solve.weights import powers

_MOST_COUNTED = 4096


class TallyWeights(Weights):
    """`missed` has the value 0, and the rest has `offset` plus the tally."""

    def __init__(self, tally: Tally, start: Array, missed: Array, offset: int = 0) -> None:
        self._tally, self._start, self._missed, self._offset = tally, start, missed, offset

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        found = self._tally.moments(self._start, low - self._offset, high - self._offset, degree, from_top)
        return Measured(found + self._missed * (high == 0))

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(self._tally.density(self._start, point))


class SpellWeights(Weights):
    """One spell's quantity. Columns are the cells of other spells' quantities, and then the outcomes."""

    def __init__(self, spells: Spells, spell: int, name: str, others: Sequence[Cells]) -> None:
        self._spells, self._spell, self._name = spells, spell, name
        self._others = {int(cells.quantity.argument or 0): cells for cells in others}
        self._tally = cache(spells.single)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        tally = self._tally(self._name)
        return Measured(
            self._through(lambda start: tally.moments(start, low, high, degree, from_top), high == 0)
        )

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(
            self._through(lambda start: self._tally(self._name).density(start, point)[None, :], False)[0]
        )

    def _through(self, own: Callable[[Array], Array], is_zero: bool) -> Array:
        """Theorems 17 and 18. Each spell that is asked about adds an axis; a spell that never comes has the value 0."""
        spells, size = self._spells, len(self._spells.start)
        mass, done = np.concatenate([spells.start, spells.missed]), 0
        skipping = np.vstack([spells.passing, np.eye(len(mass))[size:]])
        order = sorted([self._spell, *self._others])
        for spell in order:
            mass = mass @ np.linalg.matrix_power(skipping, spell - done - 1)
            rows = []
            for row in mass.reshape(-1, mass.shape[-1]):
                found = (
                    own(row[:size])
                    if spell == self._spell
                    else self._by_cell(self._others[spell], row[:size])
                )
                found[0, size:] += row[size:] * (is_zero or spell != self._spell)
                rows.append(found)
            mass, done = np.reshape(rows, (*mass.shape[:-1], *rows[0].shape)), spell
        ended = np.moveaxis(mass[..., size:] + mass[..., :size] @ spells.ending, order.index(self._spell), 0)
        return np.reshape(ended, (len(ended), -1))

    def _by_cell(self, cells: Cells, start: Array) -> Array:
        tally = self._tally(cells.quantity.name.removeprefix("busy."))
        return np.array(
            [tally.moments(start, low, high)[0] for low, high in zip(cells.low, cells.high, strict=True)]
        )


class WindowWeights(Weights):
    """A law known by the mass of any window. Moments and densities come from many windows, with their error.

    `window(low, high)` is the mass of an open interval, or of a point.
    """

    def __init__(self, window: Callable[[float, float], Measured], is_whole: bool, scale: float) -> None:
        self._window, self._is_whole, self._scale = cache(window), is_whole, scale

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        mass, error = self._window(low, high)
        if degree == 0 or not mass.any():
            return Measured(np.vstack([mass, np.zeros((degree, len(mass)))]), error)
        end, reach = low, max(1.0, self._scale) if self._is_whole else self._scale
        while (end := min(high, low + reach)) < high and (self._window(end, high).value > 1e-17 * mass).any():
            reach *= 2
        if self._is_whole:
            return self._summed(low, high, end, degree, from_top)
        from scipy.integrate import quad_vec

        orders = np.arange(1, degree + 1)[:, None]

        def integrand(distance: float) -> Array:
            beyond = self._window(low, high - distance) if from_top else self._window(low + distance, high)
            return np.array([orders * distance ** (orders - 1.0) * (part + 0 * mass) for part in beyond])

        length = high - low if from_top else end - low
        (moments, inherited), doubt = quad_vec(
            integrand, 0, length, epsrel=1e-10, norm="max", points=length / 4.0 ** np.arange(1, 3)
        )[:2]
        return Measured(np.vstack([mass, moments]), np.vstack([error + 0 * mass, inherited + doubt]))

    def _summed(self, low: float, high: float, end: float, degree: int, from_top: bool) -> Measured:
        if end - low > _MOST_COUNTED:
            raise SolveError(
                f"this needs a sum over more than {_MOST_COUNTED:,} levels; ask for probabilities or quantiles"
            )
        values = np.arange(low + 1, min(high, math.ceil(end) + 1))
        distances = high - 1 - values if from_top else values - low - 1
        masses = np.array([self._window(value, value).value for value in values.tolist()])
        return Measured(distances ** np.arange(degree + 1)[:, None] @ masses)

    def density(self, zone: int, point: float, side: int) -> Measured:
        """Extrapolated from the masses of narrow windows."""
        step = 1e-3 * self._scale
        found = [self._window(*sorted([point, point + side * step / 2**k])) for k in range(4)]
        slopes = [window.value * 2**k / step for k, window in enumerate(found)]
        for order in (2, 4):
            slopes = [(order * finer - coarser) / (order - 1) for coarser, finer in pairwise(slopes)]
        return Measured(
            slopes[1], np.abs(slopes[1] - slopes[0]) + 1e-10 * np.abs(slopes[1]) + 30 * found[0].error / step
        )


class CountWeights(Weights):
    """A count, from exact small values, its generating function and its binomial moments.

    `capped(n)` gives the rows P(X = 0), ..., P(X = n - 1), P(X >= n), and serves up to n = `most_capped`.
    """

    def __init__(
        self,
        capped: Callable[[int], Array],
        most_capped: int,
        generating: Solves[Array],
        binomial: Callable[[int], Array],
    ) -> None:
        self._capped, self._most_capped, self._generating = cache(capped), most_capped, generating
        self._binomial = cache(binomial)

    def _table(self, count: int) -> Measured:
        """As `capped`, for this count or a larger one."""
        if count <= self._most_capped:
            return Measured(self._capped(count))
        if count > _MOST_COUNTED:
            raise SolveError(f"counts past {_MOST_COUNTED:,} are out of reach")
        count = 1 << (count - 1).bit_length()
        points, weights = lattice_points(count)
        values = np.array(list(self._generating.each(points.tolist())))
        sums = np.fft.fft(weights[:, None] * values, 4 * count, axis=0)[:count].real
        chances = np.maximum(sums / abs(points[0]) ** np.arange(count)[:, None], 0)
        total = self._capped(1).sum(axis=0)
        return Measured(np.vstack([chances, np.maximum(total - chances.sum(axis=0), 0)]), 1e-11 * total)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        first, last = (low, high) if low == high else (low + 1, high - 1)
        table, error = self._table(int(first if last == math.inf else last + 1))
        values, orders = np.arange(len(table)), np.arange(degree + 1)[:, None]
        if last < math.inf or degree == 0:
            inside = (first <= values) & (values <= last)
            return Measured(
                (last - values if from_top else values - first)[inside] ** orders @ table[inside], error
            )
        # xᵏ is a sum of binomials C(x, j), with its forward differences at 0 as their weights.
        powers_at = np.arange(degree + 1.0) ** orders
        differences = np.array([np.diff(powers_at, order)[:, 0] for order in range(degree + 1)]).T
        whole = powers(degree).shift(-first) @ differences @ self._binomial(degree)
        return Measured(
            whole - (values - first)[values < first] ** orders @ table[values < first], error * first**orders
        )

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a count has no density")
