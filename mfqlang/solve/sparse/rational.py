"""Rational functions that stand in for a regime's exponentials.

A regime's eigenvalues, less a centre, are μ with gap <= |Re μ| <= high, within an angle of the real axis. Any
function that is analytic on each side is then close to a sum of Re(aₖ / (μ - i pₖ)). The pₖ are the poles of
Zolotarev's best approximation of the sign function (1877), and the aₖ are fitted by least squares. So one set of
resolvents serves every level, every moment and every density.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ellipj, ellipkm1

from mfqlang.solve.blocks import Array

_SAMPLES_PER_POLE = 5
# Singular values below this share of the largest would only magnify the rounding of the resolvents.
_SMALLEST_SINGULAR = 3e-15
_MOST_POLES = 400
# The poles of tanh are taken up to this many times the largest eigenvalue, in cells of this logarithmic width.
_BEYOND, _CELL = 1e11, 0.02
# Below this |z|, Gauss's rule with `_NODES` points integrates tᵏ exp(zt) on [0, 1]. Above it, recurrences are stable.
_QUADRATURE_REACH, _NODES = 70.0, 80


class Spectrum(NamedTuple):
    """Where the shifted eigenvalues μ lie, and the width of the regime."""

    gap: float
    high: float
    angle: float
    width: float

    @property
    def low(self) -> float:
        """The scale of the least detail. In a bounded regime the functions are smooth through 0, up to ±iπ/width."""
        return math.hypot(self.gap, math.pi / self.width)

    def pole_count(self, digits: float) -> int:
        """For the sign function. Other functions take twice as many."""
        spread = math.log(4 * max(self.high / self.low, 4))
        count = spread * math.log(4 * 10**digits) / math.pi**2 / (1 - 2 * self.angle / math.pi)
        return min(math.ceil(count) + 1, _MOST_POLES)

    def poles(self, count: int) -> Array:
        return np.asarray(np.hypot(self._zolotarev(count), math.pi / self.width))

    def _zolotarev(self, count: int) -> Array:
        low, high = self.low, max(self.high, 4 * self.low)
        complement = (low / high) ** 2
        shares = (np.arange(count) + 0.5) / count
        # The upper half mirrors the lower one, which SciPy gives accurately.
        sine, cosine, *_ = ellipj(np.minimum(shares, 1 - shares) * ellipkm1(complement), 1 - complement)
        return np.asarray(np.where(shares <= 0.5, low * sine / cosine, high * cosine / sine))

    def tanh_poles(self, count: int) -> Array:
        """For tanh(μW / 2), whose own poles ±iπ(2m + 1) / W are too far apart at first to act as a continuum.

        They are the Ritz values of those poles on a rational Krylov space, which gives the multipoint Padé
        approximation. Like Zolotarev's for the sign function, it needs half as many poles as a plain fit.
        """
        high = max(self.high, 4 * self.low)
        steps = math.ceil(math.log(_BEYOND * high * self.width + 2) / _CELL)
        # The poles in each cell are merged into one. The first cells hold one each.
        edges = np.unique(np.concatenate([np.arange(1 / _CELL), np.floor(np.exp(_CELL * np.arange(steps)))]))
        own = math.pi * (edges[:-1] + edges[1:]) / self.width
        if len(own) <= count:
            return np.asarray(own)
        shifts = np.hypot(self.gap, self._zolotarev(count))
        basis = np.zeros((count, len(own)))
        vector = np.sqrt(np.diff(edges)) / (own**2 + shifts[0] ** 2)
        for place in range(count):
            if place:
                vector = basis[place - 1] * (own**2 + shifts[place - 1] ** 2) / (own**2 + shifts[place] ** 2)
            for _ in range(2):
                vector = vector - basis.T @ (basis @ vector)
            basis[place] = vector / np.linalg.norm(vector)
        return np.sort(np.linalg.svd(basis * own, compute_uv=False))

    def samples(self, count: int) -> Array:
        """Points on the edge of the upper half of the two sectors."""
        reach = math.asinh(max(self.high, 4 * self.low) / self.low)
        shares = np.linspace(0, 1, count)
        # They crowd toward both ends, where a fit is free to swing.
        shares = (shares + np.sin(np.pi * shares / 2) ** 2) / 2
        real = np.hypot(self.gap, self.low * np.sinh(reach * shares))
        if self.angle:
            slope, across = math.tan(self.angle), np.linspace(0, 1, 12)
            ends = [end * (1 + 1j * slope * across) for end in real[[0, -1]]]
            real = np.concatenate([real * (1 + 1j * slope), *ends])
        return np.concatenate([-real.conj(), real])


class Fit:
    """Least squares on some poles. `points` are the μ at which a function must be given."""

    def __init__(self, spectrum: Spectrum, poles: Array) -> None:
        self.poles = poles
        self.points = spectrum.samples(_SAMPLES_PER_POLE * len(poles))
        points = self.points[:, None]
        # Re(a / (μ - ip)) for a = p and for a = ip.
        self._basis = self._parts(
            np.hstack([points * poles, -(poles**2) + 0 * points]) / np.tile(points**2 + poles**2, 2)
        )
        left, singular, right = np.linalg.svd(self._basis, full_matrices=False)
        kept = singular > _SMALLEST_SINGULAR * singular[0]
        self._left, self._singular, self._right = left[:, kept], singular[kept], right[kept]

    def _parts(self, values: Array) -> Array:
        return np.concatenate([values.real, values.imag]) if np.iscomplexobj(self.points) else values.real

    def _solved(self, targets: Array) -> Array:
        return np.asarray(self._right.T @ (self._left.T @ targets / self._singular[:, None]))

    def __call__(self, values: Array) -> Array:
        """The aₖ, as functions by poles, from values as functions by points."""
        first, second = np.split(self._solved(self._parts(values.T)).T, 2, axis=1)
        return np.asarray((first + 1j * second) * self.poles)

    def odd(self, values: Array) -> tuple[Array, float]:
        """The real aₖ for one odd function, and the largest miss."""
        basis, targets = self._basis[:, : len(self.poles)], self._parts(values)
        weights = np.linalg.lstsq(basis, targets, rcond=_SMALLEST_SINGULAR)[0]
        return weights * self.poles, float(np.abs(basis @ weights - targets).max())


def unit_integrals(z: Array, degree: int) -> tuple[Array, Array]:
    """The integrals over [0, 1] of tᵏ exp(zt) and of (1 - t)ᵏ exp(zt), by k and z, for Re z not far above 0."""
    rising, falling = np.zeros((2, degree + 1, len(z)), z.dtype)
    is_near = np.abs(z) < _QUADRATURE_REACH
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, powers = (nodes + 1) / 2, np.arange(degree + 1)[:, None]
    terms = np.exp(np.outer(nodes, z[is_near])) * weights[:, None] / 2
    rising[:, is_near], falling[:, is_near] = nodes**powers @ terms, (1 - nodes) ** powers @ terms
    far = z[~is_near]
    up = down = np.expm1(far) / far
    for k in range(degree + 1):
        rising[k, ~is_near], falling[k, ~is_near] = up, down
        up, down = (np.exp(far) - (k + 1) * up) / far, ((k + 1) * down - 1) / far
    return rising, falling
