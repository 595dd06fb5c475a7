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
from mfqlang.solve.layered.regime import KILLED, REACHED, SINKS, Regime
from mfqlang.solve.layered.support import Support
from mfqlang.solve.layered.unbounded import constant_returns
from mfqlang.solve.layered.zones import Layers, summed
from mfqlang.solve.markov.gth import leaky_inverse


class Descent:
    """Time is discounted at the rate `s`. With `top`, the zone of a threshold above 0, an arrival there ends the path.

    With either, Ψ has the two sinks of `regime.py` as its last columns, so that the column `REACHED` is
    E[exp(-s T); the top is reached first, at the time T].

    By zone, `regimes` has each regime, and `paths` its Ψ against the depth below its upper end. `constant` is Ψ in an
    unbounded regime. `visits[zone][color]` is the time in each node of a threshold, before the level leaves it
    downward. The empty queue's chain has the rates `empty_moves`, and `empty_sinks` into the sinks.
    """

    def __init__(
        self, layers: Layers, support: Support, tolerance: Tolerance, s: complex = 0.0, top: int | None = None
    ) -> None:
        self.layers, self.support, self._s = layers, support, s
        self._sinks = SINKS if s or top is not None else 0
        self.regimes: dict[int, Regime] = {}
        self.paths: dict[int, Path] = {}
        self.visits: dict[int, Array] = {}
        size = layers.size
        psi = np.zeros((len(support[0]), size, size + self._sinks), np.result_type(s, float))
        if top is not None:
            psi[:, :, REACHED] = 1
        for zone in range((top or len(layers.zones)) - 1, 0, -1):
            psi = self._regime(zone, psi, tolerance) if is_regime(zone) else self._threshold(zone, psi)
        moves, sinks = self._chain(0, psi)
        self.empty_moves, self.empty_sinks = moves[0], sinks[0]

    def _regime(self, number: int, psi: Array, tolerance: Tolerance) -> Array:
        zone, width = self.layers.zones[number], self.layers.width(number)
        self.regimes[number] = regime = Regime(zone, self.support[number], self._s, bool(self._sinks))
        if width == math.inf:
            self.constant = constant_returns(zone, regime, self._s)
            return regime.unpacked(self.constant)
        path = Path(lambda _, psi: regime.slope(psi), regime.packed(psi), width, regime.reach, tolerance)
        self.paths[number] = path
        end = path.end if np.iscomplexobj(path.end) else np.maximum(path.end, 0)
        return regime.unpacked(regime.stochastic(end))

    def _chain(self, number: int, psi: Array) -> tuple[Array, Array]:
        """The rates between a threshold's nodes, and into the sinks, given Ψ just above it."""
        zone, size, active = self.layers.zones[number], self.layers.size, self.support[number][:, :, None]
        under, opened, rates = zone.openings
        returns = summed(rates @ psi[opened], under, len(psi))
        moves, sinks = zone.moves.astype(psi.dtype), returns[:, :, size:]
        moves[:, :, size:] += returns[:, :, :size]
        if self._sinks:
            sinks[:, :, KILLED] += self._s * zone.clock
        return moves * active * active.mT, sinks * active

    def _threshold(self, number: int, psi: Array) -> Array:
        moves, sinks = self._chain(number, psi)
        falls, size = self.layers.zones[number].drift < 0, self.layers.size
        self.visits[number] = leaky_inverse(moves, sinks.sum(axis=2) + (falls | ~self.support[number]))
        arriving = self.visits[number][:, size:]
        return np.concatenate([arriving[:, :, :size] * falls[:, None, :size], arriving @ sinks], axis=2)
