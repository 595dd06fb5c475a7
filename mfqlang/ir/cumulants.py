"""log E exp(t X) for every law, with its relative accuracy kept near t = 0, and without overflow far from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import networkx
import numpy as np

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.formulas import FORMULAS
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Named, Scaled, Sum, general
from mfqlang.ir.scalars import Array

_Cumulant = Callable[[float], float]
# Within this of 0, a cumulant is taken from E exp(tX) - 1.
_NEAR_ZERO = 0.5
# A named law is integrated over u = log(-log P(X > x)), by the trapezoid rule on this many points. The points close in
# on where the integrand is within exp(-_NEGLIGIBLE) of its top.
_POINTS, _WIDEST, _NEGLIGIBLE, _MOST_ZOOMS = 4001, 700.0, 45.0, 8
_BULK = np.linspace(-45.0, 6.6, 10_001)
# Panels end at these multiples of 1 / |t| from either end of a capped law.
_PANELS = np.array([1.0, 4.0, 12.0, 40.0])


class Transform:
    """`cumulant(t)` is infinite above `abscissa`, which is 0 for a heavy tail."""

    def __init__(self, law: AnyLaw) -> None:
        self.mean, self.support = general(law).mean, general(law).support
        self._cumulant, self.abscissa = _transform(law)

    def cumulant(self, t: float) -> float:
        if t == 0 or t >= self.abscissa:
            return math.inf if t else 0.0
        with np.errstate(all="ignore"):
            return float(self._cumulant(t))


def _transform(law: AnyLaw) -> tuple[_Cumulant, float]:
    if isinstance(law, Distribution):
        return _phase_type(law)
    if isinstance(law, Named):
        return _named(law)
    if isinstance(law, Empirical):
        return (lambda t: _mixed(law.chances, t * law.values)), math.inf
    if isinstance(law, Capped):
        return partial(_capped, law), math.inf
    if isinstance(law, Scaled):
        inner = Transform(law.law)
        return (lambda t: inner.cumulant(law.factor * t)), inner.abscissa / law.factor
    if isinstance(law, Sum):
        pair = Transform(law.first), Transform(law.second)
        return (lambda t: sum(each.cumulant(t) for each in pair)), min(each.abscissa for each in pair)
    if isinstance(law, Mixture):
        parts = list(map(Transform, law.laws))
        return (
            lambda t: _mixed(np.array(law.chances), np.array([each.cumulant(t) for each in parts])),
            min(each.abscissa for each in parts),
        )
    assert isinstance(law, float)
    return (lambda t: t * law), math.inf


def _mixed(chances: Array, logs: Array) -> float:
    """log Σ chance exp(log)."""
    top = float(logs.max())
    if math.isinf(top):
        return top
    rough = top + math.log(chances @ np.exp(logs - top))
    return rough if abs(rough) > _NEAR_ZERO else math.log1p(chances @ np.expm1(logs))


def _phase_type(law: Distribution) -> tuple[_Cumulant, float]:
    graph: networkx.DiGraph[int] = networkx.DiGraph()
    graph.add_edges_from((origin, target) for origin, target in np.argwhere(law.A != 0).tolist())
    # A slow phase that is never entered must not set the abscissa.
    entered = sorted(set().union(*networkx.bfs_layers(graph, np.flatnonzero(law.alpha).tolist())))
    blocks = map(list, networkx.strongly_connected_components(graph.subgraph(entered)))
    abscissa = min(-float(np.linalg.eigvals(law.A[np.ix_(block, block)]).real.max()) for block in blocks)
    alpha, matrix, exits = law.alpha[entered], law.A[np.ix_(entered, entered)], law.exits[entered]
    rates = -matrix.diagonal()
    if alpha[0] == 1 and np.array_equal(matrix, np.diag(-rates) + np.diag(rates[:-1], 1)):
        return (lambda t: -np.log1p(-t / rates).sum()), abscissa

    is_acyclic = not np.tril(matrix, -1).any()

    def cumulant(t: float) -> float:
        if is_acyclic:
            return _acyclic(alpha, matrix, exits, t)
        try:
            times = np.linalg.solve((-matrix - t * np.eye(len(matrix))).T, alpha)
        except np.linalg.LinAlgError:
            return math.inf
        excess = t * times.sum()
        if t > 0 and not excess > 0:  # rounding has put t past the abscissa
            return math.inf
        return float(np.log1p(excess) if excess > -_NEAR_ZERO else np.log(times @ exits))

    return cumulant, abscissa


def _acyclic(alpha: Array, matrix: Array, exits: Array, t: float) -> float:
    """The tilted time in each phase, in logarithms, since hundreds of phases in series would overflow."""
    times, stays = np.log(alpha), -np.log(-matrix.diagonal() - t)
    for phase in range(len(alpha)):
        times[phase] += stays[phase]
        later = phase + 1 + np.flatnonzero(matrix[phase, phase + 1 :])
        times[later] = np.logaddexp(times[later], times[phase] + np.log(matrix[phase, later]))
    rough = float(np.logaddexp.reduce(times + np.log(exits)))
    if abs(rough) > _NEAR_ZERO:
        return rough
    return math.log1p(t * np.linalg.solve((-matrix - t * np.eye(len(matrix))).T, alpha).sum())


def _named(law: Named) -> tuple[_Cumulant, float]:
    plain: _Cumulant
    if law.name == "gamma":
        plain, abscissa = (lambda t: -law.shapes[0] * np.log1p(-t)), 1.0
    elif law.name == "uniform":
        plain, abscissa = _uniform, math.inf
    else:
        plain = partial(_by_depth, lambda u: FORMULAS[law.name].at_depth(np.exp(u), *law.shapes))
        abscissa = math.inf if law.name == "weibull_min" and law.shapes[0] > 1 else 0.0
    return (lambda t: t * law.location + plain(t * law.scale)), abscissa / law.scale


def _uniform(t: float) -> float:
    if abs(t) > _NEAR_ZERO:
        return max(t, 0.0) + math.log(-math.expm1(-abs(t)) / abs(t))
    return math.log1p(math.fsum(t**k / math.factorial(k + 1) for k in range(1, 18)))


def _by_depth(size_at: Callable[[Array], Array], t: float) -> float:
    """The depth -log P(X > x) of a draw is exponential, so E exp(tX) is an integral over it."""
    low, high = -_WIDEST, _WIDEST
    for _ in range(_MOST_ZOOMS):
        u, step = np.linspace(low, high, _POINTS, retstep=True)
        logs = np.nan_to_num(t * size_at(u) - np.exp(u) + u, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        if logs.max() == math.inf or u[logs.argmax()] == _WIDEST:
            return math.inf
        first, last = np.flatnonzero(logs >= logs.max() - _NEGLIGIBLE)[[0, -1]]
        if last - first > _POINTS / 2:
            break
        low, high = u[max(first - 1, 0)], u[min(last + 1, _POINTS - 1)]
    rough = float(logs.max() + np.log(np.exp(logs - logs.max()).sum() * step))
    if abs(rough) > _NEAR_ZERO:
        return rough
    weights = np.exp(_BULK - np.exp(_BULK))
    return math.log1p(weights @ np.expm1(np.minimum(t * size_at(_BULK), _WIDEST)) / weights.sum())


def _capped(law: Capped, t: float) -> float:
    low, high = law.support
    marks = np.unique(np.clip([high, *(low + _PANELS / abs(t)), *(high - _PANELS / abs(t))], low, high))

    def mean_of(g: Callable[[Array], Array]) -> float:
        return float(law.expected(g, marks, np.zeros(1))[0])

    end = high if t > 0 else low
    rough = t * end + float(np.log(mean_of(lambda x: np.exp(np.minimum(t * (x - end), 0.0)))))
    return rough if abs(rough) > _NEAR_ZERO else math.log1p(mean_of(lambda x: np.expm1(t * x)))
