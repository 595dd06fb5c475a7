"""The value at a fixed time, as a filtered Fourier series along the Bromwich line.

Term k holds the angular frequency πk/t. A sum shows by its own convergence what lies among its terms, but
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

_DAMPING = 25.0
GAIN = math.exp(_DAMPING / 2)
_FEWEST_TERMS = 56
_SURVEY_TERMS = 4 * _FEWEST_TERMS
_WANTED = 1e-8
_ROUNDING = 4e-15
_CAUTION = 12  # just over π / log(4/3), so that the error covers a whole jump
# As shares of its terms: a cut-off lets a fifth through at the first, and stops a twentieth at the second.
_PASSED, _STOPPED = 0.55, 0.4
# A doubt above this share of the scale is no noise, and is worth many more terms.
_COARSE = 1e-5
# When the terms double, the doubt halves at a kink, stays at a jump, and doubles at a pulse.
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
    steepness = math.sqrt(min(132.0, math.pi * count))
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
        while (known := len(self.terms)) < count:
            self.terms = np.concatenate([self.terms, self._between(known, 2 * known)])
        return np.asarray(_cut_off(count) @ self.terms[:count])

    def band(self, fewer: int, count: int) -> Array:
        """A bound on what lies between two cut-offs.

        They are compared as complex numbers. At a jump of size J their imaginary parts differ by
        J log(count / fewer) / π, even where the real parts agree on its midpoint.
        """
        return np.asarray(_CAUTION * np.abs(self.sum(count) - self.sum(fewer)))

    def doubt(self, count: int) -> Array:
        return self.band(3 * count // 4, count)

    def sharpness(self, count: int) -> Array:
        """What an octave of terms near this one would add, judged from a short run of them."""
        run = self._between(count - 2 * _FEWEST_TERMS, count)
        bell = -np.diff(_cut_off(len(run)), append=0)
        return np.asarray(count * np.abs(bell @ run))

    def is_pulse(self, count: int, scale: Array) -> Array:
        """Whether the sum has kept growing, as it does on a peak that is narrower than it can resolve."""
        first, second, third = (self.doubt(count // share) for share in (4, 2, 1))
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
    most = max(effort.usual, effort.utmost() // 8)
    count = fewest = min(most, _doubled_to(max(_SURVEY_TERMS, 2 * _terms_to_see(oscillation.onset))))
    while (needed := _terms_to_see(frequency * reach)) > 2 * count:
        # Round times share their solves between queries.
        earlier = 2 ** (math.floor(2 * math.log2(reach * count / needed)) / 2)
        series = _Series(transform, earlier, earlier)
        noise = max(_WANTED * scale.max(), _WANTED * np.abs(series.sum(count)).max(), series.rounding.max())
        fewer = _FEWEST_TERMS
        while fewer < count and (series.band(fewer, count) > _CAUTION * noise).any():
            fewer *= 2
        if fewer < count:
            hidden = hidden + np.minimum(series.band(fewer, count), _CAUTION * _WANTED * scale.max())
            count = fewest
        elif count < most:
            count *= 2
            continue
        elif needed <= effort.utmost():
            break
        else:
            fewer = _FEWEST_TERMS
            hidden = hidden + series.band(fewer, count) + series.doubt(count)
        frequency = math.pi * _STOPPED * fewer / earlier
    return frequency, hidden


def _is_worth_more(series: _Series, count: int, utmost: int, scale: Array) -> bool:
    """Whether the law is narrow in time, so that more terms will resolve it. On a true jump they never do."""
    is_coarse = series.doubt(count) > _COARSE * scale.max()
    if count >= utmost or not is_coarse.any():
        return False
    here, far = series.doubt(count), series.sharpness(utmost)
    return bool((is_coarse & (series.is_pulse(count, scale) | (far < _FADED * here) | (far > here))).any())


def at_time(
    transform: Transform, time: float, reach: float, oscillation: Oscillation, effort: Effort
) -> tuple[Array, Array]:
    """f(time), and an estimate of its error. The rates depend only on `reach`, from `time` to twice that."""
    stretch = 1 if time == reach else 2
    later = np.abs(transform(np.array([1 / (3 * reach)]))[0])
    series, count = _Series(transform, time, reach), stretch * _FEWEST_TERMS
    scale = np.maximum(later, np.abs(series.sum(count).real))
    frequency, hidden = _survey(transform, reach, oscillation, effort, np.asarray(scale))
    count = max(count, _doubled_to(_terms_to_see(frequency * reach)))
    is_narrow = False
    while True:
        value, doubt = series.sum(count).real, series.doubt(count)
        scale = np.maximum(later, np.abs(value))
        if (doubt <= _WANTED * scale.max()).all():
            break
        if count >= stretch * effort.usual:
            is_narrow = is_narrow or _is_worth_more(series, count, effort.utmost(), later)
            if not is_narrow or count >= effort.utmost() or (doubt <= series.rounding).all():
                # A pulse that is still unresolved may be as narrow as the rounding of the time.
                doubt = np.where(series.is_pulse(count, later), doubt / (count * np.finfo(float).eps), doubt)
                break
        count *= 2
    aliasing = 4 * math.exp(-_DAMPING) * scale
    return value, doubt + hidden + aliasing + series.rounding
