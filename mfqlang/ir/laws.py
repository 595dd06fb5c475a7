"""Laws of a time or a size that need not be phase-type. A number among their parts is a constant.

These are plain descriptions. `query/refine/` replaces them by phase-type laws, and the simulator draws from them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mfqlang.ir.quadrature import Function, tabulated
from mfqlang.ir.scalars import Array
from mfqlang.ir.simple_laws import (
    AnyLaw,
    Empirical,
    GeneralLaw,
    Law,
    Named,
    gathered,
    general,
    moment_of,
    moment_of_sum,
)

__all__ = [
    "AnyLaw",
    "Capped",
    "Empirical",
    "GeneralLaw",
    "Law",
    "Mixture",
    "Named",
    "Scaled",
    "Sum",
    "gathered",
    "general",
    "moment_of",
]

# A sum keeps about this many marks besides its corners.
_MOST_MARKS = 24


@dataclass(frozen=True, eq=False)
class Scaled(GeneralLaw):
    """`factor * law`, for a positive factor."""

    factor: float
    law: AnyLaw

    def moment(self, order: int) -> float:
        return self.factor**order * moment_of(self.law, order)

    @property
    def variance(self) -> float:
        return self.factor**2 * general(self.law).variance

    def tail(self, x: Array) -> Array:
        return general(self.law).tail(x / self.factor)

    @property
    def tail_index(self) -> float:
        return general(self.law).tail_index

    @property
    def support(self) -> tuple[float, float]:
        low, high = general(self.law).support
        return self.factor * low, self.factor * high

    @property
    def point_masses(self) -> tuple[Array, Array]:
        values, chances = general(self.law).point_masses
        return self.factor * values, chances

    @property
    def corners(self) -> Array:
        return self.factor * general(self.law).corners

    @property
    def marks(self) -> Array:
        return self.factor * general(self.law).marks

    @property
    def draws(self) -> int:
        return general(self.law).draws

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        return general(self.law).expected(
            lambda x: g(self.factor * x), marks / self.factor, shifts / self.factor
        )


@dataclass(frozen=True, eq=False)
class Sum(GeneralLaw):
    """Of two independent draws."""

    first: AnyLaw
    second: AnyLaw

    @cached_property
    def _parts(self) -> list[GeneralLaw]:
        """The one that is cheaper to integrate over comes first."""
        return sorted(map(general, (self.first, self.second)), key=lambda p: (p.draws, isinstance(p, Capped)))

    def moment(self, order: int) -> float:
        first, second = (
            ([part.moment(k) for k in range(order + 1)] for part in self._parts) if order else ([1.0],) * 2
        )
        return moment_of_sum(first, second)

    @property
    def variance(self) -> float:
        return sum(part.variance for part in self._parts)

    def tail(self, x: Array) -> Array:
        """Of three continuous draws or more, it has an absolute error of about 1e-11."""
        first, second = self._parts
        shifts = -np.clip(np.ravel(x), -1.0, np.finfo(float).max)
        if self.draws > 2:
            found = self.expected(lambda y: 1.0 * (y > 0), np.zeros(1), shifts)
        else:
            found = first.expected(lambda y: second.tail(-y), -second.marks, shifts)
        return np.clip(found, 0.0, 1.0).reshape(np.shape(x))

    @property
    def tail_index(self) -> float:
        return min(part.tail_index for part in self._parts)

    @property
    def support(self) -> tuple[float, float]:
        first, second = (part.support for part in self._parts)
        return first[0] + second[0], first[1] + second[1]

    @property
    def point_masses(self) -> tuple[Array, Array]:
        first, second = (part.point_masses for part in self._parts)
        return gathered(np.add.outer(first[0], second[0]), np.outer(first[1], second[1]))

    @property
    def corners(self) -> Array:
        return np.unique(np.add.outer(*(part.corners for part in self._parts)))

    @cached_property
    def marks(self) -> Array:
        return np.union1d(self.corners, _thinned(np.add.outer(*(part.marks for part in self._parts))))

    @property
    def draws(self) -> int:
        return sum(part.draws for part in self._parts)

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        outermost, *others = sorted(self._summands, key=lambda part: part.draws)
        low, is_deep = shifts.min(initial=marks.max()), self.draws + (len(shifts) > 1) > 2
        for part in reversed(others):
            g, shifted = partial(part.expected, g, marks), np.subtract.outer(marks, part.marks)
            marks = np.union1d(np.subtract.outer(marks, part.corners), _thinned(shifted[shifted > low]))
            # Integrals that nest deeper than two take too long, so the inner one becomes a table.
            if is_deep and part.draws:
                g = tabulated(g, marks, low)
        return outermost.expected(g, marks, shifts)

    @property
    def _summands(self) -> list[GeneralLaw]:
        return [law for part in self._parts for law in (part._summands if isinstance(part, Sum) else [part])]


@dataclass(frozen=True, eq=False)
class Capped(GeneralLaw):
    """`min(law, cap)`."""

    law: AnyLaw
    cap: float
    _moments: dict[int, float] = field(
        default_factory=lambda: {0: 1.0}, init=False, compare=False, repr=False
    )

    def _mean_of(self, g: Function) -> float:
        return float(self.expected(g, np.array([self.cap]), np.zeros(1))[0])

    def moment(self, order: int) -> float:
        if order not in self._moments:
            self._moments[order] = self._mean_of(lambda x: x**order)
        return self._moments[order]

    @cached_property
    def variance(self) -> float:
        return max(self._mean_of(lambda x: (x - self.mean) ** 2), 0.0)

    def tail(self, x: Array) -> Array:
        return np.where(x < self.cap, general(self.law).tail(np.minimum(x, self.cap)), 0.0)

    @property
    def support(self) -> tuple[float, float]:
        low, high = general(self.law).support
        return min(low, self.cap), min(high, self.cap)

    @property
    def point_masses(self) -> tuple[Array, Array]:
        values, chances = general(self.law).point_masses
        chances = np.append(chances[values <= self.cap], general(self.law).tail(np.array([self.cap])))
        return gathered(np.append(values[values <= self.cap], self.cap)[chances > 0], chances[chances > 0])

    @property
    def corners(self) -> Array:
        return np.union1d(np.minimum(general(self.law).corners, self.cap), [self.cap])

    @property
    def marks(self) -> Array:
        return np.union1d(np.minimum(general(self.law).marks, self.cap), [self.cap])

    @property
    def draws(self) -> int:
        return general(self.law).draws

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        law = general(self.law)

        def at(shift: float) -> Array:
            breaks = np.unique(np.clip(marks - shift, 0.0, self.cap))
            return law.expected(lambda x: g(shift + np.minimum(x, self.cap)), breaks, np.zeros(1))

        return np.concatenate([np.empty(0), *map(at, shifts)])


@dataclass(frozen=True, eq=False)
class Mixture(GeneralLaw):
    """Each of the laws has its chance."""

    chances: tuple[float, ...]
    laws: tuple[AnyLaw, ...]

    @cached_property
    def _parts(self) -> list[tuple[float, GeneralLaw]]:
        return [(p, general(law)) for p, law in zip(self.chances, self.laws, strict=True) if p]

    def moment(self, order: int) -> float:
        return sum(p * law.moment(order) for p, law in self._parts)

    @property
    def variance(self) -> float:
        if (mean := self.mean) == math.inf:
            return math.inf
        return sum(p * (law.variance + (law.mean - mean) ** 2) for p, law in self._parts)

    def tail(self, x: Array) -> Array:
        return np.asarray(sum(p * law.tail(x) for p, law in self._parts))

    @property
    def tail_index(self) -> float:
        return min(law.tail_index for _, law in self._parts)

    @property
    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(law.support for _, law in self._parts), strict=True)
        return min(lows), max(highs)

    @property
    def point_masses(self) -> tuple[Array, Array]:
        found = [(p, *law.point_masses) for p, law in self._parts]
        return gathered(np.hstack([x for _, x, _ in found]), np.hstack([p * own for p, _, own in found]))

    @property
    def corners(self) -> Array:
        return np.unique(np.hstack([law.corners for _, law in self._parts]))

    @property
    def marks(self) -> Array:
        return np.unique(np.hstack([law.marks for _, law in self._parts]))

    @property
    def draws(self) -> int:
        return max(law.draws for _, law in self._parts)

    def expected(self, g: Function, marks: Array, shifts: Array) -> Array:
        return np.asarray(sum(p * law.expected(g, marks, shifts) for p, law in self._parts))


def _thinned(marks: Array) -> Array:
    distinct = np.unique(marks)
    return distinct[:: -(1 + len(distinct) // _MOST_MARKS)]
