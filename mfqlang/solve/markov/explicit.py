"""A discrete queue as one sparse Markov chain on (level, phase).

A node is `level * phases + phase`. The phases of a jump take no time, so they are censored out. Let W and L be
the rates from timed nodes to timed and to instant ones, and E and P the chances from instant nodes to timed and
to instant ones. Then the chain's rates are

    W + L (I + P)(I + P²)(I + P⁴)... E.

Nothing is subtracted, so a tiny rate keeps its digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, SolveError, Start, System

# Paths that go on for 2 to this power of steps in no time are taken to go on for ever.
_MOST_SQUARINGS = 64


def _bands(system: System, top: int) -> Iterator[tuple[Dynamics, int, int]]:
    """The dynamics of each zone, with its first level and the one after its last, as far up as `top`."""
    for index, threshold in enumerate(system.thresholds):
        level = int(threshold.level)
        if level > top:
            return
        yield threshold.dynamics, level, level + 1
        if index < len(system.regimes):
            yield system.regimes[index], level + 1, level + 1 + int(min(system.width(index), top - level))


def edge_counts(system: System, top: int) -> tuple[int, int]:
    """How many moves the levels up to `top` have, and how many of those leave timed nodes."""
    counts: dict[Dynamics, tuple[int, int]] = {}
    every = timed = 0
    for dynamics, low, high in _bands(system, top):
        if dynamics not in counts:
            origins = Edges.joined([dynamics.rates, dynamics.up, dynamics.down]).origin
            counts[dynamics] = len(origins), int(dynamics.clock[origins].sum())
        every, timed = every + counts[dynamics][0] * (high - low), timed + counts[dynamics][1] * (high - low)
    return every, timed


def fastest_rate(system: System) -> float:
    """The largest rate of leaving a timed node."""
    kinds = {*system.regimes, *(threshold.dynamics for threshold in system.thresholds)}
    leaving = (Edges.joined([d.rates, d.up, d.down]).row_sums(system.size) * d.clock for d in kinds)
    return float(max(rates.max() for rates in leaving))


def _repeated(edges: Edges, levels: Array, size: int, step: int) -> Edges:
    """These edges between phases, from each of the levels to the one `step` above it."""
    first = levels[:, None] * size
    origin, target = first + edges.origin, first + step * size + edges.target
    return Edges(origin.ravel(), target.ravel(), np.tile(edges.weight, len(levels)))


def _matrix(parts: list[Edges], count: int) -> Any:
    """Paths that go past the last node stay out of the matrix."""
    from scipy.sparse import csr_matrix

    edges = Edges.joined(parts)
    origin, target, weight = edges.only((edges.target < count) & (edges.weight > 0))
    return csr_matrix((weight, (origin, target)), shape=(count, count))


def _reached(moves: Any, seeds: Array) -> Array:
    from scipy.sparse.csgraph import dijkstra

    return np.isfinite(dijkstra(moves, indices=seeds, unweighted=True, min_only=True))


class ExplicitChain:
    """The queue on the levels 0..`top`, which must be so high that no path of interest steps past it.

    Its states are the timed `nodes` that the start can reach. `rates` is the sparse matrix between them, with no
    diagonal, and `initial` their law at time 0. With a `goal`, a path stops when it meets that level, even within
    a jump: `is_stopped` marks those states.
    """

    def __init__(self, system: System, start: Start, top: int, goal: int | None = None) -> None:
        from scipy.sparse import diags

        self.shape = (top + 1, size := system.size)
        count = (top + 1) * size
        staying, stepping = [], []
        for dynamics, low, high in _bands(system, top):
            levels = np.arange(low, high)
            levels = levels if goal is None else levels[levels != goal]
            staying.append(_repeated(dynamics.rates, levels, size, 0))
            stepping += [_repeated(dynamics.up, levels, size, 1), _repeated(dynamics.down, levels, size, -1)]
        self._steps = _matrix(stepping, count)
        moves = (_matrix(staying, count) + self._steps @ self._handlers(system, top, goal)).tocsr()

        initial, stops = np.zeros(self.shape), np.zeros(self.shape, bool)
        initial[int(system.thresholds[start.threshold].level)] = start.weights
        if goal is not None:
            stops[goal] = True
        is_timed = (stops | (system.thresholds[0].dynamics.clock > 0)).ravel()
        reached = _reached(moves, np.flatnonzero(initial))
        self.nodes, self._instant = np.flatnonzero(reached & is_timed), np.flatnonzero(reached & ~is_timed)
        self.initial, self.is_stopped = initial.ravel()[self.nodes], stops.ravel()[self.nodes]

        # An instant node has one move of rate 1, or a handler's split of it, so its rates are its chances.
        timed, instant = moves[self.nodes], moves[self._instant]
        self._launches, landings = timed[:, self._instant], instant[:, self.nodes]
        self._powers = self._squares(instant[:, self._instant])
        for power in self._powers:
            landings = landings + power @ landings
        rates = timed[:, self.nodes] + self._launches @ landings
        self.rates = (rates - diags(rates.diagonal())).tocsr()

    @staticmethod
    def _handlers(system: System, top: int, goal: int | None) -> Any:
        """Where a step that arrives at each node goes on to."""
        size, parts = system.size, []
        is_plain = np.ones(top + 1, bool)
        for threshold in system.thresholds:
            level = int(threshold.level)
            if threshold.arrival is not None and level <= top and level != goal:
                is_plain[level] = False
                parts.append(_repeated(threshold.arrival, np.array([level]), size, 0))
        return _matrix([*parts, Edges.identity(np.flatnonzero(is_plain.repeat(size)))], (top + 1) * size)

    @staticmethod
    def _squares(power: Any) -> list[Any]:
        powers: list[Any] = []
        while power.count_nonzero():
            if len(powers) == _MOST_SQUARINGS:
                raise SolveError("jumps can follow each other for ever in zero time")
            powers.append(power)
            power = power @ power
        return powers

    def spread(self, law: Array) -> Array:
        """A law on the states, by level and phase. A jump's phase holds the rate at which it is passed."""
        passes = law @ self._launches
        for power in self._powers:
            passes = passes + passes @ power
        table = np.zeros(self.shape)
        table.flat[self.nodes], table.flat[self._instant] = law, passes
        return table

    def arrivals(self, table: Array) -> Array:
        """From what `spread` gives, the rate of arrival at each level, by the phase before its handlers."""
        return np.asarray(table.ravel() @ self._steps).reshape(self.shape)
