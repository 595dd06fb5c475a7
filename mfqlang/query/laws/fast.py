"""The long run by a fast path, measure by measure: one that it can't vouch for goes to the general kernel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.ir.scalars import Array, estimated
from mfqlang.query.laws.levels import StateLaw
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population, Single
from mfqlang.solve.blocks import is_regime
from mfqlang.solve.fast.shortcuts import MatrixExponential
from mfqlang.solve.kernel.rewards import from_the_top, powers
from mfqlang.solve.markov.birth_death import Spectrum

# A value is kept if its bound is within this share of it, which is too small to touch the ten printed digits.
_LARGEST_ERROR = 2e-11
# A bound below this is at the end of the range of doubles, where values come out as 0 anyway.
_UNDERFLOW = 1e-300
# By now the general kernel, whose tails cost almost nothing each, would have paid for itself.
_MOST_EXPONENTIALS = 12


class FastLaw(StateLaw):
    """It has one threshold, at 0, and one endless regime. Each error is a bound on the fast path's rounding."""

    def __init__(self, law: Spectrum | MatrixExponential, inflow: Array) -> None:
        self.law, self._inflow = law, inflow

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not is_regime(zone):
            mass, error = self.law.at_zero()
            return Measured(mass[None, :], error)
        moments, error = self.law.window(low, high, degree)
        if from_top:
            return Measured(from_the_top(moments, high - low), powers(degree).shift(high - low) @ error)
        return Measured(moments, error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        density, error = self.law.window(point, point, -1)
        return Measured(density[0], error[0])

    def admitted(self) -> Measured:
        parts = zip(self.law.at_zero(), self.law.window(0.0, np.inf, 0), strict=True)
        return Measured(*(empty @ self._inflow[0] + filled[0] @ self._inflow[1] for empty, filled in parts))

    def lost(self) -> Measured:
        return Measured(np.zeros(()))

    def arrivals(self, zone: int) -> Array:
        raise AssertionError("arrivals at a level are left to the general kernel")


class FastFirst(Population):
    """`general` gives the kernel's law, and is called only if that is needed."""

    def __init__(self, layout: Layout, fast: FastLaw, general: Callable[[], Law]) -> None:
        self.layout, self._fast, self._general = layout, fast, general

    def take(self, functional: Callable[[Law], Measured]) -> float:
        if self._fast.law.exponentials < _MOST_EXPONENTIALS:
            value, error = functional(self._fast)
            if error <= _LARGEST_ERROR * abs(value) + _UNDERFLOW:
                return estimated(float(value), 0.0, float(error))
        return Single(self.layout, self._general()).take(functional)
