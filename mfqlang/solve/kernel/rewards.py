"""Functions of the level that a ladder can integrate: w(y) = exp(M y) w(0), a column of them at once."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from math import ceil, comb, log2

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.kernel.layer import TAYLOR_TERMS, thin_exponential

# A Taylor sum spans a distance whose product with the stiffness is at most this. The slope of the flux adds
# up to 1 to that norm, so the reward is given only a small share.
_LONGEST_TAYLOR_STEP = 0.25
# A row of chances has a sum of sizes near 1. Past this, it has grown.
_GROWN_ROW = 4


def halvings_to_span(distance: float, stiffness: float) -> int:
    """How often to halve a distance before a Taylor sum spans it."""
    if distance * stiffness > _LONGEST_TAYLOR_STEP:
        return ceil(log2(distance * stiffness)) - int(log2(_LONGEST_TAYLOR_STEP))
    return 0


@dataclass(frozen=True, eq=False)
class Reward:
    """k functions of the distance y. `generator` is M, of shape (k, k), and `initial` is w(0), of shape (k,)."""

    generator: Array
    initial: Array

    @cached_property
    def stiffness(self) -> float:
        """The norm of M: the fastest rate at which the reward changes with the level."""
        return float(np.abs(self.generator).sum(axis=-1).max())

    def at(self, distance: float) -> Array:
        """w(distance), as a column."""
        return np.asarray(self.shift(distance) @ self.initial[:, None])

    def shift(self, distance: float) -> Array:
        """exp(M distance)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Powers(Reward):
    """1, y, y², ..."""

    @cached_property
    def binomials(self) -> Array:
        orders = range(len(self.initial))
        return np.array([[comb(k, j) for j in orders] for k in orders], float)

    @cached_property
    def exponents(self) -> Array:
        orders = np.arange(len(self.initial))
        return np.asarray(np.maximum(orders[:, None] - orders, 0), float)

    def shift(self, distance: float) -> Array:
        return _shifted(self, distance)

    def along(self, rows: Array, slope: Array, length: float) -> Array:
        """∫ shift(y) rows exp(slope y / length) dy over (0, length), for a slope of norm at most 1."""
        terms = [rows]
        for _ in range(1, TAYLOR_TERMS):
            terms.append(terms[-1] @ slope)
        shares = _taylor_shares(self) * (self.shift(length) * length)[:, None, :]
        return np.asarray(shares.reshape(len(shares), -1) @ np.concatenate(terms, axis=-2))


@dataclass(frozen=True, eq=False)
class ChainPowers(Powers):
    """The powers Pʸ w(0) of a chain's matrix P = exp(M). The rows of M sum to 0, and its rates may be far apart."""

    _shifts: dict[float, Array] = field(default_factory=dict)

    def _halvings(self, distance: float) -> int:
        """As `halvings_to_span`, for a product of distance and stiffness that may overflow."""
        if distance * self.stiffness > _LONGEST_TAYLOR_STEP and self.stiffness < np.inf:
            return ceil(log2(distance) + log2(self.stiffness)) - int(log2(_LONGEST_TAYLOR_STEP))
        return 0

    def shift(self, distance: float) -> Array:
        """By squaring. Restoring the row sums keeps the slow rates, which a diagonal near 1 rounds away."""
        if distance not in self._shifts:
            halvings = self._halvings(distance)
            step = distance * 0.5**halvings
            if step not in self._shifts:
                self._shifts[step] = thin_exponential(self.generator * step)
            for _ in range(halvings):
                if 2 * step not in self._shifts:
                    squared = self._shifts[step] @ self._shifts[step]
                    # A row that has grown, by a negative leak, sums to 1 only by cancelling.
                    is_small = np.abs(squared).sum(axis=-1) < _GROWN_ROW
                    self._shifts[2 * step] = squared / np.where(is_small, squared.sum(axis=-1), 1)[..., None]
                step *= 2
        return self._shifts[distance]

    def along(self, rows: Array, slope: Array, length: float) -> Array:
        """The same integral, over a short length that is then doubled.

        `change` holds exp(slope) - I, because adding I would round a small slope away.
        """
        halvings = self._halvings(length)
        slope, length = slope * 0.5**halvings, length * 0.5**halvings
        growth = self.generator * length
        total = term = rows * length
        for order in range(2, TAYLOR_TERMS + 2):
            term = (growth @ term + term @ slope) / order
            total = total + term
        if not halvings:
            return np.asarray(total)
        change = term = slope
        for order in range(2, TAYLOR_TERMS):
            term = term @ slope / order
            change = change + term
        for _ in range(halvings):
            total = total + self.shift(length) @ (total + total @ change)
            change, length = 2 * change + change @ change, 2 * length
        return np.asarray(total)


@lru_cache(maxsize=1024)
def _shifted(reward: Powers, distance: float) -> Array:
    return np.asarray(reward.binomials * distance**reward.exponents)


@cache
def _taylor_shares(reward: Powers) -> Array:
    """∫ uᵉ uⁿ / n! du over (0, 1), for each order n of the Taylor sum and each exponent e of the shift."""
    orders = np.arange(TAYLOR_TERMS)[:, None]
    return np.asarray(
        1 / (np.cumprod(np.maximum(orders, 1.0), axis=0) * (orders + reward.exponents[:, None, :] + 1))
    )


@cache
def powers(degree: int) -> Powers:
    """The reward whose integrals are the moments of orders 0..degree."""
    orders = np.arange(degree + 1)
    return Powers(np.diag(orders[1:].astype(float), -1), (orders == 0).astype(float))


def from_the_top(moments: Array, width: float) -> Array:
    """Moments about a window's low end, as moments of the distance from its high end."""
    degree = moments.shape[-2] - 1
    flipped: Array = powers(degree).shift(width) * (-1.0) ** np.arange(degree + 1) @ moments
    return flipped
