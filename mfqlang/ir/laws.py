"""Laws of a time or a size that need not be phase-type. A number among their parts is a constant.

These are plain descriptions. `query/refine/` replaces them by phase-type laws, and the simulator draws from them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.scalars import Array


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
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def scv(self) -> float:
        return self.moment(2) / self.mean**2 - 1 if self.moment(2) < math.inf else math.inf


Law = Distribution | GeneralLaw
AnyLaw = float | Law


def moment_of(law: AnyLaw, order: int) -> float:
    if isinstance(law, GeneralLaw):
        return law.moment(order)
    if not isinstance(law, Distribution):
        return float(law**order)
    vector = np.ones(len(law.A))
    for k in range(1, order + 1):
        vector = k * np.linalg.solve(-law.A, vector)
    return float(law.alpha @ vector)


@dataclass(frozen=True, eq=False)
class Named(GeneralLaw):
    """A continuous law of scipy.stats, by its name there: lognorm, gamma, weibull_min, lomax, uniform or any other."""

    name: str
    shapes: tuple[float, ...]
    location: float
    scale: float

    @cached_property
    def frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.name)(*self.shapes, loc=self.location, scale=self.scale)

    @property
    def tail_index(self) -> float:
        """The moments of this order and above are infinite."""
        return self.shapes[0] if self.name in ("lomax", "pareto") else math.inf

    def moment(self, order: int) -> float:
        found = math.inf if order >= self.tail_index else float(self.frozen.moment(order))
        return found if found >= 0 else math.inf


@dataclass(frozen=True, eq=False)
class Empirical(GeneralLaw):
    """Each of the sorted, distinct `values` has its chance. One value alone is a constant."""

    values: Array
    chances: Array

    def moment(self, order: int) -> float:
        return float(self.chances @ self.values**order)


@dataclass(frozen=True, eq=False)
class Scaled(GeneralLaw):
    """`factor * law`."""

    factor: float
    law: AnyLaw

    def moment(self, order: int) -> float:
        return self.factor**order * moment_of(self.law, order)


@dataclass(frozen=True, eq=False)
class Sum(GeneralLaw):
    """Of two independent draws."""

    first: AnyLaw
    second: AnyLaw

    def moment(self, order: int) -> float:
        pairs = [(moment_of(self.first, k), moment_of(self.second, order - k)) for k in range(order + 1)]
        return sum(math.comb(order, k) * a * b for k, (a, b) in enumerate(pairs) if a and b)


@dataclass(frozen=True, eq=False)
class Capped(GeneralLaw):
    """`min(law, cap)`."""

    law: AnyLaw
    cap: float

    def moment(self, order: int) -> float:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Mixture(GeneralLaw):
    chances: tuple[float, ...]
    laws: tuple[AnyLaw, ...]

    def moment(self, order: int) -> float:
        return sum(
            chance * moment_of(law, order)
            for chance, law in zip(self.chances, self.laws, strict=True)
            if chance
        )
