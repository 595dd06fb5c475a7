"""The time until a sparse Markov chain ends, together with the way in which it ends.

With the subgenerator T, the exits t and N = (-T)⁻¹, E[(X - x)ᵏ; X > x] = k! α exp(T x) Nᵏ⁺¹ t. The exponential is
taken by uniformization at the rate q, so X is a mixture of Erlang laws, whose n-th has the weight α Pⁿ t / q.
No term is negative, so a tiny chance keeps its relative accuracy.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.transient.uniformization import (
    CLOCK_MARGIN,
    PhaseType,
    most_ticks,
    rounding_after,
    tick_weights,
)

# A chance below this is dropped, after every so many ticks.
_NEGLIGIBLE, _TICKS_PER_CLEARING = 1e-305, 8
# Ticks that come with less than this chance are first left out.
_UNLIKELY = 1e-24
# A Poisson count is never, in doubles, below half of its mean less this.
_POISSON_MARGIN = 3000
# All the ticks may touch this many entries, which takes about a minute. A tick's own overhead is worth the second.
_MOST_WORK, _TICK_WORK = 5e10, 10_000


class _Chain:
    """What does not depend on the start. `columns` are the exits, and then k! Nᵏ⁺¹ t for k = 0, 1, ..."""

    def __init__(self, rates: Any, exits: Array) -> None:
        from scipy.sparse import diags

        self._rates, self._leaving = rates, np.asarray(rates.sum(axis=1)).ravel() + exits.sum(axis=1)
        self.rate = CLOCK_MARGIN * float(self._leaving.max())
        self.forward = (rates.T / self.rate + diags(1 - self._leaving / self.rate)).tocsr()
        self.is_possible = np.asarray(exits.any(axis=0))
        self._columns = [exits]
        self._readings: dict[int, Array] = {}

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse import diags
        from scipy.sparse.linalg import splu

        matrix = (diags(self._leaving) - self._rates).tocsc()
        try:
            # An M-matrix needs no pivoting, and without it the solves never subtract.
            return splu(matrix, diag_pivot_thresh=0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
        except RuntimeError:
            raise SolveError("a customer may never leave") from None

    def readings(self, count: int) -> Array:
        """The first columns, as the rows of one matrix."""
        while (order := len(self._columns) - 1) < count - 1:
            self._columns.append(max(order, 1) * self._factors.solve(self._columns[-1]))
        if count not in self._readings:
            self._readings[count] = np.ascontiguousarray(np.hstack(self._columns[:count]).T)
        return self._readings[count]


class Ending:
    """`rates` has no diagonal, `exits` has a column for each way to end, and `initial` may sum to less than 1."""

    def __init__(self, rates: Any, exits: Array, initial: Array) -> None:
        self._chain, self._initial = _Chain(rates, exits), initial
        self._rate, self._forward = self._chain.rate, self._chain.forward
        self._restart(1)

    def started(self, initial: Array) -> Ending:
        """The same chain from another start."""
        other = copy(self)
        other._initial = initial
        other._restart(1)
        return other

    def _restart(self, columns: int) -> None:
        self._law, self._readings = self._initial, self._chain.readings(columns)
        self._by_tick = np.zeros((0, columns, len(self._chain.is_possible)))

    def _read(self, columns: int) -> None:
        """The later columns take a factorization, which a chance within a finite time does without."""
        if columns > self._by_tick.shape[1]:
            self._restart(columns)

    def _ticks(self, count: float) -> Array:
        """What the columns read at each of the first ticks. There are fewer if nothing is left by then."""
        tick, more = len(self._by_tick), []
        work = _TICK_WORK + self._forward.nnz + self._readings.size
        while tick < count and self._law.any():
            if tick * work > _MOST_WORK:
                raise SolveError("this time is too long beside the queue's fastest rate")
            more.append(self._readings @ self._law)
            self._law, tick = self._forward @ self._law, tick + 1
            if not tick % _TICKS_PER_CLEARING:
                self._law[self._law < _NEGLIGIBLE] = 0
        if more:
            self._by_tick = np.concatenate([self._by_tick, np.reshape(more, (-1, *self._by_tick.shape[1:]))])
        return self._by_tick[: int(min(count, tick))]

    def _weights(self, time: float) -> Array:
        """The chance of each number of ticks by then. It is empty if the chain has surely ended."""
        if not time:
            return np.ones(1)
        fewest = self._rate * time / 2 - _POISSON_MARGIN
        if fewest > 0 and len(self._ticks(fewest + 1)) < fewest:
            return np.zeros(0)
        return tick_weights(self._rate, float(time))

    def _at(self, time: float) -> tuple[Array, float]:
        weights = self._weights(time)
        by_tick = self._ticks(len(weights))
        return np.tensordot(weights[: len(by_tick)], by_tick, 1), rounding_after(
            len(by_tick)
        ) if time else 0.0

    def density(self, time: float) -> tuple[Array, float]:
        """By way of ending, and its relative error."""
        found, error = self._at(time)
        return found[0], error

    def race(self, rival: PhaseType) -> tuple[Array, Array, float]:
        """The chances to end before an independent time and after it, by way of ending; and their relative error."""
        if most_ticks(self._rate, rival) * _TICK_WORK > _MOST_WORK:
            raise SolveError("the rival time is too long beside the queue's fastest rate")
        self._read(2)
        weights = tick_weights(self._rate, rival)
        by_tick = self._ticks(len(weights))
        more_ticks = np.append(np.cumsum(weights[::-1])[-2::-1], 0.0)[: len(by_tick)]
        before, after = more_ticks @ by_tick[:, 0] / self._rate, weights[: len(by_tick)] @ by_tick[:, 1]
        return before, after, rounding_after(len(by_tick))

    def beyond(self, low: float, degree: int) -> tuple[Array, float]:
        """E[(X - low)ᵏ; X > low] by k = 0..degree and way of ending, and their relative error."""
        self._read(degree + 2)
        found, error = self._at(low)
        return found[1 : degree + 2], error

    def within(self, low: float, high: float, degree: int) -> tuple[Array, float]:
        """The same for low < X < high."""
        from scipy.special import gammainc, poch

        weights = self._weights(low)
        later = len(self._weights(high - low)) or len(self._by_tick)
        if not low and not degree:
            # Most of these ticks matter only to a tiny chance.
            reached = gammainc(np.arange(1, later + 1), self._rate * high)
            chances = self._ticks(int((reached > _UNLIKELY).sum()))[:, 0] / self._rate
            found = reached[: len(chances)] @ chances
            if (found[self._chain.is_possible] * np.finfo(float).eps > _UNLIKELY).all():
                return found[None], rounding_after(len(chances))
        chances = self._ticks(len(weights) + later)[:, 0] / self._rate
        first = int(np.argmax(weights > 0)) if len(weights) else len(chances)
        if first >= len(chances):
            return np.zeros((degree + 1, chances.shape[1])), 0.0
        padded = np.pad(chances, ((0, len(weights) + later - len(chances)), (0, 0)))
        # The chance to end at the n-th tick after `low`.
        left = np.array([np.correlate(way[first:], weights[first:]) for way in padded.T]).T
        stages, order = np.arange(1, len(left) + 1), np.arange(degree + 1)[:, None]
        erlangs = (
            poch(stages, order) / self._rate**order * gammainc(stages + order, self._rate * (high - low))
        )
        return erlangs @ left, rounding_after(len(chances))
