"""Measured values in units of their mean, sorted and binned so that no later step reads them all."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Counts = NDArray[np.int64]

# A phase-type law has no atom at 0. Values below this share of the mean are fitted by an exponential law of about that mean.
NEGLIGIBLE = 1e-4
_BINS = 120


def without_zeros(values: Array) -> Array:
    """Evenly spread quantiles of an exponential law, in an order with no runs, stand in for the negligible values."""
    tiny = values < NEGLIGIBLE
    golden_ratio = (1 + 5**0.5) / 2
    lifted = values.copy()
    lifted[tiny] = -NEGLIGIBLE * np.log(np.arange(1, tiny.sum() + 1) * golden_ratio % 1)
    return lifted


class Sample:
    """`values` are sorted and have mean 1. Each bin has its share of them, their mean, and the mean of their logarithms."""

    def __init__(self, values: Array) -> None:
        self.values = np.sort(values)
        self.size = len(values)
        self.second_moment = float(np.mean(self.values**2))
        self._sums_from = [np.append(np.cumsum(self.values[::-1] ** power)[::-1], 0) for power in (1, 2)]

        lifted = np.sort(without_zeros(self.values))
        by_ratio = np.searchsorted(lifted, np.geomspace(lifted[0], lifted[-1], _BINS, endpoint=False))
        starts = np.unique(np.append(by_ratio, np.arange(_BINS) * self.size // _BINS))
        starts = starts[starts < self.size]
        counts = np.diff(starts, append=self.size)
        self.shares: Array = counts / self.size
        self.means: Array = np.add.reduceat(lifted, starts) / counts
        self.logs: Array = np.add.reduceat(np.log(lifted), starts) / counts

    def limited_means(self, limits: Array) -> Array:
        """E min(X, x) for each x."""
        below = np.searchsorted(self.values, limits)
        sums = self._sums_from[0]
        return np.asarray((sums[0] - sums[below] + (self.size - below) * limits) / self.size)

    def squared_excess(self, limits: Array) -> Array:
        """E max(X - x, 0)² for each x."""
        below = np.searchsorted(self.values, limits)
        first, second = (sums[below] for sums in self._sums_from)
        return np.asarray((second - 2 * limits * first + (self.size - below) * limits**2) / self.size)
