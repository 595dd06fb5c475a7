"""From exponential horizons to other random ones.

F(s) = ∫ s exp(-st) f(t) dt is the value of f at an exponential time of rate s. The value at another random
time is a weighted sum of F at complex rates. This gives the same numbers as the auxiliary queue of
Akar, Gursoy, Horváth and Telek (2020), "Transient and First Passage Time Distributions of First- and
Second-order Multi-regime Markov Fluid Queues via ME-fication", Methodology and Computing in Applied
Probability.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError

# From rates to F at each of them, and to a bound on the error of each.
NoisyTransform = Callable[[Array], tuple[Array, Array]]

# The relative error that is allowed for in one solve: about 18 times the spacing of doubles.
_ROUNDING = 4e-15
# The relative error above which a better circle is tried. It keeps ten digits.
_WANTED = 5e-11
# Each stage costs two solves, so this bounds the work.
_MOST_STAGES = 4000
# The chance of the stages that a mixture leaves out: below rounding at first, and far less for a tiny value.
_NEGLIGIBLE_CHANCE, _TINIEST_CHANCE = 1e-18, 1e-120
# A circle of the depth d has the radius r with r^stages = 10^-d. It magnifies rounding by 10^d, and with p points
# for each stage its aliasing is 10^(-pd). The usual circle keeps both near 1e-13.
_USUAL_DEPTH, _USUAL_POINTS = 3.3, 4
# What is tried for a value that the usual circle gives poorly.
_DEPTHS = 2.0 ** np.arange(-2, 7.6, 0.5)
_POINTS = (4, 8, 16, 32, 64)
_MOST_CIRCLES = 4
# No radius is below 1e-8, because 1 - z would then keep less than half of the digits of z.
_MOST_DEPTH_PER_STAGE = 8
# Points are added to a circle until its aliasing is within this factor of the rounding of one term.
_ALIASING_OVER_ROUNDING = 100
# Just above underflow. It keeps an infinite size from being multiplied by 0.
_TINY = 1e-300
# Eigenvectors with this condition number cost three digits, about as many as the usual circle does.
_WORST_CONDITION = 1e3
# The depth of the circle for a count's law: rounding grows by 1e3, and aliasing is 1e-12.
_LATTICE_DEPTH = 3
# The angles between a hyperbola and the imaginary axis that are tried, and the e-folds to which its sum is exact.
_HYPERBOLA_WIDTHS, _HYPERBOLA_DEPTH = 0.7 / 1.5 ** np.arange(7), 30.0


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
        return self._circle(_USUAL_DEPTH, _USUAL_POINTS).gain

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
        value, error, rounding = self._circle(_USUAL_DEPTH, _USUAL_POINTS).apply(transform)
        rounding = rounding + later * 10 ** (-_USUAL_POINTS * _USUAL_DEPTH)
        is_poor = rounding > np.maximum(_WANTED * np.abs(value), error)
        for rule, aliasing in self._better_circles(transform, is_poor):
            other, other_error, other_rounding = rule.apply(transform)
            is_better = other_error + other_rounding + aliasing < error + rounding
            value, error = np.where(is_better, other, value), np.where(is_better, other_error, error)
            rounding = np.where(is_better, other_rounding + aliasing, rounding)
        tolerated = np.maximum(_WANTED * np.abs(value), error + rounding)
        if self.longer and (self.left_out * later > tolerated).any():
            return self.longer().apply(transform)
        return value, error, rounding + self.left_out * later

    def _better_circles(self, transform: NoisyTransform, is_poor: Array) -> list[tuple[Rule, Array]]:
        """Each with its aliasing, by Cauchy's bound on the later coefficients from a wider circle."""
        if not is_poor.any():
            return []
        depths = _DEPTHS[_MOST_DEPTH_PER_STAGE * len(self.chances) >= _DEPTHS]
        radii = 10 ** (-depths / len(self.chances))
        sizes = (np.abs(transform(self.rate * (1 - radii))[0]).T * self._weights(radii)).T
        # A transform that underflows says nothing about its circle.
        sizes = np.where(sizes > 0, sizes, np.inf)
        circles = []
        best = np.asarray(1 + sizes[1:].argmin(axis=0))
        for index in np.unique(best[is_poor])[::-1][:_MOST_CIRCLES].tolist():
            for points_per_stage in _POINTS:
                shrinking = 10 ** (points_per_stage * (depths[:index] - depths[index]))
                aliasing = 2 * (sizes[:index].T * np.maximum(shrinking, _TINY)).T.min(axis=0)
                if (aliasing <= _ALIASING_OVER_ROUNDING * _ROUNDING * sizes[index])[
                    is_poor & (best == index)
                ].all():
                    break
            circles.append((self._circle(depths[index], points_per_stage), aliasing))
        return circles


