"""A first-order queue on only the phases that matter by a time. A path that leaves them is lost.

`kept` is a mask by zone and phase: a phase may be kept at the level 0 and left out above it. Let L(s) be the chance
of being lost before an exponential time of rate s. Then the chance of being lost by the time t is at most
exp(st) L(s), and the law at t is short of the true one by no more than that. The phases are chosen from a solve at the
same real rate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mfqlang.solve.blocks import (
    REGIMES,
    THRESHOLDS,
    Array,
    Edges,
    Exit,
    Rates,
    SolveError,
    Start,
    System,
    is_regime,
)
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.law import LevelLaw

# The rate s of the bound, times t. Of a loss that grows steadily, it gives 2.7 times the truth.
_RATE_TIMES_TIME = 1.0
# The first guess leaves out only what is this much rarer than is asked, so that it seldom has to grow.
_GUESS_MARGIN = 0.1
# A guess that is too small grows by this factor.
_GROWTH = 1.3


class Pruned:
    """The solves on the kept phases."""

    def __init__(self, system: System, reachable: Support, start: Start, kept: Array) -> None:
        self._system, self._start = system, start
        self.support = support = Support(reachable.nodes.copy())
        support.inside[: len(system.regimes)] &= kept[REGIMES]
        # At a threshold, a phase belongs to the zone that it goes on in.
        exits = np.array([threshold.exits for threshold in system.thresholds])
        padded = np.pad(kept, ((1, 1), (0, 0)))
        below, above = padded[:-2:2][: len(exits)], padded[2::2][: len(exits)]
        support.at[...] &= np.select([exits == Exit.UP, exits == Exit.DOWN], [above, below], kept[THRESHOLDS])
        self._zones = len(kept)

    def law(self, s: Rates) -> LevelLaw:
        return LevelLaw(self._system, self.support, self._start, s)

    def _mass(self, law: LevelLaw, zone: int) -> Array:
        if not is_regime(zone):
            return law.mass(zone // 2)
        low = self._system.thresholds[zone // 2].level
        high = self._system.thresholds[zone // 2 + 1].level if zone + 1 < self._zones else math.inf
        return law.moments(zone // 2, low, high, 0)[..., 0, :]

    def entries(self, law: LevelLaw, s: Rates) -> tuple[Array, Array]:
        """How often each phase is entered before the time of rate s, by zone; and the part of that which is lost.

        An entry at a threshold counts for the zone in which the phase goes on.
        """
        system, size = self._system, self._system.size
        entered = np.zeros((*np.shape(s), self._zones, size), np.result_type(s, float))
        lost, phases = np.zeros_like(entered), np.arange(size)
        for zone in range(self._zones):
            index, per_rate = zone // 2, 1 / np.asarray(s)[..., None]
            flow = _moved(self._mass(law, zone), system.dynamics_of(zone).rates) * per_rate
            if is_regime(zone):
                entered[..., zone, :] += flow
                lost[..., zone, :] += flow * ~self.support.inside[index]
                continue
            threshold, arriving = system.thresholds[index], law.arrivals(index) * per_rate
            flow += arriving if threshold.arrival is None else _moved(arriving, threshold.arrival)
            if index == self._start.threshold:
                flow += self._start.weights
            onward = zone + (threshold.exits == Exit.UP) - (threshold.exits == Exit.DOWN)
            entered[..., onward, phases] += flow
            lost[..., onward, phases] += flow * ~self.support.at[index]
        return entered, lost

    def lost_by(self, time: float) -> float:
        """A bound on the chance of being lost by this time."""
        s = _RATE_TIMES_TIME / time
        return math.exp(_RATE_TIMES_TIME) * float(self.entries(self.law(s), s)[1].sum())


def _moved(mass: Array, edges: Edges) -> Array:
    moved = np.zeros_like(mass)
    np.add.at(moved.T, edges.target, (mass[..., edges.origin] * edges.weight).T)
    return moved


def _all_but_rare(entries: Array, allowed: float) -> Array:
    """A mask that leaves out the least entries, as far as their sum is allowed."""
    order = np.argsort(entries, axis=None)
    kept = np.zeros(entries.size, bool)
    kept[order[np.cumsum(entries.ravel()[order]) > allowed]] = True
    return kept.reshape(entries.shape)


def likely_phases(system: System, start: Start, time: float, allowed: float) -> Array:
    """A guess, from the phases' own chain with the rates of the lowest regime. It takes one sparse solve."""
    from scipy.sparse import csc_matrix, diags
    from scipy.sparse.linalg import splu

    dynamics, size = system.dynamics_of(1), system.size
    origin, target, rate = dynamics.rates
    into = csc_matrix((rate, (target, origin)), shape=(size, size))
    leaving = dynamics.rates.row_sums(size) + dynamics.clock * _RATE_TIMES_TIME / time
    # With no exchange of rows, the factors of an M-matrix keep their signs, and tiny times their digits.
    factors = splu((diags(leaving) - into).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return _all_but_rare(np.abs(factors.solve(start.weights)) * leaving, _GUESS_MARGIN * allowed)


def _grown(system: System, phases: Array, seeds: Array) -> Array:
    """With the seeds, and then the phases that they lead to, nearest first."""
    edges = Edges.joined([dynamics.rates for dynamics in set(system.regimes)])
    wanted, grown = _GROWTH * phases.sum(), phases | seeds
    while seeds.any() and grown.sum() < wanted:
        seeds = (np.bincount(edges.target[seeds[edges.origin]], minlength=system.size) > 0) & ~grown
        grown |= seeds
    return grown


def pruned(
    system: System,
    reachable: Support,
    start: Start,
    time: float,
    allowed: float,
    fits: Callable[[Array], bool],
) -> Pruned:
    """Aims to lose about the `allowed` chance by this time. `lost_by` tells what it does lose.

    `fits` says whether there is room for solves on a mask of phases.
    """
    zones, s = len(system.thresholds) + len(system.regimes), _RATE_TIMES_TIME / time
    phases = likely_phases(system, start, time, allowed)
    while fits(phases):
        trial = Pruned(system, reachable, start, np.tile(phases, (zones, 1)))
        entered, lost = trial.entries(trial.law(s), s)
        seeds = _all_but_rare(lost.sum(axis=0), allowed / 2) & ~phases
        if lost.sum() <= allowed or not seeds.any():
            return Pruned(system, reachable, start, _all_but_rare(entered, allowed) & phases)
        phases = _grown(system, phases, seeds)
    raise SolveError("the states that matter are too many")
