"""First guesses for data without a cycle: slow regimes, within each of which the rate may flicker among a few values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mfqlang.fitting.rates.hidden import hidden_regimes, means_by, moves_between, split_by_value
from mfqlang.fitting.rates.replay import Replayed
from mfqlang.fitting.rates.tunable import Tunable
from mfqlang.solve.blocks import Array

# Regimes are sought in means over blocks of these many steps, if that makes neither too few blocks nor too many.
_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS = (1, 4, 16, 64, 256, 1024), 100, 300_000


class Guesses:
    """Chains that come from giving each sample a label, and counting the moves between labels."""

    def __init__(self, values: Array, queues: Sequence[Replayed]) -> None:
        self._values = values
        drains = [queue.drain for queue in queues]
        self._low, self._high = values[values < min(drains)].mean(), values[values > max(drains)].mean()
        self._found: dict[tuple[int, int], Array] = {}

    def of(self, regimes: int, splits: int) -> Iterator[Tunable]:
        """One for each time scale on which regimes are sought."""
        blocks = [block for block in _BLOCKS if _FEWEST_BLOCKS <= len(self._values) // block <= _MOST_BLOCKS]
        for block in blocks if blocks and min(regimes, splits) > 1 else [1]:
            yield self._counted(self._regimes(regimes, block), splits)

    def _regimes(self, count: int, block: int) -> Array:
        length = len(self._values)
        if (count, block) not in self._found:
            means = means_by(np.arange(length) // block, self._values)
            self._found[count, block] = hidden_regimes(means, count).astype(np.int8)
        return np.repeat(self._found[count, block].astype(int), block)[:length]

    def _counted(self, regimes: Array, splits: int) -> Tunable:
        labels = split_by_value(regimes, self._values, splits)
        rates = means_by(labels, self._values)
        size, lowest, highest = len(rates), rates.argmin(), rates.argmax()
        # A model that never passes a drain loses nothing, and no small turn of a knob would change that.
        rates[lowest], rates[highest] = min(rates[lowest], self._low), max(rates[highest], self._high)
        # Closing the series into a loop makes the chain irreducible.
        chances = moves_between(labels, np.roll(labels, -1)) / np.bincount(labels)[:, None]
        # An exponential stay varies more than a whole number of steps does, and shorter stays make up for that.
        moves = chances * (1 - np.eye(size)) * (2 / (1 + np.diag(chances)))[:, None]
        # A state's moves within its regime share a knob, and so do all the moves from one regime to another.
        regime = np.rint(means_by(labels, regimes)).astype(int)
        within = regime[:, None] == regime
        groups = np.where(within, np.arange(size)[:, None], size * (1 + regime[:, None]) + regime)
        return Tunable(moves, rates, groups, float(self._values.std()))
