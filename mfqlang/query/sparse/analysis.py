"""What is known of a large first-order queue from its factors alone."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mfqlang.compile.long_run import unstable, warn_if_delicate
from mfqlang.compile.product import Product, Warn
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import ROUNDING, Array
from mfqlang.solve.blocks import REGIMES, THRESHOLDS, regime_zone
from mfqlang.solve.sparse.decay import decay_rate


def visited_regimes(can_rise: list[bool], can_fall: list[bool]) -> range:
    """The regimes that recur, for a level that starts at 0.

    `can_rise[k]` says whether a path can enter regime k from below, and `can_fall[k]` from above. If there are no
    such regimes, the level stays at the threshold `start` of the range.
    """
    top = can_rise.index(False) if False in can_rise else len(can_rise)
    return range(max((regime + 1 for regime in range(top) if not can_fall[regime]), default=0), top)


class ProductAnalysis:
    def __init__(self, model: Model, warn: Warn) -> None:
        self.model, self.warn = model, warn
        self.product = product = Product(model, warn)
        self.widths: list[float] = np.diff(product.levels, append=math.inf)[
            : len(product.factors[0].drifts)
        ].tolist()
        least, most = product.extremes(
            [a - b for a, b in zip(product.inflows, product.outflows, strict=True)]
        )
        rounding = ROUNDING * np.abs(product.extremes(product.inflows)).max(axis=0)
        rises, falls = most > rounding, np.append(least < -rounding, True)
        self.is_still = not (rises | falls[:-1])[REGIMES].all()
        count = len(self.widths)
        can_rise = rises[THRESHOLDS][:count] & rises[REGIMES]
        can_fall = falls[2::2] & falls[REGIMES][:count]
        self._is_endless = model.capacity == math.inf and bool(can_rise.all())
        self.visited = visited_regimes(can_rise.tolist(), can_fall.tolist())

    def require_long_run(self) -> None:
        if not self._is_endless:
            return
        load, levels = self.product.load(regime_zone(len(self.widths) - 1)), self.product.levels
        if load.sign >= 0:
            raise unstable(self.model, load, f" above level {levels[-1]:.8g}" if len(levels) > 1 else "")
        warn_if_delicate(self.model, load.gap, f"is within {load.gap:.1g} of full load", self.warn)

    @cached_property
    def decay_rates(self) -> dict[int, float]:
        return {regime: decay_rate(self.product.factors, regime) for regime in self.visited}

    @cached_property
    def balances(self) -> Array:
        """By regime: the size of the mean drift, in standard deviations of the drift."""
        factors = self.product.factors
        means = [factor.drifts @ factor.law for factor in factors]
        variance = sum(
            (f.drifts - mean[:, None]) ** 2 @ f.law for f, mean in zip(factors, means, strict=True)
        )
        return np.asarray(np.abs(sum(means)) / np.sqrt(np.maximum(variance, 1e-300)))
