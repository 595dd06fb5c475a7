"""The laws of a period's peak, valley and number of peaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mfqlang.ir.scalars import Array
from mfqlang.progress import tracked
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.statistics.differences import SOLVE_ROUNDING, combination, noticeable
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.busy.extremes import Chance
from mfqlang.solve.kernel.rewards import powers
from mfqlang.solve.transient.horizon import lattice_points

# Each count or level costs a solve or more, so this bounds the time.
_MOST_COUNTED = 4096
# A tail is followed until it is this share of its window's mass.
_NEGLIGIBLE_TAIL = 1e-17
# The error of any sum of chances that come from a generating function, as a share of their total.
_SERIES_ERROR = 1e-11
# A result less accurate than this is sought again, in a costlier way.
_ACCURATE_ENOUGH = 1e-7
# No window is narrower than this share of its level.
_NARROWEST = 1e-9
# This ends the halving of a window that starts at 0, where no share of the level can.
_NARROWEST_AT_ZERO = 1e-100
# A tail is fitted to this share of its window's mass, which is below the ten printed digits.
_FIT_ERROR = 1e-11
# The relative error of a chance that has come through a few hundred layers.
_SWEEP_ROUNDING = 1e-13
# The degrees of the fits that are tried. Each has all the points of the one before.
_FIT_DEGREES = (8, 16, 32, 64)
# A density's first window, as a share of the law's scale, and the factor by which it shrinks.
_FIRST_STEP, _SHRINKING = 1e-3, 16
# A density from differences keeps ten digits at best. The extrapolation multiplies a window's error by about
# this gain over the step.
_SLOPE_ROUNDING, _RICHARDSON_GAIN = 1e-10, 30


class WindowLaw(Law):
    """A law known by the mass of any window. Moments and densities come from many windows, with their error.

    `window(low, high)` is the mass of an open interval, or of a point. `reaching(x)` is P(X >= x), where that is
    cheaper to find. `scale` is a typical value. The moments are E[Yᵏ] = ∫ k yᵏ⁻¹ P(Y > y) dy.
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

    def _between(self, low: float, high: float, mass: Array) -> Measured:
        """The mass of an open interval that starts inside a zone, as a part of a window with this mass."""
        if self._reaching is None:
            return self._window(low, high)
        first = self._reaching(low + self._is_whole)
        past = self._reaching(high) if high < math.inf else 0.0
        return Measured(np.array([first - past]), SOLVE_ROUNDING * first)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        mass, error = self._window(low, high)
        if degree == 0 or not mass.any():
            return Measured(np.vstack([mass, np.zeros((degree, len(mass)))]), error)
        reach, neglected = self._reach(low, high, degree, mass)
        end = min(high, low + reach)

        def beyond(distance: float) -> Measured:
            if low + distance >= high:
                return Measured(0 * mass)
            return self._between(low + distance, high, mass) if distance else Measured(mass, error)

        if self._is_whole:
            moments, moment_error = _sums_from_tails(beyond, int(min(end, high - 2) - low), degree, mass)
            moment_error = noticeable(moment_error + neglected, moments)
        else:
            moments, moment_error = _moments_from_tails(beyond, 0.0, end - low, degree, _FIT_ERROR * mass)
            moment_error = moment_error + neglected
        return Measured(np.vstack([mass, moments]), np.vstack([error + 0 * mass, moment_error]))

    def _reach(self, low: float, high: float, degree: int, mass: Array) -> tuple[float, Array]:
        """How far a window's tail must be followed, and a bound on what the rest adds to each moment from the first."""

        def tail(distance: float) -> Array:
            return self._between(low + distance, high, mass).value if low + distance < high else 0 * mass

        def rounded_up(distance: float) -> float:
            return math.ceil(distance) if self._is_whole else distance

        def is_negligible(distance: float, left: Array) -> bool:
            if (left > _NEGLIGIBLE_TAIL * mass).any():
                return False
            if not left.any():
                return True
            # A tail that is tiny but nearly flat can still hold most of a moment.
            further = tail(distance + rounded_up(distance / 8))
            return not (further > left / 2 ** (degree + 1)).any()

        reach = rounded_up(self._scale)
        left = tail(reach)
        while not is_negligible(reach, left):
            reach *= 2
            left = tail(reach)
        return reach, 2 * left * (2.0 * reach) ** np.arange(1, degree + 1)[:, None]

    def density(self, zone: int, point: float, side: int) -> Measured:
        """From ever narrower windows, since a law may turn on a scale far below its mean."""
        step = _FIRST_STEP * self._scale
        if point > 0:
            step = min(step, point / 8)
        found, is_limited_by_step = self._extrapolated(point, side * step)
        narrowest = _NARROWEST * (point or _NARROWEST * self._scale)
        while is_limited_by_step and step / _SHRINKING > narrowest:
            step /= _SHRINKING
            found, is_limited_by_step = self._extrapolated(point, side * step)
        return found

    def _extrapolated(self, point: float, step: float) -> tuple[Measured, bool]:
        """The density by Richardson's method, and whether a shorter step would improve it."""
        ends = [point + step / 2**k for k in range(4)]
        found = [self._window(*sorted([point, end])) for end in ends]
        slopes = [window.value / abs(end - point) for end, window in zip(ends, found, strict=True)]
        for order in (2, 4):
            slopes = [(order * finer - coarser) / (order - 1) for coarser, finer in pairwise(slopes)]
        value, misfit = slopes[1], np.abs(slopes[1] - slopes[0])
        inherited = _SLOPE_ROUNDING * np.abs(value) + _RICHARDSON_GAIN * max(
            float(window.error) for window in found
        ) / abs(step)
        is_limited_by_step = (
            misfit > np.maximum(_ACCURATE_ENOUGH * np.abs(value), _SHRINKING * inherited)
        ).any()
        return Measured(value, misfit + inherited), bool(is_limited_by_step)


