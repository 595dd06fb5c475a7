"""The fluid that must leave before a unit or a job is through, jointly with the server's class."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfqlang.compile.jobs import Choice, Jobs
from mfqlang.ir.scalars import Array
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import regime_moments
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.solve.blocks import Edges, Start, accumulate, index_of, is_regime, regime_zone, threshold_zone
from mfqlang.solve.regimes.graph import PhaseGraph
from mfqlang.solve.regimes.law import LevelLaw


class Backlog(Law):
    """Its total is the rate at which the units or jobs come. As a `Law` of the level, it has one column.

    `at_thresholds` is (thresholds, classes). In the regime k, the density by class is that of `law` times
    `in_regimes[k]`, which is (phases, classes).
    """

    def __init__(self, law: LevelLaw, at_thresholds: Array, in_regimes: Sequence[Array]) -> None:
        self.law, self.at_thresholds, self.in_regimes = law, at_thresholds, in_regimes
        self.edges = np.array([*(threshold.level for threshold in law.system.thresholds), np.inf])

    @cached_property
    def positive(self) -> float:
        """The rate of those whose backlog is above 0."""
        inside = [
            self.law.moments(index, self.edges[index], self.edges[index + 1], 0)[0] @ weights.sum(axis=1)
            for index, weights in enumerate(self.in_regimes)
        ]
        return float(sum(inside) + self.at_thresholds[1:].sum())

    @property
    def total(self) -> float:
        return self.positive + float(self.at_thresholds[0].sum())

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not is_regime(zone):
            return Measured(self.at_thresholds[index_of(zone)].sum().reshape(1, 1))
        weights = self.in_regimes[index_of(zone)].sum(axis=1, keepdims=True)
        value, error = regime_moments(self.law, index_of(zone), low, high, degree, from_top)
        return Measured(value @ weights, np.broadcast_to(error, value.shape) @ weights)

    def density(self, zone: int, point: float, side: int) -> Measured:
        weights = self.in_regimes[index_of(zone)].sum(axis=1, keepdims=True)
        return Measured(self.law.density(index_of(zone), point) @ weights)


def _into_classes(edges: Edges, classes: Array) -> Array:
    """The rate from each phase into each class. `classes` gives the class of each phase."""
    count = int(classes.max()) + 1
    cells = edges.origin * count + classes[edges.target]
    return accumulate(cells, edges.weight, len(classes) * count).reshape(-1, count)


def found_by_flow(analysis: LevelAnalysis, classes: Array, admitted: Array) -> Backlog:
    """What a unit of flow finds. `admitted` is (zones, states), and `classes` is by phase."""
    law, states = analysis.stationary.law, np.arange(admitted.shape[1])
    weights = [_into_classes(Edges(states, states, flow), classes) for flow in admitted]
    masses = [law.mass(index) @ each for index, each in enumerate(weights[::2])]
    return Backlog(law, np.array(masses), weights[1::2])


def found_by_jobs(analysis: LevelAnalysis, classes: Array, choice: Choice) -> Backlog:
    """What a job finds, with the class that the server has once the job's event is over."""
    law, jobs = analysis.stationary.law, Jobs(analysis.compiled, choice)
    masses, in_regimes = np.zeros((len(law.system.thresholds), classes.max() + 1)), []
    # The capacity has no regime above it, and a jump from there is no job.
    for index in range(len(law.system.regimes)):
        masses[index] = law.mass(index) @ _into_classes(jobs.timed(threshold_zone(index))[0], classes)
        if law.system.thresholds[index].arrival:
            masses[index] += law.arrivals(index) @ _into_classes(jobs.on_arrival(index)[0], classes)
        in_regimes.append(_into_classes(jobs.timed(regime_zone(index))[0], classes))
    return Backlog(law, masses, in_regimes)


def left_by_jobs(analysis: LevelAnalysis, classes: Array, choice: Choice) -> Backlog:
    """The level just after a job has come, which is where its jump ends or is cut off."""
    compiled, jobs = analysis.compiled, Jobs(analysis.compiled, choice)
    size = analysis.table.environment.size
    if choice == Choice():
        law, original, first = analysis.stationary.law, np.arange(compiled.system.size), size
    else:
        (system, original), first = jobs.marked(), compiled.system.size
        graph, weights = PhaseGraph(system), np.pad(compiled.start.weights, (0, system.size - first))
        closed = graph.closed_classes(graph.reachable(Start(compiled.start.threshold, weights)))
        law = LevelLaw(system, next(members for members in closed if members.nodes[..., :size].any()))
    classes = classes[original]
    masses, in_regimes = np.zeros((len(law.system.thresholds), classes.max() + 1)), []
    for dynamics in law.system.regimes:
        rates = dynamics.rates
        in_regimes.append(_into_classes(rates.only((rates.origin >= first) & (rates.target < size)), classes))
    for index in range(1, len(masses)):
        ending = first + np.flatnonzero(jobs.ending(index)[original][first:])
        if len(ending):
            masses[index] = accumulate(classes[ending], law.arrivals(index)[ending], masses.shape[1])
    return Backlog(law, masses, in_regimes)
