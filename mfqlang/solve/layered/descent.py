"""From the top level down: Ψ_c(y), the phase in which a rise from the level y in the color c first returns to y.

Within a regime Ψ obeys the Riccati equation of `regime.py`. At a threshold b each color on top has a finite chain.
Its held nodes move at the rates of b, a rise in the color l comes back by Ψ_l(b+), and the nodes that leave downward
absorb. That gives Ψ_c(b-).
"""

from __future__ import annotations

import math

import numpy as np

from mfqlang.solve.blocks import Array, is_regime
from mfqlang.solve.layered.integrate import Path, Tolerance
from mfqlang.solve.layered.regime import Regime
from mfqlang.solve.layered.support import Support
from mfqlang.solve.layered.unbounded import constant_returns
from mfqlang.solve.layered.zones import Layers, summed
from mfqlang.solve.markov.gth import leaky_inverse


class Descent:
    """By zone, `regimes` has each regime, and `paths` its Ψ against the depth below its upper end. `constant` is Ψ in an
    unbounded regime. `visits[zone][color]` is the time in each node of a threshold, before the level leaves it
    downward. The empty queue's chain has the rates `empty_moves`.
    """

    def __init__(self, layers: Layers, support: Support, tolerance: Tolerance) -> None:
        self.layers, self.support = layers, support
        self.regimes: dict[int, Regime] = {}
        self.paths: dict[int, Path] = {}
        self.visits: dict[int, Array] = {}
        size = layers.size
        psi = np.zeros((len(support[0]), size, size))
        for zone in range(len(layers.zones) - 1, 0, -1):
            psi = self._regime(zone, psi, tolerance) if is_regime(zone) else self._threshold(zone, psi)
        self.empty_moves = self._chain(0, psi)[0]

    def _regime(self, number: int, psi: Array, tolerance: Tolerance) -> Array:
        zone, width = self.layers.zones[number], self.layers.width(number)
        self.regimes[number] = regime = Regime(zone, self.support[number])
        if width == math.inf:
            self.constant = constant_returns(zone, regime)
            return regime.unpacked(self.constant)
        path = Path(lambda _, psi: regime.slope(psi), regime.packed(psi), width, regime.reach, tolerance)
        self.paths[number] = path
        return regime.unpacked(regime.stochastic(np.maximum(path.end, 0)))

    def _chain(self, number: int, psi: Array) -> Array:
        """The rates between a threshold's nodes, given Ψ just above it."""
        zone, size, active = self.layers.zones[number], self.layers.size, self.support[number][:, :, None]
        under, opened, rates = zone.openings
        moves = zone.moves.astype(float)
        moves[:, :, size:] += summed(rates @ psi[opened], under, len(psi))
        return np.asarray(moves * active * active.mT)

    def _threshold(self, number: int, psi: Array) -> Array:
        falls, size = self.layers.zones[number].drift < 0, self.layers.size
        self.visits[number] = leaky_inverse(
            self._chain(number, psi), (falls | ~self.support[number]).astype(float)
        )
        return np.asarray(self.visits[number][:, size:, :size] * falls[:, None, :size])