class SweptLaw(WindowLaw):
    """A peak or a valley whose tail and density are cheap at any level, by `beyond(level, side, is_density)`.

    The mass of a window is then a difference. Where that cancels, `window` solves for it.
    Only the `thresholds` can hold mass.
    """

    def __init__(
        self,
        window: Callable[[float, float], Measured],
        scale: float,
        beyond: Callable[[float, int, bool], Chance],
        thresholds: Array,
    ) -> None:
        self._beyond, self._solved, self._thresholds = cache(beyond), window, thresholds
        super().__init__(self._mass, False, scale)

    def _difference(self, low: float, high: float) -> Measured:
        side = -1 if low == high else 1
        first, past = self._beyond(low, side, False), self._beyond(high, -side, False)
        return Measured(
            np.array([max(first.value - past.value, 0)]), _SWEEP_ROUNDING * (first.size + past.size)
        )

    def _mass(self, low: float, high: float) -> Measured:
        if low == high and not np.isclose(low, self._thresholds, rtol=_NARROWEST, atol=0).any():
            return Measured(np.zeros(1))
        mass, error = self._difference(low, high)
        return Measured(mass) if error <= _FIT_ERROR * mass[0] else self._solved(low, high)

    def _between(self, low: float, high: float, mass: Array) -> Measured:
        found = self._difference(low, high)
        return found if found.error <= _FIT_ERROR * mass[0] else self._window(low, high)

    def density(self, zone: int, point: float, side: int) -> Measured:
        value, size = self._beyond(point, side, True)
        if _SWEEP_ROUNDING * size <= _ACCURATE_ENOUGH * value:
            return Measured(np.array([value]), _SWEEP_ROUNDING * size)
        return super().density(zone, point, side)


def _sums_from_tails(tail: Callable[[float], Measured], last: int, degree: int, like: Array) -> Measured:
    """E[Yᵏ] for k = 1..degree, for a count whose tail P(Y >= y) ends at `last`."""
    if last > _MOST_COUNTED:
        raise SolveError(
            f"this needs a sum over more than {_MOST_COUNTED:,} levels; ask for probabilities or quantiles"
        )
    found = [tail(y) for y in tracked(range(1, last + 1), last, "solving")]
    steps = np.diff(np.arange(len(found) + 1.0) ** np.arange(1, degree + 1)[:, None])
    values = np.reshape([part.value for part in found], (-1, len(like)))
    errors = np.reshape([part.error + 0 * like for part in found], values.shape)
    return Measured(steps @ values, steps @ errors)


def _moments_from_tails(
    tail: Callable[[float], Measured], low: float, high: float, degree: int, tolerance: Array
) -> Measured:
    """∫ k yᵏ⁻¹ tail(y) dy for k = 1..degree, by Chebyshev interpolation.

    Each value is a solve, so the points are nested. They include the ends, where a tail can turn sharply.
    """
    can_halve = high - low > _NARROWEST * high + _NARROWEST_AT_ZERO
    for count in _FIT_DEGREES:
        shares = np.sin(np.pi / 2 * (np.arange(count + 1) / count)) ** 2
        found = [
            tail(point) for point in tracked((low + (high - low) * shares).tolist(), count + 1, "solving")
        ]
        fit = chebyshev.chebfit(2 * shares - 1, [part.value for part in found], count)
        misfit, inherited = np.abs(fit[-2:]).sum(axis=0), max(float(part.error) for part in found)
        if (misfit <= tolerance + inherited).all():
            break
        # Coefficients fall about geometrically, which foretells the misfit at the highest degree.
        size = np.abs(fit).sum(axis=0)
        decay = np.divide(misfit, size, out=np.zeros(size.shape), where=size > 0)
        is_hopeless = (size * decay ** (_FIT_DEGREES[-1] / count) > tolerance + inherited).any()
        if can_halve and (is_hopeless or count == _FIT_DEGREES[-1]):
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


