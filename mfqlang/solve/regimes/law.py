"""The joint law of level and phase of an uncolored queue.

Between thresholds the density solves (f R)' - (f S)''/2 = f (Q - s diag(clock)), equation (29) of
Horváth and Telek, "Matrix-analytic solution of infinite, finite and level-dependent second-order fluid
models". With s = 0 it is the long-run law; with a start and a rate s, the law at an exponential time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, Start, System
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.rewards import Reward, powers
from mfqlang.solve.regimes.chain import ThresholdChain, imbalance
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.junction import Junction, chain_blocks
from mfqlang.solve.regimes.regime import build_regimes
from mfqlang.solve.threads import numerics

WORST_IMBALANCE = 1e-7


def build_junctions(system: System, support: Support, s: Rates, may_escape: bool = False) -> list[Junction]:
    regimes = build_regimes(system, support, s, may_escape)
    return [Junction(system, support, regimes, index) for index in range(len(system.thresholds))]


class LevelLaw:
    """Vectors are over phases. Those of clock 1 hold probability; a jump's hold fluid per unit time.

    `imbalance` is the solve's check on itself: the relative miss in flow balance and in total mass.
    """

    def __init__(self, system: System, support: Support, start: Start | None = None, s: Rates = 0.0) -> None:
        self.system = system
        with numerics(system.size):
            self._junctions = build_junctions(system, support, s)
            blocks, _ = chain_blocks(self._junctions, s, start)
            self._times = (
                ThresholdChain(blocks).stationary()
                if start is None
                else ThresholdChain(blocks, 0).occupancy()[0]
            )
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
            if (stretch := junction.above) and stretch.ladder:
                entering = self._entering(index)
                # Moments up to the second cost the same pass.
                integral = stretch.ladder.integral(entering, stretch.height, 0.0, np.inf, powers(2))
                self._wholes[index] = self._spread(index, stretch.ladder.occupancy(integral))
                miss, size = stretch.ladder.imbalance(entering, stretch.height, integral[..., :1, :])
                missing, flow = missing + miss, flow + size
        return missing / flow if flow else missing

    def _entering(self, index: int) -> Array:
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
        stretch = self._junctions[index].above
        assert stretch is not None
        spread = np.zeros((*values.shape[:-1], self.system.size), values.dtype)
        spread[..., stretch.phases] = values
        return spread

    @property
    def drift_gap(self) -> float:
        """Small where a wide bounded stretch drifts near zero, but not at zero."""
        bounded = [junction.above for junction in self._junctions[:-1]]
        return min(
            (s.ladder.drift_gap(s.height) for s in bounded if s and s.ladder and len(s.phases)), default=1.0
        )

    def mass(self, threshold: int) -> Array:
        staying = self._junctions[threshold].staying
        mass = self._zeros(threshold)
        mass[..., staying] = self._times[threshold][..., : len(staying)]
        return np.asarray(mass * self._scale)

    def moments(self, stretch: int, low: float, high: float, degree: int, from_top: bool = False) -> Array:
        """E[yᵏ; low < level < high] for k = 0..degree, with y the distance from `low`, or from `high`.

        In a discrete queue y counts from the first whole level inside the window.
        """
        thresholds = self.system.thresholds
        top = thresholds[stretch + 1].level if stretch + 1 < len(thresholds) else np.inf
        if (
            (low, high) == (thresholds[stretch].level, top)
            and degree <= 2
            and not from_top
            and stretch in self._wholes
        ):
            return np.asarray(self._wholes[stretch][..., : degree + 1, :] * self._scale[..., None])
        return self.weighted(stretch, low, high, powers(degree), from_top)

    def weighted(self, index: int, low: float, high: float, weight: Reward, from_top: bool = False) -> Array:
        stretch, bottom = self._junctions[index].above, self.system.thresholds[index].level
        if stretch is None or stretch.ladder is None:
            return np.asarray(weight.at(0.0) * self._zeros(index)[..., None, :])
        low, high = low - bottom, high - bottom - self.system.is_discrete
        with numerics(self.system.size):
            ladder, height = stretch.ladder.fine_enough(stretch.height, (low, high), weight.stiffness)
            integral = ladder.integral(self._entering(index), height, low, high, weight, from_top)
            return np.asarray(
                self._spread(index, stretch.ladder.occupancy(integral)) * self._scale[..., None]
            )

    def density(self, index: int, level: float) -> Array:
        stretch = self._junctions[index].above
        assert stretch is not None and isinstance(stretch.ladder, FluidLadder)
        height_above = min(level - self.system.thresholds[index].level, self.system.width(index))
        with numerics(self.system.size):
            ladder, height = stretch.ladder.fine_enough(stretch.height, (height_above,))
            flux = ladder.flux(self._entering(index), height, height_above)
        return np.asarray(self._spread(index, stretch.ladder.occupancy(flux))[..., 0, :] * self._scale)

    def arrivals(self, threshold: int) -> Array:
        """The rate of arrival at a threshold, by the phase before it. A Brownian phase counts as absorbed."""
        rate = self._zeros(threshold)
        junction = self._junctions[threshold]
        for stretch, index in ((junction.below, threshold - 1), (junction.above, threshold)):
            if stretch is not None:
                leaving, up = (self._entering(index) @ stretch.layer)[..., 0, :-1], len(stretch.rising)
                phases, flux = (
                    (stretch.rising, leaving[..., :up])
                    if index < threshold
                    else (stretch.falling, leaving[..., up:])
                )
                rate[..., phases] += flux * np.where(stretch.dynamics.variance[phases] > 0, 2, 1)
        return np.asarray(rate * self._scale)
