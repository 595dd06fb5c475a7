"""The fit of independent gaps, whose target is the mean wait of GI/M/1 at several loads.

That wait is σ / (μ (1 - σ)), where σ = A(μ (1 - σ)) and A is the Laplace transform of a gap. The losses fall as σ to the
power of the room. So the target needs no replay, and has none of its noise.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.fitting.sizes.sample import Array, Sample
from mfqlang.fitting.sizes.search import smallest_law

_LOADS = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.97])
# A wait may miss by this share, plus a multiple of 1 / sqrt(n). Waits below the last, in services, count as that.
_WAIT_TOLERANCE, _WAIT_NOISE, _LEAST_WAIT = 0.01, 3.0, 0.1
_LEAST_EXPONENT = 1e-12


def renewal_gap(gaps: Array, most_states: int) -> Erlangs:
    sample = Sample(gaps)
    shares, values = sample.shares, sample.means / (sample.shares @ sample.means)

    def balance(point: float, load: float) -> float:
        return float(-np.expm1(-point * values) @ shares / point - load)

    points = np.array([optimize.brentq(balance, _LEAST_EXPONENT, 2 / load, args=(load,)) for load in _LOADS])
    roots = 1 - points * _LOADS
    # An error in A at these points moves σ by itself over the slope, and the wait by that over (1 - σ)².
    slopes = 1 - np.exp(-np.outer(points, values)) @ (shares * values) / _LOADS
    waits = np.maximum(roots / (1 - roots), _LEAST_WAIT)
    tolerances = (_WAIT_TOLERANCE + _WAIT_NOISE * sample.size**-0.5) * waits * slopes * (1 - roots) ** 2
    return smallest_law(sample, lambda law: (law.transform(points) - roots) / tolerances, most_states)
