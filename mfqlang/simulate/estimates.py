"""Measures on samples, each with the half-width of a 95% interval from its independent groups."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.ir.terms import Term
from mfqlang.simulate.lanes import View
from mfqlang.simulate.samples import IS_LATE, LANE, WEIGHT, Samples

FEWEST_GROUPS = 10
_SIGNIFICANT_TREND = 2.3  # half-widths: 4.5 standard errors


def ratio(above: Array, below: Array) -> Estimate:
    """Σ above / Σ below over independent groups, by the delta method."""
    value, count = above.sum() / below.sum(), len(below)
    deviation = math.sqrt(((above - value * below) ** 2).sum() * count / max(count - 1, 1)) / below.sum()
    used = max(int(np.count_nonzero(below)) - 1, 1)
    student = 1.96 + 2.4 / used + 8.4 / used**3
    return Estimate(value, student * deviation + 1e-12 * abs(value))


def values_of(term: Term, samples: Samples) -> Array:
    return View(samples.grid(), len(samples))(term)


def _is_point_mass(values: Array, lanes: Array) -> Array:
    """A value that several independent paths take. One path repeats any value at which it rests."""
    order = np.lexsort((lanes, values))
    is_new_value, is_new_lane = (
        np.r_[True, column[order][1:] != column[order][:-1]] for column in (values, lanes)
    )
    which = np.empty(len(values), int)
    which[order] = np.cumsum(is_new_value) - 1
    return np.asarray(np.bincount(which[order], is_new_value | is_new_lane)[which] >= 3)


class Estimator:
    def __init__(self, measure: Measure, warn: Callable[[Diagnostic], None]) -> None:
        self._measure, self._warn = measure, warn

    def settled_ratio(self, above: Array, below: Array) -> Estimate:
        """Rows are the early and the late half of a run. A trend between them widens the interval."""
        whole = ratio(above.sum(axis=0), below.sum(axis=0))
        if not below.sum(axis=1).all():
            return whole
        early, late = (ratio(*pair) for pair in zip(above, below, strict=True))
        if abs(late - early) <= _SIGNIFICANT_TREND * math.hypot(early.error, late.error):
            return whole
        if abs(late - early) > 0.01 * abs(whole):
            hint = "the queue may be unstable, or slow to forget its start; raise `--seconds`"
            self._warn(self._measure.site.warning("this was still changing when the simulation ended", hint))
        return Estimate(whole, whole.error + 2 * abs(late - early))

    def by_half(self, samples: Samples, values: Array) -> Array:
        cells = samples.columns[LANE] + samples.groups * samples.columns.get(
            IS_LATE, np.zeros(1, bool)
        ).astype(int)
        return np.bincount(cells, values, 2 * samples.groups).reshape(2, -1)

    def mean(self, samples: Samples, values: Array) -> Estimate:
        weight = samples.columns[WEIGHT]
        if np.isinf(values).any():
            return Estimate(values[np.isinf(values)][0])
        return self.settled_ratio(self.by_half(samples, weight * values), self.by_half(samples, weight))

    def if_rare(self, found: Estimate, by_group: Array, scale: float, what: str = "this") -> Estimate:
        """Too few sightings give no interval; each would have added about `scale`."""
        seen = np.count_nonzero(by_group)
        if seen >= FEWEST_GROUPS:
            return found
        message = f"{what} was too rare to see: it happened in {seen} of {len(by_group):,} runs"
        self._warn(self._measure.site.warning(message, "raise `--seconds`, or use `mfqc run`"))
        return Estimate(found, max(found.error, scale * (3 + 2 * math.sqrt(seen))))

    def statistic(self, samples: Samples) -> Estimate:
        measure = self._measure
        assert measure.subject is not None
        if measure.given and len(samples):
            samples = samples.where(values_of(measure.given, samples) == 1)
        samples = samples if samples.columns[WEIGHT].all() else samples.where(samples.columns[WEIGHT] > 0)
        groups = np.count_nonzero(np.bincount(samples.columns[LANE]))
        if groups < FEWEST_GROUPS:
            raise measure.site.error(
                "what this measure is taken over was too rare to see", "raise `--seconds`, or use `mfqc run`"
            )
        values = values_of(measure.subject, samples)
        if measure.kind == "prob":
            found = self.mean(samples, values)
            rarer = values if found < 0.5 else 1 - values
            what = "this" if found < 0.5 else "the opposite"
            return self.if_rare(found, self.by_half(samples, rarer).sum(axis=0), 1 / groups, what)
        if measure.kind == "quantile":
            return self._quantile(samples, values)
        if measure.kind == "density":
            return self._density(samples, values)
        mean = self.mean(samples, values)
        if math.isinf(mean):
            return mean
        if measure.kind == "variance":
            squares = (values - mean) ** 2
            return self._if_lopsided(self.mean(samples, squares), samples, squares)
        return self.if_rare(
            self._if_lopsided(mean, samples, values),
            self.by_half(samples, values != 0).sum(axis=0),
            np.abs(values).max() / groups,
            "a value other than 0",
        )

    def _if_lopsided(self, found: Estimate, samples: Samples, values: Array) -> Estimate:
        """A mean that rests on a few runs is most often too small, and its interval too narrow."""
        squares = self.by_half(samples, samples.columns[WEIGHT] * (values - found)).sum(axis=0) ** 2
        is_noticeable = found.error > 0.2 * abs(found) and np.count_nonzero(squares) >= 3 * FEWEST_GROUPS
        if not is_noticeable or np.sort(squares)[-max(3, len(squares) // 20) :].sum() < 0.7 * squares.sum():
            return found
        message = "this rests on a few runs with very large values, so it may be far off"
        self._warn(self._measure.site.warning(message, "raise `--seconds`, or use `mfqc run`"))
        return Estimate(found, 3 * found.error)

    def _quantile(self, samples: Samples, values: Array) -> Estimate:
        order, p = np.argsort(values), self._measure.argument
        below = np.cumsum(samples.columns[WEIGHT][order])

        def at(share: float) -> float:
            return float(values[order[min(below.searchsorted(share * below[-1]), len(order) - 1)]])

        value = at(p)
        if (
            np.count_nonzero(
                self.by_half(samples, values >= value if p > 0.5 else values <= value).sum(axis=0)
            )
            < FEWEST_GROUPS
        ):
            raise self._measure.site.error(
                "this quantile lies where values were too rare to see", "raise `--seconds`, or use `mfqc run`"
            )
        doubt = max(self.mean(samples, side * 1.0).error for side in (values <= value, values < value))
        return Estimate(
            value,
            max((abs(end - value) for end in (at(p - doubt), at(p + doubt)) if end != value), default=0.0),
        )

    def _density(self, samples: Samples, values: Array) -> Estimate:
        """From two windows on one side of the point, extrapolated to no width."""
        point = self._measure.argument
        is_spread = ~_is_point_mass(values, samples.columns[LANE]) & np.isfinite(values)
        if is_spread.sum() < FEWEST_GROUPS:
            raise self._measure.site.error(
                "this quantity takes separate values, so it has no density", "use `prob(X == x)`"
            )
        quartiles = np.quantile(values[is_spread], [0.25, 0.75])
        width = 0.5 * (quartiles[1] - quartiles[0]) * is_spread.sum() ** -0.2
        distance = (values - point) * (1 if (values[is_spread] > point + 2 * width).any() else -1)
        near, far = (is_spread & (distance > 0) & (distance < reach) for reach in (width, 2 * width))
        found = self.mean(samples, (2 * near - far / 2) / width)
        found = Estimate(max(found, 0.0), found.error + abs(found - self.mean(samples, near / width)) / 2)
        return self.if_rare(found, self.by_half(samples, far).sum(axis=0), 1 / (width * samples.groups))
