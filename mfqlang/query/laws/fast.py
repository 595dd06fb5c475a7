"""The long run by a fast path, measure by measure: one that it can't vouch for goes to the general kernel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.ir.scalars import Array, estimated
from mfqlang.query.laws.levels import StateLaw
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population, Single
from mfqlang.solve.fast.shortcuts import MatrixExponential
from mfqlang.solve.kernel.rewards import from_the_top, powers
from mfqlang.solve.markov.birth_death import Spectrum

_LARGEST_DOUBT = 2e-11
# By now the general kernel, whose tails cost almost nothing each, would have paid for itself.
_MOST_EXPONENTIALS = 12


class FastLaw(StateLaw):
    def __init__(self, law: Spectrum | MatrixExponential, inflow: Array) -> None:
        self.law, self._inflow = law, inflow

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone == 0:
            mass, doubt = self.law.at_zero()
            return Measured(mass[None, :], doubt)
        moments, doubt = self.law.window(low, high, degree)
        if from_top:
            return Measured(from_the_top(moments, high - low), powers(degree).shift(high - low) @ doubt)
        return Measured(moments, doubt)

    def density(self, zone: int, point: float, side: int) -> Measured:
        density, doubt = self.law.window(point, point, -1)
        return Measured(density[0], doubt[0])

    def admitted(self) -> Measured:
        parts = zip(self.law.at_zero(), self.law.window(0.0, np.inf, 0), strict=True)
        return Measured(*(empty @ self._inflow[0] + filled[0] @ self._inflow[1] for empty, filled in parts))

    def lost(self) -> Measured:
        return Measured(np.zeros(()))

    def arrivals(self, zone: int) -> Array:
        raise AssertionError("arrivals at a level are left to the general kernel")


class FastFirst(Population):
    def __init__(self, layout: Layout, fast: FastLaw, general: Callable[[], Law]) -> None:
        self.layout, self._fast, self._general = layout, fast, general

    def take(self, functional: Callable[[Law], Measured]) -> float:
        if self._fast.law.exponentials < _MOST_EXPONENTIALS:
            value, doubt = functional(self._fast)
            if doubt <= _LARGEST_DOUBT * abs(value) + 1e-300:
                return estimated(float(value), 0.0, float(doubt))
        return Single(self.layout, self._general()).take(functional)
