"""A row vector times exp(K x), and its integrals, for a K that is not negative off its diagonal.

For a real K, both uniformization and squaring form exp(K x) from non-negative terms, so tiny entries keep
their relative accuracy. Only the integral over the first short step of squaring is a Taylor sum with both
signs. For a complex K, terms can cancel.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.kernel.layer import TAYLOR_TERMS, fewest_parts, thin_exponential
from mfqlang.solve.kernel.rewards import powers

# The largest K that is made dense to be squared: 72 MB for each copy.
_LARGEST_DENSE = 3000
# Work is counted in rough operations, to choose between the two methods, and to refuse what would take
# minutes.
_MOST_WORK = 2e11
# One step of uniformization: for each entry of K, and for the Python around it.
_WORK_PER_ENTRY, _WORK_PER_STEP = 10, 1e5
# The products of the Taylor sum before squaring, and how much faster BLAS is on dense ones.
_TAYLOR_PRODUCTS, _DENSE_SPEEDUP = 10, 8
# A complex K is one of about this many for a single time, which share the allowance of work.
_RATES_PER_TIME = 20
# The Poisson sum runs this many deviations past its mean, since exp(-40²/2) underflows, and then some steps
# more for a small mean, whose tail is heavier than normal.
_POISSON_DEVIATIONS, _EXTRA_STEPS = 40, 200
# How often to look whether the vector has underflowed.
_STEPS_BETWEEN_LOOKS = 64


def flow(start: Array, matrix: Any, length: float, degree: int = -1) -> tuple[Array, Array]:
    """start exp(K length), and the rows ∫ xᵏ start exp(K x) dx over (0, length) for k = 0..degree.

    `start` is (n,), and K is (n, n), dense or sparse. The results are (n,) and (degree + 1, n).
    A tall stack's K is only ever applied to vectors. If both methods cost too much, this raises `SolveError`.
    """
    size = len(start)
    rate = float(np.abs(matrix.diagonal()).max(initial=0))
    if length == 0 or rate == 0:
        return start, np.outer([length ** (k + 1) / (k + 1) for k in range(degree + 1)], start)
    is_dense = isinstance(matrix, np.ndarray)
    stepping = squaring = math.inf
    if not matrix.diagonal().imag.any():
        stepping = (rate * length + _EXTRA_STEPS) * (_WORK_PER_ENTRY * matrix.size + _WORK_PER_STEP)
    if size <= _LARGEST_DENSE:
        squaring = (math.log2(1 + rate * length) + _TAYLOR_PRODUCTS) * size**3 / _DENSE_SPEEDUP
    allowed = _MOST_WORK / _RATES_PER_TIME if matrix.dtype.kind == "c" else _MOST_WORK
    if min(stepping, squaring) > allowed:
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
    """The rows ∫ (x - low)ᵏ start exp(K x) dx over (low, high), for k = 0..degree.

    With degree -1, the one row is start exp(K low). `growth` is K, and `integrate` multiplies a row by
    inv(-K).
    """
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
    """exp(K h) = exp(-c h) exp((K + c I) h) for a short h, where K + c I is not negative. Then h is doubled."""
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
    """exp(K x) = Σₙ Poisson(n; rate x) (I + K / rate)ⁿ.

    A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk Aktuarietidskrift 36
    (1953), 87-91.
    """
    from scipy.sparse import csr_array, eye_array
    from scipy.special import gammainc, gammaln, poch

    mean = rate * length
    counts = np.arange(int(mean + _POISSON_DEVIATIONS * math.sqrt(mean) + _EXTRA_STEPS))
    chances = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    chances /= chances.sum()
    orders = np.arange(degree + 1)[:, None]
    shares = poch(counts + 1, orders) / rate ** (orders + 1.0) * gammainc(counts + orders + 1, mean)
    jump: Any = (csr_array(matrix) / rate + eye_array(len(start))).T.tocsr()
    term = start
    end = np.zeros(len(start), jump.dtype)
    integrals = np.zeros((degree + 1, len(start)), jump.dtype)
    for count in counts:
        if chances[count]:
            end += chances[count] * term
        integrals += shares[:, count, None] * term
        term = jump @ term
        if count % _STEPS_BETWEEN_LOOKS == 0 and not term.any():
            break
    return end, integrals
