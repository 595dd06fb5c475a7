"""A general law in stages, so that a long draw can be split on its way.

Each law has a *lead*, which is at most the draw and tells that it will be long: the draw itself for a simple law, and
the larger of the two leads for a sum. A stage is a range of the lead that holds about half of the chance that is left.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Mixture, Named, Scaled, Sum
from mfqlang.ir.scalars import Array
from mfqlang.simulate.draws import draw

# The last stage begins at a tail of 2 to the minus this. scipy gives some tails only as one minus something.
_STAGES = 44
# The edges are found among the logarithms of doubles, by so many halvings.
_LARGEST_LOGARITHM, _HALVINGS = 690.0, 32


def _parts_of(law: AnyLaw) -> AnyLaw:
    """An Erlang or hyperexponential law in terms of named ones. Any other phase-type law has the lead 0."""
    if not isinstance(law, Distribution):
        return Empirical(np.array([law]), np.ones(1)) if isinstance(law, float) else law
    rates = -law.A.diagonal()
    if law.alpha[0] == 1 and (rates == rates[0]).all() and (law.A.diagonal(1) == rates[0]).all():
        return Named("gamma", (float(len(rates)),), 0.0, 1 / rates[0]) if law.exits[-1] == rates[0] else law
    if np.count_nonzero(law.A) == len(rates):
        return Mixture(tuple(law.alpha), tuple(Named("expon", (), 0.0, 1 / rate) for rate in rates))
    return law


def _beyond(law: AnyLaw, x: Array | float) -> Array:
    """The chance that the lead is above x."""
    law, x = _parts_of(law), np.asarray(x, float)
    if isinstance(law, Named | Empirical):
        return np.where(x < 0, 1.0, np.where(x < math.inf, law.tail(np.atleast_1d(x)).reshape(x.shape), 0.0))
    if isinstance(law, Scaled):
        return _beyond(law.law, x / law.factor)
    if isinstance(law, Capped):
        return np.where(x < law.cap, _beyond(law.law, x), 0.0)
    if isinstance(law, Sum):
        first, second = _beyond(law.first, x), _beyond(law.second, x)
        return np.asarray(first + second - first * second)
    if isinstance(law, Mixture):
        return np.asarray(sum(p * _beyond(part, x) for p, part in zip(law.chances, law.laws, strict=True)))
    return np.where(x < 0, 1.0, 0.0)


def _within(law: AnyLaw, low: float, high: float) -> float:
    return max(float(_beyond(law, low) - _beyond(law, high)), 0.0)


def draw_within(law: AnyLaw, low: float, high: float, count: int, random: Generator) -> Array:
    """Draws whose lead is above `low`, and at most `high`."""
    law = _parts_of(law)
    if isinstance(law, Named):
        tails = _beyond(law, high) + (1 - random.random(count)) * _within(law, low, high)
        return np.asarray(np.clip(law.frozen.isf(np.minimum(tails, 1.0)), max(low, 0.0), high))
    if isinstance(law, Empirical):
        chances = law.chances * ((law.values > low) & (law.values <= high))
        return random.choice(law.values, count, p=chances / chances.sum())
    if isinstance(law, Scaled):
        return law.factor * draw_within(law.law, low / law.factor, high / law.factor, count, random)
    if isinstance(law, Capped):
        return np.minimum(
            draw_within(law.law, low, high if high < law.cap else math.inf, count, random), law.cap
        )
    # Each way to have such a lead is a weight, and the laws to add up, each with the range of its own lead.
    ways: list[tuple[float, list[tuple[AnyLaw, float, float]]]]
    if isinstance(law, Sum):
        ways = [
            (1.0, [(law.first, low, high), (law.second, -1.0, high)]),
            (1.0, [(law.first, -1.0, low), (law.second, low, high)]),
        ]
    elif isinstance(law, Mixture):
        ways = [(chance, [(part, low, high)]) for chance, part in zip(law.chances, law.laws, strict=True)]
    else:
        return draw(law, count, random)
    chances = np.array([weight * math.prod(_within(*part) for part in parts) for weight, parts in ways])
    chosen, found = random.choice(len(ways), count, p=chances / chances.sum()), np.zeros(count)
    for way in np.unique(chosen).tolist():
        for part, least, most in ways[way][1]:
            found[chosen == way] += draw_within(part, least, most, int((chosen == way).sum()), random)
    return found


@lru_cache(maxsize=256)
def stages_of(law: AnyLaw) -> tuple[Array, Array]:
    """The edges, which start below 0 and end with inf, and each stage's chance of being passed."""
    wanted = 0.5 ** np.arange(1, _STAGES + 1)
    low, high = np.full(_STAGES, -_LARGEST_LOGARITHM), np.full(_STAGES, _LARGEST_LOGARITHM)
    with np.errstate(all="ignore"):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = _beyond(law, np.exp(middle)) > wanted
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        # An edge lies just below a point mass, so that a rare one gets a stage of its own.
        edges = np.unique(np.exp(low[low > -_LARGEST_LOGARITHM]))
        edges = np.concatenate([[-1.0], edges[_beyond(law, edges) > 0], [math.inf]])
        tails = np.minimum.accumulate(_beyond(law, edges))
    return edges, tails[1:] / tails[:-1]
