"""Closed forms of the built-in continuous laws, at location 0 and scale 1, by their names in scipy.stats.

They spare a run the import of scipy.stats, which takes longer than most solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array

# From this shape on, a Weibull law's variance is summed as a series, because its closed form cancels.
_NARROW_WEIBULL = 8.0


class Formulas(NamedTuple):
    """Each takes the law's shapes last. `at_depth(s)` is the x with P(X > x) = exp(-s)."""

    moment: Callable[..., float]
    scv: Callable[..., float]
    tail: Callable[..., Array]
    at_depth: Callable[..., Array]


def _special() -> Any:
    import scipy.special

    return scipy.special


def _rising(start: float, count: int) -> float:
    return math.prod(start + k for k in range(count))


def _weibull_scv(shape: float) -> float:
    if shape < _NARROW_WEIBULL:
        return math.gamma(1 + 2 / shape) / math.gamma(1 + 1 / shape) ** 2 - 1
    # log Γ(1 + z) = -γ z + Σ ζ(n) (-z)ⁿ / n, and the first term drops out.
    n = np.arange(2.0, 32.0)
    return math.expm1(math.fsum(_special().zeta(n) * (2**n - 2) * (-1 / shape) ** n / n))


FORMULAS = {
    "lognorm": Formulas(
        lambda k, sigma: float(np.exp((k * sigma) ** 2 / 2)),
        lambda sigma: math.expm1(sigma**2),
        lambda x, sigma: _special().ndtr(-np.log(x) / sigma),
        lambda s, sigma: np.exp(-sigma * _special().ndtri_exp(-s)),
    ),
    "gamma": Formulas(
        lambda k, shape: _rising(shape, k),
        lambda shape: 1 / shape,
        lambda x, shape: _special().gammaincc(shape, x),
        lambda s, shape: _special().gammainccinv(shape, np.exp(-s)),
    ),
    "weibull_min": Formulas(
        lambda k, shape: float(_special().gamma(1 + k / shape)),
        _weibull_scv,
        lambda x, shape: np.exp(-(x**shape)),
        lambda s, shape: s ** (1 / shape),
    ),
    "lomax": Formulas(
        lambda k, shape: math.factorial(k) / _rising(shape - k, k),
        lambda shape: shape / (shape - 2),
        lambda x, shape: np.exp(-shape * np.log1p(x)),
        lambda s, shape: np.expm1(s / shape),
    ),
    "uniform": Formulas(
        lambda k: 1 / (k + 1), lambda: 1 / 3, lambda x: np.maximum(1 - x, 0.0), lambda s: -np.expm1(-s)
    ),
}
