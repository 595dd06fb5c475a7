"""The gaps between measured times, in units of their mean."""

from __future__ import annotations

import numpy as np
from scipy import special

from mfqlang.fitting.sizes.sample import Array

# A clock shows in gaps of up to so many ticks, if there are enough of them, each this near to a whole number.
_MOST_TICKS, _LEAST_WITNESSES, _TICK_TOLERANCE = 20, 10, 0.05
# Each test takes independent gaps for dependent ones with this probability.
_FALSE_ALARM = 1e-4
_LEAST_BLOCKS = 8


def clock_tick(gaps: Array) -> float | None:
    """The tick of a clock that is coarse enough to have made the ties, if there are any."""
    positive = gaps[gaps > 0]
    if len(positive) == len(gaps):
        return None
    least = positive.min()
    short = positive[positive < _MOST_TICKS * least]
    ticks = np.round(short / least)
    if len(short) < _LEAST_WITNESSES or np.abs(short / least - ticks).max() > _TICK_TOLERANCE:
        return None
    return float(short.sum() / ticks.sum())


def spread_over_ticks(gaps: Array, tick: float) -> Array:
    """The gaps once each event has moved to a random moment of its tick."""
    times = np.append(0, np.cumsum(gaps)) + tick * np.random.default_rng(0).random(len(gaps) + 1)
    spread = np.diff(np.sort(times))
    return np.asarray(spread / spread.mean())


def are_dependent(gaps: Array) -> bool:
    """Chi-square tests on ranks: of the quartiles of near gaps, and of the variance of sums over longer and longer blocks."""
    # Rounding in the times must not give an order to gaps that are equal.
    _, places, counts = np.unique(gaps.round(3), return_inverse=True, return_counts=True)
    ranks = ((np.cumsum(counts) - counts / 2) / len(gaps))[places]
    if len(counts) == 1:
        return False
    chances = []
    kinds = np.unique((4 * ranks).astype(int), return_inverse=True)[1]
    size = int(kinds.max()) + 1
    for lag in (1, 2, 3):
        table = np.bincount(kinds[:-lag] * size + kinds[lag:], minlength=size**2).reshape(size, size)
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        chances.append(special.chdtrc((size - 1) ** 2, ((table - expected) ** 2 / (expected + 1)).sum()))
    width = 4
    while (blocks := len(gaps) // width) >= _LEAST_BLOCKS:
        sums = ranks[: blocks * width].reshape(blocks, width).sum(axis=1)
        above = special.chdtrc(blocks - 1, blocks * sums.var() / (width * ranks.var()))
        chances.append(2 * min(above, 1 - above))
        width *= 4
    return bool(np.nanmin(chances) < _FALSE_ALARM)


def autocorrelation(gaps: Array, lag: int) -> float:
    centred = gaps - gaps.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred))


def dispersion(gaps: Array, window: float) -> float:
    """The variance of the count in a window, over its mean. The windows overlap, so as not to keep step with the data."""
    times = np.cumsum(gaps)
    starts = np.linspace(0, times[-1] - window, max(len(gaps), 10_007))
    counts = np.searchsorted(times, starts + window) - np.searchsorted(times, starts)
    return float(counts.var() / window)
