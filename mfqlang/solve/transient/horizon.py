"""From exponential horizons to other random ones.

F(s) = ∫ s exp(-st) f(t) dt is the value of f at an exponential time of rate s. The value at another time is
a weighted sum of F at complex rates. This gives the numbers of Akar, Gursoy, Horváth and Telek, "Transient
and First Passage Time Distributions of First- and Second-order Multi-regime Markov Fluid Queues via
ME-fication", without their auxiliary queue.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError

# From rates to F at each of them, and to a bound on the error of each.
NoisyTransform = Callable[[Array], tuple[Array, Array]]

_ROUNDING = 4e-15
_WANTED = 5e-11
_MOST_STAGES = 4000
_NEGLIGIBLE_CHANCE, _TINIEST_CHANCE = 1e-18, 1e-120
# A circle of the depth d has the radius r with r^stages = 10^-d.
_USUAL_DEPTH = 3.3
_DEPTHS = 2.0 ** np.arange(-2, 7.6, 0.5)
_MOST_CIRCLES = 4


class Rule(NamedTuple):
    """The value is the real part of weights @ F(rates)."""

    rates: Array
    weights: Array

    @property
    def solves(self) -> int:
        return len(self.rates)

    @property
    def gain(self) -> float:
        return float(np.abs(self.weights).sum())

    def apply(self, transform: NoisyTransform) -> tuple[Array, Array, Array]:
        """The value, the error that it inherits, and its rounding, which large weights of both signs magnify."""
        (values, errors), sizes = transform(self.rates), np.abs(self.weights)
        return (self.weights @ values).real, sizes @ errors, _ROUNDING * (sizes @ np.abs(values))


class ErlangMixture(NamedTuple):
    """`chances[n]` is that of n + 1 stages, whose value is coefficient n of G(z) = F(rate (1 - z)) / (1 - z).

    The trapezoid rule on a circle finds these coefficients. Its M points add r^M times those that come M
    stages later, which swamps a value that is still tiny. Such a value takes the circle on which the terms
    are smallest, so that they don't cancel. `left_out` is the chance of still more stages, and
    `longer()` is the same law with less left out.
    """

    chances: Array
    rate: float
    left_out: float = 0.0
    longer: Callable[[], ErlangMixture] | None = None

    @property
    def solves(self) -> int:
        return 2 * len(self.chances) + 2

    @property
    def gain(self) -> float:
        return self._circle(_USUAL_DEPTH, 4).gain

    def _weights(self, points: Array) -> Array:
        return np.asarray(np.polyval(self.chances[::-1], 1 / points) / (1 - points))

    def _circle(self, depth: float, points_per_stage: int) -> Rule:
        stages = len(self.chances)
        points, weights = _half_circle(10 ** (-depth / stages), points_per_stage * stages)
        return Rule(self.rate * (1 - points), weights * self._weights(points))

    def apply(self, transform: NoisyTransform) -> tuple[Array, Array, Array]:
        """As for a rule. The aliasing counts as rounding."""
        stages = len(self.chances)
        # No coefficient near stage 5 `stages` is larger than this.
        later = 3 * math.sqrt(stages) * np.abs(transform(np.array([self.rate / (5 * stages)]))[0][0])
        value, error, rounding = self._circle(_USUAL_DEPTH, 4).apply(transform)
        rounding = rounding + later * 10 ** (-4 * _USUAL_DEPTH)
        is_poor = rounding > np.maximum(_WANTED * np.abs(value), error)
        for rule, aliasing in self._better_circles(transform, is_poor) if is_poor.any() else []:
            other, other_error, other_rounding = rule.apply(transform)
            is_better = other_error + other_rounding + aliasing < error + rounding
            value, error = np.where(is_better, other, value), np.where(is_better, other_error, error)
            rounding = np.where(is_better, other_rounding + aliasing, rounding)
        if (
            self.longer
            and (self.left_out * later > np.maximum(_WANTED * np.abs(value), error + rounding)).any()
        ):
            return self.longer().apply(transform)
        return value, error, rounding + self.left_out * later

    def _better_circles(self, transform: NoisyTransform, is_poor: Array) -> list[tuple[Rule, Array]]:
        """Each with its aliasing, by Cauchy's bound on the later coefficients from a wider circle."""
        depths = _DEPTHS[8 * len(self.chances) >= _DEPTHS]
        radii = 10 ** (-depths / len(self.chances))
        sizes = (np.abs(transform(self.rate * (1 - radii))[0]).T * self._weights(radii)).T
        # A transform that underflows says nothing about its circle.
        sizes = np.where(sizes > 0, sizes, np.inf)
        circles = []
        best = np.asarray(1 + sizes[1:].argmin(axis=0))
        for index in np.unique(best[is_poor])[::-1][:_MOST_CIRCLES].tolist():
            for points_per_stage in (4, 8, 16, 32, 64):
                shrinking = 10 ** (points_per_stage * (depths[:index] - depths[index]))
                aliasing = 2 * (sizes[:index].T * np.maximum(shrinking, 1e-300)).T.min(axis=0)
                if (aliasing <= 100 * _ROUNDING * sizes[index])[is_poor & (best == index)].all():
                    break
            circles.append((self._circle(depths[index], points_per_stage), aliasing))
        return circles


def phase_type_rule(alpha: Array, generator: Array) -> Rule | ErlangMixture:
    rates, vectors = np.linalg.eig(-generator)
    if np.linalg.cond(vectors) < 1e3:
        return Rule(rates, (alpha @ vectors) * np.linalg.solve(vectors, np.ones(len(alpha))))
    mixture = _uniformized(alpha, generator, _NEGLIGIBLE_CHANCE)
    if mixture.left_out > _ROUNDING:
        raise SolveError(
            "the horizon has repeated rates and also very different ones; make its rates distinct"
        )
    return mixture._replace(longer=lambda: _uniformized(alpha, generator, _TINIEST_CHANCE))


def _uniformized(alpha: Array, generator: Array, negligible: float) -> ErlangMixture:
    """A phase-type law as a mixture of Erlang laws with one rate."""
    rate = -generator.diagonal().min()
    step, ending = np.eye(len(alpha)) + generator / rate, -generator.sum(axis=1) / rate
    chances: list[float] = []
    while alpha.sum() > negligible and len(chances) < _MOST_STAGES:
        chances.append(alpha @ ending)
        alpha = alpha @ step
    return ErlangMixture(np.array(chances), rate, float(alpha.sum()))


def _half_circle(radius: float, count: int) -> tuple[Array, Array]:
    """The upper half of `count` points, and their weights in a mean over the circle of a real function."""
    turns = np.arange(count // 2 + 1)
    weights = np.where((turns == 0) | (turns == count // 2), 1, 2) / count
    return radius * np.exp(2j * np.pi * turns / count), weights


def lattice_points(count: int) -> tuple[Array, Array]:
    """Points z on a half circle, and weights, for the first `count` Taylor coefficients of a real function.

    Coefficient n is the real part of Σ weights g(z) / zⁿ, with about 1e-12 of aliasing.
    """
    return _half_circle(10 ** (-3 / count), 4 * count)
