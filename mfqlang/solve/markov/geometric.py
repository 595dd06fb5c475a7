"""The levels of a stable quasi-birth-death chain, from its rates `down`, `within` and `up`. Nothing is subtracted.

G, the law of the state on first coming one level down, is found by logarithmic reduction (Latouche and Ramaswami,
1993). Then R = up (-(within + up G))⁻¹ takes the law of one level to that of the next.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.markov.gth import leaky_inverse

# Each step doubles the levels that are covered.
_MOST_DOUBLINGS = 60
_UNSETTLED = "its load is too near 1"


def return_law(down: Array, within: Array, up: Array) -> Array:
    """G."""
    times = leaky_inverse(within, (up + down).sum(axis=1))
    rising, falling = times @ up, times @ down
    returns, away = falling, rising
    for _ in range(_MOST_DOUBLINGS):
        up, down = rising @ rising, falling @ falling
        times = leaky_inverse(rising @ falling + falling @ rising, (up + down).sum(axis=1))
        rising, falling = times @ up, times @ down
        before, returns, away = returns, returns + away @ falling, away @ rising
        if np.array_equal(before, returns) and away.max() < np.finfo(float).eps:
            return np.asarray(returns)
    raise SolveError(_UNSETTLED)


def step_up(down: Array, within: Array, up: Array, returns: Array) -> Array:
    """R."""
    return np.asarray(up @ leaky_inverse(within + up @ returns, down.sum(axis=1)))


def geometric_sum(first: Array, step: Array) -> Array:
    """first (I + R + R² + ...), as the product of I + R, I + R², I + R⁴, ..."""
    total = first
    for _ in range(_MOST_DOUBLINGS):
        if step.sum(axis=1).max() < np.finfo(float).eps ** 2:
            return total
        total, step = total + total @ step, step @ step
    raise SolveError(_UNSETTLED)
