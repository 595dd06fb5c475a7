"""Mixtures of Erlang laws, fitted by expectation-maximization (Thümmler, Buchholz and Telek, 2006).

Their method tries every division of the states among the branches. Here each maximization divides them anew.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from mfqlang.fitting.sizes.sample import Array, Counts, Sample

# A branch that explains less than this many values is dropped.
LEAST_VALUES = 0.2
# A stage must add this much to the weighted log-likelihood of one value.
_LEAST_GAIN = 1e-5
# Stages go first to the branches that carry the work. A branch of no work counts as if its mean were this.
_LEAST_WEIGHT = 0.05
_ROUNDS, _STEPS_PER_ROUND = 8, 6


@dataclass(frozen=True)
class Erlangs:
    """With probability `shares[i]`, an Erlang law of `stages[i]` stages and mean `means[i]`."""

    shares: Array
    stages: Counts
    means: Array

    @property
    def states(self) -> int:
        return int(self.stages.sum())

    @property
    def rates(self) -> Array:
        return self.stages / self.means

    @property
    def firsts(self) -> Counts:
        """The first state of each branch."""
        return np.cumsum(self.stages) - self.stages

    @property
    def mean(self) -> float:
        return float(self.shares @ self.means)

    @property
    def second_moment(self) -> float:
        return float(self.shares @ (self.means**2 * (1 + 1 / self.stages)))

    def with_unit_mean(self) -> Erlangs:
        return replace(self, means=self.means / self.mean)

    def subgenerator(self) -> Array:
        rates = np.repeat(self.rates, self.stages)
        onward = rates[:-1].copy()
        onward[self.firsts[1:] - 1] = 0
        return np.diag(onward, 1) - np.diag(rates)

    def densities(self, values: Array, logs: Array) -> tuple[Array, Array]:
        """The density of each branch (a row) at each value, over the largest of them, and the logarithm of that."""
        constants = self.stages * np.log(self.rates) - special.gammaln(self.stages)
        table = (
            np.column_stack([self.stages - 1, -self.rates]) @ np.stack([logs, values]) + constants[:, None]
        )
        largest = table.max(axis=0)
        table -= largest
        # No value is impossible, and no product of a few densities underflows.
        return np.exp(np.maximum(table, -100, out=table), out=table), largest

    def limited_means(self, limits: Array) -> Array:
        """E min(X, x) for each x."""
        scaled = np.outer(limits, self.rates)
        below = special.gammainc(self.stages + 1, scaled) @ (self.shares * self.means)
        return np.asarray(below + limits * (special.gammaincc(self.stages, scaled) @ self.shares))

    def transform(self, points: Array) -> Array:
        """E exp(-sX) for each s."""
        return np.asarray((1 + np.outer(points, 1 / self.rates)) ** -self.stages @ self.shares)

    def quantile(self, share: float) -> float:
        def surplus(log: float) -> float:
            return float(special.gammainc(self.stages, self.rates * np.exp(log)) @ self.shares - share)

        own = np.log(special.gammaincinv(self.stages, share) / self.rates)
        return float(np.exp(optimize.brentq(surplus, own.min() - 1, own.max() + 1)))


def likeliest(weights: Array, values: Array, logs: Array, states: int) -> Erlangs:
    """The branches that best explain the values, if `weights[i, j]` of value j comes from branch i.

    Stage k + 1 adds (k + 1) log(1 + 1/k) - 1 - (log E X - E log X) to a branch's log-likelihood. That falls with k, so
    the largest gains are the best division.
    """
    totals = weights.sum(axis=1)
    shares, means = totals / totals.sum(), weights @ values / totals
    spreads = np.log(means) - weights @ logs / totals
    k = np.arange(1, states + 1)
    gains = ((k + 1) * np.log1p(1 / k) - 1 - spreads[:, None]) * (shares * (_LEAST_WEIGHT + means))[:, None]
    best = np.argsort(-gains, axis=None, kind="stable")[: states - len(means)]
    best = best[gains.flat[best] > _LEAST_GAIN]
    return Erlangs(shares, 1 + np.bincount(best // states, minlength=len(means)), means)


def improved(law: Erlangs, sample: Sample, states: int) -> Erlangs:
    """The law after some steps of expectation-maximization, with at most so many states, and mean 1."""
    for _ in range(_ROUNDS):
        for _ in range(_STEPS_PER_ROUND):
            weights = law.densities(sample.means, sample.logs)[0] * law.shares[:, None]
            weights *= sample.shares / weights.sum(axis=0)
            shares = weights.sum(axis=1)
            law = Erlangs(shares, law.stages, weights @ sample.means / shares)
        law = likeliest(weights[shares * sample.size > LEAST_VALUES], sample.means, sample.logs, states)
    return law.with_unit_mean()


def first_guesses(sample: Sample, branches: int, states: int) -> list[Erlangs]:
    """Cuts the data into equal shares of count and work, or into equal ratios."""
    blend = sample.shares * (1 + sample.means)
    by_share = (np.cumsum(blend) - blend / 2) / blend.sum()
    low = sample.logs[np.searchsorted(np.cumsum(sample.shares), 0.05)]
    by_ratio = (sample.logs - low) / max(sample.logs[-1] - low, 1e-9)
    guesses = []
    for places in (by_share, by_ratio)[:branches]:
        labels = np.clip((places * branches).astype(int), 0, branches - 1)
        weights = (labels == np.unique(labels)[:, None]) * sample.shares
        guesses.append(likeliest(weights, sample.means, sample.logs, states))
    # A cut makes narrow branches, and the steps seldom widen them all the way.
    if branches > 1 and guesses[-1].states > branches:
        guesses.append(replace(guesses[-1], stages=np.ones_like(guesses[-1].stages)))
    return guesses
