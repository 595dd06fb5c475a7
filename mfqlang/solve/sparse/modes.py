"""One regime's solutions of H' R = H Q, as sums of resolvents.

Let Z = Q R⁻¹. A centre c between its eigenvalues 0 and -θ leaves as many eigenvalues to its left as there are rising
states. With μ = Z - c, every solution in a regime of width W is

    H(x) = exp(cx) w exp(μx) / (1 + exp(μW))

for one vector w over the moving states. The modes on the left decay from the lower end, and those on the right from
the upper end, so nothing grows. For W = inf, the fraction is exp(μx) on the left and 0 on the right.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.sparse.factor import Factor, outer
from mfqlang.solve.sparse.rational import Fit, Spectrum, unit_integrals
from mfqlang.solve.sparse.resolvent import KroneckerSum, Resolvent

# Each try at a fit that is not yet close enough has this many times the poles of the last.
_GROWTH, _TRIES = 1.1, 6
# The count of poles is for the sign function, and a bounded regime may miss its digits by this factor.
_SLACK = 3


def spectrum_of(factors: Sequence[Factor], drift: Array, centre: float, gap: float, width: float) -> Spectrum:
    """By Gershgorin's theorem, no eigenvalue of Z is larger than twice the largest |Qᵢᵢ / rᵢ|."""
    leaving = outer(np.add, [-factor.generator.diagonal() for factor in factors])
    moves = drift != 0
    high = 2 * float((leaving[moves] / np.abs(drift[moves])).max()) + abs(centre)
    return Spectrum(gap, high, max(factor.angle for factor in factors), width)


class Modes:
    """`drift` is R's diagonal, with exact zeros. Vectors are divided by √π, and the factor exp(cx) is left out."""

    def __init__(
        self, matrix: KroneckerSum, drift: Array, centre: float, spectrum: Spectrum, digits: float
    ) -> None:
        self.matrix, self.drift, self.centre, self.spectrum = matrix, drift, centre, spectrum
        self.width, self._digits = spectrum.width, digits
        self._kept: list[Resolvent] = []

    def at(self, points: Array, x: float) -> Array:
        """exp(μx) / (1 + exp(μW)), written so that it can't overflow."""
        is_left = points.real < 0
        inward = np.where(is_left, points, -points)
        if self.width == math.inf:
            return np.asarray(np.exp(inward * x) * is_left)
        return np.asarray(
            np.exp(inward * np.where(is_left, x, self.width - x)) / (1 + np.exp(inward * self.width))
        )

    def density(self, points: Array, x: float) -> Array:
        return np.asarray(-(points + self.centre) * self.at(points, x))

    def window(
        self, points: Array, low: float, high: float, degree: int, from_top: bool
    ) -> tuple[Array, float]:
        """The integrals of yᵏ times the density, by k, with y measured from one end of the window.

        Also the end at which exp(cx) is larger: the factor that is left out is the one there.
        """
        rates, length = points + self.centre, high - low
        if length == math.inf:
            lengths = np.where(points.real < 0, -1 / rates, 0)
            powers = np.cumprod([np.ones_like(rates), *(k * lengths for k in range(1, degree + 1))], axis=0)
            return powers * self.at(points, low), low
        # Each mode is integrated from the end at which it is larger.
        anchor, from_low = (high if self.centre > 0 else low), rates.real <= 0
        near, far = unit_integrals(np.where(from_low, rates, -rates) * length, degree)
        starts = [self.density(points, end) * math.exp(self.centre * (end - anchor)) for end in (low, high)]
        lengths = length ** np.arange(1.0, degree + 2)[:, None]
        return np.where(from_low != from_top, near, far) * lengths * np.where(from_low, *starts), anchor

    @cached_property
    def _sign(self) -> tuple[Fit, Array]:
        """At the two ends the fraction is (1 ∓ tanh(μW / 2)) / 2. That odd function needs only half the poles."""
        count = self.spectrum.pole_count(self._digits)
        poles = self.spectrum.poles if self.width == math.inf else self.spectrum.tanh_poles
        for _ in range(_TRIES):
            fit = Fit(self.spectrum, poles(count))
            weights, misfit = fit.odd(1 - 2 * self.at(fit.points, 0.0))
            if misfit <= _SLACK * 10**-self._digits:
                break
            count = math.ceil(count * _GROWTH)
        return fit, weights

    @property
    def coarse(self) -> Fit:
        """Few poles: enough for the two ends, and for half the digits at other levels."""
        return self._sign[0]

    @cached_property
    def fine(self) -> Fit:
        """Enough poles for every level."""
        return Fit(self.spectrum, self.spectrum.poles(2 * self.spectrum.pole_count(self._digits)))

    def _resolvents(self, fit: Fit) -> Iterator[Resolvent]:
        """Those of the coarse fit are used again and again."""
        for place, pole in enumerate(fit.poles.tolist()):
            if fit is self.coarse and place < len(self._kept):
                yield self._kept[place]
                continue
            resolvent = Resolvent(self.matrix, complex(self.centre, pole))
            if fit is self.coarse:
                self._kept.append(resolvent)
            yield resolvent

    def forget_resolvents(self) -> None:
        self._kept.clear()

    def ends(self, source: Array) -> Array:
        """H at the lower and at the upper end, for w = source. Where the drift is 0, it needs w Q = 0."""
        right = self.matrix.grouped(source * self.drift)
        odd = np.zeros(right.shape)
        for resolvent, weight in zip(self._resolvents(self.coarse), self._sign[1], strict=True):
            odd += weight * resolvent(right).real
        odd = self.matrix.ungrouped(odd)
        return np.array([(source - odd) / 2, (source + odd) / 2])

    def expanded(self, source: Array, fit: Fit) -> Array:
        """w (μ - i pₖ)⁻¹, by pole and state."""
        right = self.matrix.grouped(source * self.drift)
        vectors: Array = np.empty((len(fit.poles), len(source)), complex)
        for place, resolvent in enumerate(self._resolvents(fit)):
            vectors[place] = self.matrix.ungrouped(resolvent(right))
        return vectors

    def ends_of(self, vectors: Array, fit: Fit) -> Array:
        """As `ends`, from an expansion."""
        upper = self.at(fit.points, self.width) if self.width < math.inf else 0 * fit.points
        return np.asarray((fit(np.array([self.at(fit.points, 0.0), upper])) @ vectors).real)
