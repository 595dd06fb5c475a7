"""The joint law of level and phase of an uncolored queue.

Between thresholds the density f, a row over the phases, solves

    (f R)' - (f S)''/2 = f (Q - s diag(clock)),

where Q is the generator, and R and S are the diagonal matrices of drifts and variances. With s = 0 it is the
long-run law. With a start and a rate s, it is the law at an exponential time of that rate.

This is equation (29) of G. Horváth and M. Telek, "Matrix-analytic solution of infinite, finite and
level-dependent second-order fluid models", Queueing Systems 87 (2017), 325-343.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, Start, System
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.rewards import Reward, powers
from mfqlang.solve.regimes.assembly import ChainBlocks
from mfqlang.solve.regimes.chain import ThresholdChain, imbalance
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.junction import Junction
from mfqlang.solve.regimes.regime import build_regimes
from mfqlang.solve.threads import numerics

# A sound solve misses flow balance only by rounding. A miss of half of a double's digits means that it broke
# down.
WORST_IMBALANCE = 1e-7
# The check integrates each whole regime, and moments up to this order come from the same pass.
_KEPT_DEGREE = 2


def build_junctions(system: System, support: Support, s: Rates, may_escape: bool = False) -> list[Junction]:
    regimes = build_regimes(system, support, s, may_escape)
    return [Junction(system, support, regimes, index) for index in range(len(system.thresholds))]


class LevelLaw:
    """Vectors are over phases. Those of clock 1 hold probability; a jump's hold fluid per unit time.

    Moments have a row for each order, and a batch of rates s adds a first axis. For the long-run law,
    `support` must be one closed class, and an unbounded regime must drift down.

    `imbalance` is the solve's check on itself: the relative miss in flow balance. If it is too large, or the
    total mass is not finite, the solve raises `SolveError`.
    """

    def __init__(self, system: System, support: Support, start: Start | None = None, s: Rates = 0.0) -> None:
        self.system = system
        with numerics(system.size):
            self._junctions = build_junctions(system, support, s)
            blocks = ChainBlocks(self._junctions, s, start)
            if start is None:
                self._times = ThresholdChain(blocks).stationary()
            else:
                self._times = ThresholdChain(blocks, meeting=0).occupancy()[0]
            self._scale = np.ones((*np.shape(s), 1))
            self._wholes: dict[int, Array] = {}
            self.imbalance = self._integrate_and_check() + imbalance(blocks, self._times)
            total: Any = sum(
                self.mass(k) @ threshold.dynamics.clock for k, threshold in enumerate(system.thresholds)
            )
            total += sum(whole[..., 0, :] @ system.regimes[k].clock for k, whole in self._wholes.items())
            self._scale = np.asarray(1 / total if start is None else s)[..., None]
            self.total = total * self._scale[..., 0]
        if not (np.isfinite(self.total).all() and self.imbalance < WORST_IMBALANCE):
            raise SolveError("the solution fails its own check of flow balance")

    def _integrate_and_check(self) -> float:
        missing, flow = 0.0, 0.0
        for index, junction in enumerate(self._junctions):
            regime = junction.above
            if regime and regime.has_levels:
                entering, ladder = self._entering(index), regime.ladder
                integral = ladder.integral(entering, regime.height, 0.0, np.inf, powers(_KEPT_DEGREE))
                self._wholes[index] = self._spread(index, ladder.occupancy(integral))
                miss, size = ladder.imbalance(entering, regime.height, integral[..., :1, :])
                missing, flow = missing + miss, flow + size
        return missing / flow if flow else missing

    def _entering(self, index: int) -> Array:
        """The flux that enters a regime, as one row over its ports."""
        junction = self._junctions[index]
        assert junction.above is not None
        rising = self._times[index][..., junction.up]
        if index + 1 < len(self._junctions):
            falling = self._times[index + 1][..., self._junctions[index + 1].down]
        else:
            falling = np.zeros((*rising.shape[:-1], len(junction.above.falling)))
        return np.concatenate([rising, falling], axis=-1)[..., None, :]

    def _zeros(self, threshold: int) -> Array:
        return np.zeros((*self._scale.shape[:-1], self.system.size), self._times[threshold].dtype)

    def _spread(self, index: int, values: Array) -> Array:
        regime = self._junctions[index].above
        assert regime is not None
        spread = np.zeros((*values.shape[:-1], self.system.size), values.dtype)
        spread[..., regime.phases] = values
        return spread

    @property
    def drift_gap(self) -> float:
        """Small where a wide bounded regime drifts near zero, but not at zero."""
        bounded = [junction.above for junction in self._junctions[:-1]]
        return min((regime.drift_gap for regime in bounded if regime and len(regime.phases)), default=1.0)

    def mass(self, threshold: int) -> Array:
        """The mass at a threshold, by phase."""
        staying = self._junctions[threshold].staying
        mass = self._zeros(threshold)
        mass[..., staying] = self._times[threshold][..., : len(staying)]
        return np.asarray(mass * self._scale)

    def moments(self, regime: int, low: float, high: float, degree: int, from_top: bool = False) -> Array:
        """E[yᵏ; low < level < high] for k = 0..degree, with y the distance from `low`, or from `high`.

        In a discrete queue y counts from the first whole level inside the window.
        """
        thresholds = self.system.thresholds
        top = thresholds[regime + 1].level if regime + 1 < len(thresholds) else np.inf
        is_whole = (low, high) == (thresholds[regime].level, top)
        if is_whole and degree <= _KEPT_DEGREE and not (from_top and degree) and regime in self._wholes:
            return np.asarray(self._wholes[regime][..., : degree + 1, :] * self._scale[..., None])
        return self.weighted(regime, low, high, powers(degree), from_top)

    def weighted(self, index: int, low: float, high: float, reward: Reward, from_top: bool = False) -> Array:
        """As `moments`, with any reward w(y) in place of the powers of y."""
        regime, bottom = self._junctions[index].above, self.system.thresholds[index].level
        if regime is None or not regime.has_levels:
            return np.asarray(reward.at(0.0) * self._zeros(index)[..., None, :])
        low, high = low - bottom, high - bottom - self.system.is_discrete
        with numerics(self.system.size):
            ladder, height = regime.ladder.fine_enough(regime.height, (low, high), reward.stiffness)
            integral = ladder.integral(self._entering(index), height, low, high, reward, from_top)
            return np.asarray(self._spread(index, ladder.occupancy(integral)) * self._scale[..., None])

    def density(self, index: int, level: float) -> Array:
        """The density by phase, at a level in regime `index`."""
        regime = self._junctions[index].above
        assert regime is not None
        height_above = min(level - self.system.thresholds[index].level, self.system.width(index))
        with numerics(self.system.size):
            ladder, height = regime.ladder.fine_enough(regime.height, (height_above,))
            assert isinstance(ladder, FluidLadder)
            flux = ladder.flux(self._entering(index), height, height_above)
        return np.asarray(self._spread(index, ladder.occupancy(flux))[..., 0, :] * self._scale)

    def arrivals(self, threshold: int) -> Array:
        """The rate of arrival at a threshold, by the phase before it. A Brownian phase counts as absorbed."""
        rate = self._zeros(threshold)
        junction = self._junctions[threshold]
        for regime, index in ((junction.below, threshold - 1), (junction.above, threshold)):
            if regime is not None:
                leaving, up = (self._entering(index) @ regime.layer)[..., 0, :-1], len(regime.rising)
                if index < threshold:
                    phases, flux = regime.rising, leaving[..., :up]
                else:
                    phases, flux = regime.falling, leaving[..., up:]
                rate[..., phases] += flux * np.where(regime.dynamics.variance[phases] > 0, 2, 1)
        return np.asarray(rate * self._scale)
