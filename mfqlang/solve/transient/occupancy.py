"""The mean time that paths from a start spend at each level and phase, before they stop or leak away."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, Start, System, index_of, is_regime
from mfqlang.solve.kernel.rewards import Reward
from mfqlang.solve.regimes.assembly import ChainBlocks
from mfqlang.solve.regimes.chain import ThresholdChain
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.law import WORST_IMBALANCE, LevelLaw, build_junctions
from mfqlang.solve.threads import numerics
from mfqlang.solve.transient.episode import drift_gap


class Occupancy(LevelLaw):
    """∫ exp(-st) law(t) dt, which solves the equation of `LevelLaw` and is not scaled to a total of 1.

    With `is_endless`, paths may wander up for ever. The time in the highest regime is then infinite, and only
    the other zones can be read.
    """

    def __init__(
        self, system: System, support: Support, start: Start, s: Rates = 0.0, is_endless: bool = False
    ) -> None:
        self.system, self._is_endless = system, is_endless
        with numerics(system.size):
            self._junctions = build_junctions(system, support, s, may_escape=is_endless)
            blocks = ChainBlocks(self._junctions, s, start)
            self._times, ended = ThresholdChain(blocks, start.threshold).occupancy()
        self._scale, self._wholes = np.ones((*np.shape(s), 1)), {}
        self.total = (ended + blocks.at_once).sum(axis=-1) / start.weights.sum()
        if not np.abs(self.total - 1).max() < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of total mass")
        if not all(np.isfinite(times).all() for times in self._times):
            raise SolveError("the time that paths take is too long for doubles")

    @property
    def drift_gap(self) -> float:
        bounded = [junction.above for junction in self._junctions[:-1]]
        return min((drift_gap(regime) for regime in bounded if regime), default=1.0)

    def _require_finite(self, index: int) -> None:
        if self._is_endless and index + 1 == len(self.system.thresholds):
            raise SolveError("it depends on the highest levels, where some paths wander for ever")

    def weighted(self, index: int, low: float, high: float, reward: Reward, from_top: bool = False) -> Array:
        self._require_finite(index)
        return super().weighted(index, low, high, reward, from_top)

    def density(self, index: int, level: float) -> Array:
        self._require_finite(index)
        return super().density(index, level)

    def in_zone(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Array:
        """The moments on a piece of a threshold or a regime, of shape (..., degree + 1, phases)."""
        if not is_regime(zone):
            return self.mass(index_of(zone))[..., None, :]
        if low == high:  # one discrete level, which is all that lies between its neighbours
            low, high = low - 1, high + 1
        return self.moments(index_of(zone), low, high, degree, from_top)
