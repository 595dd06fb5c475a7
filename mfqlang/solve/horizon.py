"""From exponential horizons to any other.

F(s) = ∫ s exp(-st) f(t) dt is the value of f at an exponential time of rate s. The value at another time is
a weighted sum of F at complex rates. This gives the numbers of Akar, Gursoy, Horváth and Telek, "Transient
and First Passage Time Distributions of First- and Second-order Multi-regime Markov Fluid Queues via
ME-fication", without their auxiliary queue.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError

Transform = Callable[[Sequence[complex]], Array]

_DAMPING = 25.0
_FEWEST_TERMS, _MOST_TERMS = 56, 896
_WANTED = 1e-8
_CAUTION = 12  # just over π / log(4/3), so that the error covers a whole jump
_MOST_STAGES = 4000


class Rule(NamedTuple):
    """The value is the real part of weights @ F(rates)."""

    rates: Array
    weights: Array


def phase_type_rule(alpha: Array, generator: Array) -> Rule:
    rates, vectors = np.linalg.eig(-generator)
    if np.linalg.cond(vectors) < 1e3:
        return Rule(rates, (alpha @ vectors) * np.linalg.solve(vectors, np.ones(len(alpha))))
    # Uniformization makes it a mixture of Erlang laws with one rate.
    rate = -generator.diagonal().min()
    step, ending = np.eye(len(alpha)) + generator / rate, -generator.sum(axis=1) / rate
    chances = []
    while alpha.sum() > 1e-15:
        chances.append(alpha @ ending)
        alpha = alpha @ step
        if len(chances) > _MOST_STAGES:
            raise SolveError(
                "the horizon has repeated rates and also very different ones; make its rates distinct"
            )
    return erlang_mixture_rule(np.array(chances), rate)


def lattice_points(count: int) -> tuple[Array, Array]:
    """Points z on a half circle, and weights, for the first `count` Taylor coefficients of a real function.

    Coefficient n is the real part of Σ weights g(z) / zⁿ, with about 1e-12 of aliasing.
    """
    turns = np.arange(2 * count + 1)
    weights = np.where((turns == 0) | (turns == 2 * count), 1, 2) / (4 * count)
    return 10 ** (-3 / count) * np.exp(0.5j * np.pi * turns / count), weights


def erlang_mixture_rule(chances: Array, rate: float) -> Rule:
    """`chances[n]` is that of n + 1 stages, whose value is coefficient n of F(rate (1 - z)) / (1 - z)."""
    points, weights = lattice_points(len(chances))
    return Rule(rate * (1 - points), weights * np.polyval(chances[::-1], 1 / points) / (1 - points))


def _series(transform: Transform, time: float, count: int) -> Array:
    """The terms of the trapezoid rule on the Bromwich line."""
    turns = np.arange(count)
    rates = (_DAMPING + 2j * np.pi * turns) / (2 * time)
    weights = math.exp(_DAMPING / 2) * np.where(turns == 0, 0.5, (-1.0) ** turns) / (rates * time)
    return np.asarray((weights * transform(rates.tolist()).T).T)


def _filtered(terms: Array, count: int) -> Array:
    """The sum of the first terms under a smooth cut-off, which converges fast away from jumps in time."""
    steepness = math.sqrt(min(132.0, math.pi * count))
    return np.asarray([math.erfc(steepness * (k / count - 0.5)) / 2 for k in range(count)] @ terms[:count])


def at_time(
    transform: Transform, time: float, frequency: float = 0.0, most_terms: int = _MOST_TERMS
) -> tuple[Array, Array]:
    """f(time), and an estimate of its error. f may oscillate at up to this angular `frequency`.

    The estimate compares two cut-offs as complex numbers. Their imaginary parts differ by J log(4/3) / π
    at a jump of size J, even where the real parts agree on its midpoint.
    """
    needed = _FEWEST_TERMS + 4 * frequency * time / math.pi
    count = _FEWEST_TERMS
    while count < min(needed - _FEWEST_TERMS / 2, most_terms):
        count *= 2
    later = np.abs(transform([1 / (3 * time)])[0])
    while True:
        terms = _series(transform, time, count)
        value = _filtered(terms, count)
        doubt = _CAUTION * np.abs(value - _filtered(terms, 3 * count // 4))
        scale = np.maximum(later, np.abs(value.real))
        if count >= most_terms or (doubt <= _WANTED * scale.max()).all():
            break
        count *= 2
    if needed > 2 * count:
        # Oscillations only die out, so what this cut-off misses at an earlier time bounds what it misses now.
        terms = _series(transform, time * count / needed, count)
        doubt = doubt + _CAUTION * np.abs(
            _filtered(terms, count) - _filtered(terms, max(_FEWEST_TERMS, int(count**2 / needed)))
        )
    aliasing = 4 * math.exp(-_DAMPING) * scale
    return value.real, doubt + aliasing + 4e-15 * np.abs(terms).sum(axis=0)