def phase_type_rule(alpha: Array, generator: Array) -> Rule | ErlangMixture:
    """The rule for a phase-type horizon, with `alpha` of shape (n,) and `generator` of shape (n, n).

    If -generator = V diag(λ) V⁻¹, the value is Σᵢ (alpha V)ᵢ (V⁻¹ 1)ᵢ F(λᵢ). Repeated rates leave V singular, or
    nearly so. The law is then uniformized. If that takes too many stages, only a triangular one has a rule.
    """
    rates, vectors = np.linalg.eig(-generator)
    if np.linalg.cond(vectors) < _WORST_CONDITION:
        return Rule(rates, (alpha @ vectors) * np.linalg.solve(vectors, np.ones(len(alpha))))
    mixture = _uniformized(alpha, generator, _NEGLIGIBLE_CHANCE)
    if mixture.left_out > _ROUNDING:
        if not np.tril(generator, -1).any():
            return _on_a_hyperbola(alpha, generator)
        raise SolveError(
            "the horizon has repeated rates and also very different ones; make its rates distinct"
        )
    return mixture._replace(longer=lambda: _uniformized(alpha, generator, _TINIEST_CHANCE))


def _on_a_hyperbola(alpha: Array, generator: Array) -> Rule:
    """For a triangular generator: the integral of F(s) E exp(sT) / (2πi s) around its rates, which are real.

    The path is s = μ cosh(u + iθ), with the trapezoid rule in u. F is analytic up to θ = π/2, so a smaller θ allows
    longer steps. It is the smallest at which E exp(sT) stays moderate.
    """
    rates = -generator.diagonal()
    slowest, exits = rates.min() / 2, np.maximum(-generator.sum(axis=1), 0)
    longest = math.log(2 * rates.max() / slowest) + _HYPERBOLA_DEPTH

    def transform(points: Array) -> Array:
        rows = np.zeros((len(rates), len(points)), complex)
        for phase in reversed(range(len(rates))):
            later = phase + 1 + np.flatnonzero(generator[phase, phase + 1 :])
            rows[phase] = (exits[phase] + generator[phase, later] @ rows[later]) / (rates[phase] - points)
        return np.asarray(alpha @ rows)

    for width in _HYPERBOLA_WIDTHS:
        with np.errstate(all="ignore"):
            beside = transform(
                slowest * np.cosh(np.arange(0, longest, width) + 1j * (math.pi / 2 - 2 * width))
            )
        if np.abs(beside).max() < _WORST_CONDITION:
            step = 2 * math.pi * width / (_HYPERBOLA_DEPTH + math.log(_WORST_CONDITION))
            places = np.arange(step / 2, longest, step) + 1j * (math.pi / 2 - width)
            points = slowest * np.cosh(places)
            weights = step / math.pi * transform(points) * np.tanh(places) / 1j
            # The far end of the path adds less than rounding does.
            is_needed = np.cumsum(np.abs(weights[::-1]))[::-1] > _ROUNDING
            return Rule(points[is_needed], weights[is_needed])
    raise SolveError("the horizon is both very concentrated and very spread out")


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
    return _half_circle(10 ** (-_LATTICE_DEPTH / count), _USUAL_POINTS * count)
