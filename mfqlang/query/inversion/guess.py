"""Where to start the search for a quantile of a time. A poor guess costs solves, and never accuracy."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist

# The fit uses a rate at which the chance to outlast it lies in this range, where the first two moments decide it.
_LEAST_CHANCE, _AIMED_CHANCE, _MOST_CHANCE = 0.005, 0.02, 0.08
_MOST_TRIES = 12
# A chance this near 0 or 1 says only which way to go.
_UNTELLING = 1e-6
# The range of the squared coefficient of variation that is believed.
_LEAST_VARIATION, _MOST_VARIATION = 1e-4, 9.0
# The formula fails for low quantiles of a skewed law, so its cube root is kept above this.
_LEAST_ROOT = 0.3


def gamma_quantile(outlasts: Callable[[float], float], tail: float) -> float:
    """The time past which this chance is left, for a gamma law with about the same two moments; or 0.

    `outlasts(s)` is 1 - E exp(-sX). The moments come from two real rates, which works even if the true ones are
    infinite. The quantile is by the cube-root formula of Wilson and Hilferty (1931).
    """
    if not 0 < 1 - tail < 1:
        return 0.0
    rate = 1.0
    for _ in range(_MOST_TRIES):
        chance = outlasts(rate)
        if _LEAST_CHANCE < chance < _MOST_CHANCE or math.isnan(chance):
            break
        chance = min(max(chance, _UNTELLING), 1 - _UNTELLING)
        rate *= _AIMED_CHANCE * (1 - chance) / chance
    else:
        return 0.0
    doubled = outlasts(2 * rate)
    if not 0 < chance < doubled < 1:
        return 0.0
    # -log E exp(-sX) is about s mean - s² variance / 2.
    once, twice = -math.log1p(-chance), -math.log1p(-doubled)
    mean, variance = (2 * once - twice / 2) / rate, (2 * once - twice) / rate / rate
    if not mean > 0:
        return 0.0
    ninth = min(max(variance / mean / mean, _LEAST_VARIATION), _MOST_VARIATION) / 9
    return mean * max(1 - ninth - NormalDist().inv_cdf(tail) * math.sqrt(ninth), _LEAST_ROOT) ** 3
