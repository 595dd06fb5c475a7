"""The law of a sparse Markov chain at a horizon, by uniformization (Jensen's method).

Let q be at least every rate of leaving a state, and P = I + Q / q. The chain moves by P at the ticks of a Poisson
clock of rate q, so its law at the horizon is

    Σₙ P(n ticks by the horizon) p(0) Pⁿ.

No term is negative, and the sum goes on until the weights underflow. So a tiny chance keeps its relative accuracy.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array

# The chance that is left out: of more ticks, or of a higher level.
_NEGLIGIBLE = 1e-305
_NEGLIGIBLE_LOG = -math.log(_NEGLIGIBLE)
# The clock is this much faster than the fastest state, so that the diagonal of P does not cancel.
CLOCK_MARGIN = 1.05
# The relative rounding of one tick, for its product and its weight: 4 ulps. Over n ticks it adds up at worst.
_TICK_ROUNDING = 9e-16
# Numbers below the range of full precision are slow, so they are cleared after this many ticks.
_TICKS_PER_CLEARING = 8
# Chernoff's bound is tried at these shares of a phase-type law's rate of decay.
_TILTS = (0.1, 0.3, 0.6, 0.9, 0.98)
# A curve over time goes on from the latest of this many laws.
_KEPT_LAWS = 8


class PhaseType(NamedTuple):
    alpha: Array
    A: Array
    exits: Array


def most_ticks(rate: float, horizon: float | PhaseType) -> float:
    """A count that a Poisson clock passes by the horizon only with a negligible chance, by Chernoff's bound."""
    if not rate:
        return 0.0
    if not isinstance(horizon, PhaseType):
        mean = max(rate * horizon, _NEGLIGIBLE)
        count = mean + _NEGLIGIBLE_LOG + math.sqrt(2 * _NEGLIGIBLE_LOG * mean)
        # Newton's steps come down on the root of n log(n / mean) - n + mean = -log(negligible).
        for _ in range(4):
            slope = math.log(count) - math.log(mean)
            if slope > 0:
                count = min(count, (count - mean + _NEGLIGIBLE_LOG) / slope)
        return count + 1
    alpha, generator, exits = horizon
    decay, fewest = -np.linalg.eigvals(generator).real.max(), math.inf
    for tilt in decay * np.array(_TILTS):
        with np.errstate(all="ignore"):
            growth = alpha @ np.linalg.solve(-generator - tilt * np.eye(len(alpha)), exits)
        if 1 <= growth < math.inf:
            fewest = min(fewest, (_NEGLIGIBLE_LOG + math.log(growth)) / math.log1p(tilt / rate))
    return fewest + 1


def tick_weights(rate: float, horizon: float | PhaseType) -> Array:
    """The chance of each number of ticks by the horizon."""
    count = math.ceil(most_ticks(rate, horizon)) + 1
    if isinstance(horizon, PhaseType):
        from mfqlang.solve.markov.gth import leaky_inverse

        stay = leaky_inverse(np.maximum(horizon.A, 0), horizon.exits + rate)
        onward, ending, phases, weights = rate * stay, stay @ horizon.exits, horizon.alpha, np.empty(count)
        for tick in range(count):
            weights[tick], phases = phases @ ending, phases @ onward
    else:
        # Outward from the mode, so that nothing overflows.
        mean = rate * horizon
        mode = int(mean)
        below, above = (
            np.cumprod(np.arange(mode, 0, -1) / mean),
            np.cumprod(mean / np.arange(mode + 1, count)),
        )
        weights = np.concatenate([below[::-1], [1.0], above])
    return np.asarray(weights / weights.sum())


def rounding_after(ticks: int) -> float:
    """The relative error of any chance."""
    return _TICK_ROUNDING * (ticks + 1)


class Uniformized:
    """`rates` is a sparse matrix with no diagonal, and `initial` the law at time 0."""

    def __init__(self, rates: Any, initial: Array) -> None:
        from scipy.sparse import diags

        leaving = np.asarray(rates.sum(axis=1)).ravel()
        self.rate = CLOCK_MARGIN * float(leaving.max()) or 1.0
        self._forward = (rates.T / self.rate + diags(1 - leaving / self.rate)).tocsr()
        self.initial = initial
        self._laws: dict[float, tuple[Array, int]] = {}

    def ticked(self, law: Array, tick: int) -> Array:
        """The law after one more tick."""
        moved: Array = self._forward @ law
        if not tick % _TICKS_PER_CLEARING:
            moved[moved < _NEGLIGIBLE] = 0
        return moved

    def _mixed(self, law: Array, horizon: float | PhaseType) -> tuple[Array, int]:
        weights, total = tick_weights(self.rate, horizon), np.zeros(len(law))
        for tick, weight in enumerate(weights.tolist()):
            if weight > _NEGLIGIBLE:
                total += weight * law
            law = self.ticked(law, tick)
        return total, len(weights)

    def law_at(self, horizon: float | PhaseType) -> tuple[Array, int]:
        """The law, and the number of ticks that went into it."""
        if isinstance(horizon, PhaseType):
            return self._mixed(self.initial, horizon)
        if horizon not in self._laws:
            since = max((time for time in self._laws if time < horizon), default=0.0)
            earlier, ticks = self._laws.get(since, (self.initial, 0))
            law, more = self._mixed(earlier, horizon - since)
            if len(self._laws) == _KEPT_LAWS:
                del self._laws[next(iter(self._laws))]
            self._laws[horizon] = law, ticks + more
        return self._laws[horizon]


class Absorption:
    """The time until the chain enters states that it never leaves. All horizons share one run of ticks."""

    def __init__(self, rates: Any, initial: Array, is_stopped: Array) -> None:
        self._chain, self._law = Uniformized(rates, initial), np.where(is_stopped, 0.0, initial)
        self._readings = np.array([is_stopped, ~is_stopped, rates @ (is_stopped * 1.0)], float)
        self._by_tick = np.zeros((0, len(self._readings)))

    def at(self, horizon: float | PhaseType) -> tuple[Array, float]:
        """P(0 < X <= horizon), P(X > horizon) and the density there; and their relative error."""
        weights = tick_weights(self._chain.rate, horizon)
        if (known := len(self._by_tick)) < len(weights):
            more = np.empty((len(weights) - known, len(self._readings)))
            for tick in range(len(more)):
                more[tick], self._law = self._readings @ self._law, self._chain.ticked(self._law, tick)
            self._by_tick = np.concatenate([self._by_tick, more])
        return weights @ self._by_tick[: len(weights)], rounding_after(len(weights))
