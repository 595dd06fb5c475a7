"""95% intervals from sums over batches. Every array here has a row for each path, and a column for each batch."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.ir.scalars import Array, Estimate

# Each path's batches are joined into this many, which are taken as independent unless the paths show otherwise.
_GROUPS = 4
# If paths differ this many times more than their groups do, only whole paths are taken as independent.
_CORRELATED, _UNMIXED = 1.5, 3.0
# A stretch of batches is unlike the end of the run if it is this many standard errors away.
_UNLIKE, _TREND = 3.0, 4.5
# An estimate with no spread, such as a constant, is still a long sum.
ROUNDING = 1e-11


def _half_width(residuals: Array, count: int) -> float:
    """For the sum of independent residuals, `count` of which had something to measure.

    Skewness, which is large when a few batches carry a rare event, widens it by the first term of the Cornish-Fisher
    expansion.
    """
    scale = float(np.abs(residuals).max())
    if not scale or count < 2:
        return 0.0 if count > 1 else math.inf
    unit, freedom = residuals / scale, count - 1
    square = float(unit @ unit)
    student = 1.96 + 2.4 / freedom + 8.4 / freedom**3
    skew = float(abs((unit**3).sum()) / square**1.5)
    return (student + skew * (2 * student**2 + 1) / 6) * scale * math.sqrt(square * count / freedom)


def _grouped(values: Array) -> Array:
    count = min(_GROUPS, values.shape[1])
    return np.add.reduceat(values, np.arange(count) * values.shape[1] // count, axis=1)


def _between_over_within(residuals: Array) -> float:
    """About 1 if a path's groups are independent, and at most their number."""
    scale = np.abs(residuals).max() or 1.0
    return float(((residuals / scale).sum(axis=1) ** 2).sum() / (((residuals / scale) ** 2).sum() or 1.0))


def ratio(above: Array, below: Array) -> Estimate:
    """Σ above / Σ below, by the delta method."""
    total = below.sum()
    value = float(above.sum() / total)
    if not math.isfinite(value):
        return Estimate(value)
    residuals, present = _grouped(above - value * below), _grouped(below) != 0
    width = _half_width(residuals.ravel(), int(present.sum()))
    if _between_over_within(residuals) > _CORRELATED:
        width = max(width, _half_width(residuals.sum(axis=1), int(present.any(axis=1).sum())))
    return Estimate(value, width / abs(total) + ROUNDING * abs(value))


def _deviation(above: Array, below: Array, count: int) -> tuple[float, float]:
    """The mean of the first batches less that of the second half, and its standard error if they are alike."""
    half = above.shape[1] // 2
    early, late = below[:, :count].sum(), below[:, half:].sum()
    if not (early and late and np.isfinite(above).all()):
        return 0.0, 0.0
    value = above[:, half:].sum() / late
    gaps = (above - value * below)[:, :count].sum(axis=1) / early - (above - value * below)[:, half:].sum(
        axis=1
    ) / late
    scale = np.abs(gaps).max() or 1.0
    return float(gaps.sum()), float(
        scale * (gaps / scale).std(ddof=1) * math.sqrt(len(gaps))
    ) + ROUNDING * abs(value)


def warm_up(above: Array, below: Array) -> int:
    """How many batches to drop: twice as many as still remember the start, but at most half."""
    dropped, length = 0, 1
    while dropped < above.shape[1] // 2:
        gap, error = _deviation(above[:, dropped:], below[:, dropped:], length)
        if abs(gap) <= _UNLIKE * error:
            break
        dropped, length = dropped + length, max(dropped, 1)
    return min(2 * dropped, above.shape[1] // 2)


def trend(above: Array, below: Array) -> float:
    """The change from the first half to the second, if it is more than chance."""
    gap, error = _deviation(above, below, above.shape[1] // 2)
    return abs(gap) if abs(gap) > _TREND * error else 0.0


def is_unmixed(above: Array, below: Array) -> bool:
    """Whether each path stays apart from the others for most of the run."""
    value = above.sum() / below.sum()
    residuals = _grouped(above - value * below)
    is_noticeable = np.abs(residuals).sum() > 1e3 * ROUNDING * np.abs(above).sum()
    return bool(
        is_noticeable and residuals.shape[1] == _GROUPS and _between_over_within(residuals) > _UNMIXED
    )
