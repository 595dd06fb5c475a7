"""The growth rate Λ(θ) of a chain whose rates and flows repeat with a period T.

With A(t) the tilted generator at the time t, exp(Λ T) is the largest eigenvalue of the solution of P' = P A over one
period (Floquet). The period is cut into steps, each frozen at its middle. That is exact where nothing changes within a
step, and otherwise its error is a series in the square of the step, which Romberg's extrapolation removes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from mfqlang.solve.blocks import Array, Edges, SolveError
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.tails.additive import Additive
from mfqlang.solve.tails.perron import LARGEST_EXPONENT, perron

# Two extrapolations that agree to this share of the flows end the search.
_SETTLED = 1e-12
# The steps are halved until there are this many, or until their matrices hold this many numbers.
_MOST_STEPS, _MOST_ENTRIES = 8192, 20_000_000
# The series of exp(M) is within rounding after this many terms, if M has a norm of at most 1.
_SERIES_TERMS = 19
# At this tilt, as a share of one over the input of a period, Λ(θ) / θ is the mean.
_NEAR_ZERO = 1e-30
_TINY = 1e-300


class Periodic:
    """`frozen(times)` has the chains at these times side by side. They change smoothly between two `edges`, if at all."""

    def __init__(self, frozen: Callable[[Array], Additive], edges: Array, size: int, is_smooth: bool) -> None:
        self._frozen, self._edges, self._size, self._is_smooth = frozen, edges, size, is_smooth
        self._period = float(edges[-1])
        self._cut = cache(self._steps)
        self._sample = self._cut(3 if is_smooth else 0)[0]
        self.abscissa = self._sample.abscissa

    def _steps(self, halvings: int) -> tuple[Additive, Array]:
        count = 2**halvings
        widths = np.diff(self._edges).repeat(count) / count
        places = np.tile(np.arange(count) + 0.5, len(self._edges) - 1)
        return self._frozen(self._edges[:-1].repeat(count) + places * widths), widths

    def _extrapolated(self, value: Callable[[Additive, Array], float], scale: float) -> float:
        row, halvings, agreements = [value(*self._cut(0))], 0, 0
        while self._is_smooth and agreements < 2 and math.isfinite(row[-1]):
            halvings += 1
            steps = (len(self._edges) - 1) * 2**halvings
            if (steps > _MOST_STEPS and halvings > 4) or steps * self._size**2 > _MOST_ENTRIES:
                raise SolveError(
                    "its rates change too abruptly, or its moves are too fast, for its clock's period"
                )
            older, row = row, [value(*self._cut(halvings))]
            for order, before in enumerate(older, 1):
                row.append(row[-1] + (row[-1] - before) / (4**order - 1))
            # A few steps may all miss what happens between them.
            is_close = steps >= 16 and abs(row[-1] - older[-1]) <= _SETTLED * max(scale, abs(row[-1]))
            agreements = agreements + 1 if is_close else 0
        return row[-1] if math.isfinite(row[0]) else row[0]

    @cached_property
    def _flow(self) -> float:
        """The size of the flows, against which a net flow near 0 is judged."""
        chain = self._sample
        jumps = [size.law.mean / self._period for size in chain.jumps if size.law.mean < math.inf]
        return float(max(np.abs(chain.inflow).mean(), np.abs(chain.outflow).mean(), *jumps, _TINY))

    @property
    def burst(self) -> float:
        return self._flow * self._period

    def growth(self, tilt: float) -> float:
        if tilt >= self.abscissa and tilt > 0:
            return math.inf
        return self._extrapolated(
            lambda chain, widths: self._floquet(chain, widths, tilt), abs(tilt) * self._flow
        )

    @cached_property
    def mean_flows(self) -> tuple[float, float]:
        def mean(side: int) -> float:
            def of(chain: Additive, widths: Array) -> float:
                flowing, tilt = chain.as_flow(side), _NEAR_ZERO / self.burst
                is_finite = np.isfinite(flowing.drift).all()
                return self._floquet(flowing, widths, tilt) / tilt if is_finite else math.inf

            return self._extrapolated(of, self._flow)

        return mean(1), mean(-1)

    @cached_property
    def is_always_irreducible(self) -> bool:
        """Then a path can be in the best state at all times, and `peak` is reached."""
        moves, size = self._sample.moves, len(self._sample.drift)
        graph, firsts = Graph(moves.origin, moves.target, size), np.arange(0, size, self._size)
        return bool(graph.reachable(firsts).all() and graph.reachable(firsts, backward=True).all())

    def mirrored(self) -> Periodic:
        return Periodic(
            lambda times: self._frozen(times).mirrored(), self._edges, self._size, self._is_smooth
        )

    @cached_property
    def peak(self) -> float:
        """At least the limit of Λ(θ) / θ."""
        if self._sample.variance.any() or any(size.sign > 0 for size in self._sample.jumps):
            return math.inf

        def highest(chain: Additive, widths: Array) -> float:
            return float(chain.drift.reshape(-1, self._size).max(axis=1) @ widths / self._period)

        return self._extrapolated(highest, self._flow)

    def _floquet(self, chain: Additive, widths: Array, tilt: float) -> float:
        size, moves = self._size, chain.moves.only(chain.moves.origin != chain.moves.target)
        logs, gains = chain.tilted(tilt)
        if logs.max() > LARGEST_EXPONENT or gains.max() == math.inf:
            return math.inf
        if size == 1:
            return float(gains @ widths / self._period)
        spread = np.ptp(gains.reshape(-1, size), axis=1) @ widths
        if spread > LARGEST_EXPONENT and not self.is_always_irreducible:
            raise SolveError(
                "at this θ, some paths through its clock's period are too rare for a number to hold"
            )
        matrices = np.zeros((len(gains), size))
        np.add.at(matrices, (moves.origin, moves.target % size), moves.weight * np.exp(logs[moves.size]))
        states = np.arange(len(gains))
        matrices[states, states % size] = gains - np.bincount(moves.origin, moves.weight, len(gains))
        sums = gains + np.bincount(moves.origin, moves.weight * np.expm1(logs[moves.size]), len(gains))
        lengths = widths[:, None, None]
        whole = _Passes.of(matrices.reshape(-1, size, size) * lengths, sums.reshape(-1, size, 1) * lengths)
        return whole.log_radius() / self._period


class _Passes:
    """Matrices P = exp(`logs`) `shapes`, and beside them P 1 - 1, which keeps its digits when it is small."""

    def __init__(self, shapes: Array, logs: Array, excess: Array) -> None:
        tops = shapes.max(axis=(1, 2), keepdims=True)
        self.shapes, self.logs, self.excess = shapes / tops, logs + np.log(tops), excess

    @staticmethod
    def of(matrices: Array, sums: Array) -> _Passes:
        """The product of the exponentials of matrices with these row sums."""
        squarings = max(0, math.frexp(2 * np.abs(matrices).sum(axis=2).max())[1])
        matrices, sums = matrices / 2.0**squarings, sums / 2.0**squarings
        identity = np.eye(matrices.shape[1])
        # After this shift no term of the series is negative, so small entries keep their digits.
        shifts = np.einsum("kii->ki", matrices).min(axis=1)[:, None, None]
        shapes, excess = identity[None], sums
        for order in range(_SERIES_TERMS, 0, -1):
            shapes = identity + (matrices - shifts * identity) @ shapes / order
            excess = sums + matrices @ excess / (order + 1)
        passes = _Passes(shapes, shifts, excess)
        for _ in range(squarings):
            passes = passes.then(passes)
        while (count := len(passes.logs)) > 1:
            pairs = passes.only(slice(0, count - 1, 2)).then(passes.only(slice(1, count, 2)))
            passes = pairs.beside(passes.only(slice(count - count % 2, count)))
        return passes

    def only(self, some: slice) -> _Passes:
        return _Passes(self.shapes[some], self.logs[some], self.excess[some])

    def beside(self, other: _Passes) -> _Passes:
        pairs = (self.shapes, other.shapes), (self.logs, other.logs), (self.excess, other.excess)
        return _Passes(*map(np.concatenate, pairs))

    def then(self, other: _Passes) -> _Passes:
        with np.errstate(over="ignore", invalid="ignore"):
            excess = self.excess + np.exp(self.logs) * (self.shapes @ other.excess)
        return _Passes(self.shapes @ other.shapes, self.logs + other.logs, excess)

    def log_radius(self) -> float:
        shape, log, excess = np.maximum(self.shapes[0], _TINY), float(self.logs.item()), self.excess.ravel()
        tilts = np.zeros(shape.size)
        if np.abs(excess).max() < 0.5:
            return math.log1p(perron(Edges.of(shape * math.exp(log)), tilts, excess))
        return log + math.log(perron(Edges.of(shape), tilts, shape.sum(axis=1)))
