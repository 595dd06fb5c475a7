"""The statistics of a term over a course: integrals by Gauss's rule, which is exact for a polynomial."""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np
from numpy.polynomial.legendre import leggauss

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import ROUNDING, Array, Estimate
from mfqlang.ir.terms import Term
from mfqlang.simulate.replay.course import Course, smoothed
from mfqlang.simulate.samples import REACHED

# What is no polynomial of a low degree gets so many points, and pieces are halved until half as many agree.
_POINTS, _AGREEMENT, _MOST_HALVINGS, _MOST_HALVED = 16, 1e-13, 200, 2**20
# An integral that is still in doubt by more than this share is refused.
_SETTLED = 1e-6
# A share of the weight reaches a quantile's p if it misses it by less than this.
_REACHES = 1e-13
_HALVINGS = 64
# A slope is taken over this share of a piece, which leaves it with the second share as its error.
_NUDGE, _SLOPE_ERROR = 1e-5, 1e-7


def _values(course: Course, term: Term, share: float) -> Array:
    values = course.at(term, share)
    if np.isnan(values.min(initial=0)):
        course.grid(term, share).explain(term, 0, int(np.isnan(values).argmax()), REACHED)
    return values


def _by_piece(course: Course, term: Term, count: int) -> Array:
    shares, weights = (each.tolist() for each in leggauss(count))
    parts = (w / 2 * _values(course, term, (1 + s) / 2) for s, w in zip(shares, weights, strict=True))
    return np.asarray(course.weights * sum(parts))


def integral(course: Course, term: Term) -> Estimate:
    """Of a term that is smooth on each piece."""
    if (degree := course.degree(term)) < 2 * _POINTS:
        parts = _by_piece(course, term, int(degree) // 2 + 1)
        size = float(np.abs(parts).sum())
        return Estimate(parts.sum(), 0.0, ROUNDING * size if size < math.inf else 0.0)
    total = size = doubt = 0.0
    for _ in range(_MOST_HALVINGS):
        parts = _by_piece(course, term, _POINTS)
        gaps, size = np.abs(parts - _by_piece(course, term, _POINTS // 2)), size or float(np.abs(parts).sum())
        is_open = gaps > _AGREEMENT * np.maximum(np.abs(parts), size / len(parts))
        total, rest, doubt = total + parts[~is_open].sum(), parts[is_open].sum(), float(gaps[is_open].sum())
        if not 0 < (count := int(is_open.sum())) < _MOST_HALVED:
            break
        course = course.only(np.flatnonzero(is_open)).cut(np.arange(count), np.full(count, 0.5))
    if doubt > _SETTLED * size:
        raise term.site.error("the mean of this does not settle along the replay, and may be infinite")
    return Estimate(total + rest, 0.0, doubt + _AGREEMENT * size)


def _mean(course: Course, term: Term) -> Estimate:
    found, weight = integral(course, term), float(course.weights.sum())
    return Estimate(found / weight, 0.0, found.rounding / weight)


def _variance(course: Course, term: Term) -> float:
    if math.isinf(mean := float(_mean(course, term))):
        return math.inf
    deviation = Term("-", (term, terms.constant(mean, term.site)), term.site)
    return _mean(course, Term("*", (deviation, deviation), term.site))


class _Spread:
    """The law of a term, from pieces on which it is monotone."""

    def __init__(self, course: Course, term: Term) -> None:
        self._course, self._term = course.monotone(term), term
        middle = _values(self._course, term, 0.5)
        first, last = (np.where(np.isnan(end := self._course.at(term, s)), middle, end) for s in (0.0, 1.0))
        self._rises, self._noise = first < last, self._course.noise(first, last)
        self._lows, self._highs = np.minimum(first, last), np.maximum(first, last)
        self._total = float(self._course.weights.sum())

    def _below(self, point: float, rows: Array) -> float:
        """The weight below a point, in rows that pass it."""
        course = self._course.only(rows)
        shares = course.crossings(self._term, point)
        return float(course.weights @ np.where(self._rises[rows], shares, 1 - shares))

    def _split(self, point: float) -> tuple[float, Array]:
        """The weight of the pieces that end at or below a point, and the rows of those that go on from there."""
        is_over = self._highs <= point
        return float(self._course.weights @ is_over), np.flatnonzero(~is_over & (self._lows <= point))

    def quantile(self, p: float) -> float:
        def reaches(point: float) -> bool:
            weight, rows = self._split(point)
            return weight + self._below(point, rows) >= (p - _REACHES) * self._total

        ends = np.unique([self._lows, self._highs])
        place = min(bisect_left(range(len(ends)), True, key=lambda k: reaches(ends[k])), len(ends) - 1)
        low, high = float(ends[max(place - 1, 0)]), float(ends[place])
        weight, rows = self._split(low)
        for _ in range(_HALVINGS if len(rows) else 0):
            if not low < (middle := (low + high) / 2) < high:
                break
            is_reached = weight + self._below(middle, rows) >= p * self._total
            low, high = (low, middle) if is_reached else (middle, high)
        return Estimate(high, 0.0, ROUNDING * abs(high) if high < math.inf else 0.0)

    def density(self, point: float) -> float:
        """From the right, but at the highest value from the left. Point masses are left out."""
        slack = self._noise + ROUNDING * abs(point)
        if not (moves := self._highs - self._lows > slack).any():
            raise self._term.site.error(
                "this quantity takes separate values, so it has no density", "use `prob(X == x)`"
            )
        probe = point - slack if abs(point - self._highs.max()) <= slack else point + slack
        rows = np.flatnonzero(moves & (self._lows <= probe) & (probe < self._highs))
        course = self._course.only(rows)
        if course.degree(self._term) <= 1:
            return float((course.weights / (self._highs - self._lows)[rows]).sum()) / self._total
        shares = course.crossings(self._term, point)
        ahead, back = (course.at(self._term, shares + way * _NUDGE) for way in (1, -1))
        found = float((2 * _NUDGE * course.weights / np.abs(ahead - back)).sum()) / self._total
        if not math.isfinite(found):
            raise self._term.site.error("the density has no finite value here", "ask just beside this point")
        return Estimate(found, _SLOPE_ERROR * found)


def where_given(course: Course, measure: Measure) -> Course:
    if measure.given is None:
        return course
    course, (given,) = smoothed(course, [measure.given])
    return course.only(np.flatnonzero(_values(course, given, 0.5) == 1))


def statistic(course: Course, measure: Measure) -> float:
    """Of a measure whose terms read the course's columns."""
    assert measure.subject
    course = where_given(course, measure)
    if not course.weights.any():
        raise measure.site.error("what this measure is taken over never happens in the replay")
    course, (subject,) = smoothed(course, [measure.subject])
    if measure.kind == "quantile":
        return _Spread(course, subject).quantile(measure.argument)
    if measure.kind == "density":
        return _Spread(course, subject).density(measure.argument)
    return _variance(course, subject) if measure.kind == "variance" else _mean(course, subject)
