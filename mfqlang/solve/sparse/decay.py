"""The rate at which the level's tail decays in a regime.

Let Λ(t) be the largest eigenvalue of Q + t R. It is convex, it is 0 at t = 0 with the mean drift as its slope, and
over independent factors it adds up. Its other zero θ is the decay rate: P(level > x) falls as exp(-θx). See
Elwalid and Mitra, "Effective bandwidth of general Markovian traffic sources and admission control of high speed
networks" (1993).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from mfqlang.solve.blocks import Array
from mfqlang.solve.sparse.factor import Factor, Sparse, factorised

_DENSE_STATES = 100
_MOST_STEPS = 40
# The decay rate only places the poles, which are kept a tenth of it away.
_TOLERANCE = 2e-3
# Within this share of the sources' own scale, Λ is a parabola, and its eigenvalue would be lost in rounding.
_NEAR_ZERO = 1e-4


def perron(factor: Factor, drift: Array, tilt: float) -> tuple[float, Array]:
    """Λ(tilt), and the law of the states when the path is tilted so."""
    matrix = factor.balanced + sparse.diags_array(tilt * drift)
    if factor.is_birth_death:
        top = (factor.size - 1,) * 2
        values, vectors = eigh_tridiagonal(
            matrix.diagonal(), matrix.diagonal(1), select="i", select_range=top
        )
        return float(values[0]), vectors[:, 0] ** 2
    if factor.size <= _DENSE_STATES:
        (values, right), (others, left) = (
            np.linalg.eig(side) for side in (matrix.toarray(), matrix.T.toarray())
        )
        law = np.abs(right[:, values.real.argmax()] * left[:, others.real.argmax()])
        return float(values.real.max()), law / law.sum()
    return _by_inverse_iteration(matrix, np.exp(factor.log_law / 2), _TOLERANCE * abs(tilt) * np.ptp(drift))


def _by_inverse_iteration(matrix: Sparse, start: Array, scale: float) -> tuple[float, Array]:
    """Noda's iteration. Its shift stays above the root, so every vector stays positive."""
    left = right = start
    floor = 1e-12 * np.abs(matrix.diagonal()).max()
    for _ in range(_MOST_STEPS):
        shift = float((matrix @ right / right).max()) + floor
        solver = factorised(sparse.eye_array(len(start)) * shift - matrix)
        for _ in range(8):
            right, left = solver.solve(right), solver.solve(left, "T")
            right, left = (np.maximum(side / side.max(), 1e-300) for side in (right, left))
        root = float(left @ (matrix @ right) / (left @ right))
        if shift - root <= 1e-3 * scale + 2 * floor:
            break
    return root, left * right / (left @ right)


def mean_drift(factors: Sequence[Factor], regime: int) -> float:
    return math.fsum(factor.law @ factor.drifts[regime] for factor in factors)


def _variance_rate(factor: Factor, drift: Array) -> float:
    """Λ''(0), from Poisson's equation."""
    if factor.size == 1:
        return 0.0
    centred = (drift - factor.law @ drift) * np.exp(factor.log_law / 2)
    others = np.delete(np.arange(factor.size), factor.log_law.argmax())
    return float(2 * centred[others] @ factorised(-factor.balanced[others][:, others]).solve(centred[others]))


def decay_rate(factors: Sequence[Factor], regime: int) -> float:
    """θ, which is negative under overload. The regime must have states that rise and states that fall."""
    moving = [factor for factor in factors if np.ptp(factor.drifts[regime]) > 0]
    mean = mean_drift(factors, regime)
    variance = sum(_variance_rate(factor, factor.drifts[regime]) for factor in moving)
    centred = [factor.drifts[regime] - factor.law @ factor.drifts[regime] for factor in moving]
    rate = -2 * mean / variance
    if abs(mean) <= _NEAR_ZERO * math.sqrt(
        sum(f.law @ drift**2 for f, drift in zip(moving, centred, strict=True))
    ):
        return rate

    def surplus(log_ratio: float) -> float:
        """Λ(t) / |t| at t = rate exp(log_ratio), which rises through 0."""
        tilt = rate * math.exp(log_ratio)
        roots = [perron(factor, drift, tilt)[0] for factor, drift in zip(moving, centred, strict=True)]
        return sum(roots) / abs(tilt) - abs(mean)

    from scipy.optimize import brentq

    low, at_low = 0.0, surplus(0.0)
    step = -0.5 if at_low > 0 else 0.5
    for _ in range(_MOST_STEPS):
        if (surplus(low + step) > 0) != (at_low > 0):
            break
        low, step = low + step, min(max(1.5 * step, -3), 3)
    return float(rate * math.exp(brentq(surplus, low, low + step, xtol=_TOLERANCE)))
