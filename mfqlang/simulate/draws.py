"""Draws from any law, with NumPy."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.laws import Capped, Empirical, GeneralLaw, Mixture, Named, Scaled, Sum
from mfqlang.ir.measure import Horizon
from mfqlang.ir.scalars import Array


def pick(weights: Array, random: Generator) -> Array:
    """A column of each row, with chances in proportion to the row's weights."""
    if weights.shape[1] == 2:
        return np.asarray(random.random(len(weights)) * (weights[:, 0] + weights[:, 1]) >= weights[:, 0], int)
    sums = weights.cumsum(axis=1)
    return np.asarray((sums <= random.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1))


# NumPy's own name of a law of scipy.stats, which is slow to import. Each takes the same shapes.
_IN_NUMPY = {"gamma": "standard_gamma", "weibull_min": "weibull", "lomax": "pareto", "uniform": "random"}


def _draw_general(law: GeneralLaw, count: int, random: Generator) -> Array:
    if isinstance(law, Named):
        if law.name == "lognorm":
            return law.location + law.scale * random.lognormal(0.0, law.shapes[0], count)
        if law.name in _IN_NUMPY:
            plain = getattr(random, _IN_NUMPY[law.name])(*law.shapes, size=count)
            return np.asarray(law.location + law.scale * plain)
        return np.asarray(law.frozen.rvs(count, random_state=random), float)
    if isinstance(law, Empirical):
        return random.choice(law.values, count, p=law.chances)
    if isinstance(law, Scaled):
        return law.factor * draw(law.law, count, random)
    if isinstance(law, Sum):
        return np.asarray(draw(law.first, count, random) + draw(law.second, count, random))
    if isinstance(law, Capped):
        return np.minimum(draw(law.law, count, random), law.cap)
    assert isinstance(law, Mixture)
    chosen, found = random.choice(len(law.laws), count, p=law.chances), np.zeros(count)
    for place in np.unique(chosen).tolist():
        found[chosen == place] = draw(law.laws[place], int((chosen == place).sum()), random)
    return found


def draw(law: Horizon, count: int, random: Generator) -> Array:
    if isinstance(law, float):
        return np.full(count, law)
    if isinstance(law, GeneralLaw):
        return _draw_general(law, count, random)
    if isinstance(law, Concentrated):
        return np.asarray(law.mean * np.interp(random.random(count), *_concentrated_table(law.order)))
    rates, onward = -law.A.diagonal(), law.A.diagonal(1)
    if (
        law.alpha[0] == 1
        and (rates == rates[0]).all()
        and (onward == rates[0]).all()
        and law.exits[-1] == rates[0]
    ):
        return random.gamma(len(rates), 1 / rates[0], count)
    steps = np.column_stack([np.maximum(law.A, 0), law.exits])
    total, running = np.zeros(count), np.arange(count)
    phase = pick(np.broadcast_to(law.alpha, (count, len(rates))), random)
    while len(running):
        total[running] += random.standard_exponential(len(running)) / rates[phase]
        phase = pick(steps[phase], random)
        running, phase = running[phase < len(rates)], phase[phase < len(rates)]
    return total


@cache
def _concentrated_table(order: int) -> tuple[Array, Array]:
    """The distribution function of the CME law with mean 1, and its times."""
    from mfqlang.cme import concentrated_shape

    shape = concentrated_shape(order)
    times = np.concatenate([np.linspace(0, 2, 8000, endpoint=False), np.linspace(2, 30, 2000)])
    below = 1 - (np.exp(-np.outer(times, shape.rates)) @ shape.weights).real
    return np.maximum.accumulate(below), times


def shape_and_mean(horizon: Horizon) -> tuple[Horizon, float]:
    """Horizons that differ only in their scale have the same shape, whose mean is 1, and so can share runs."""
    if isinstance(horizon, float):
        return 1.0, float(horizon)
    if isinstance(horizon, Concentrated):
        return Concentrated(horizon.order, 1.0), horizon.mean
    if isinstance(horizon, GeneralLaw):
        # Its mean may be infinite, so it stays as it is.
        return horizon, 1.0
    return Distribution(horizon.alpha, horizon.A * horizon.mean), horizon.mean
