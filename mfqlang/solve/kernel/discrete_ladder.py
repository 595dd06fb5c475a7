"""The ladder of a level that moves by whole steps: a quasi-birth-death process, p(k-1) F + p(k) L + p(k+1) B = 0.

The blocks are named as in M. Telek and M. Vécsei, "Finite queues at the limit of saturation", International
Conference on Quantitative Evaluation of Systems (2012).
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, for_each
from mfqlang.solve.kernel.ladder import Ladder
from mfqlang.solve.kernel.rewards import Reward
from mfqlang.solve.markov.gth import leaky_inverse


class DiscreteLadder(Ladder):
    """One level is a layer with Tu = Rd = inv(-L) F and Ru = Td = inv(-L) B.

    F is `up`, B is `down`, and L has `moves` off its diagonal, with rows of B + L + F that sum to `-leak`.
    For m phases, `moves` is (m, m), and `up` and `down` are (m, m + 1): their last columns hold the rates
    into phases that are left out. Each phase has a rising and a falling port.
    """

    # Phases that each occur at some level may form a trap together at a level that no path reaches.
    _may_trap = True

    def __init__(self, moves: Array, leak: Array, up: Array, down: Array) -> None:
        steps = np.hstack([up[:, :-1], down[:, :-1], up[:, -1:] + down[:, -1:]])
        self._leaving = for_each(leak.shape[:-1], steps, np.result_type(steps, leak))
        self._leaving[..., -1] += leak
        self._stay = leaky_inverse(moves, self._leaving.sum(axis=-1))
        super().__init__(len(steps), 1.0)

    @property
    def bytes(self) -> int:
        return self._bytes_up_to(0, 2 * self._leaving.nbytes)

    def _thinnest(self) -> Array:
        return np.tile(self._stay @ self._leaving, (2, 1))

    def _thin_integral(
        self, entering: Array, low: float, high: float, reward: Reward, from_top: bool
    ) -> Array:
        return entering

    def occupancy(self, integral: Array) -> Array:
        time: Array = (integral[..., : self.rising] + integral[..., self.rising :]) @ self._stay
        return time

    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        moved = self.occupancy(integral) @ self._leaving[..., :-1]
        missing = entering @ self.layer(height)[..., :-1] - entering + integral - moved
        return np.abs(missing).sum(), np.abs(integral).sum()
