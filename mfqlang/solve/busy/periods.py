"""Busy and idle periods of an uncolored queue, each counted once in the long run.

A busy period ends when the level is 0 in a phase that takes time. So a jump that a handler starts on arrival
at 0 does not end it. The measures are those of
Guillemin, Remiche and Sericola (2020), "Busy period, congestion analysis and loss probability in fluid
queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley (hal-02422782).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import (
    NO_EDGES,
    Array,
    Edges,
    Exit,
    Start,
    System,
    accumulate,
    regime_zone,
    threshold_zone,
)
from mfqlang.solve.busy.accumulation import Accumulation
from mfqlang.solve.busy.monitors import Monitor
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.regimes.edit import nearest_threshold, with_threshold_replaced, with_thresholds
from mfqlang.solve.regimes.law import LevelLaw
from mfqlang.solve.transient.episode import Episode
from mfqlang.solve.transient.tags import tagged


def _pushed(mass: Array, edges: Edges | None) -> Array:
    return mass if edges is None else accumulate(edges.target, mass[edges.origin] * edges.weight, len(mass))


def busy_starts(law: LevelLaw) -> Array:
    """The rate at which busy periods begin, by the phase in which they leave level 0."""
    bottom, mass = law.system.thresholds[0], law.mass(0)
    if law.system.is_discrete:
        return _pushed(mass * bottom.dynamics.clock, bottom.dynamics.up)
    landing = (
        _pushed(mass, bottom.dynamics.rates)
        + _pushed(law.arrivals(0), bottom.arrival) * bottom.dynamics.clock
    )
    return np.asarray(np.maximum(landing, 0) * (bottom.exits == Exit.UP))


def ending_at_zero(system: System) -> System:
    bottom = system.thresholds[0]
    return with_threshold_replaced(
        system, 0, replace(bottom, exits=np.where(bottom.dynamics.clock > 0, Exit.STOP, bottom.exits))
    )


def busy_episode(system: System, starts: Array, monitor: Monitor, by_phase: Array) -> Episode:
    """Its outcomes are the monitor's results, slowest, and then the columns of the last phase's row in `by_phase`."""
    first = monitor.step(threshold_zone(0), 1)[0]
    if system.width(0):
        first = first @ monitor.step(regime_zone(0), 1)
    results = np.eye(monitor.count)[monitor.results]
    outcomes = np.einsum("pc,tr->ptrc", by_phase, results).reshape(system.size * len(results), -1)
    system = ending_at_zero(system)
    start = Start(0, np.kron(starts, first), is_leaving=True)
    is_plain = len(first) == 1
    return Episode(system if is_plain else tagged(system, monitor.step), start, outcomes)


def chance_of_reaching(system: System, starts: Array, level: float) -> float:
    """Within a busy period. It needs no tag, because a path that gets there can simply be dropped."""
    system = with_thresholds(ending_at_zero(system), [level])
    top = nearest_threshold(system, level)
    dropping = replace(system.thresholds[top], arrival=None, settle=NO_EDGES)
    system = replace(system, thresholds=(*system.thresholds[:top], dropping), regimes=system.regimes[:top])
    return Episode(system, Start(0, starts, is_leaving=True), np.ones((system.size, 1))).never


def idle_time(system: System, starts: Array) -> tuple[Accumulation, Array, float]:
    """The time at level 0 after a busy period: its accumulation, the start of that, and the chance that it is 0."""
    bottom, size = system.thresholds[0], system.size
    busy = Episode(ending_at_zero(system), Start(0, starts, is_leaving=True), np.eye(size))
    stays = bottom.exits == Exit.STAY
    phases = np.flatnonzero(stays & _reached_while_idle(bottom.dynamics.rates, busy.total > 0, stays))
    rates = bottom.dynamics.rates.block(phases, phases, size)
    out = rates[:, -1] + bottom.dynamics.up.row_sums(size)[phases]
    return (
        Accumulation(rates[:, :-1], out[:, None], bottom.dynamics.clock[phases]),
        busy.total[phases],
        busy.total[~stays].sum(),
    )


def _reached_while_idle(rates: Edges, entered: Array, stays: Array) -> Array:
    """The mask of the phases that the entered ones lead to, by way of phases that stay at level 0."""
    idle = rates.only(stays[rates.origin])
    return Graph(idle.origin, idle.target, len(stays)).reachable(np.flatnonzero(entered))
