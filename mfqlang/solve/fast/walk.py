"""Rows times exp(K x), and their integrals, for K = A + L R with a sparse A and a narrow L and R.

By uniformization, exp(K x) = Σₙ Poisson(n; q x) Pⁿ with P = I + K / q. Nothing in P is negative, so tiny entries
keep their relative accuracy. With S = I + A / q, a stride of m steps is

    Pᵐ = Sᵐ + Σⱼ (Pʲ L) (R Sᵐ⁻¹⁻ʲ) / q,

which is one sparse product and two dense ones. Only the rows at the start of each stride are kept.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.fast.jump_costs import LONGEST_STRIDE, MOST_KEPT_BYTES, most_steps, walk_seconds

# A stride stops growing when its dense factors have this many columns, or squaring takes this many products a row.
_WIDEST_FACTOR, _MOST_FILL = 1024, 40_000
# One sparse step takes as long as this many products for each entry of the rows.
_STEP_PRODUCTS = 16
# A Poisson law underflows this many deviations from its mean, and some steps more for a small mean.
_DEVIATIONS, _EXTRA_STEPS = 39, 200
# Smaller numbers lose digits, and slow the processor down.
_NEGLIGIBLE = 1e-305
# Past this many products, the weights of a window cost more than walking it again.
_LONGEST_CONVOLUTION = 1e8
# The relative rounding of a sum over the steps, and what each step adds to it.
ROUNDING, _ROUNDING_PER_STEP = 1e-14, 1.2e-16


def factorized(matrix: Any) -> Any:
    """The LU factors of an M-matrix. With no exchange of rows, solving for a positive side only adds."""
    try:
        return splu(matrix.tocsc(), diag_pivot_thresh=0.0)
    except RuntimeError:
        raise SolveError("some phases are never left") from None


class Growth:
    """K, from A (n, n), L (n, r) and R (r, n). `rate` is q, and `seconds` estimates the work so far."""

    def __init__(self, sparse: Any, left: Array, right: Array) -> None:
        self._sparse, self._left, self._right = sparse, left, right
        self.size, self.seconds = len(left), 0.0
        self.rate = float(-sparse.diagonal().min())
        if not self.rate > 0:
            raise SolveError("some phases are never left")
        step = csr_array((sparse + self.rate * eye_array(self.size)) / self.rate)
        self._back, self._scaled = step.T.tocsr(), right / self.rate
        self.stride, power = 1, self._back
        while self.stride < LONGEST_STRIDE and 2 * self.stride * len(right) <= _WIDEST_FACTOR:
            if np.diff(power.indptr)[power.indices].sum() > _MOST_FILL * self.size:
                break
            self.stride, power = 2 * self.stride, power @ power
        lefts, rights = [left], [self._scaled.T]
        for _ in range(self.stride - 1):
            lefts.append(step @ lefts[-1] + left @ (self._scaled @ lefts[-1]))
            rights.append(self._back @ rights[-1])
        self._power, self._lefts, self._rights = power, np.hstack(lefts), np.hstack(rights[::-1]).T
        for entries in (power.data, self._lefts, self._rights):
            entries[entries < _NEGLIGIBLE] = 0

    def stepped(self, rows: Array) -> Array:
        self.seconds += walk_seconds(rows.size * _STEP_PRODUCTS)
        return np.asarray((self._back @ rows.T).T + rows @ self._left @ self._scaled)

    def strode(self, rows: Array) -> Array:
        self.seconds += walk_seconds(rows.size * self._lefts.shape[1])
        onward: Array = rows @ self._lefts @ self._rights + (self._power @ rows.T).T
        onward[np.abs(onward) < _NEGLIGIBLE] = 0
        return onward

    @cached_property
    def _inverse(self) -> tuple[Any, Array, Array]:
        """The parts of Woodbury's formula for inv(-K). The last counts the passes through L R."""
        factors = factorized(-self._sparse.T)
        onward = factors.solve(self._right.T.copy()).T
        passes = np.linalg.inv(np.eye(len(onward)) - onward @ self._left)
        if passes.min() < -ROUNDING * passes.max():
            raise SolveError("the flux does not die out")
        return factors, onward, np.maximum(passes, 0)

    def to_infinity(self, rows: Array) -> Array:
        """The rows times inv(-K), which is the integral of exp(K x) over all x > 0."""
        factors, onward, passes = self._inverse
        direct = factors.solve(rows.T.copy()).T
        return np.asarray(direct + direct @ self._left @ passes @ onward)

    @property
    def rounding_to_infinity(self) -> float:
        """That of each pass, which is like a random walk along the phases, times the number of passes."""
        passes = self._inverse[2]
        return float((ROUNDING + _ROUNDING_PER_STEP * math.sqrt(self.size)) * passes.sum(axis=1).max())


