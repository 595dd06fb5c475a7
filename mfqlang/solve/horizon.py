"""From exponential horizons to any other.

F(s) = ∫ s exp(-st) f(t) dt is the value of f at an exponential time of rate s. The value at another time is
a weighted sum of F at complex rates. This gives the numbers of Akar, Gursoy, Horváth and Telek, "Transient
and First Passage Time Distributions of First- and Second-order Multi-regime Markov Fluid Queues via
ME-fication", without their auxiliary queue.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError

Transform = Callable[[Array], Array]

_DAMPING = 25.0
GAIN = math.exp(_DAMPING / 2)
_FEWEST_TERMS = 56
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


def _series(transform: Transform, time: float, reach: float, first: int, count: int) -> Array:
    """Some terms of the trapezoid rule on the Bromwich line, whose Fourier series has the period 2 `reach`."""
    turns, share = np.arange(first, count), time / reach
    rates = (_DAMPING + 2j * np.pi * turns) / (2 * reach)
    phases = np.exp(_DAMPING * share / 2 + 1j * np.pi * (turns * share % 2))
    return np.asarray((np.where(turns == 0, 0.5, 1) * phases / (rates * reach) * transform(rates).T).T)


@cache
def _cut_off(count: int) -> Array:
    steepness = math.sqrt(min(132.0, math.pi * count))
    return np.array([math.erfc(steepness * (k / count - 0.5)) / 2 for k in range(count)])


def _filtered(terms: Array, count: int) -> Array:
    """The sum of the first terms under a smooth cut-off, which converges fast away from jumps in time."""
    return np.asarray(_cut_off(count) @ terms[:count])


def at_time(
    transform: Transform, time: float, reach: float, frequency: float, most_terms: int
) -> tuple[Array, Array]:
    """f(time), and an estimate of its error. f may oscillate at up to this angular `frequency`.

    The rates depend only on `reach`, which is from `time` to twice that.
    The estimate compares two cut-offs as complex numbers. Their imaginary parts differ by J log(4/3) / π
    at a jump of size J, even where the real parts agree on its midpoint.
    """
    fewest, most = (terms * (1 if time == reach else 2) for terms in (_FEWEST_TERMS, most_terms))
    needed = fewest + 4 * frequency * reach / math.pi
    later = np.abs(transform(np.array([1 / (3 * reach)]))[0])
    terms = _series(transform, time, reach, 0, _FEWEST_TERMS)
    while True:
        if (count := len(terms)) >= min(needed - fewest / 2, most) and count >= fewest:
            value = _filtered(terms, count)
            doubt = _CAUTION * np.abs(value - _filtered(terms, 3 * count // 4))
            scale = np.maximum(later, np.abs(value.real))
            if count >= most or (doubt <= _WANTED * scale.max()).all():
                break
        terms = np.concatenate([terms, _series(transform, time, reach, count, 2 * count)])
    rounding = 4e-15 * np.abs(terms).sum(axis=0)
    if needed > 2 * count:
        # Oscillations only die out, so what this cut-off misses at an earlier time bounds what it misses now.
        earlier = reach * count / needed
        terms = _series(transform, earlier, earlier, 0, count)
        doubt = doubt + _CAUTION * np.abs(
            _filtered(terms, count) - _filtered(terms, max(_FEWEST_TERMS, int(count**2 / needed)))
        )
    aliasing = 4 * math.exp(-_DAMPING) * scale
    return value.real, doubt + aliasing + rounding
