"""The law of a time X, from its Laplace transform: first passages, busy periods and delays.

E exp(-sX) is P(X < T) for an exponential time T of rate s. So a distribution function at a horizon is found as any
other function of time is, by `at_horizon`. Dividing the transform by s integrates it, which gives partial moments.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfqlang.ir.measure import Horizon
from mfqlang.ir.scalars import Array
from mfqlang.query.inversion.guess import gamma_quantile
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.tilting import best_tilt
from mfqlang.query.inversion.transforms import at_horizon, gain
from mfqlang.query.statistics.differences import SOLVE_ROUNDING, combination, noticeable, surer
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.kernel.rewards import powers

# The zones of a time: 0, the positive and finite times, and inf.
ZERO, BETWEEN, NEVER = range(3)
# The noise in one value of a transform, relatively, which an inversion magnifies.
_TRANSFORM_NOISE = 2e-15
# A window's moments are sought from its far side too, if those from its near side are less accurate than this.
_ACCURATE_ENOUGH = 1e-7
# A tail is worth tilting if it holds less than this share of the mass.
_FAR_TAIL = 1e-4
# A search for a quantile needs no tilt for a tail that is this many errors from the one that it seeks.
_CLEARLY_APART = 100
# In a search, times within this factor share a tilt, and so their solves.
_SAME_TILT = 1.15
# The rates of an inversion at the time t, as multiples of 1 / t: a low bound, and a size that they often reach.
_LOW_RATE, _HIGH_RATE = 4, 100


class Chances(NamedTuple):
    """A transform, as `sign * (solved[:, columns] - less)`. It keeps the rounding of what is subtracted."""

    solves: Solves[Array]
    columns: slice = slice(None)
    less: Array | float = 0.0
    sign: int = 1

    def at_rates(self, rates: Array) -> Array:
        return np.asarray(
            self.sign * (np.concatenate(list(self.solves.each(rates)))[:, self.columns] - self.less)
        )


class FiniteTimes(NamedTuple):
    """The mass at 0 and above it; and of the latter, what ends `sooner` and `later` than an exponential time."""

    at_zero: Array
    positive: Measured
    sooner: Chances
    later: Chances
    # Whether `later` can be solved at negative rates.
    can_tilt: bool = False


@dataclass(eq=False)
class Duration(Law):
    """Its zones are `ZERO`, `BETWEEN` and `NEVER`. Vectors are over `width` columns.

    `raw_moments(k)` gives the rows E[Xʲ] for j = 0..k. `frequency(t)` bounds how fast the law can oscillate.
    """

    finite: Callable[[], FiniteTimes]
    raw_moments: Callable[[int], Array]
    frequency: Callable[[float], float]
    never: float = 0.0
    width: int = 1
    has_exact_windows = False
    fitting_degree = 5
    _raw: Array = field(default_factory=lambda: np.zeros((0, 0)), init=False)
    _sought: float | None = field(default=None, init=False)
    _tilts: dict[float, float] | None = field(default=None, init=False)

    @cached_property
    def _times(self) -> FiniteTimes:
        return self.finite()

    @contextmanager
    def seeking(self, tail: float | None) -> Iterator[None]:
        """For the length of a search for a quantile, past which this chance is left, if that is known."""
        self._sought, self._tilts = tail, {}
        try:
            yield
        finally:
            self._sought = self._tilts = None

    def rough_quantile(self, p: float, is_conditional: bool) -> float:
        """A place to start a search, or 0. A condition is taken to say that the time is positive and finite."""
        times = self._times
        mass = float(times.positive.value.sum())
        if not mass > 0:
            return 0.0
        tail = 1 - p if is_conditional else (1 - p - self.never) / mass
        try:
            return gamma_quantile(lambda s: float(times.later.at_rates(np.array([s])).sum()) / mass, tail)
        except SolveError:
            return 0.0

    def _tilt(self, time: float, tail: Measured) -> float:
        if self._tilts is None:
            return best_tilt(self._times.later.at_rates, time)
        if self._sought is not None:
            distance = abs(tail.value[0].sum() + self.never - self._sought)
            if distance > _CLEARLY_APART * np.asarray(tail.error)[0].sum():
                return 0.0
        for other, tilt in self._tilts.items():
            if other / _SAME_TILT < time < other * _SAME_TILT:
                return tilt
        self._tilts[time] = best_tilt(self._times.later.at_rates, time)
        return self._tilts[time]

    def _at(
        self,
        horizon: Horizon,
        chances: Chances,
        shaped: Callable[[Array, Array], Array] = lambda rates, values: values,
        subtracted: Array | float = 0.0,
    ) -> Measured:
        """The inverse of `shaped(rates, chances)`, in which terms of the size `subtracted` cancel."""
        value, error = at_horizon(
            lambda rates: shaped(rates[:, None], chances.at_rates(rates)),
            horizon,
            self.frequency,
            chances.solves,
        )
        noise = max(_TRANSFORM_NOISE * gain(horizon), SOLVE_ROUNDING)
        return Measured(value, error + noticeable(noise * subtracted, value))

    def before(self, horizon: Horizon) -> Measured:
        """P(0 < X <= horizon)."""
        return self._at(horizon, self._times.sooner, subtracted=self._times.sooner.less)

    def after(self, horizon: Horizon) -> Measured:
        """P(horizon < X < inf)."""
        return self._at(horizon, self._times.later, subtracted=self._times.later.less)

    def _whole(self, degree: int) -> Measured:
        """E[Xᵏ; 0 < X < inf]."""
        if degree and len(self._raw) <= degree:
            self._raw = self.raw_moments(degree)
        mass, error = self._times.positive
        value = np.vstack([mass, *self._raw[1 : degree + 1]])
        return Measured(value, np.eye(degree + 1, 1) * error + np.zeros(value.shape))

    def _head(self, time: float, degree: int) -> Measured:
        """E[(X - time)ᵏ; 0 < X <= time], which is, up to its sign, a k-fold integral of the distribution function."""
        if time == 0:
            return Measured(*np.zeros((2, degree + 1, self.width)))
        sooner = self._times.sooner
        return _stacked(
            [self._at(time, sooner, _integrated(k), sooner.less * time**k) for k in range(degree + 1)]
        )

    def _tail(self, time: float, degree: int) -> Measured:
        """E[(X - time)ᵏ; time < X < inf], for finite moments. Each falls at k times the one before it."""
        whole, later = self._whole(degree), self._times.later
        if time == 0:
            return whole
        parts, subtracted = [], later.less
        for order in range(degree + 1):
            if order:
                subtracted = whole.value[order] + order * subtracted * time / _LOW_RATE
            parts.append(self._at(time, later, _remaining(whole.value[1 : order + 1]), subtracted))
        found = _stacked(parts)
        if self._times.can_tilt and (found.value[0] < _FAR_TAIL * whole.value[0]).all():
            with np.errstate(all="ignore"):
                tilt = self._tilt(time, found)
                if tilt:
                    tilted = [self._tilted(time, tilt, whole.value[1 : k + 1]) for k in range(degree + 1)]
                    return surer(found, _stacked(tilted))
        return found

    def _tilted(self, time: float, tilt: float, moments: Array) -> Measured:
        """E[(X - time)ᵏ; time < X < inf], given the moments from the first to the k-th."""
        later, subtracted = self._times.later, np.zeros(self.width)

        def transform(rates: Array) -> Array:
            moved = rates[:, None] - tilt
            sizes = _remaining(moments)(-np.abs(moved), np.zeros((len(rates), self.width)))
            np.maximum(subtracted, np.abs(rates[:, None] / moved * sizes).max(axis=0), out=subtracted)
            return rates[:, None] / moved * _remaining(moments)(moved, later.at_rates(rates - tilt))

        value, error = at_horizon(transform, time, self.frequency, later.solves)
        # Near its pole, a transform is about tilt * time times as noisy.
        noise = _TRANSFORM_NOISE * gain(time) * (subtracted + tilt * time * np.abs(value))
        return Measured(value * math.exp(-tilt * time), (error + noise) * math.exp(-tilt * time))

    def _window(self, low: float, high: float, degree: int, origin: float) -> Measured:
        """E[(X - origin)ᵏ; low < X < high], from the heads or the tails at its ends."""

        def between(signs: tuple[int, int], side: Callable[[float, int], Measured]) -> Measured:
            shifts = [
                sign * powers(degree).shift(end - origin)
                for sign, end in zip(signs, (low, high), strict=True)
            ]
            ends = zip(side(low, degree), side(high, degree), strict=True)
            return combination(np.hstack(shifts), Measured(*map(np.vstack, ends)))

        by_heads = between((-1, 1), self._head)
        if np.all(by_heads.error <= _ACCURATE_ENOUGH * np.abs(by_heads.value)):
            return by_heads
        # The tails can be the smaller terms only if the heads hold most of the mass.
        if (self.before(high).value < self._times.positive.value / 2).all() or not self._has_moments(degree):
            return by_heads
        return surer(by_heads, between((1, -1), self._tail))

    def _has_moments(self, degree: int) -> bool:
        try:
            return bool(np.isfinite(self._whole(degree).value).all())
        except SolveError:
            return False

    def _past(self, low: float, degree: int) -> Measured:
        """E[(X - low)ᵏ; low < X < inf]."""
        whole = self._whole(degree)
        if low == 0:
            return whole
        if np.isinf(whole.value).any():
            is_infinite, mass = np.isinf(whole.value), self.after(low)
            return Measured(np.where(is_infinite, np.inf, mass.value), np.where(is_infinite, 0, mass.error))
        return self._tail(low, degree)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        low, high = float(low), float(high)
        if zone == ZERO:
            return Measured(self._times.at_zero[None, :])
        if zone == NEVER:
            return Measured(np.eye(1, self.width) * self.never)
        if low == high:
            # A path with no randomness in it leaves a point mass, which shows only as a jump in either side.
            error = np.minimum(self._head(low, 0).error, self._tail(low, 0).error)
            return Measured(np.zeros((1, self.width)), error)
        if high == math.inf:
            return self._past(low, degree)
        value, error = self._window(low, high, degree, high if from_top else low)
        return Measured((-1.0 if from_top else 1.0) ** np.arange(degree + 1)[:, None] * value, error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        if point == 0:
            raise SolveError("the density of a time is known only above 0")
        sooner = self._times.sooner
        # The rates multiply the transform's noise too.
        return self._at(
            float(point), sooner, lambda rates, values: rates * values, _HIGH_RATE * sooner.less / point
        )


def _stacked(parts: list[Measured]) -> Measured:
    return Measured(np.array([part.value for part in parts]), np.array([part.error for part in parts]))


def _integrated(order: int) -> Callable[[Array, Array], Array]:
    """From P(X <= T) to E[(X - T)ᵏ; X <= T] for an exponential T, where k is the order."""
    return lambda rates, values: values * math.factorial(order) / (-rates) ** order


def _remaining(moments: Array) -> Callable[[Array, Array], Array]:
    """From P(X > T) to E[(X - T)ᵏ; X > T] for an exponential T, given the moments of X from the first to the k-th."""

    def shaped(rates: Array, values: Array) -> Array:
        for order, moment in enumerate(moments, 1):
            values = moment - order * values / rates
        return values

    return shaped
