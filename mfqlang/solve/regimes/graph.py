"""Which phases can occur at which levels: reachability and closed classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, Exit, Start, System
from mfqlang.solve.markov.birth_death import as_birth_death
from mfqlang.solve.markov.classes import class_laws, drift_sign
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.strip import Strip, Strips

# The kinds of node at a threshold: a path arrives, lands before it settles, is at it, or is in the regime
# above. A discrete regime has the last three kinds of node in place of `_INSIDE`, which is then worked out
# from them.
_ARRIVING, _LANDING, _AT, _INSIDE, _FIRST_LEVEL, _LAST_LEVEL, _TRAPPED = range(7)


@dataclass(frozen=True, eq=False)
class Support:
    """Masks, by threshold and phase: arriving at it, being at it, and being in the regime above it."""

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

    def without(self, closed: Support) -> Support:
        """In a discrete regime, other paths may share a closed class's phases. Only those of its traps go."""
        rest = Support(self.nodes & ~closed.nodes)
        if self.nodes.shape[1] > _TRAPPED:
            is_entered = np.asarray(rest.nodes[:, _FIRST_LEVEL:].any(axis=(1, 2)))[:, None]
            rest.inside[:] = self.inside & is_entered & ~closed.nodes[:, _TRAPPED]
        return rest


class PhaseGraph:
    """The moves of a system between (threshold or regime, phase) pairs. Its reachability is exact."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._shape = (len(system.thresholds), 1 + (_TRAPPED if system.is_discrete else _INSIDE), system.size)
        self._by_dynamics: dict[Dynamics, Strips] = {}
        self._strips: dict[int, Strip] = {}
        self._origins: list[Array] = []
        self._targets: list[Array] = []
        self._all = Edges.identity(np.arange(system.size))
        for index in range(len(system.thresholds)):
            self._add_threshold(index)
        for index, dynamics in enumerate(system.regimes):
            if not system.is_discrete:
                self._add_regime(index, dynamics)
            elif system.width(index):
                self._add_strip(index, dynamics)
        origin, target = np.concatenate(self._origins), np.concatenate(self._targets)
        self._graph = Graph(origin, target, int(np.prod(self._shape)))

    def reachable(self, start: Start) -> Support:
        """Where a path from this start can get."""
        index = start.threshold
        place = self._above(index) if start.is_leaving else (index, self._landing(index))
        seeds = self._first(*place) + np.flatnonzero(start.weights)
        return self._support(self._graph.reachable(seeds))

    def leading_to_stop(self, support: Support) -> Support:
        """The part of the support from which a path can stop.

        Inside a discrete regime, it may keep a phase that leads there only from levels that it is never at.
        """
        stops = np.zeros(self._shape, bool)
        stops[:, _AT] = [threshold.exits == Exit.STOP for threshold in self.system.thresholds]
        leading = self._support(
            support.nodes.ravel() & self._graph.reachable(np.flatnonzero(stops), backward=True)
        )
        for index in self._strips:
            dynamics, ends = self.system.regimes[index], leading.nodes[index, _FIRST_LEVEL:_TRAPPED]
            origin, target, _ = Edges.joined([dynamics.rates, dynamics.up, dynamics.down])
            moves = Graph(origin, target, self.system.size)
            leading.inside[index] &= moves.reachable(np.flatnonzero(ends.any(axis=0)), backward=True)
        return leading

    def closed_classes(self, support: Support) -> list[Support]:
        nodes = support.nodes.copy()
        nodes[list(self._strips), _INSIDE] = False
        return list(map(self._support, self._graph.closed_classes(nodes.ravel())))

    def levels_near_traps(self, support: Support) -> list[float]:
        """Levels to spell out, if an endless discrete regime may hold a path in a band of levels for ever.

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
            strips = self._by_dynamics[self.system.regimes[index]]
            at_ends = nodes[index, _FIRST_LEVEL:_TRAPPED][:, strips.leader].ravel()
            visited = np.asarray(strip.visits[at_ends].any(axis=0))
            nodes[index, _INSIDE] = visited[strips.group] | nodes[index, _TRAPPED]
        return Support(nodes)

    def _first(self, index: int, kind: int) -> int:
        """The number of the node of phase 0, of this kind at this threshold."""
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
                below = _LAST_LEVEL if system.width(index - 1) else _ARRIVING
                moves.append((threshold.dynamics.down, (index - 1, below)))
        for edges, to in moves:
            kept = exits[edges.origin] == Exit.STAY.value
            self._link(edges.origin[kept], here, edges.target[kept], to)
        for way, regime in ((Exit.UP, index), (Exit.DOWN, index - 1)):
            leaving = np.flatnonzero(exits & way.value)
            self._link(leaving, here, leaving, (regime, _INSIDE))

    def _add_regime(self, index: int, dynamics: Dynamics) -> None:
        here = (index, _INSIDE)
        self._link(dynamics.rates.origin, here, dynamics.rates.target, here)
        for sign, end in ((1, index + 1), (-1, index)):
            if end < len(self.system.thresholds):
                moving = np.flatnonzero((sign * dynamics.drift > 0) | (dynamics.variance > 0))
                self._link(moving, here, moving, (end, _ARRIVING))

    def _add_strip(self, index: int, dynamics: Dynamics) -> None:
        if dynamics not in self._by_dynamics:
            self._by_dynamics[dynamics] = Strips(dynamics)
        strips = self._by_dynamics[dynamics]
        strip = self._strips[index] = strips.of_width(self.system.width(index))
        first, last, trapped = ((index, kind) for kind in (_FIRST_LEVEL, _LAST_LEVEL, _TRAPPED))
        # The nodes of the last level come straight after those of the first.
        ends = np.concatenate([strips.leader, strips.leader + self.system.size])
        for matrix, columns, to in ((strip.ends, ends, first), (strip.traps, strips.leader, trapped)):
            origin, target = np.nonzero(matrix)
            self._link(ends[origin], first, columns[target], to)
        for edges, place in (
            (dynamics.rates, first),
            (dynamics.rates, last),
            (Edges.joined([dynamics.rates, dynamics.up, dynamics.down]), trapped),
        ):
            self._link(edges.origin, place, edges.target, place)
        self._link(dynamics.down.origin, first, dynamics.down.target, (index, _ARRIVING))
        if index + 1 < len(self.system.thresholds):
            self._link(dynamics.up.origin, last, dynamics.up.target, (index + 1, _ARRIVING))


