"""How fast a model can oscillate in time, judged from its structure.

A cycle lasts only if it has little randomness, so it is made of many exponential stages or of steady drift.
With rates up to q, a pole λ has |Im λ|² <= 2 q |Re λ| (Gershgorin); with k stages, |Im λ| <= |Re λ| cot(π/k).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mfqlang.compile.events import Effects, Events
from mfqlang.compile.flows import Flows
from mfqlang.compile.table import Table
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Edges
from mfqlang.solve.markov.digraph import sparse_cells

# What has decayed by exp(-_DEAD), about 1e-11, no longer counts: the inversion's own aliasing is as large.
_DEAD = 25.0
# The poles of a generator that is disturbed this much show its passing oscillations too.
_DISTURBANCE = 1e-11
# A chain counts as reversible if each move balances its reverse to this share. That is far above the rounding
# of a long sum of logarithms, and leaves the poles all but real.
_BALANCE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Rhythm:
    """`poles` are the environment's own, and `stages` the most that one burst or jump can take.

    With `has_feedback` the level can be part of a cycle. It then takes steps at up to `rate`, or drifts at
    speeds from `slowest` to `fastest` between levels that are `gap` or more apart and lie within `span`.
    """

    poles: Array
    stages: float
    rate: float
    is_discrete: bool
    has_feedback: bool
    slowest: float
    fastest: float
    gap: float
    span: float

    def __call__(self, time: float) -> float:
        """A bound on the angular frequency of what may still oscillate at this time."""
        by_steps = math.sqrt(2 * self.rate * _DEAD / time)
        by_stages = _DEAD * self.stages / (math.pi * time)
        if self.has_feedback:
            return by_steps if self.is_discrete else max(by_steps, by_stages, self._by_drift)
        by_poles = float(np.abs(self.poles.imag[self.poles.real * time > -_DEAD]).max(initial=0))
        return min(by_steps, max(by_poles, by_stages)) if self.is_discrete else max(by_poles, by_stages)

    @property
    def _by_drift(self) -> float:
        return 2 * math.pi * self.fastest / self.gap

    @property
    def onset(self) -> float:
        """The radians that can pass before a cycle starts, on a way so regular that it keeps the phase."""
        steps = self.stages + (self.span if self.is_discrete else 0)
        return math.sqrt(2 * _DEAD * steps) + self._by_drift * self.span / self.slowest

    def through_stripes(self, spacing: float) -> Rhythm:
        """The rhythm of a function of the level that repeats itself at this spacing."""
        return replace(self, has_feedback=True, gap=min(self.gap, spacing))


def rhythm_of(table: Table, flows: Flows, levels: Array) -> Rhythm:
    model, events, size = table.model, Events(table), table.environment.size
    kinds = [events.timed(row) for row in sorted(set(events.representatives))]
    moves = [Edges.joined([*kind.plain, *(jumps.edges for jumps in kind.jumps)]) for kind in kinds]
    handled = [h.trigger.level for h in model.handlers if isinstance(h.trigger, LevelEvent)]
    has_feedback = bool(handled) or len({_signature(kind, model.is_discrete) for kind in kinds}) > 1
    poles, depth = np.zeros(1), 1
    if has_feedback:
        depth = size
    else:
        changes = _changes(moves[0])
        if not _is_reversible(changes, size):
            poles, depth = _poles(changes, size), _depth(changes, size)
    # Cycles turn where a handler acts, or where the rates change.
    turning = np.unique([0.0, levels.max(), *handled, *(levels if len(kinds) > 1 else ())])
    turning = turning[np.isfinite(turning)]
    speeds = np.abs(flows.drift[flows.drift != 0])
    start = model.start_level if isinstance(model.start_level, float) else model.start_level.mean
    return Rhythm(
        poles,
        depth * _jump_stages(table, kinds),
        max(float(np.bincount(edges.origin, edges.weight, size).max()) for edges in moves),
        model.is_discrete,
        has_feedback,
        float(speeds.min(initial=np.inf)),
        float(speeds.max(initial=0)),
        float(np.diff(turning).min(initial=np.inf)),
        max(float(turning.max()), start),
    )


def _changes(edges: Edges) -> Edges:
    return edges.only(edges.origin != edges.target)


def _signature(effects: Effects, is_discrete: bool) -> bytes:
    """What the level must not affect, if two paths are never to cross. Single steps can't make them."""
    parts = [*_changes(Edges.joined(effects.plain))]
    for jumps in effects.jumps:
        edges = jumps.edges
        counts = (edges.origin != edges.target) | (jumps.size > 1) | (not is_discrete)
        parts += [*edges.only(counts), jumps.size[counts], jumps.lift[counts]]
    return b"".join(part.tobytes() for part in parts)


def _jump_stages(table: Table, kinds: list[Effects]) -> float:
    """The phases of the largest law of a jump, or the single steps that undo the longest jump."""
    sizes = {size for kind in kinds for jumps in kind.jumps for size in jumps.size.tolist()}
    if not table.model.is_discrete:
        sizes = {len(table.environment.grid.table.entries[number].alpha) for number in sizes}
    return float(max({1, *sizes}))


def _matrix(edges: Edges, size: int) -> Array:
    states = np.arange(size)
    return np.asarray(edges.block(states, states, size)[:, :-1])


def _layers(edges: Edges, size: int) -> list[Edges]:
    """The edges of a breadth-first search that enter each layer. It starts again until it has seen all states."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((np.ones(len(edges.origin)), sparse_cells(edges.origin, edges.target)), (size, size))
    seen = np.zeros(size, bool)
    layers = []
    while not seen.all():
        # No edge leaves the states seen so far, so the shortest ways to new states avoid them.
        distance = dijkstra(graph, indices=[int(np.argmin(seen))], unweighted=True, min_only=True)
        distance[seen] = np.inf
        is_new = np.isfinite(distance)
        onward = edges.only(distance[edges.origin] < distance[edges.target])
        for steps in range(1, int(distance[is_new].max()) + 1):
            layers.append(onward.only(distance[onward.target] == steps))
        seen |= is_new
    return layers


def _is_reversible(edges: Edges, size: int) -> bool:
    """Whether some law balances every move with its reverse, which makes all poles real."""
    rates = _matrix(edges, size)
    if ((rates > 0) != (rates.T > 0)).any():
        return False

    def log_ratio(some: Edges) -> Array:
        return np.asarray(np.log(rates[some.origin, some.target]) - np.log(rates[some.target, some.origin]))

    log_law = np.zeros(size)
    for layer in _layers(edges, size):
        log_law[layer.target] = log_law[layer.origin] + log_ratio(layer)
    return bool(
        np.allclose(log_law[edges.target] - log_law[edges.origin], log_ratio(edges), atol=_BALANCE_TOLERANCE)
    )


def _depth(edges: Edges, size: int) -> int:
    """About the longest of the shortest ways between two states."""
    backwards = Edges(edges.target, edges.origin, edges.weight)
    return min(size, 1 + len(_layers(edges, size)) + len(_layers(backwards, size)))


def _poles(edges: Edges, size: int) -> Array:
    rates = _matrix(edges, size)
    leaving = rates.sum(axis=1)
    disturbance = _DISTURBANCE * leaving[:, None] * np.random.default_rng(0).random((size, size))
    return np.linalg.eigvals(rates - np.diag(leaving) + disturbance)
