"""Spells at the capacity within a busy period: section 3 of Guillemin, Remiche and Sericola.

Watching the chain only at the capacity turns M(x) into its start, and H(x) into the moves from one spell to
the next.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mfqlang.solve.blocks import Array, Edges
from mfqlang.solve.episode import Episode
from mfqlang.solve.gth import leaky_inverse
from mfqlang.solve.tally import Tally


class Spells:
    """`spill` is each phase's rate of loss at the capacity, or, in a discrete queue, the steps that are cut off.

    `start` enters the first spell, and `missed` is the mass, by outcome, that has none.
    """

    def __init__(self, episode: Episode, spill: Array | Edges) -> None:
        system = episode.system
        junction, block, self.missed = episode.watched_at(len(system.thresholds) - 1)
        self.start, self._out = block.source, block.out
        self._within, self._again = block.within.copy(), np.zeros(block.within.shape)
        self._again[junction.down], self._within[junction.down] = block.within[junction.down], 0
        staying, extra = junction.staying, junction.size - len(junction.staying)
        self._gains = {"full_time": np.pad(junction.threshold.zone.clock[staying], (0, extra))}
        if isinstance(spill, Edges):
            self._gains["lost"] = np.pad(spill.block(staying, staying, system.size)[:, :-1], (0, extra))
        else:
            self._gains["lost"] = np.pad(spill[staying], (0, extra))

    def _tally(self, name: str, moves: Array, out: Array) -> Tally:
        gain = self._gains[name]
        return Tally(np.maximum(moves - gain, 0) if gain.ndim == 2 else moves, out, gain)

    def total(self, name: str) -> Tally:
        """`lost`, `full_time` or `overflows` over the whole period. The count leaves out the first spell."""
        if name == "overflows":
            return Tally(self._within, self._out, self._again)
        return self._tally(name, self._within + self._again, self._out)

    def single(self, name: str) -> Tally:
        """`lost` or `full_time` in one spell. It ends in a state of the next spell, or else by an outcome."""
        return self._tally(name, self._within, np.hstack([self._again, self._out]))

    @cached_property
    def passing(self) -> Array:
        """How one spell ends, in the same columns."""
        out = np.hstack([self._again, self._out])
        return np.asarray(leaky_inverse(self._within, out.sum(axis=1)) @ out)

    @cached_property
    def ending(self) -> Array:
        """From each state, the outcome of the whole period."""
        return np.asarray(leaky_inverse(self._within + self._again, self._out.sum(axis=1)) @ self._out)
