"""Stand-ins for smooth laws, whose error falls so fast that it needs no extrapolation. Each has the scale 1.

Pareto and gamma laws are mixtures of exponentials, and become a quadrature of the mixture. Any other is fitted
by one chain of stages with geometrically spaced rates, which is entered at a random stage.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import Named
from mfqlang.ir.scalars import Array
from mfqlang.query.refine.refinement import TooFine, admit_phases
from mfqlang.query.refine.stages import chain, with_mean

# With a location, these are a constant plus the law without one.
SHIFTABLE = ("lomax", "gamma", "lognorm", "expon")
# A law counts as smooth if the fit at this fineness misses its tail by no more than this share.
_TRIAL_FINENESS, _TRIAL_MISS = 4, 3e-6
_MOST_FITTED_PHASES, _MOST_GAMMA_STAGES = 420, 300
# A stand-in keeps the finite moments up to this order, however far out they lie.
_HIGHEST_MOMENT = 4
# For an infinite mean, the slowest phase is this much slower than the next, so that no drift makes up for it.
_ENDLESS = 1e-4


def _digits(k: int) -> float:
    """How many a rung aims at. They keep growing, so that no two rungs are the same."""
    return 14.0 - 11.0 / math.sqrt(k)


def is_smooth(law: Named) -> bool:
    return law.location == 0 and _is_smooth(law.name, law.shapes)


@lru_cache(256)
def _is_smooth(name: str, shapes: tuple[float, ...]) -> bool:
    if name in ("lomax", "expon"):
        return True
    if name == "gamma":
        return shapes[0] <= _MOST_GAMMA_STAGES
    law = Named(name, shapes, 0.0, 1.0)
    if tuple(law.frozen.support()) != (0, math.inf) or (name == "weibull_min" and shapes[0] > 1):
        return False
    try:
        return _fitted(name, shapes, _TRIAL_FINENESS, 1.0)[1] < _TRIAL_MISS
    except TooFine:
        return False


def stand_in(name: str, shapes: tuple[float, ...], k: int, reach: float) -> Distribution:
    if name in ("gamma", "expon"):
        return _gamma(shapes[0] if shapes else 1.0, k)
    if name == "lomax":
        return _pareto(shapes[0], k, reach)
    return _fitted(name, shapes, k, max(reach, 1.0))[0]


def _pareto(shape: float, k: int, reach: float) -> Distribution:
    """The rate has a gamma law, and the trapezoid rule runs over its logarithm.

    The rates that are too slow to matter one by one become one phase, which keeps their highest finite moments.
    """
    depth = _digits(k) * math.log(10)
    step = min(math.pi**2 / (depth + 2 + 3 * shape), math.pi * math.sqrt(2 / (shape * depth)))
    step = max(step, math.pi * math.sqrt(2 / (shape * depth)) / 2) if shape > 10 else step
    fastest = shape + depth + math.sqrt(2 * shape * depth)
    slowest = shape / (1 + max(reach, 1 / shape) * shape) * math.exp(-depth / (shape + 1) - 1)
    slowest /= k**2
    count = math.ceil(math.log(fastest / slowest) / step)
    admit_phases(count)
    rates = fastest * np.exp(-step * np.arange(count))
    slower = math.log(fastest) - step * np.arange(count, count + math.ceil(40 / step))

    def rest(order: int) -> float:
        """Σ chance / rateᵏ over the slower rates. At their end it is a geometric series."""
        terms = step * np.exp((shape - order) * slower - np.exp(slower) - math.lgamma(shape))
        return float(terms[:-1].sum() + terms[-1] / -math.expm1(-step * (shape - order)))

    chances = step * np.exp(shape * np.log(rates) - rates - math.lgamma(shape))
    order = min(math.ceil(shape) - 1, _HIGHEST_MOMENT)
    if rest(order) > 0:
        rate = rest(order - 1) / rest(order) if order else rates[-1] * _ENDLESS
        rates, chances = np.append(rates, rate), np.append(chances, rest(order) * rate**order)
    law = Distribution(chances / chances.sum(), np.diag(-rates))
    return with_mean(law, 1 / (shape - 1) if shape > 1 else math.inf)


def _gamma(shape: float, k: int) -> Distribution:
    """Whole stages of the rate 1, and then an exponential whose mean has a beta law, by the tanh rule."""
    whole, part = int(shape), shape % 1
    if not part:
        return chain(np.ones(whole), np.ones(whole - 1))
    depth = _digits(k) * math.log(10)
    step = math.pi**2 / (depth + 2)
    # These are the log odds of the mean. The odds beyond either end are merged into that end.
    low, high = -depth / (1 + shape) - 1, depth / (2 - part) / 1.5 + 1
    odds = np.arange(low - 40, high + 40, step)
    means = 1 / (1 + np.exp(-odds))
    chances = np.exp(part * odds) / (1 + np.exp(odds))
    chances[0] /= -math.expm1(-step * part)
    chances[-1] /= -math.expm1(-step * (1 - part))
    group = np.unique(np.clip(odds, low, high), return_inverse=True)[1]
    chances, means = np.bincount(group, chances), np.bincount(group, chances * means)
    rates = np.concatenate([chances / means, np.ones(whole)])
    matrix = np.diag(-rates)
    if whole:
        matrix[: len(chances), len(chances)] = rates[: len(chances)]
        matrix[len(chances) :, len(chances) :] += np.eye(whole, k=1)
    return with_mean(Distribution(np.concatenate([chances / chances.sum(), np.zeros(whole)]), matrix), shape)


@lru_cache(64)
def _fitted(name: str, shapes: tuple[float, ...], k: int, reach: float) -> tuple[Distribution, float]:
    """The chances of entry are fitted to the tail and the moments, by non-negative least squares.

    It also gives the largest share by which the tail is missed.
    """
    from scipy.optimize import nnls

    law, small = Named(name, shapes, 0.0, 1.0), 10 ** -_digits(k)
    frozen = law.frozen
    with np.errstate(all="ignore"):
        moments = [moment for order in range(_HIGHEST_MOMENT + 1) if (moment := law.moment(order)) < math.inf]
        median, spread = frozen.median(), math.log(frozen.isf(0.16) / frozen.ppf(0.16)) / 2
        floor = small * min(max(float(frozen.sf(reach)), 1e-20), 1e-3)
        longest = float(frozen.isf(floor))
        # A miss at a small size matters less, so it is weighted by the size.
        shares = np.geomspace(small, 1, 200)
        shortest = median * shares[np.argmax(frozen.cdf(median * shares) * shares > small)] / 2
    step = min(spread, 1.1) * 2 / _digits(k)
    if name == "weibull_min":
        step = 2.4 * min(1.0, 2.5 * (1 - shapes[0]) + 0.2) / _digits(k)
    if not 0 < shortest < longest < math.inf or math.log(longest / shortest) > step * _MOST_FITTED_PHASES:
        raise TooFine
    means = np.exp(np.arange(math.log(longest), math.log(shortest * step / 2), -step))
    # The high moments of a very wide law lie farther out than the tail is fitted, so a few stages go there.
    farthest = 10 * moments[-1] / moments[-2] if len(moments) > 1 else longest
    means = np.concatenate(
        [longest * 2.0 ** np.arange(math.ceil(math.log2(farthest / longest)), 0, -1), means]
    )
    stages = chain(1 / means, np.ones(len(means) - 1))
    sizes, tails = _tails_from_each_stage(stages.A, shortest / 8, longest, math.ceil(3 / step))
    with np.errstate(all="ignore"):
        wanted = frozen.sf(sizes)
    weights = np.minimum(sizes / median, 1) / (wanted + floor / small)
    rows, targets, vector = [tails * weights[:, None]], [wanted * weights], np.ones(len(means))
    for order, moment in enumerate(moments):
        vector = order * np.cumsum((means * vector)[::-1])[::-1] if order else vector
        weight = 10.0 ** (2 - order)
        rows.append(weight * vector[None] / moment)
        targets.append(np.array([weight]))
    matrix, target = np.concatenate(rows), np.concatenate(targets)
    scales = np.abs(matrix).max(axis=0)
    square, upper = np.linalg.qr(matrix / scales)
    try:
        alpha = nnls(upper, square.T @ target, maxiter=50 * len(means))[0] / scales
    except RuntimeError:
        raise TooFine from None
    first = int(np.argmax(alpha > 0))
    found = Distribution(alpha[first:] / alpha.sum(), stages.A[first:, first:])
    return with_mean(found, law.mean), float(np.abs(matrix @ alpha - target)[: len(sizes)].max())


def _tails_from_each_stage(matrix: Array, low: float, high: float, each_octave: int) -> tuple[Array, Array]:
    """Sizes x from `low` to `high`, and exp(A x) 1 at each."""
    from scipy.linalg import expm

    stride, rates = low / each_octave, matrix.diagonal()
    power = np.maximum(expm(matrix * stride), 0)
    size, column = low, np.linalg.matrix_power(power, each_octave).sum(axis=1)
    sizes, columns = [], []
    while size < high:
        # Squaring would lose the slow stages, whose entries are within rounding of 1.
        np.fill_diagonal(power, np.exp(rates * stride))
        power[power < 1e-100] = 0
        for _ in range(each_octave):
            size, column = size + stride, power @ column
            sizes.append(size)
            columns.append(column)
        power, stride = power @ power, 2 * stride
    return np.array(sizes), np.array(columns)
