"""A row vector times exp(K x), and its integrals, for a K that is not negative off its diagonal.

Only non-negative terms are summed, so tiny entries keep their relative accuracy.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.kernel.layer import TAYLOR_TERMS, fewest_parts, thin_exponential
from mfqlang.solve.kernel.rewards import powers

_LARGEST_DENSE = 3000
_MOST_WORK = 2e11


def flow(start: Array, matrix: Any, length: float, degree: int = -1) -> tuple[Array, Array]:
    """start exp(K length), and the rows ∫ xᵏ start exp(K x) dx over (0, length) for k = 0..degree.

    K is a dense or a sparse matrix. A tall stack's K is only ever applied to vectors.
    """
    size = len(start)
    rate = float(np.abs(matrix.diagonal()).max(initial=0))
    if length == 0 or rate == 0:
        return start, np.outer([length ** (k + 1) / (k + 1) for k in range(degree + 1)], start)
    is_dense = isinstance(matrix, np.ndarray)
    stepping = (rate * length + 200) * (10 * matrix.size + 1e5)
    squaring = (math.log2(1 + rate * length) + 10) * size**3 / 8 if size <= _LARGEST_DENSE else math.inf
    if matrix.diagonal().imag.any():
        stepping = math.inf
    # A complex K is one of many, for a single time.
    if min(stepping, squaring) > _MOST_WORK / (20 if matrix.dtype.kind == "c" else 1):
        raise SolveError(
            "the law of the level is too costly for this many colors; `top` and `amount` are not"
        )
    if stepping < squaring:
        return _by_uniformization(start, matrix, rate, length, degree)
    return _by_squaring(start, matrix if is_dense else matrix.toarray(), length, degree)


def whole_integral(growth: Array) -> Array:
    """∫ exp(K x) over all x > 0, which is inv(-K). A real one is negative only by rounding."""
    integral: Array = np.linalg.inv(-growth)
    return integral if integral.dtype.kind == "c" else np.maximum(integral, 0)


def window(start: Array, growth: Any, integrate: Any, low: float, high: float, degree: int) -> Array:
    """∫ (x - low)ᵏ start exp(K x) over (low, high), or with degree -1 its value at `low`. `integrate` applies inv(-K)."""
    at_low = flow(start, growth, low)[0]
    if degree < 0:
        return at_low[None, :]
    if high < math.inf:
        return flow(at_low, growth, high - low, degree)[1]
    moments = [integrate(at_low)]
    for order in range(1, degree + 1):
        moments.append(order * integrate(moments[-1]))
    return np.array(moments)


def _by_squaring(start: Array, matrix: Array, length: float, degree: int) -> tuple[Array, Array]:
    thin = math.log2(2 * np.abs(matrix).sum(axis=1).max()) + math.log2(length)
    halvings = math.ceil(max(thin, math.log2(fewest_parts(matrix))))
    step = length * 0.5**halvings
    shift = np.abs(matrix.diagonal().real).max() * step
    onward = thin_exponential(matrix * step + shift * np.eye(len(matrix))) * math.exp(-shift)
    orders = np.arange(degree + 1)[:, None]
    term, integrals = start, np.zeros((degree + 1, len(start)), onward.dtype)
    for order in range(TAYLOR_TERMS):
        integrals = integrals + term * step ** (orders + 1.0) / (orders + order + 1)
        term = term @ matrix * (step / (order + 1))
    for _ in range(halvings):
        if not onward.any():
            break
        if degree >= 0:
            integrals = integrals + powers(degree).shift(step) @ integrals @ onward
        onward, step = onward @ onward, 2 * step
    return start @ onward, integrals


def _by_uniformization(
    start: Array, matrix: Any, rate: float, length: float, degree: int
) -> tuple[Array, Array]:
    from scipy.sparse import csr_array, eye_array
    from scipy.special import gammainc, gammaln, poch

    mean = rate * length
    counts = np.arange(int(mean + 40 * math.sqrt(mean) + 200))
    chances = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    chances /= chances.sum()
    orders = np.arange(degree + 1)[:, None]
    shares = poch(counts + 1, orders) / rate ** (orders + 1.0) * gammainc(counts + orders + 1, mean)
    jump: Any = (csr_array(matrix) / rate + eye_array(len(start))).T.tocsr()
    term, end, integrals = (
        start,
        np.zeros(len(start), jump.dtype),
        np.zeros((degree + 1, len(start)), jump.dtype),
    )
    for count in counts:
        if chances[count]:
            end += chances[count] * term
        integrals += shares[:, count, None] * term
        term = jump @ term
        if count % 64 == 0 and not term.any():
            break
    return end, integrals
