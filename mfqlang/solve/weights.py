"""Functions of the level that a ladder can integrate: w(y) = exp(M y) w(0), a column of them at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from math import comb

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.layer import TAYLOR_TERMS


@dataclass(frozen=True, eq=False)
class Weight:
    generator: Array
    initial: Array

    @property
    def stiffness(self) -> float:
        return float(np.abs(self.generator).sum(axis=-1).max())

    def at(self, distance: float) -> Array:
        """As a column."""
        return np.asarray(self.shift(distance) @ self.initial[:, None])

    def shift(self, distance: float) -> Array:
        from scipy.linalg import expm

        return np.asarray(expm(self.generator * distance))


@dataclass(frozen=True, eq=False)
class Powers(Weight):
    """1, y, y², ..."""

    binomials: Array
    exponents: Array

    @property
    def stiffness(self) -> float:
        return 0.0

    def shift(self, distance: float) -> Array:
        return _shifted(self, distance)

    def along(self, rows: Array, slope: Array, length: float) -> Array:
        """∫ shift(y) rows exp(slope y / length) dy over (0, length), for a slope of norm at most 1."""
        terms = [rows]
        for _ in range(1, TAYLOR_TERMS):
            terms.append(terms[-1] @ slope)
        shares = _taylor_shares(self) * (self.shift(length) * length)[:, None, :]
        return np.asarray(shares.reshape(len(shares), -1) @ np.concatenate(terms, axis=-2))


@lru_cache(maxsize=1024)
def _shifted(weight: Powers, distance: float) -> Array:
    return np.asarray(weight.binomials * distance**weight.exponents)


@cache
def _taylor_shares(weight: Powers) -> Array:
    orders = np.arange(TAYLOR_TERMS)[:, None]
    return np.asarray(
        1 / (np.cumprod(np.maximum(orders, 1.0), axis=0) * (orders + weight.exponents[:, None, :] + 1))
    )


@cache
def powers(degree: int) -> Powers:
    orders = np.arange(degree + 1)
    return Powers(
        generator=np.diag(orders[1:].astype(float), -1),
        initial=(orders == 0).astype(float),
        binomials=np.array([[comb(k, j) for j in orders] for k in orders], float),
        exponents=np.maximum(orders[:, None] - orders, 0).astype(float),
    )


def from_the_top(moments: Array, width: float) -> Array:
    """Moments about a window's low end, as moments of the distance from its high end."""
    degree = moments.shape[-2] - 1
    flipped: Array = powers(degree).shift(width) * (-1.0) ** np.arange(degree + 1) @ moments
    return flipped
