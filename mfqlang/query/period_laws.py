"""The laws of a period's peak, valley and number of peaks. Zone 0 is the value 0, and zone 1 all others."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mfqlang.elaborate.scalars import Array
from mfqlang.query.layout import Measured, Weights
from mfqlang.query.transforms import Solves
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.horizon import lattice_points
from mfqlang.solve.weights import powers

_MOST_COUNTED = 4096


class WindowWeights(Weights):
    """A law known by the mass of any window. Moments and densities come from many windows, with their error.

    `window(low, high)` is the mass of an open interval, or of a point.
    """

    has_exact_windows = False
    fitting_degree = 8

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

        def beyond(distance: float) -> Measured:
            ends = (low, high - distance) if from_top else (low + distance, high)
            return self._window(*ends) if ends[0] < ends[1] else Measured(0 * mass)

        moments, doubt = _moments_from_tails(
            beyond, 0.0, high - low if from_top else end - low, degree, 1e-11 * mass
        )
        return Measured(np.vstack([mass, moments]), np.vstack([error + 0 * mass, doubt]))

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


def _moments_from_tails(
    tail: Callable[[float], Measured], low: float, high: float, degree: int, tolerance: Array
) -> Measured:
    """∫ k yᵏ⁻¹ tail(y) dy for k = 1..degree, by Chebyshev interpolation.

    Each value is a solve, so the points are nested. They include the ends, where a tail can turn sharply.
    """
    for count in (8, 16, 32, 64):
        shares = np.sin(np.pi / 2 * (np.arange(count + 1) / count)) ** 2
        found = [tail(point) for point in (low + (high - low) * shares).tolist()]
        fit = chebyshev.chebfit(2 * shares - 1, [part.value for part in found], count)
        misfit, inherited = np.abs(fit[-2:]).sum(axis=0), max(float(part.error) for part in found)
        if (misfit <= tolerance + inherited).all():
            break
    else:
        if high - low > 1e-9 * high + 1e-100:
            halves = [
                _moments_from_tails(tail, *ends, degree, 1.5 * tolerance)
                for ends in pairwise([low, (low + high) / 2, high])
            ]
            return Measured(halves[0].value + halves[1].value, halves[0].error + halves[1].error)
    nodes, weights = legendre.leggauss(count + degree)
    orders = np.arange(1, degree + 1)[:, None]
    slopes = orders * (low + (high - low) * (nodes + 1) / 2) ** (orders - 1) * weights * (high - low) / 2
    return Measured(
        slopes @ chebyshev.chebval(nodes, fit).T, slopes.sum(axis=1, keepdims=True) * (misfit + inherited)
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
        values = np.concatenate(list(self._generating.each(points)))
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
