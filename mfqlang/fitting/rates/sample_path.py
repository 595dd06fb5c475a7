"""Losses of a source that is too large to solve a thousand times, from one long path that all tries share.

The source is a chain of spells. Each has a constant rate, and lasts for an Erlang time. The order of the spells and the
shape of each time are drawn once, so the losses are continuous in the spells' rates and mean lengths. Their derivatives
come from the same path, as in Y. Wardi and others, "Online IPA gradient estimators in stochastic continuous fluid
models", Journal of Optimization Theory and Applications 115 (2002), 369-405.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfqlang.fitting.rates import compiled
from mfqlang.fitting.rates.replay import Replayed
from mfqlang.solve.blocks import Array

_SEED = 0


class SamplePath:
    """`chances` is the (n, n) matrix of which spell comes next, and `visits` its stationary law."""

    def __init__(self, chances: Array, visits: Array, stages: Array, length: int) -> None:
        random = np.random.default_rng(_SEED)
        # Dealing each spell's moves from a deck, with as many of each as are due, removes most of the noise.
        counts = np.ceil(length * visits[:, None] * chances).astype(int)
        sizes = counts.sum(axis=1)
        decks = np.zeros((len(sizes), sizes.max()), np.int16)
        for deck, row in zip(decks, counts, strict=True):
            deck[: row.sum()] = random.permutation(np.repeat(np.arange(len(row)), row))
        self._spells = np.zeros(length, np.int16)
        compiled.walk(decks, sizes, self._spells)
        self._spans = random.gamma(stages[self._spells]) / stages[self._spells]
        self.totals = np.bincount(self._spells, self._spans, len(sizes))

    def shares(self, rates: Array, lengths: Array, queues: Sequence[Replayed]) -> tuple[Array, Array]:
        """The shares, and their derivatives by the rates and then by the lengths, in a row for each share."""
        time, shares, slopes = self.totals @ lengths, [], []
        for queue in queues:
            count, drift = len(queue.buffers), queue.side * (rates - queue.drain)
            ends = np.empty((len(self._spells), count), np.int8)
            lost, causes = np.zeros(count), np.zeros((len(rates), count))
            compiled.overflow_and_causes(
                self._spells, self._spans, drift * lengths, queue.buffers, ends, lost, causes
            )
            by_length = causes.T * drift - np.outer(lost, self.totals) / time
            shares.append(lost / (time * queue.whole))
            slopes.append(np.hstack([causes.T * queue.side * lengths, by_length]) / (time * queue.whole))
        return np.concatenate(shares), np.vstack(slopes)