class CountLaw(Law):
    """A count, from exact small values, its generating function and its binomial moments.

    `capped(n)` gives the rows P(X = 0), ..., P(X = n - 1), P(X >= n), and `binomial(n, degree)` the rows
    E[C(X - n, k); X >= n]. They subtract nothing. They serve up to n = `cheap`, and up to `affordable` for what is
    too rare for the generating function.
    """

    def __init__(
        self,
        capped: Callable[[int], Array],
        cheap: int,
        affordable: int,
        generating: Solves[Array],
        binomial: Callable[[int, int], Array],
    ) -> None:
        self._capped, self._cheap, self._affordable = cache(capped), cheap, affordable
        self._generating, self._binomial = generating, cache(binomial)
        self._longest: Array = np.zeros((0, 0))

    def _exact_table(self, count: int) -> Measured:
        """As `capped`, for this count or a larger one."""
        if count <= self._cheap:
            return Measured(self._capped(count))
        if count >= len(self._longest):
            # A search asks for many counts, so a table serves as many as it can at a like cost.
            self._longest = self._capped(min(self._affordable, max(count, 5 * len(self._longest) // 4)))
        return Measured(self._longest)

    def _series_table(self, count: int) -> Measured:
        """Likewise, from the generating function, by Cauchy's integral on a circle."""
        if count > _MOST_COUNTED:
            raise SolveError(f"counts past {_MOST_COUNTED:,} are out of reach")
        count = 2 ** (count - 1).bit_length()  # so that nearby counts share their solves
        points, weights = lattice_points(count)
        values = np.concatenate(list(self._generating.each(points)))
        sums = np.fft.fft(weights[:, None] * values, 4 * count, axis=0)[:count].real
        chances = np.maximum(sums / abs(points[0]) ** np.arange(count)[:, None], 0)
        total = self._capped(1).sum(axis=0)
        rest = np.maximum(total - chances.sum(axis=0), 0)
        return Measured(np.vstack([chances, rest]), _SERIES_ERROR * total)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        first, last = (low, high) if low == high else (low + 1, high - 1)
        count = int(first if last == math.inf else last + 1)
        if count > self._cheap:
            found = self._from_series(first, last, count, degree, from_top)
            if count > self._affordable or np.all(found.error <= _ACCURATE_ENOUGH * found.value):
                return found
        if last == math.inf and degree > 0:
            return Measured(_from_binomials(self._binomial(count, degree)))
        return _summed(self._exact_table(count), first, last, degree, from_top)

    def _from_series(self, first: float, last: float, count: int, degree: int, from_top: bool) -> Measured:
        """The moments of the counts from `first` to `last`, from the chances of those below `count`."""
        table = self._series_table(count)
        if last == math.inf and degree > 0:
            return self._whole_less_head(table, count, degree)
        return _summed(table, first, last, degree, from_top)

    def _whole_less_head(self, table: Measured, first: int, degree: int) -> Measured:
        """E[(X - first)ᵏ; X >= first]."""
        orders, whole = np.arange(degree + 1)[:, None], _from_binomials(self._binomial(0, degree))
        weights = np.hstack([powers(degree).shift(-first), -((np.arange(first) - float(first)) ** orders)])
        value, error = combination(weights, Measured(np.vstack([whole, table.value[:first]])))
        return Measured(np.maximum(value, 0), error + table.error * float(first) ** orders)

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a count has no density")


def _summed(table: Measured, first: float, last: float, degree: int, from_top: bool) -> Measured:
    """The moments of the counts from `first` to `last`, from a table of their chances."""
    values = np.arange(float(len(table.value)))
    inside = (first <= values) & (values <= last)
    weights = (last - values if from_top else values - first)[inside] ** np.arange(degree + 1)[:, None]
    return Measured(
        weights @ table.value[inside], weights.max(axis=1, keepdims=True, initial=0) * table.error
    )


def _from_binomials(binomials: Array) -> Array:
    """xᵏ is a sum of binomials C(x, j), whose weights are its forward differences at 0. None is negative."""
    orders = np.arange(len(binomials))
    powers_at = orders.astype(float) ** orders[:, None]
    return np.asarray(np.array([np.diff(powers_at, k)[:, 0] for k in range(len(orders))]).T @ binomials)
