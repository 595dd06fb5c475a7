"""A sparse Markov chain whose states lie in stages, each of which leads only to itself and to the next.

Let Qⱼ be the generator within stage j, with all its exits on the diagonal, and Bⱼ the rates onward. The flow xⱼ
into a stage, and the time yⱼ spent in its states, obey

    yⱼ (s I - Qⱼ) = xⱼ,   xⱼ₊₁ = yⱼ Bⱼ,

which is the implicit Euler step of the forward equations. Round a ring, with s = 0, x₀ is the stationary vector
of the product of all the steps. See Stewart, "Introduction to the Numerical Solution of Markov Chains", on
periodic chains.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.gth import stationary

# Up to the first size, the product of the steps is formed at once. Up to the second, it is if turns don't settle.
_SMALL_STAGE, _LARGEST_STAGE = 60, 3000
# Turns round the ring have settled when no chance above `_TINY` changes by more than this share of itself.
_SETTLED, _TINY, _MOST_TURNS = 1e-12, 1e-290, 40


class StagedChain:
    """`rates` has no diagonal, `stage` is that of each state, and `leak` is s."""

    def __init__(self, rates: Any, stage: Array, leak: float = 0.0) -> None:
        from scipy.sparse import diags
        from scipy.sparse.linalg import splu

        self._order = np.argsort(stage, kind="stable")
        ends = np.cumsum([0, *np.bincount(stage)]).tolist()
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        rates = rates[self._order][:, self._order]
        balance = (diags(np.asarray(rates.sum(axis=1)).ravel() + leak) - rates).tocsr()
        self._steps = []
        for span, following in zip(self._spans, [*self._spans[1:], self._spans[0]], strict=True):
            try:
                # An M-matrix needs no pivoting, and without it the solves never subtract.
                factors = splu(balance[span, span].T, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            except RuntimeError:
                raise SolveError("a stage of the clock can't be left") from None
            self._steps.append((factors, rates[span, following].T))

    def _turn(self, flow: Array, times: Array | None = None) -> Array:
        for span, (factors, onward) in zip(self._spans, self._steps, strict=True):
            spent = factors.solve(flow)
            if times is not None:
                times[self._order[span]] = spent
            flow = onward @ spent
        return flow

    def _times(self, flow: Array) -> Array:
        times = np.zeros(len(self._order))
        self._turn(flow, times)
        return times

    def times_from(self, initial: Array) -> Array:
        """The time spent in each state on one pass, from a law on the first stage."""
        return self._times(initial[self._order[self._spans[0]]])

    def long_run(self, initial: Array) -> Array:
        """The stationary law of a ring with one closed class."""
        flow = initial[self._order[self._spans[0]]]
        for _ in range(_MOST_TURNS if len(flow) > _SMALL_STAGE else 0):
            before, flow = flow, self._turn(flow)
            flow /= flow.sum()
            if (np.abs(flow - before) <= _SETTLED * flow + _TINY).all():
                break
        else:
            flow = self._fixed_flow(flow)
        times = self._times(flow)
        return np.asarray(times / times.sum())

    def _fixed_flow(self, start: Array) -> Array:
        if (size := len(start)) > _LARGEST_STAGE:
            raise SolveError("it is large, and takes many turns of its clock to settle")
        turn = self._turn(np.eye(size)).T
        origin, target = np.nonzero(turn)
        graph = Graph(origin, target, size)
        members = np.flatnonzero(graph.closed_classes(graph.reachable(np.flatnonzero(start)))[0])
        flow = np.zeros(size)
        flow[members] = stationary(turn[np.ix_(members, members)] * (1 - np.eye(len(members))))
        return flow
