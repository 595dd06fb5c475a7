"""How far a law reaches, and panels for integrals over its tail."""

from __future__ import annotations

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Named, Scaled, Sum, general
from mfqlang.ir.scalars import Array

# Panels of a quadrature shrink toward a corner in these steps, since a density may be singular there.
_GRADES = 4.0 ** -np.arange(1, 14)
_MOST_GRADED = 8


def tail(law: AnyLaw, x: Array) -> Array:
    return general(law).tail(x)


def corners(law: AnyLaw) -> Array:
    return general(law).corners


def graded(edges: Array, sharp: Array) -> Array:
    """The edges of panels, with more at these sharp places and ever closer to them."""
    steps = np.concatenate([[0], _GRADES, -_GRADES]) if len(sharp) <= _MOST_GRADED else np.zeros(1)
    more = np.add.outer(sharp, steps * np.diff(edges).max()).ravel()
    return np.unique(np.concatenate([edges, np.clip(more, edges[0], edges[-1])]))


def farthest(law: AnyLaw, chance: float) -> float:
    """A size that is passed with about this chance, or less."""
    if isinstance(law, Named):
        size, top = float(law.frozen.isf(chance)), float(law.frozen.support()[1])
        return top if top < 2 * size else size
    if isinstance(law, Distribution):
        sizes = law.mean * 1.2 ** np.arange(150)
        return float(sizes[np.argmax(tail(law, sizes) <= chance)])
    if isinstance(law, Empirical):
        return float(law.values[-1])
    if isinstance(law, Scaled):
        return law.factor * farthest(law.law, chance)
    if isinstance(law, Capped):
        return min(farthest(law.law, chance), law.cap)
    if isinstance(law, Mixture):
        return max(farthest(part, chance) for p, part in zip(law.chances, law.laws, strict=True) if p)
    if isinstance(law, Sum):
        return farthest(law.first, chance) + farthest(law.second, chance)
    assert isinstance(law, float | int)
    return law
