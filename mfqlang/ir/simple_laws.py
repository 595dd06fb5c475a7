"""What every general law can tell, and the laws that are not made of others. `laws` has the rest."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.formulas import FORMULAS
from mfqlang.ir.quadrature import Function, panel_rule
from mfqlang.ir.scalars import Array

# A continuous law is integrated over its depth s = -log P(X > x), in panels with these edges.
_DEPTHS = np.array([0.0, 1, 4, 12, 40, 100, 250, 700])
# Nearly all of a continuous law lies between the first and the last of these depths.
_BULK = np.array([1e-12, 0.7, 30.0])
# Integrals are taken in batches of about this many panels, to bound their memory.
_PANELS_AT_ONCE = 4_000


class GeneralLaw(ABC):
    """A law on [0, inf). Two with the same `key` are the same law."""

    @cached_property
    def key(self) -> bytes:
        def text(part: Any) -> bytes:
            if isinstance(part, tuple):
                return b"(" + b",".join(map(text, part)) + b")"
            if isinstance(part, np.ndarray):
                return part.tobytes()
            return part.key if isinstance(part, GeneralLaw | Distribution) else repr(part).encode()

        own: Any = self
        return type(self).__name__.encode() + text(
            tuple(getattr(self, f.name) for f in fields(own) if f.compare)
        )

    @abstractmethod
    def moment(self, order: int) -> float:
        """E Xᵏ, which may be inf."""

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    @abstractmethod
    def variance(self) -> float:
        """It is not taken from the second moment, which would cancel for a narrow law."""

    @property
    def scv(self) -> float:
        """That of a constant is 0, even if the constant is."""
        variance = self.variance
        return variance / self.mean / self.mean if 0 < variance < math.inf else variance

    @abstractmethod
    def tail(self, x: Array) -> Array:
        """P(X > x) at each x."""

    @property
    def tail_index(self) -> float:
        """The moments of this order and above are infinite."""
        return math.inf

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The least value and the greatest, which may be inf."""

    @property
    def point_masses(self) -> tuple[Array, Array]:
        """The sorted values that have a chance of their own, and those chances."""
        return np.empty(0), np.empty(0)

    @property
    def corners(self) -> Array:
        """The sorted sizes at which the tail is not smooth."""
        return np.array([end for end in self.support if end < math.inf])

    @property
    def marks(self) -> Array:
        """The corners, and sizes that show a quadrature where the tail falls."""
        return self.corners

    @property
    def draws(self) -> int:
        """How many continuous draws are added up in it, which is how deep its integrals nest."""
        return 1

    @abstractmethod
    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        """E g(shift + X) for each shift. g is smooth between its marks, and constant past the last."""


Law = Distribution | GeneralLaw
AnyLaw = float | Law


def general(law: AnyLaw) -> GeneralLaw:
    """Any law, with the members of a general one."""
    if isinstance(law, GeneralLaw):
        return law
    return _PhaseType(law) if isinstance(law, Distribution) else Empirical(np.array([float(law)]), np.ones(1))


def moment_of(law: AnyLaw, order: int) -> float:
    return general(law).moment(order)


def gathered(values: Array, chances: Array) -> tuple[Array, Array]:
    """The distinct values in order, each with the sum of its chances."""
    distinct, places = np.unique(values.ravel() + 0.0, return_inverse=True)
    return distinct, np.bincount(places, chances.ravel(), len(distinct))


