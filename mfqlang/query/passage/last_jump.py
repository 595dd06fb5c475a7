"""The level from which a fluid queue makes the jump that ends a passage.

Let g(y) hold, for each phase of a jump, the chance that it ends the passage if it is y short of the next threshold.
Then g(y) = exp(M y) g(0), where M moves a jump through its phases and holds it once it has landed. The time at y,
times the rate of jumps, times g(y), is the density of the level before the last jump.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir.scalars import Array
from mfqlang.query.passage.overshoot import Sizes
from mfqlang.query.passage.stopping import Stopped
from mfqlang.solve.blocks import System, index_of, is_regime, regime_zone, threshold_zone
from mfqlang.solve.kernel.rewards import ChainPowers, Powers, Reward, from_the_top, powers
from mfqlang.solve.transient.occupancy import Occupancy

# Jumps that are this rare for their length add less than rounding, even to a high moment.
_NEGLIGIBLE = 1e-40


def out_of_reach(compiled: Uncolored) -> float:
    """A distance that no downward jump covers, to within rounding. It is 0 if there are none."""
    sizes = Sizes(compiled, -1)
    if not len(sizes.phases):
        return 0.0
    distance = 1 / float(-sizes.matrix.diagonal().max())
    while sizes.chance(distance, np.inf).max() > _NEGLIGIBLE:
        distance *= 4
    return distance


def routing_map(system: System, index: int, on_arrival: bool) -> Array:
    """The phase that each phase becomes at a threshold, whose handlers must leave nothing to chance."""
    threshold, result = system.thresholds[index], np.arange(system.size)
    for edges in (threshold.arrival if on_arrival else None, threshold.settle):
        if edges is not None:
            step = np.arange(system.size)
            step[edges.origin] = edges.target
            result = step[result]
    return result


@dataclass(frozen=True, eq=False)
class _Weighted(Reward):
    """The powers of y, each times exp(M y) g."""

    orders: Powers
    chain: ChainPowers

    def shift(self, distance: float) -> Array:
        return np.kron(self.orders.shift(distance), self.chain.shift(distance))


class LastJump:
    """The jumps in one direction. Results are by the state before the jump, and by the class after it.

    `classes` is as in `LastEvent`, and `going` marks the cells from which a path can still stop.
    """

    def __init__(self, stopped: Stopped, way: int, classes: Array, going: Array) -> None:
        self._stopped, self._way, self._going = stopped, way, going
        self._sizes = sizes = Sizes(stopped.compiled, way)
        self._landings, place = np.unique(sizes.states, return_inverse=True)
        count, width = len(sizes.phases), len(sizes.phases) + len(self._landings)
        generator = np.zeros((width, width))
        generator[:count, :count], generator[np.arange(count), count + place] = sizes.matrix, sizes.exits
        self._chain = ChainPowers(generator, np.ones(width))
        self._is_class = classes[..., None] == np.arange(max(classes.max() + 1, 1))
        # g(0) in each regime, and the chances of a jump that sets out from each threshold.
        self._chances: dict[int, Array] = {}
        self._sweep()

    def _from_the_end(self) -> tuple[int, Array]:
        """The last threshold in the jumps' direction, and the chances of a jump that leaves it."""
        stopped, sizes = self._stopped, self._sizes
        first_row = len(stopped.met)
        for end, met in zip(stopped.ends, stopped.met_beyond, strict=True):
            if end.way == self._way:
                settled = routing_map(stopped.system, end.index, on_arrival=False)[sizes.states]
                beyond = self._is_class[first_row : first_row + len(met), sizes.states]
                cut_off = self._is_class[threshold_zone(end.index), settled]
                outcomes = np.where(met[:, sizes.states, None] > 0, beyond, cut_off)
                return end.index, (end.chances[..., None] * outcomes).sum(axis=0)
            first_row += len(met)
        return len(stopped.system.thresholds) - 1, self._is_class[len(stopped.met) - 1, sizes.states] * 1.0

    def _sweep(self) -> None:
        system, phases = self._stopped.system, self._sizes.phases
        index, leaving = self._from_the_end()
        while True:
            self._chances[threshold_zone(index)] = leaving
            regime = index if self._way < 0 else index - 1
            if not 0 <= regime < len(system.thresholds) - 1:
                return
            arriving = leaving[np.searchsorted(phases, routing_map(system, index, on_arrival=True)[phases])]
            zone = regime_zone(regime)
            self._chances[zone] = np.vstack([arriving, self._is_class[zone, self._landings]])
            leaving = (self._chain.shift(system.width(regime)) @ self._chances[zone])[: len(phases)]
            index -= self._way

    def _launches(self, zone: int) -> Array:
        """The rates from each state into each phase of a jump."""
        stopped = self._stopped
        system, states = stopped.compiled.system, np.arange(stopped.states)
        rates = system.dynamics_of(zone).rates.block(states, self._sizes.phases, system.size)[:, :-1]
        return np.asarray(rates * self._going[zone, states, None])

    def _chances_at(self, zone: int, level: float) -> Array:
        near = self._stopped.compiled.levels[index_of(zone) + (self._way > 0)]
        return np.asarray(self._chain.shift(float(abs(level - near))) @ self._chances[zone])

    def moments(
        self, occupancy: Occupancy, zone: int, low: float, high: float, degree: int, from_top: bool
    ) -> Array:
        count, index = self._stopped.states, index_of(zone)
        found = np.zeros((degree + 1, count, self._is_class.shape[-1]))
        if zone not in self._chances:  # `LastEvent` counts the jumps of an endless regime
            return found
        launches = self._launches(zone)
        if not is_regime(zone):
            return np.asarray(found + occupancy.mass(index)[:count, None] * (launches @ self._chances[zone]))
        if low == high:  # a layer that is measured as its threshold
            low, high = self._stopped.compiled.levels[index : index + 2]
        is_upward, orders, chain = self._way > 0, powers(degree), self._chain
        chances, width = self._chances_at(zone, high if is_upward else low), len(chain.initial)
        generator = np.kron(orders.generator, np.eye(width)) + np.kron(np.eye(degree + 1), chain.generator)
        for kind in np.flatnonzero(chances.any(axis=0) & launches.any()):
            reward = _Weighted(generator, np.kron(orders.initial, chances[:, kind]), orders, chain)
            spent = occupancy.weighted(index, low, high, reward, is_upward).reshape(degree + 1, width, -1)
            moments = np.einsum("kji,ij->ki", spent[:, : launches.shape[1], :count], launches)
            found[..., kind] = moments if from_top == is_upward else from_the_top(moments, high - low)
        return found

    def density(self, occupancy: Occupancy, zone: int, point: float) -> Array:
        count = self._stopped.states
        if zone not in self._chances:
            return np.zeros((count, self._is_class.shape[-1]))
        ending = self._launches(zone) @ self._chances_at(zone, point)[: len(self._sizes.phases)]
        return np.asarray(occupancy.density(index_of(zone), point)[:count, None] * ending)
