"""The kinds of the gaps as a hidden Markov chain, fitted by expectation-maximization (Okamura and Dohi, 2009).

The gaps are cut into pieces that run side by side, so that each step is one array operation. A piece starts from what its
neighbour knew one pass earlier, so the passes have the fixed points of those over the whole sequence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.sizes.erlangs import likeliest
from mfqlang.fitting.sizes.sample import Array, without_zeros

# Every move is counted this often beforehand, which keeps the chain irreducible.
_PRIOR_MOVES = 1e-3
_LEAST_GAPS_OF_A_KIND = 1.0


@dataclass(frozen=True)
class Estimate:
    """`beliefs[i, t]` is the chance that gap t is of kind i. `entering` and `leaving` are the messages at the pieces' ends."""

    process: Process
    likelihood: float
    beliefs: Array
    entering: Array
    leaving: Array


class Sequence:
    """Gap `step * pieces + piece` here is the gap at that step of that piece."""

    def __init__(self, gaps: Array, most_states: int) -> None:
        self._most_states = most_states
        self._steps = max(1, int(len(gaps) ** 0.5 / 3))
        self._pieces = len(gaps) // self._steps
        self.size = self._steps * self._pieces
        self.in_order = without_zeros(gaps[: self.size])
        self.gaps = self.arranged(self.in_order)
        self._logs = np.log(self.gaps)

    def arranged(self, in_order: Array) -> Array:
        return in_order.reshape(self._pieces, self._steps).T.ravel()

    def guess(self, beliefs: Array) -> Estimate:
        """A start, from beliefs about each gap's kind."""
        beliefs = beliefs[beliefs.sum(axis=1) >= _LEAST_GAPS_OF_A_KIND]
        moves = beliefs[:, : -self._pieces] @ beliefs[:, self._pieces :].T
        return self.start(self._maximized(beliefs, moves))

    def start(self, process: Process) -> Estimate:
        entering = np.repeat(process.gap.shares[:, None], self._pieces, axis=1)
        return Estimate(process, -np.inf, np.empty(0), entering, np.ones_like(entering))

    def improved(self, estimate: Estimate, passes: int, least_gain: float = -np.inf) -> Estimate:
        for _ in range(passes):
            before, estimate = estimate.likelihood, self._pass(estimate)
            if abs(estimate.likelihood - before) < least_gain:
                break
        return estimate

    def _maximized(self, beliefs: Array, moves: Array) -> Process:
        gap = likeliest(beliefs, self.gaps, self._logs, self._most_states)
        return Process.of(gap.stages, gap.means, moves + _PRIOR_MOVES)

    def _pass(self, estimate: Estimate) -> Estimate:
        follows, kinds = estimate.process.follows, estimate.process.kinds
        flat, offsets = estimate.process.gap.densities(self.gaps, self._logs)
        densities = flat.reshape(kinds, self._steps, self._pieces)
        forward, backward = np.empty_like(densities), np.empty_like(densities)
        scales = np.empty((self._steps, self._pieces))
        ahead = estimate.entering
        for step in range(self._steps):
            joint = ahead * densities[:, step]
            scales[step] = joint.sum(axis=0)
            joint /= scales[step]
            forward[:, step] = joint
            ahead = follows.T @ joint
        behind = estimate.leaving / (estimate.leaving * joint).sum(axis=0)
        densities /= scales
        for step in reversed(range(self._steps)):
            backward[:, step] = behind
            densities[:, step] *= behind
            behind = follows @ densities[:, step]
        earlier = forward.reshape(kinds, -1)
        moves = follows * (earlier[:, : -self._pieces] @ flat[:, self._pieces :].T)
        beliefs = earlier * backward.reshape(kinds, -1)
        # The end of the data leads back to their start, as in the replay.
        entering, leaving = np.roll(ahead, 1, axis=1), np.roll(behind, -1, axis=1)
        across = follows[:, :, None] * joint[:, None] * np.roll(densities[:, 0], -1, axis=1)
        moves += (across / across.sum(axis=(0, 1))).sum(axis=2)
        likelihood = float(np.log(scales).sum() + offsets.sum())
        return Estimate(self._maximized(beliefs, moves), likelihood, beliefs, entering, leaving)
