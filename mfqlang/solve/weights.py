"""Functions of the level that a ladder can integrate: w(y) = exp(M y) w(0), a column of them at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

from mfqlang.solve.blocks import Array


@dataclass(frozen=True, eq=False)
class Weight:
    generator: Array
    initial: Array

    @property
    def stiffness(self) -> float:
        return float(np.abs(self.generator).sum(axis=1).max())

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
        shifted: Array = self.binomials * distance**self.exponents
        return shifted


@cache
def powers(degree: int) -> Powers:
    orders = np.arange(degree + 1)
    return Powers(
        generator=np.diag(orders[1:].astype(float), -1),
        initial=(orders == 0).astype(float),
        binomials=np.array([[comb(k, j) for j in orders] for k in orders], float),
        exponents=np.maximum(orders[:, None] - orders, 0).astype(float),
    )
