"""The laws of a period's peak, valley and number of peaks. Zone 0 is the value 0, and zone 1 all others."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mfqlang.elaborate.scalars import Array
from mfqlang.progress import tracked
from mfqlang.query.layout import Measured, Weights
from mfqlang.query.solves import Solves
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.horizon import lattice_points
from mfqlang.solve.weights import powers

_MOST_COUNTED = 4096


class WindowWeights(Weights):
    """A law known by the mass of any window. Moments and densities come from many windows, with their error.

    `window(low, high)` is the mass of an open interval, or of a point. `reaching(x)` is P(X >= x), where that is
    cheaper to find.
    """

    has_exact_windows = False
    fitting_degree = 8

    def __init__(
        self,
        window: Callable[[float, float], Measured],
        is_whole: bool,
        scale: float,
        reaching: Callable[[float], float] | None = None,
    ) -> None:
        self._window, self._is_whole, self._scale = cache(window), is_whole, scale
        self._reaching = cache(reaching) if reaching else None

    def _between(self, low: float, high: float) -> Measured:
        """The mass of an open interval that starts inside a zone."""
        if self._reaching is None:
            return self._window(low, high)
        first = self._reaching(low + self._is_whole)
        return Measured(np.array([first - (self._reaching(high) if high < math.inf else 0)]), 1e-14 * first)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        mass, error = self._window(low, high)
        if degree == 0 or not mass.any():
            return Measured(np.vstack([mass, np.zeros((degree, len(mass)))]), error)
        end, reach = low, math.ceil(self._scale) if self._is_whole else self._scale
        while (end := min(high, low + reach)) < high and (
            self._between(end, high).value > 1e-17 * mass
        ).any():
            reach *= 2

        def beyond(distance: float) -> Measured:
            if low + distance >= high:
                return Measured(0 * mass)
            return self._between(low + distance, high) if distance else Measured(mass, error)

        if self._is_whole:
            return Measured(
                np.vstack([mass, _sums_from_tails(beyond, int(min(end, high - 2) - low), degree, mass)])
            )
        moments, doubt = _moments_from_tails(beyond, 0.0, end - low, degree, 1e-11 * mass)
        return Measured(np.vstack([mass, moments]), np.vstack([error + 0 * mass, doubt]))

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


def _sums_from_tails(tail: Callable[[float], Measured], last: int, degree: int, like: Array) -> Array:
    """E[Yᵏ] for k = 1..degree, for a count whose tail P(Y >= y) ends at `last`."""
    if last > _MOST_COUNTED:
        raise SolveError(
            f"this needs a sum over more than {_MOST_COUNTED:,} levels; ask for probabilities or quantiles"
        )
    tails = np.reshape([tail(y).value for y in tracked(range(1, last + 1), last, "solving")], (-1, len(like)))
    return np.asarray(np.diff(np.arange(len(tails) + 1.0) ** np.arange(1, degree + 1)[:, None]) @ tails)


def _moments_from_tails(
    tail: Callable[[float], Measured], low: float, high: float, degree: int, tolerance: Array
) -> Measured:
    """∫ k yᵏ⁻¹ tail(y) dy for k = 1..degree, by Chebyshev interpolation.

    Each value is a solve, so the points are nested. They include the ends, where a tail can turn sharply.
    """
    for count in (8, 16, 32, 64):
        shares = np.sin(np.pi / 2 * (np.arange(count + 1) / count)) ** 2
        found = [
            tail(point) for point in tracked((low + (high - low) * shares).tolist(), count + 1, "solving")
        ]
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
