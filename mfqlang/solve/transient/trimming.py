"""A birth-death environment without the top states that a passage upward all but never meets.

Let the environment ignore the level, and let a higher state never raise the level more slowly. If the step out
of state m is removed, a path can only be later, and only if it would have taken that step. The chance p of that
is at most the time spent in m, times the step's rate. What is then left of any path takes no longer, on average,
than the time T from level 0 and the slowest state. So the k-th moment changes by the order of p Tᵏ.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, Exit, Start, System, accumulate
from mfqlang.solve.transient.episode import Episode

# The highest moment for which the bound is checked.
HIGHEST_TRIMMED_MOMENT = 2
# The bound p (T / mean)² is kept this far below rounding, which leaves room for its constant.
_LARGEST_CHANGE = 1e-20
# The first cut is at a state this much rarer than the first in which the level rises. A later cut aims this
# much lower than the last one showed to be needed.
_FIRST_RARITY, _MARGIN = 1e-30, 1e-4
# With fewer states, or a larger share of them kept, there is too little to gain.
_FEWEST_STATES, _LARGEST_SHARE = 150, 0.8


def trimmed(episode: Episode, goal: int) -> Episode:
    """An episode whose first two moments are the same to rounding, and whose solve is smaller if that can be.

    Paths stop at the threshold `goal`.
    """
    system, start = episode.system, episode.start
    ranks = _ranks(system, goal) if system.size >= _FEWEST_STATES and start.threshold < goal else None
    if ranks is None:
        return episode
    rates = system.regimes[0].rates
    is_birth = ranks[rates.target] > ranks[rates.origin]
    births, deaths = (
        accumulate(ranks[rates.origin[kept]], rates.weight[kept], system.size)
        for kept in (is_birth, ~is_birth)
    )
    rises = np.all([dynamics.drift > 0 for dynamics in system.regimes[:goal]], axis=0)
    if not (births[:-1].all() and deaths[1:].all() and rises.any()):
        return episode
    log_law = np.append(0, np.cumsum(np.log(births[:-1]) - np.log(deaths[1:])))
    top = max(ranks[rises].min(), ranks[start.weights > 0].max(), log_law.argmax())
    rarity = _FIRST_RARITY
    while True:
        top += np.argmax(np.append(log_law[top:], -np.inf) < log_law[top] + math.log(rarity))
        if top > _LARGEST_SHARE * system.size:
            return episode
        smaller = Episode(_without_step(system, ranks, int(top)), start, episode.outcomes)
        spent, slowest = smaller.occupancies([Start(0, (ranks == 0) * 1.0)])
        # The slowest start is not the slowest if the level can never get down to it.
        if not slowest.sum() > spent.sum() / 2:
            return episode
        with np.errstate(all="ignore"):
            change = spent[ranks == top].sum() * births[top] * (slowest.sum() / spent.sum()) ** 2
        if change <= _LARGEST_CHANGE:
            return smaller
        rarity = _MARGIN * _LARGEST_CHANGE / change
        if not rarity > 0:
            return episode


def _ranks(system: System, goal: int) -> Array | None:
    """Each state's place in an order in which it only steps to its neighbours, and the level rises ever faster."""
    thresholds, regimes, rates = system.thresholds[: goal + 1], system.regimes[:goal], system.regimes[0].rates
    if system.is_discrete or (np.abs(rates.origin - rates.target) != 1).any():
        return None
    for dynamics in (*regimes, *(threshold.dynamics for threshold in thresholds[:-1])):
        is_plain = dynamics.clock.all() and not dynamics.variance.any() and not np.any(dynamics.leak)
        if not (is_plain and all(map(np.array_equal, dynamics.rates, rates))):
            return None
    if not all(_changes_nothing(t.arrival) and _changes_nothing(t.settle) for t in thresholds):
        return None
    speeds = [dynamics.drift for dynamics in regimes]
    speeds += [(t.exits == Exit.UP) * 1.0 - (t.exits == Exit.DOWN) for t in thresholds[:-1]]
    steps, states = np.diff(speeds), np.arange(system.size)
    if (steps >= 0).all():
        return states
    return states[::-1] if (steps <= 0).all() else None


def _changes_nothing(edges: Edges | None) -> bool:
    return edges is None or bool((edges.origin == edges.target).all())


def _without_step(system: System, ranks: Array, top: int) -> System:
    def cut(dynamics: Dynamics) -> Dynamics:
        rates = dynamics.rates
        return replace(dynamics, rates=rates.only((ranks[rates.origin] != top) | (ranks[rates.target] < top)))

    regimes = {dynamics: cut(dynamics) for dynamics in system.regimes}
    return replace(
        system,
        thresholds=tuple(replace(t, dynamics=cut(t.dynamics)) for t in system.thresholds),
        regimes=tuple(regimes[dynamics] for dynamics in system.regimes),
    )
