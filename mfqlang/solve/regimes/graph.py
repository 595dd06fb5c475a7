"""Which phases can occur at which levels: reachability and closed classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, Exit, Start, System
from mfqlang.solve.markov.birth_death import as_birth_death
from mfqlang.solve.markov.classes import class_laws, drift_sign
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.strip import Strip, Strips

# A discrete stretch has the last three kinds of node in place of `_INSIDE`, which is then worked out from them.
_ARRIVING, _LANDING, _AT, _INSIDE, _FIRST_LEVEL, _LAST_LEVEL, _TRAPPED = range(7)


@dataclass(frozen=True, eq=False)
class Support:
    """Masks, by threshold and phase: arriving at it, being at it, and being in the stretch above it."""

    nodes: Array

    @property
    def arriving(self) -> Array:
        return self.nodes[:, _ARRIVING]

    @property
    def at(self) -> Array:
        return self.nodes[:, _AT]

    @property
    def inside(self) -> Array:
        return self.nodes[:, _INSIDE]


class PhaseGraph:
    """The moves of a system between (threshold or stretch, phase) pairs. Its reachability is exact."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._shape = (len(system.thresholds), 1 + (_TRAPPED if system.is_discrete else _INSIDE), system.size)
        self._by_zone: dict[Dynamics, Strips] = {}
        self._strips: dict[int, Strip] = {}
        self._origins: list[Array] = []
        self._targets: list[Array] = []
        self._all = Edges.identity(np.arange(system.size))
        for index in range(len(system.thresholds)):
            self._add_threshold(index)
        for index, zone in enumerate(system.regimes):
            if not system.is_discrete:
                self._add_stretch(index, zone)
            elif system.width(index):
                self._add_strip(index, zone)
        origin, target = np.concatenate(self._origins), np.concatenate(self._targets)
        self._graph = Graph(origin, target, int(np.prod(self._shape)))

    def reachable(self, start: Start) -> Support:
        index = start.threshold
        place = self._above(index) if start.is_leaving else (index, self._landing(index))
        seeds = self._first(*place) + np.flatnonzero(start.weights)
        return self._support(self._graph.reachable(seeds))

    def leading_to_stop(self, support: Support) -> Support:
        """Inside a discrete stretch, it may keep a phase that leads there only from levels that it is never at."""
        stops = np.zeros(self._shape, bool)
        stops[:, _AT] = [threshold.exits == Exit.STOP for threshold in self.system.thresholds]
        leading = self._support(support.nodes.ravel() & self._graph.reachable(np.flatnonzero(stops), True))
        for index in self._strips:
            zone, ends = self.system.regimes[index], leading.nodes[index, _FIRST_LEVEL:_TRAPPED]
            origin, target, _ = Edges.joined([zone.rates, zone.up, zone.down])
            moves = Graph(origin, target, self.system.size)
            leading.inside[index] &= moves.reachable(np.flatnonzero(ends.any(axis=0)), backward=True)
        return leading

    def closed_classes(self, support: Support) -> list[Support]:
        nodes = support.nodes.copy()
        nodes[list(self._strips), _INSIDE] = False
        return list(map(self._support, self._graph.closed_classes(nodes.ravel())))

    def levels_near_traps(self, support: Support) -> list[float]:
        """Levels to spell out, if an endless discrete stretch may hold a path in a band of levels for ever.

        Such a band has no mean drift, and yet is not unstable. It is at most a level high for each phase.
        """
        system = self.system
        if not system.is_discrete or system.is_bounded:
            return []
        if all(members.at.any() for members in self.closed_classes(support)):
            return []
        if all(drift_sign(*each) for each in top_classes(system, support)):
            return []
        return [system.thresholds[-1].level + step for step in range(1, int(support.inside[-1].sum()) + 2)]

    def _support(self, mask: Array) -> Support:
        nodes = mask.reshape(self._shape)
        for index, strip in self._strips.items():
            strips = self._by_zone[self.system.regimes[index]]
            at_ends = nodes[index, _FIRST_LEVEL:_TRAPPED][:, strips.leader].ravel()
            visited = np.asarray(strip.visits[at_ends].any(axis=0))
            nodes[index, _INSIDE] = visited[strips.group] | nodes[index, _TRAPPED]
        return Support(nodes)

    def _first(self, index: int, kind: int) -> int:
        return (self._shape[1] * index + kind) * self.system.size

    def _landing(self, index: int) -> int:
        return _AT if self.system.thresholds[index].settle is None else _LANDING

    def _above(self, index: int) -> tuple[int, int]:
        if not self.system.width(index):
            return index + 1, _ARRIVING
        return index, _FIRST_LEVEL if self.system.is_discrete else _INSIDE

    def _link(self, origin: Array, at: tuple[int, int], target: Array, to: tuple[int, int]) -> None:
        self._origins.append(origin + self._first(*at))
        self._targets.append(target + self._first(*to))

    def _add_threshold(self, index: int) -> None:
        threshold, system = self.system.thresholds[index], self.system
        exits, here, landing = threshold.exits, (index, _AT), (index, self._landing(index))
        arrival = threshold.arrival or self._all
        self._link(arrival.origin, (index, _ARRIVING), arrival.target, landing)
        if threshold.settle is not None:
            self._link(threshold.settle.origin, landing, threshold.settle.target, here)
        moves = [(threshold.dynamics.rates, landing)]
        if system.is_discrete:
            if index < len(system.regimes):
                moves.append((threshold.dynamics.up, self._above(index)))
            if index > 0:
                moves.append(
                    (
                        threshold.dynamics.down,
                        (index - 1, _LAST_LEVEL if system.width(index - 1) else _ARRIVING),
                    )
                )
        for edges, to in moves:
            kept = exits[edges.origin] == Exit.STAY.value
            self._link(edges.origin[kept], here, edges.target[kept], to)
        for way, stretch in ((Exit.UP, index), (Exit.DOWN, index - 1)):
            leaving = np.flatnonzero(exits & way.value)
            self._link(leaving, here, leaving, (stretch, _INSIDE))

    def _add_stretch(self, index: int, zone: Dynamics) -> None:
        here = (index, _INSIDE)
        self._link(zone.rates.origin, here, zone.rates.target, here)
        for sign, end in ((1, index + 1), (-1, index)):
            if end < len(self.system.thresholds):
                moving = np.flatnonzero((sign * zone.drift > 0) | (zone.variance > 0))
                self._link(moving, here, moving, (end, _ARRIVING))

    def _add_strip(self, index: int, zone: Dynamics) -> None:
        if zone not in self._by_zone:
            self._by_zone[zone] = Strips(zone)
        strips = self._by_zone[zone]
        strip = self._strips[index] = strips.of_width(self.system.width(index))
        first, last, trapped = ((index, kind) for kind in (_FIRST_LEVEL, _LAST_LEVEL, _TRAPPED))
        # The nodes of the last level come straight after those of the first.
        ends = np.concatenate([strips.leader, strips.leader + self.system.size])
        for matrix, columns, to in ((strip.ends, ends, first), (strip.traps, strips.leader, trapped)):
            origin, target = np.nonzero(matrix)
            self._link(ends[origin], first, columns[target], to)
        for edges, place in (
            (zone.rates, first),
            (zone.rates, last),
            (Edges.joined([zone.rates, zone.up, zone.down]), trapped),
        ):
            self._link(edges.origin, place, edges.target, place)
        self._link(zone.down.origin, first, zone.down.target, (index, _ARRIVING))
        if index + 1 < len(self.system.thresholds):
            self._link(zone.up.origin, last, zone.up.target, (index + 1, _ARRIVING))


def top_classes(system: System, support: Support) -> list[tuple[Array, Array, Array]]:
    """For each closed class of the highest stretch: its law, and each phase's rise and fall."""
    inside = support.inside[: len(system.regimes)]
    if not inside[-1:].any():
        return []
    zone, size, phases = system.regimes[-1], system.size, np.flatnonzero(inside[-1])
    edges = Edges.joined([zone.rates, zone.up, zone.down]) if system.is_discrete else zone.rates
    rise = np.maximum(zone.drift, 0) + zone.up.row_sums(size)
    fall = np.maximum(-zone.drift, 0) + zone.down.row_sums(size)
    if len(phases) == size and (chain := as_birth_death(edges, size)):
        return [(np.exp(chain.log_law()), rise, fall)]
    classes = []
    moves = edges.block(phases, phases, size)
    # A step out of a discrete stretch may end in a phase that never occurs inside it.
    leaves = moves[:, -1] > 0
    for local in class_laws(np.vstack([moves, np.zeros(len(phases) + 1)]) if leaves.any() else moves[:, :-1]):
        if local[len(phases) :].any():
            continue
        law = np.zeros(size)
        law[phases] = local[: len(phases)]
        classes.append((law, rise, fall))
    return classes
