"""P(X > x) for any law, and the sizes at which that is not smooth."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Named, Scaled, Sum, moment_of
from mfqlang.ir.scalars import Array

# Panels of a quadrature shrink toward a corner in these steps, since a density may be singular there.
_GRADES = 4.0 ** -np.arange(1, 14)
_MOST_GRADED = 8
_NODES, _WEIGHTS = legendre.leggauss(10)


def tail(law: AnyLaw, x: Array) -> Array:
    if isinstance(law, Named):
        return np.asarray(law.frozen.sf(x))
    if isinstance(law, Distribution):
        return np.where(x < 0, 1.0, _phase_type_curve(law, np.maximum(x, 0), np.ones(len(law.alpha))))
    if isinstance(law, Empirical):
        return np.append(np.cumsum(law.chances[::-1])[::-1], 0.0)[np.searchsorted(law.values, x, "right")]
    if isinstance(law, Scaled):
        return tail(law.law, x / law.factor) if law.factor else 1.0 * (x < 0)
    if isinstance(law, Capped):
        return np.where(x < law.cap, tail(law.law, np.minimum(x, law.cap)), 0.0)
    if isinstance(law, Mixture):
        return np.asarray(sum(p * tail(part, x) for p, part in zip(law.chances, law.laws, strict=True)))
    if isinstance(law, Sum):
        return _tail_of_sum(law.first, law.second, x)
    assert isinstance(law, float | int)
    return 1.0 * (x < law)


def _phase_type_curve(law: Distribution, x: Array, column: Array) -> Array:
    """alpha exp(A x) column, by the binary digits of x."""
    from scipy.linalg import expm

    step = 0.5 / -law.A.diagonal().min()
    whole, part = np.divmod(x.ravel() / step, 1)
    rows = term = np.tile(law.alpha, (x.size, 1))
    for order in range(1, 18):
        term = term @ law.A * (part * step / order)[:, None]
        rows = rows + term
    power = expm(law.A * step)
    while whole.any():
        whole, digit = np.divmod(whole, 2)
        rows[digit == 1] = rows[digit == 1] @ power
        power = power @ power
    return np.asarray(rows @ column).reshape(x.shape)


def _tail_of_sum(
    first: AnyLaw, second: AnyLaw, x: Array, factor: float = 1.0, cap: float = math.inf
) -> Array:
    """P(min(factor * first, cap) + second > x)."""
    if isinstance(first, Scaled) and first.factor:
        return _tail_of_sum(first.law, second, x, factor * first.factor, cap)
    if isinstance(first, Capped):
        return _tail_of_sum(first.law, second, x, factor, min(cap, factor * first.cap))
    if isinstance(first, Mixture | Empirical):
        parts = first.laws if isinstance(first, Mixture) else first.values.tolist()
        pairs = zip(first.chances, parts, strict=True)
        return np.asarray(sum(p * _tail_of_sum(part, second, x, factor, cap) for p, part in pairs))
    if isinstance(first, Sum) and cap == math.inf:
        return _tail_of_sum(first.first, Sum(Scaled(factor, first.second), second), x, factor)
    if isinstance(first, float | int | Scaled):
        return tail(second, x - min(factor * moment_of(first, 1), cap))
    if isinstance(second, float | int | Empirical):
        return _tail_of_sum(second, Capped(Scaled(factor, first), cap), x)
    found = []
    for size in x.ravel():
        end = max(min(size, cap), 0.0)
        edges = graded(
            np.linspace(0, end, 9), np.concatenate([factor * corners(first), size - corners(second)])
        )
        points = (edges[:-1, None] + np.outer(np.diff(edges) / 2, _NODES + 1)) / factor
        # Each panel's chance is exact, and is spread over its points by the slope of the polynomial through the tail.
        beyond = tail(first, edges / factor)
        beyond[0] = 1.0
        weights = -tail(first, points) @ _slopes()
        weights += np.outer(-np.diff(beyond) - weights.sum(axis=1), _WEIGHTS / 2)
        rest = 1.0 if size < cap else float(tail(second, np.array(size - cap)))
        found.append((weights * tail(second, size - factor * points)).sum() + beyond[-1] * rest)
    return np.reshape(found, x.shape)


def _slopes() -> Array:
    """From values at the nodes to slopes there, times the nodes' weights."""
    series = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
    return np.asarray(legendre.legval(_NODES, legendre.legder(series)) * _WEIGHTS)


def corners(law: AnyLaw) -> Array:
    if isinstance(law, Named):
        return np.array([end for end in law.frozen.support() if end < math.inf])
    if isinstance(law, Empirical):
        return law.values
    if isinstance(law, Scaled):
        return law.factor * corners(law.law)
    if isinstance(law, Capped):
        return np.unique(np.minimum(np.append(corners(law.law), law.cap), law.cap))
    if isinstance(law, Mixture):
        return np.unique(np.concatenate([corners(part) for part in law.laws]))
    if isinstance(law, Sum):
        return np.unique(np.add.outer(corners(law.first), corners(law.second)))
    return np.array([0.0 if isinstance(law, Distribution) else law])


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
