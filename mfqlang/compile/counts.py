"""The states of N copies of a chain: how many copies are in each of its states."""

from __future__ import annotations

from itertools import combinations
from math import comb, lgamma

import numpy as np

from mfqlang.ir.model import Part
from mfqlang.ir.scalars import Array


class PartSpace:
    """`states` is what a grid holds for the part: state numbers for one copy, and otherwise counts."""

    def __init__(self, part: Part) -> None:
        self.part, self.size = part, part.state_count
        kinds, copies = len(part.chain.states), part.copies
        if copies == 1:
            self.states: Array = np.arange(kinds)
            return
        # Stars and bars: each way to put kinds - 1 bars among the copies is one vector of counts.
        bars = np.array(list(combinations(range(copies + kinds - 1), kinds - 1)), int).reshape(self.size, -1)
        counts = np.diff(bars, axis=1, prepend=-1, append=copies + kinds - 1) - 1
        totals = range(copies + 1)
        self._ranks = np.array(
            [[comb(n + kinds - 1 - t, kinds - t) for n in totals] for t in range(1, kinds)], int
        )
        self.states = counts[np.argsort(self._rank(counts))]

    def _rank(self, counts: Array) -> Array:
        """The combinatorial number system, on the counts' sums from the right."""
        if counts.shape[1] == 1:
            return np.zeros(len(counts), int)
        from_right = np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1]
        ranks: Array = self._ranks[np.arange(counts.shape[1] - 1), from_right].sum(axis=1)
        return ranks

    def moved(self, origin: Array, target: Array) -> tuple[Array, Array, Array, Array]:
        """One copy's moves as the part's: from, to, the copies that can make it, and which move it is."""
        if self.part.copies == 1:
            return origin, target, np.ones(len(origin)), np.arange(len(origin))
        state, move = np.nonzero(self.states[:, origin])
        after = self.states[state]
        able = after[np.arange(len(move)), origin[move]].astype(float)
        after[np.arange(len(move)), origin[move]] -= 1
        after[np.arange(len(move)), target[move]] += 1
        return state, self._rank(after), able, move

    def initial_law(self) -> Array:
        chances, copies = self.part.chain.initial, self.part.copies
        if copies == 1:
            return chances
        possible = ~self.states[:, chances == 0].any(axis=1)
        counts = self.states[possible][:, chances > 0]
        logs = counts @ np.log(chances[chances > 0]) - np.vectorize(lgamma)(counts + 1).sum(axis=1)
        law = np.zeros(self.size)
        law[possible] = np.exp(logs - logs.max())
        return np.asarray(law / law.sum())

    def describe(self, state: int) -> list[str]:
        source, labels = self.part.source, self.part.chain.states
        if self.part.copies == 1:
            return [f"{source}.{labels[state]} = 1"] if len(labels) > 1 else []
        return [f"{source}.{label} = {n}" for label, n in zip(labels, self.states[state], strict=True) if n]
