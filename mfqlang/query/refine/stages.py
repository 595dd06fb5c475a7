"""Any law as a random number of short exponential stages.

A size X becomes 1 + Poisson(r X) stages, at the rate that keeps the mean. With stages of the rate r, the transform
would be E exp(-X s r / (r + s)) r / (r + s), which is a series in 1/r whatever the law of X. Where a law is spread
over many times its mean, the stages grow in proportion to the size that has been reached.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import Empirical, GeneralLaw
from mfqlang.ir.scalars import Array
from mfqlang.query.refine.refinement import admit_phases
from mfqlang.query.refine.tails import farthest, graded

# The chance that is cut off the end of a law is this, over the square of the fineness.
_CUT = 1e-12
# A law that reaches past this many means gets growing stages, from this many means on.
_WIDE, _GROWTH_FROM = 24.0, 2.0
# A heavy tail is followed to this many times the reach, times the fineness.
_PAST_THE_REACH = 1e5
_NODES, _WEIGHTS = legendre.leggauss(10)


def erlang(count: int, mean: float) -> Distribution:
    admit_phases(count)
    return chain(np.full(count, count / mean), np.ones(count - 1))


def chain(rates: Array, onward: Array) -> Distribution:
    """Stages in series, with a chance to go on after each."""
    matrix = np.diag(-rates)
    matrix[np.arange(len(onward)), np.arange(1, len(rates))] = rates[:-1] * onward
    return Distribution(np.eye(1, len(rates))[0], matrix)


def with_mean(law: Distribution, mean: float) -> Distribution:
    return Distribution(law.alpha, law.A * (law.mean / mean)) if mean < math.inf else law


def in_stages(law: GeneralLaw, k: int, reach: float) -> Distribution:
    """There are about k stages for each mean, or for each median if the mean is infinite."""
    from scipy.special import gammainc, gammaln, xlogy

    mean, cut = law.mean, _CUT / k**2
    unit = mean if mean < math.inf else farthest(law, 0.5)
    end = min(farthest(law, cut), _PAST_THE_REACH * k * max(reach, unit))
    bend = _GROWTH_FROM * unit if farthest(law, _CUT) > _WIDE * unit else math.inf
    rate = k / unit

    def counts(sizes: Array) -> Array:
        return rate * (sizes if bend == math.inf else bend * np.log1p(sizes / bend))

    def sizes(counts: Array) -> Array:
        return counts / rate if bend == math.inf else bend * np.expm1(counts / rate / bend)

    last = float(counts(np.array(end)))
    admit_phases(last)
    stage = np.arange(math.ceil(last + 9 * math.sqrt(last) + 20))
    # A Poisson chance is smooth over a step of 1/2 in the root of its mean.
    edges = np.linspace(0, math.sqrt(last), math.ceil(2 * math.sqrt(last)) + 1) ** 2
    if isinstance(law, Empirical):
        points, weights = _thinned(counts(law.values), law.chances, edges)
        goes_on = gammainc(stage[:, None] + 1, points) @ weights
    else:
        edges = graded(edges, counts(law.corners))
        points, weights = _points(edges), np.outer(np.diff(edges) / 2, _WEIGHTS).ravel()
        poisson = np.exp(xlogy(stage[:, None], points) - points - gammaln(stage + 1)[:, None])
        goes_on = poisson @ (weights * law.tail(sizes(points)))
    reached = np.minimum.accumulate(np.concatenate([[1.0], goes_on]))
    reached = reached[reached > cut]
    admit_phases(len(reached))
    lengths = np.diff(sizes(np.arange(len(reached) + 1.0)))
    if mean < math.inf:
        lengths *= mean / (reached @ lengths)
    return chain(1 / lengths, reached[1:] / reached[:-1])


def _points(edges: Array) -> Array:
    return np.asarray(edges[:-1, None] + np.outer(np.diff(edges) / 2, _NODES + 1)).ravel()


def _thinned(values: Array, chances: Array, edges: Array) -> tuple[Array, Array]:
    """Fewer points, whose weights give the same sum for what is a polynomial between the edges."""
    if len(values) <= len(_NODES) * len(edges):
        return values, chances
    panel = np.clip(np.searchsorted(edges, values) - 1, 0, len(edges) - 2)
    within = 2 * (values - edges[panel]) / np.diff(edges)[panel] - 1
    degree = len(_NODES) - 1
    moments = [
        np.bincount(panel, chances * each, len(edges) - 1) for each in legendre.legvander(within, degree).T
    ]
    return _points(edges), np.linalg.solve(legendre.legvander(_NODES, degree).T, moments).T.ravel()
