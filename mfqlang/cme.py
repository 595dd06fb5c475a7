"""Concentrated matrix-exponential laws: the density exp(-λt) |p(exp(iωt))|² of least SCV.

They are the horizons of Akar, Gursoy, Horváth and Telek, "Transient and First Passage Time Distributions of
First- and Second-order Multi-regime Markov Fluid Queues via ME-fication". With ω = 1, a decay λ and a centre
τ, the least E(T/τ - 1)² over p is the smallest eigenvalue of a Hermitian Toeplitz pencil. A search in
(λ, τ) does the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Where the decay and the centre are sought. The centre lies within one period, 2π.
_SEARCH_BOUNDS = [(0.3, 4), (0.5, 6.28)]
# The first search need only come near enough for the root finder that follows it.
_COARSE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Shape:
    """A law of mean 1, whose density is the real part of Σ weights[k] rates[k] exp(-rates[k] t)."""

    rates: NDArray[Any]
    weights: NDArray[Any]
    scv: float

    @property
    def matrix(self) -> NDArray[Any]:
        """A, for which the survival function is alpha exp(A t) 1."""
        matrix = np.diag(-self.rates.real.repeat(2)[1:])
        first = np.arange(1, len(matrix), 2)
        matrix[first, first + 1], matrix[first + 1, first] = -self.rates[1:].imag, self.rates[1:].imag
        return matrix

    @property
    def alpha(self) -> NDArray[Any]:
        real, imaginary = self.weights[1:].real, self.weights[1:].imag
        return np.concatenate(
            [self.weights[:1].real, np.column_stack([real - imaginary, real + imaginary]).ravel() / 2]
        )


def _best_polynomial(degree: int, decay: float, centre: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The density's Fourier coefficients, and the moments E Tʲ for j = 0..3."""
    from scipy.linalg import eigh

    powers = np.arange(degree + 1)
    inverse = 1 / (decay - 1j * (powers - powers[:, None]))
    spread = inverse * (1 - 2 * inverse / centre + 2 * (inverse / centre) ** 2)
    polynomial = eigh(spread, inverse, subset_by_index=[0, 0])[1][:, 0]
    coefficients = np.correlate(polynomial, polynomial, "full")[degree:] * np.where(powers > 0, 2, 1)
    moments = np.array(
        [math.factorial(j) * (coefficients * inverse[0] ** (j + 1)).real.sum() for j in range(4)]
    )
    return coefficients / moments[0], moments / moments[0]


@cache
def concentrated_shape(order: int) -> Shape:
    """The law of this odd order, with mean 1, whose SCV is least."""
    from scipy.optimize import minimize, root
    from threadpoolctl import threadpool_limits

    degree = order // 2
    if degree == 0:
        return Shape(np.ones(1, complex), np.ones(1, complex), 1.0)

    def spread(point: NDArray[Any]) -> float:
        moments = _best_polynomial(degree, *point)[1]
        return math.log(1 - 2 * moments[1] / point[1] + moments[2] / point[1] ** 2)

    def slope(point: NDArray[Any]) -> list[float]:
        _, first, second, third = _best_polynomial(degree, *point)[1]
        centre = point[1]
        return [third - first * second - 2 * centre * (second - first**2), second / first - centre]

    with threadpool_limits(1, "blas"):
        guess = [1.5 + 0.5 / degree**0.5, 2 * math.pi * (1 - 1 / (degree + 1) ** 0.6)]
        coarse = minimize(
            spread, guess, method="Nelder-Mead", bounds=_SEARCH_BOUNDS, options={"xatol": _COARSE_TOLERANCE}
        )
        # The minimum is flat, so only its slope finds it to full precision.
        decay, centre = root(slope, coarse.x).x
        coefficients, moments = _best_polynomial(degree, decay, centre)
    rates = decay - 1j * np.arange(degree + 1)
    return Shape(rates * moments[1], coefficients / rates, float(moments[2] / moments[1] ** 2 - 1))
