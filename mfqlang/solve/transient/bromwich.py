"""The value at a fixed time, as a filtered Fourier series along the Bromwich line.

With F(s) = ∫ s exp(-st) f(t) dt, the trapezoid rule at the rates sₖ = (A + 2πik) / 2T gives

    f(t) ≈ (1 / T) Σₖ cₖ Re[exp(sₖ t) F(sₖ) / sₖ],

where A is the damping, T the reach, and cₖ a smooth cut-off, halved at k = 0. The rule without the cut-off is
that of Abate and Whitt (1992), "The Fourier-series method for inverting transforms of probability
distributions", Queueing Systems 10.

Term k holds the angular frequency πk/T. A sum shows by its own convergence what lies among its terms, but
it is blind to an oscillation far beyond the last of them. So the model says how fast it could oscillate,
and earlier times, at which few terms reach that far, show whether it does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array

Transform = Callable[[Array], Array]

# A. Aliasing is exp(-A), about 1e-11, and rounding is magnified by exp(A / 2). At 25 the two are of like size.
_DAMPING = 25.0
GAIN = math.exp(_DAMPING / 2)
# Aliasing is about exp(-A) f(3T). This factor allows for an f that is larger there than its estimate.
_ALIASING_MARGIN = 4
# The cut-off is erfc(b (x - 1/2)) / 2 on [0, 1]. At this b² its ends are within rounding of 1 and 0.
_STEEPEST_SQUARED = 132.0
# Sums have this many terms times a power of two. From 132 / π = 42 terms on, the cut-off is at its steepest,
# and the error estimate compares a sum with three quarters of it.
_FEWEST_TERMS = 56
_SURVEY_TERMS = 4 * _FEWEST_TERMS
# A survey looks at several times, so one sum in it gets only an eighth of the utmost effort.
_SURVEY_DIVISOR = 8
# The relative error at which no more terms are added. It leaves room above aliasing and rounding.
_WANTED = 1e-8
# The relative error that is allowed for in one solve: about 18 times the spacing of doubles.
_ROUNDING = 4e-15
# Just over π / log(4/3), so that the error covers a whole jump (see `_Series.band`).
_CAUTION = 12
# As shares of its terms: a cut-off lets a fifth through at the first, and stops a twentieth at the second.
_PASSED, _STOPPED = 0.55, 0.4
# An error above this share of the scale is no noise, and is worth many more terms.
_COARSE = 1e-5
# When the terms double, the error halves at a kink, stays at a jump, and doubles at a pulse.
_PULSE_GROWTH = 1.5
# How far the terms of a narrow but smooth law have fallen, once there are enough of them.
_FADED = 1e-4


class Effort(NamedTuple):
    """`usual` terms go into any search for accuracy, and `utmost()` where more are known to help."""

    usual: int
    utmost: Callable[[], int]


class Oscillation(NamedTuple):
    """The highest angular frequency that may be alive, and the radians that may pass before it sets in."""

    frequency: float
    onset: float = 0.0


@cache
def _cut_off(count: int) -> Array:
    steepness = math.sqrt(min(_STEEPEST_SQUARED, math.pi * count))
    return np.array([math.erfc(steepness * (k / count - 0.5)) / 2 for k in range(count)])


class _Series:
    """The trapezoid rule for f(time), whose Fourier series has the period 2 `reach`."""

    def __init__(self, transform: Transform, time: float, reach: float) -> None:
        self._transform, self._time, self._reach = transform, time, reach
        self.terms = self._between(0, _FEWEST_TERMS)

    def _between(self, first: int, last: int) -> Array:
        turns, share = np.arange(first, last), self._time / self._reach
        rates = (_DAMPING + 2j * np.pi * turns) / (2 * self._reach)
        phases = np.exp(_DAMPING * share / 2 + 1j * np.pi * (turns * share % 2))
        weights = np.where(turns == 0, 0.5, 1) * phases / (rates * self._reach)
        return np.asarray((weights * self._transform(rates).T).T)

    def sum(self, count: int) -> Array:
        """The first terms under a smooth cut-off, which converges fast away from jumps in time."""
        while len(self.terms) < count:
            known = len(self.terms)
            self.terms = np.concatenate([self.terms, self._between(known, 2 * known)])
        return np.asarray(_cut_off(count) @ self.terms[:count])

    def band(self, fewer: int, count: int) -> Array:
        """A bound on what lies between two cut-offs.

        They are compared as complex numbers. At a jump of size J their imaginary parts differ by
        J log(count / fewer) / π, even where the real parts agree on its midpoint.
        """
        return np.asarray(_CAUTION * np.abs(self.sum(count) - self.sum(fewer)))

    def error(self, count: int) -> Array:
        """The estimate for a sum of this many terms: what its last quarter changed."""
        return self.band(3 * count // 4, count)

    def sharpness(self, count: int) -> Array:
        """What an octave of terms near this one would add, judged from a short run of them."""
        run = self._between(count - 2 * _FEWEST_TERMS, count)
        bell = -np.diff(_cut_off(len(run)), append=0)
        return np.asarray(count * np.abs(bell @ run))

    def is_pulse(self, count: int, scale: Array) -> Array:
        """Whether the sum has kept growing, as it does on a peak that is narrower than it can resolve."""
        first, second, third = (self.error(count // share) for share in (4, 2, 1))
        is_growing = (third > _PULSE_GROWTH * second) & (second > _PULSE_GROWTH * first)
        return np.asarray(is_growing & (third > _COARSE * scale))

    @property
    def rounding(self) -> Array:
        return np.asarray(_ROUNDING * np.abs(self.terms).sum(axis=0))


def _terms_to_see(radians: float) -> float:
    return radians / (math.pi * _PASSED)


def _doubled_to(least: float) -> int:
    return int(_FEWEST_TERMS * 2 ** math.ceil(math.log2(max(1.0, least / _FEWEST_TERMS))))


def _survey(
    transform: Transform, reach: float, oscillation: Oscillation, effort: Effort, scale: Array
) -> tuple[float, Array]:
    """The frequency that the sum must reach, and a bound on all that is faster.

    Once it has set in, an oscillation only dies out. So a band that is quiet at an earlier time is quiet now.
    """
    frequency, hidden = oscillation.frequency, np.zeros_like(scale)
    if _terms_to_see(frequency * reach) <= 2 * _SURVEY_TERMS:
        return frequency, hidden
    most = max(effort.usual, effort.utmost() // _SURVEY_DIVISOR)
    count = fewest = min(most, _doubled_to(max(_SURVEY_TERMS, 2 * _terms_to_see(oscillation.onset))))
    while _terms_to_see(frequency * reach) > 2 * count:
        needed = _terms_to_see(frequency * reach)
        # Round times share their solves between queries.
        earlier = 2 ** (math.floor(2 * math.log2(reach * count / needed)) / 2)
        series = _Series(transform, earlier, earlier)
        noise = max(_WANTED * scale.max(), _WANTED * np.abs(series.sum(count)).max(), series.rounding.max())
        fewer = _FEWEST_TERMS
        while fewer < count and (series.band(fewer, count) > _CAUTION * noise).any():
            fewer *= 2
        if fewer < count:
            # The upper band is quiet, so only the slower frequencies are left to look at.
            hidden = hidden + np.minimum(series.band(fewer, count), _CAUTION * _WANTED * scale.max())
            count = fewest
        elif count < most:
            count *= 2
            continue
        elif needed <= effort.utmost():
            # The oscillation is real, and the final sum can afford to resolve it.
            break
        else:
            # It can't, so the whole band counts as error.
            fewer = _FEWEST_TERMS
            hidden = hidden + series.band(fewer, count) + series.error(count)
        frequency = math.pi * _STOPPED * fewer / earlier
    return frequency, hidden


def _is_worth_more(series: _Series, count: int, utmost: int, scale: Array) -> bool:
    """Whether the law is narrow in time, so that more terms will resolve it. On a true jump they never do."""
    is_coarse = series.error(count) > _COARSE * scale.max()
    if count >= utmost or not is_coarse.any():
        return False
    here, far = series.error(count), series.sharpness(utmost)
    return bool((is_coarse & (series.is_pulse(count, scale) | (far < _FADED * here) | (far > here))).any())


def at_time(
    transform: Transform, time: float, reach: float, oscillation: Oscillation, effort: Effort
) -> tuple[Array, Array]:
    """f(time), and an estimate of its error.

    `transform` takes m complex rates to F at each, of shape (m,) or (m, k). Both results have the shape of one
    value of F. The rates depend only on `reach`, which lies from `time` to twice that, so that several times
    can share their solves. Where f jumps at `time`, the sum tends to the midpoint, and the error covers the jump.
    """
    oversampling = 1 if time == reach else 2
    later = np.abs(transform(np.array([1 / (3 * reach)]))[0])
    series, count = _Series(transform, time, reach), oversampling * _FEWEST_TERMS
    scale = np.maximum(later, np.abs(series.sum(count).real))
    frequency, hidden = _survey(transform, reach, oscillation, effort, np.asarray(scale))
    count = max(count, _doubled_to(_terms_to_see(frequency * reach)))
    is_narrow = False
    while True:
        value, error = series.sum(count).real, series.error(count)
        scale = np.maximum(later, np.abs(value))
        if (error <= _WANTED * scale.max()).all():
            break
        if count >= oversampling * effort.usual:
            is_narrow = is_narrow or _is_worth_more(series, count, effort.utmost(), later)
            if not is_narrow or count >= effort.utmost() or (error <= series.rounding).all():
                # A pulse that is still unresolved may be as narrow as the rounding of the time.
                error = np.where(series.is_pulse(count, later), error / (count * np.finfo(float).eps), error)
                break
        count *= 2
    aliasing = _ALIASING_MARGIN * math.exp(-_DAMPING) * scale
    return value, error + hidden + aliasing + series.rounding
