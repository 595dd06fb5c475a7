"""The long run by a fast path, measure by measure: one that it can't vouch for goes to the general kernel."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir.scalars import Array, estimated
from mfqlang.query.laws.levels import StateLaw, dynamics_in
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population, Single
from mfqlang.solve.blocks import SolveError, index_of, is_regime
from mfqlang.solve.fast.jump_costs import long_direction
from mfqlang.solve.fast.shortcuts import MatrixExponential
from mfqlang.solve.kernel.rewards import from_the_top, powers
from mfqlang.solve.markov.birth_death import Spectrum
from mfqlang.solve.regimes.graph import Support

if TYPE_CHECKING:
    from mfqlang.solve.fast.long_jumps import LongJumps

# A value is kept if its bound is within this share of it, which is too small to touch the ten printed digits.
_LARGEST_ERROR = 2e-11
# Along thousands of jump phases, the bound adds up the worst case of every step, and the kernel rounds as much.
_LARGEST_ERROR_OF_JUMPS = 1e-10
# From this many phases on, the kernel takes so long that a bound up to this share is reported as an error instead.
_SLOW_FOR_THE_KERNEL, _LARGEST_REPORTED = 500, 1e-8
# A bound below this is at the end of the range of doubles, where values come out as 0 anyway.
_UNDERFLOW = 1e-300
# By now the general kernel, whose tails cost almost nothing each, would have paid for itself.
_MOST_EXPONENTIALS = 12


class FastLaw(StateLaw):
    """It has one threshold, at 0, and one endless regime. Each error is a bound on the fast path's rounding."""

    reported = 0.0

    def __init__(self, law: Spectrum | MatrixExponential, inflow: Array) -> None:
        self.law, self._inflow = law, inflow

    @property
    def tolerance(self) -> float:
        return _LARGEST_ERROR if self.law.exponentials < _MOST_EXPONENTIALS else 0.0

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


class JumpLaw(StateLaw):
    """The law of a queue with a long chain of jump phases. Each error is a bound on its rounding."""

    tolerance = _LARGEST_ERROR_OF_JUMPS

    def __init__(self, law: LongJumps, compiled: Uncolored) -> None:
        self.law, self._compiled, self._size = law, compiled, compiled.table.environment.size
        self.reported = _LARGEST_REPORTED if compiled.system.size >= _SLOW_FOR_THE_KERNEL else 0.0

    @cached_property
    def _by_zone(self) -> Array:
        return self.law.by_zone()

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not is_regime(zone):
            return Measured(*(part[None, : self._size] for part in self.law.mass(index_of(zone))))
        found = self.law.window(index_of(zone), low, high, degree, from_top)
        return Measured(*(part[:, : self._size] for part in found))

    def density(self, zone: int, point: float, side: int) -> Measured:
        found = self.law.window(index_of(zone), point, point, -1, False)
        return Measured(*(part[0, : self._size] for part in found))

    def admitted(self) -> Measured:
        system, flows, size = self._compiled.system, self._compiled.flows, self._size
        rates = np.maximum([dynamics_in(system, zone).drift for zone in range(self._by_zone.shape[1])], 0)
        rates[:, :size] = flows.inflow
        if system.is_bounded:
            rates[-1, :size], rates[-1, size:] = np.minimum(flows.inflow[-1], flows.outflow[-1]), 0
        return Measured(*np.where(self._by_zone == 0, 0, self._by_zone * rates).sum(axis=(1, 2)))

    def lost(self) -> Measured:
        return Measured(*self._by_zone[:, -1] @ self._compiled.spill)

    def arrivals(self, zone: int) -> Array:
        raise AssertionError("arrivals at a level are left to the general kernel")


def jump_law(compiled: Uncolored, support: Support) -> JumpLaw | None:
    """None if the method does not apply, or fails its check."""
    if not long_direction(compiled.system, support) or (compiled.levels != compiled.measured_levels).any():
        return None
    from mfqlang.solve.fast.long_jumps import LongJumps

    try:
        return JumpLaw(LongJumps(compiled.system, support), compiled)
    except (SolveError, np.linalg.LinAlgError):
        return None


class FastFirst(Population):
    """`general` gives the kernel's law, and is called only if that is needed."""

    def __init__(self, layout: Layout, fast: FastLaw | JumpLaw, general: Callable[[], Law]) -> None:
        self.layout, self._fast, self._general = layout, fast, general

    def take(self, functional: Callable[[Law], Measured]) -> float:
        if tolerance := self._fast.tolerance:
            with suppress(SolveError):
                value, error = functional(self._fast)
                if error <= tolerance * abs(value) + _UNDERFLOW:
                    return estimated(float(value), 0.0, float(error))
                if error <= self._fast.reported * abs(value):
                    return estimated(float(value), float(error))
        return Single(self.layout, self._general()).take(functional)
