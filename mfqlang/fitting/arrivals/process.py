"""A Markovian arrival process whose gaps are Erlang, of a kind that follows a Markov chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.fitting.sizes.sample import Array, Counts


def stationary(rates: Array) -> Array:
    """The stationary law of each irreducible chain in a stack, from its rates or its probabilities."""
    size = rates.shape[-1]
    moves = rates * (1 - np.eye(size))
    leaving = moves.sum(axis=-1) + (size == 1)
    # The chain of jumps is well scaled even if the rates are not.
    jumps = moves / leaving[..., None] - np.eye(size) * (size > 1)
    visits = np.linalg.solve(np.swapaxes(jumps, -1, -2) + 1, np.ones((*leaving.shape, 1)))[..., 0]
    times = np.maximum(visits, np.finfo(float).tiny) / leaving
    return np.asarray(times / times.sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Process:
    """`gap` is the long-run law of one gap. After a gap from its branch i, the next is from j with chance `follows[i, j]`."""

    gap: Erlangs
    follows: Array

    @staticmethod
    def renewal(gap: Erlangs) -> Process:
        return Process(gap, np.tile(gap.shares, (len(gap.shares), 1)))

    @staticmethod
    def of(stages: Counts, means: Array, weights: Array) -> Process:
        """The process of rate 1 whose means, and whose rows of chances, are proportional to these."""
        follows = weights / weights.sum(axis=1, keepdims=True)
        return Process(Erlangs(stationary(follows), stages, means).with_unit_mean(), follows)

    @staticmethod
    def ring(means: Array, onward: float) -> Process:
        """Exponential gaps, whose kind moves on to the next with the chance `onward`."""
        same = np.eye(len(means))
        return Process.of(
            np.ones(len(means), dtype=np.int64),
            means,
            (1 - onward) * same + onward * np.roll(same, 1, axis=1),
        )

    @property
    def is_ring(self) -> bool:
        if not self.gap.states == self.kinds > 2 or self.follows[0, 2:].any():
            return False
        return np.allclose(np.roll(self.follows, (1, 1), axis=(0, 1)), self.follows, rtol=1e-12, atol=0)

    @property
    def kinds(self) -> int:
        return len(self.follows)

    @property
    def is_renewal(self) -> bool:
        return bool((self.follows == self.follows[0]).all())

    def matrices(self) -> tuple[Array, Array]:
        """D0, the rates with no arrival, and D1, those with one."""
        gap = self.gap
        emitting = np.zeros((gap.states, gap.states))
        emitting[np.ix_(gap.firsts + gap.stages - 1, gap.firsts)] = gap.rates[:, None] * self.follows
        return gap.subgenerator(), emitting

    def autocorrelation(self, lag: int) -> float:
        if self.is_renewal:
            return 0.0
        gap = self.gap
        centred = gap.means - gap.mean
        covariance = (gap.shares * centred) @ np.linalg.matrix_power(self.follows, lag) @ centred
        return float(covariance / (gap.second_moment - gap.mean**2))

    def dispersion(self, window: float) -> float:
        """Var N(t) / E N(t). With Q = D0 + D1 and d = D1 1 - λ, Var N(t) = λt + 2 π D1 ∫ (t - u) exp(Qu) d du over (0, t)."""
        silent, emitting = self.matrices()
        gap, size = self.gap, self.gap.states
        law = np.repeat(gap.shares / gap.rates, gap.stages) / gap.mean
        bordered = np.zeros((size + 2, size + 2))
        bordered[:size, :size] = silent + emitting
        bordered[:size, size] = emitting.sum(axis=1) - 1 / gap.mean
        bordered[size, size + 1] = 1
        return float(1 + 2 * law @ emitting @ linalg.expm(bordered * window)[:size, -1] * gap.mean / window)