def top_classes(system: System, support: Support) -> list[tuple[Array, Array, Array]]:
    """For each closed class of the highest regime: its law, and each phase's rise and fall."""
    inside = support.inside[: len(system.regimes)]
    if not inside[-1:].any():
        return []
    dynamics, size, phases = system.regimes[-1], system.size, np.flatnonzero(inside[-1])
    edges = (
        Edges.joined([dynamics.rates, dynamics.up, dynamics.down]) if system.is_discrete else dynamics.rates
    )
    rise = np.maximum(dynamics.drift, 0) + dynamics.up.row_sums(size)
    fall = np.maximum(-dynamics.drift, 0) + dynamics.down.row_sums(size)
    chain = as_birth_death(edges, size) if len(phases) == size else None
    if chain:
        return [(np.exp(chain.log_law()), rise, fall)]
    classes = []
    moves = edges.block(phases, phases, size)
    # A step out of a discrete regime may end in a phase that never occurs inside it.
    # Such phases become one absorbing state, whose class is then passed over.
    can_leave = (moves[:, -1] > 0).any()
    moves = np.vstack([moves, np.zeros(len(phases) + 1)]) if can_leave else moves[:, :-1]
    for local in class_laws(moves):
        if local[len(phases) :].any():
            continue
        law = np.zeros(size)
        law[phases] = local[: len(phases)]
        classes.append((law, rise, fall))
    return classes