class Continuous(GeneralLaw):
    """A law with a density."""

    @abstractmethod
    def _rule(self, breaks: Array) -> tuple[Array, Array]:
        """For each row of breaks: points up to the last break, and the chance that each stands for."""

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        found, count = [], max(1, _PANELS_AT_ONCE // (len(marks) + len(_DEPTHS)))
        for first in range(0, len(shifts), count):
            batch = shifts[first : first + count, None]
            breaks = np.maximum(marks - batch, 0.0)
            points, weights = self._rule(breaks)
            within = (weights * g((batch + points).ravel()).reshape(points.shape)).sum(axis=1)
            found.append(within + self.tail(breaks.max(axis=1)) * g(np.array([np.inf])))
        return np.concatenate([np.empty(0), *found])


@dataclass(frozen=True, eq=False)
class _PhaseType(Continuous):
    law: Distribution

    def moment(self, order: int) -> float:
        vector = np.ones(len(self.law.A))
        for k in range(1, order + 1):
            vector = k * np.linalg.solve(-self.law.A, vector)
        return float(self.law.alpha @ vector)

    @property
    def variance(self) -> float:
        return self.law.scv * self.law.mean**2

    def tail(self, x: Array) -> Array:
        return np.where(x <= 0, 1.0, self.law.curve(x, np.ones(len(self.law.A))))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @cached_property
    def marks(self) -> Array:
        """They span the fastest phase, the bulk and the slowest way out."""
        matrix, spread = self.law.A, math.sqrt(self.variance)
        quickest = -1 / matrix.diagonal().min()
        slowest = np.linalg.solve(-matrix, np.ones(len(matrix))).max()
        scales = quickest * 8.0 ** np.arange(1, math.log(slowest / quickest, 8) + 4)
        bulk = np.maximum(self.law.mean + spread * np.array([-8, 0, 8]), 0.0)
        return np.unique(np.concatenate([[0.0], scales, bulk]))

    def _rule(self, breaks: Array) -> tuple[Array, Array]:
        points, weights = panel_rule(np.hstack([breaks, np.minimum(self.marks, breaks.max(axis=1)[:, None])]))
        return points, weights * self.law.curve(points, self.law.exits)


@dataclass(frozen=True, eq=False)
class Named(Continuous):
    """A continuous law of scipy.stats, by its name there: lognorm, gamma, weibull_min, lomax, uniform or any other.

    `power` is the tail index of one that is not in `FORMULAS`.
    """

    name: str
    shapes: tuple[float, ...]
    location: float
    scale: float
    power: float = field(default=math.inf, compare=False)

    @cached_property
    def frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.name)(*self.shapes, loc=self.location, scale=self.scale)

    @property
    def tail_index(self) -> float:
        return self.shapes[0] if self.name in ("lomax", "pareto") else self.power

    @property
    def support(self) -> tuple[float, float]:
        if self.name in FORMULAS:
            return self.location, self.location + self.scale if self.name == "uniform" else math.inf
        low, high = self.frozen.support()
        return max(float(low), 0.0), float(high)

    def moment(self, order: int) -> float:
        if order >= self.tail_index:
            return math.inf
        if self.name not in FORMULAS:
            found = float(self.frozen.moment(order))
            return found if found >= 0 else math.inf
        plain = FORMULAS[self.name].moment
        with np.errstate(over="ignore"):
            own = [float(np.float64(self.scale) ** k * plain(k, *self.shapes)) for k in range(order + 1)]
        return moment_of_sum(own, [self.location**k for k in range(order + 1)])

    @property
    def variance(self) -> float:
        if self.tail_index <= 2:
            return math.inf
        if self.name not in FORMULAS:
            found = float(self.frozen.var())
            return found if found >= 0 else math.inf
        mean = self.scale * FORMULAS[self.name].moment(1, *self.shapes)
        return FORMULAS[self.name].scv(*self.shapes) * mean * mean

    def tail(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.name not in FORMULAS:
                return np.asarray(self.frozen.sf(x))
            plain = np.maximum(x - self.location, 0.0) / self.scale
            return np.asarray(FORMULAS[self.name].tail(plain, *self.shapes))

    def _at_depth(self, depth: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.name not in FORMULAS:
                return np.asarray(self.frozen.isf(np.exp(-depth)))
            return self.location + self.scale * FORMULAS[self.name].at_depth(depth, *self.shapes)

    @cached_property
    def marks(self) -> Array:
        bulk = self._at_depth(_BULK if self.name != "uniform" else np.zeros(1))
        return np.union1d(self.corners, bulk[np.isfinite(bulk)])

    def _rule(self, breaks: Array) -> tuple[Array, Array]:
        depths = -np.log(np.maximum(self.tail(breaks), math.exp(-_DEPTHS[-1])))
        points, weights = panel_rule(np.hstack([depths, np.minimum(_DEPTHS, depths.max(axis=1)[:, None])]))
        return self._at_depth(points), weights * np.exp(-points)


@dataclass(frozen=True, eq=False)
class Empirical(GeneralLaw):
    """Each of the sorted, distinct `values` has its chance. One value alone is a constant."""

    values: Array
    chances: Array

    def moment(self, order: int) -> float:
        return float(self.chances @ self.values**order)

    @property
    def variance(self) -> float:
        return float(self.chances @ (self.values - self.mean) ** 2)

    def tail(self, x: Array) -> Array:
        beyond = np.concatenate([[1.0], np.cumsum(self.chances[:0:-1])[::-1], [0.0]])
        return np.asarray(beyond[np.searchsorted(self.values, x, "right")])

    @property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @property
    def point_masses(self) -> tuple[Array, Array]:
        return self.values, self.chances

    @property
    def corners(self) -> Array:
        return self.values

    @property
    def draws(self) -> int:
        return 0

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        if len(shifts) < len(self.values):
            return np.array([self.chances @ g(shift + self.values) for shift in shifts])
        return np.asarray(sum(p * g(shifts + x) for x, p in zip(self.values, self.chances, strict=True)))


def moment_of_sum(first: list[float], second: list[float]) -> float:
    """The highest moment of a sum, from the moments of its two parts from order 0 up."""
    pairs = enumerate(zip(first, reversed(second), strict=True))
    return sum((math.comb(len(first) - 1, k) * a * b for k, (a, b) in pairs if a and b), 0.0)
