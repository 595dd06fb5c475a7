"""Systems made from systems: with more thresholds, with a stop, or frozen at the start."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, Exit, System, Threshold

# A level within this share of a threshold, about 50 ulps, is that threshold: they differ only by rounding.
_SAME_LEVEL = 1e-14


def power_of_two_cuts(low: float, high: float) -> list[float]:
    """Levels that cut the whole numbers between two into regimes of a power of two each."""
    cuts = []
    while high < np.inf:
        inside = int(high - low - 1)
        if inside.bit_count() <= 1:
            break
        low += 2 ** (inside.bit_length() - 1) + 1
        cuts.append(low)
    return cuts


def nearest_threshold(system: System, level: float) -> int:
    return int(np.argmin([abs(threshold.level - level) for threshold in system.thresholds]))


def with_thresholds(system: System, levels: Iterable[float]) -> System:
    """The same queue, with thresholds that change nothing at these levels. The first keeps its number."""
    thresholds, regimes = list(system.thresholds), list(system.regimes)
    for level in levels:
        place = bisect(thresholds, level, key=lambda threshold: threshold.level)
        low = thresholds[place - 1].level
        high = thresholds[place].level if place < len(thresholds) else np.inf
        if place > len(regimes) or level == np.inf or min(level - low, high - level) <= _SAME_LEVEL * level:
            continue
        dynamics, added = regimes[place - 1], [level]
        if system.is_discrete:
            added = [*power_of_two_cuts(low, level), level, *power_of_two_cuts(level, high)]
        exits = np.select(
            [dynamics.variance > 0, dynamics.drift > 0, dynamics.drift < 0],
            [Exit.BOTH, Exit.UP, Exit.DOWN],
            Exit.STAY,
        )
        thresholds[place:place] = [Threshold(cut, dynamics, exits) for cut in added]
        regimes[place:place] = [dynamics] * len(added)
    return replace(system, thresholds=tuple(thresholds), regimes=tuple(regimes))


def with_threshold_replaced(system: System, index: int, threshold: Threshold) -> System:
    return replace(
        system, thresholds=(*system.thresholds[:index], threshold, *system.thresholds[index + 1 :])
    )


def frozen(system: System, moving: Array) -> System:
    """A system in which only these phases move, so that its law at any time is the one just after the start."""

    def still(dynamics: Dynamics) -> Dynamics:
        rates: Edges = dynamics.rates.only(moving[dynamics.rates.origin])
        return Dynamics(
            rates, dynamics.drift * moving, dynamics.variance * 0, dynamics.clock, leak=dynamics.leak
        )

    thresholds = [
        Threshold(t.level, still(t.dynamics), np.where(moving, t.exits, Exit.STAY)) for t in system.thresholds
    ]
    return replace(system, thresholds=tuple(thresholds), regimes=tuple(map(still, system.regimes)))