class Walk:
    """The rows v Pⁿ, found as far as they are needed. A walk that would be too long raises `SolveError`."""

    def __init__(self, growth: Growth, rows: Array) -> None:
        self.growth, self._kept = growth, [rows]

    def _reach(self, distance: float) -> int:
        """Walks far enough for this distance, or until the rows are 0. Gives the number of steps known."""
        growth, kept = self.growth, self._kept
        mean = growth.rate * distance
        needed = mean + _DEVIATIONS * math.sqrt(mean) + _EXTRA_STEPS
        while len(kept) * growth.stride <= needed and kept[-1].any():
            if (
                len(kept) * growth.stride > most_steps(growth.size)
                or len(kept) * kept[0].nbytes > MOST_KEPT_BYTES
            ):
                raise SolveError("the level is too far for uniformization")
            kept.append(growth.strode(kept[-1]))
        return len(kept) * growth.stride

    def at(self, distance: float) -> tuple[Array, Array]:
        """v exp(K distance), and a bound on its rounding if no row has both signs."""
        first, chances = _poisson(self.growth.rate * distance, self._reach(distance))
        return self._summed(first, chances)

    def over(self, start: float, width: float, degree: int, from_end: bool) -> tuple[Array, Array]:
        """∫ yᵏ v exp(K x) dx over a window, where y is the distance from its start or its end.

        Like its rounding, it has the shape (degree + 1, rows, n).
        """
        if width == math.inf:
            return self._past(start, degree)
        rate, known = self.growth.rate, self._reach(start + width)
        first, before = _poisson(rate * start, known)
        if degree == 0 and rate * width > 1 + math.sqrt(rate * start):
            # So wide a window is a difference of two Poisson tails that are far apart.
            ends = _poisson(rate * (start + width), known)
            (under, over), (still_under, still_over) = _sides(first, before), _sides(*ends)
            under, over = (np.pad(side, (0, len(still_over) - len(side)), "edge") for side in (under, over))
            weights = [np.where(over < 0.5, still_over - over, under - still_under)[first:] / rate]
        elif start > 0 and len(before) * rate * width > _LONGEST_CONVOLUTION:
            return self._afresh(start, width, degree, from_end)
        else:
            weights = [
                np.convolve(before, shares) for shares in _shares(rate, width, degree, from_end, known)
            ]
        values, roundings = zip(*(self._summed(first, each) for each in weights), strict=True)
        return np.array(values), np.array(roundings)

    def _afresh(self, start: float, width: float, degree: int, from_end: bool) -> tuple[Array, Array]:
        """By a new walk from the window's start, which carries the rounding so far as rows of its own."""
        count = len(self._kept[0])
        values, roundings = Walk(self.growth, np.vstack(self.at(start))).over(0.0, width, degree, from_end)
        return values[:, :count], roundings[:, :count] + values[:, count:]

    def _past(self, start: float, degree: int) -> tuple[Array, Array]:
        value, rounding = self.at(start)
        values, roundings = [], []
        for order in range(degree + 1):
            value, rounding = (max(order, 1) * self.growth.to_infinity(rows) for rows in (value, rounding))
            rounding = rounding + self.growth.rounding_to_infinity * np.abs(value)
            values.append(value)
            roundings.append(rounding)
        return np.array(values), np.array(roundings)

    def _summed(self, first: int, weights: Array) -> tuple[Array, Array]:
        """Σ weights[i] v P^(first + i), by Horner's rule within a stride."""
        stride, (count, size) = self.growth.stride, self._kept[0].shape
        skipped, lead = divmod(first, stride)
        strides = min(len(self._kept) - skipped, -(-(lead + len(weights)) // stride))
        total = np.zeros((2 * count, size))
        if strides > 0:
            table = np.pad(weights, (lead, stride))[: strides * stride].reshape(strides, stride)
            steps = skipped * stride + np.arange(table.size).reshape(table.shape)
            tables = np.stack([table.T, (table * (ROUNDING + _ROUNDING_PER_STEP * steps)).T], axis=1)
            kept = np.array(self._kept[skipped : skipped + strides]).reshape(strides, -1)
            self.growth.seconds += walk_seconds(len(weights) * count * size / 4)
            terms = tables[: lead + len(weights)].reshape(-1, strides) @ kept
            for term in terms.reshape(-1, 2 * count, size)[::-1]:
                total = self.growth.stepped(total) + term
        return total[:count], np.abs(total[count:])


def _poisson(mean: float, known: int) -> tuple[int, Array]:
    """The first count whose chance does not underflow, and the chances from it on.

    A mean far past the `known` steps, after which the rows are 0, is brought nearer to no effect.
    """
    if mean == 0:
        return 0, np.ones(1)
    mean = min(mean, 2 * known + (2 * _DEVIATIONS) ** 2)
    mode, spread = int(mean), int(_DEVIATIONS * math.sqrt(mean)) + _EXTRA_STEPS
    below = np.cumprod(np.arange(mode, max(mode - spread, 0), -1) / mean)
    above = np.cumprod(mean / np.arange(mode + 1, mode + spread))
    below, above = below[below > _NEGLIGIBLE], above[above > _NEGLIGIBLE]
    chances = np.concatenate([below[::-1], [1.0], above])
    return mode - len(below), chances / chances.sum()


def _beyond(terms: Array) -> Array:
    """For each place, the sum of the terms after it."""
    return np.append(np.cumsum(terms[:0:-1])[::-1], 0.0)


def _sides(first: int, chances: Array) -> tuple[Array, Array]:
    """P(N <= n) and P(N > n), from n = 0 on."""
    chances = np.pad(chances, (first, 0))
    return np.cumsum(chances), _beyond(chances)


def _shares(rate: float, width: float, degree: int, from_end: bool, known: int) -> list[Array]:
    """∫ yᵏ Poisson(n; rate x) dx over (0, width) by n, for each k up to the degree. y is x, or width - x."""
    first, chances = _poisson(rate * width, known)
    if from_end and first > known:
        raise SolveError("the level is too far for uniformization")
    tail = _sides(first, chances)[1] / rate
    shares, factors = [tail], np.ones(len(tail))
    for order in range(1, degree + 1):
        factors = factors * (np.arange(len(tail)) + order) / rate
        if from_end:
            shares.append(order * _beyond(shares[-1]) / rate)
        else:
            shares.append(factors * np.pad(tail, (0, order))[order:])
    return shares
