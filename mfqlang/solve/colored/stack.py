"""A colored queue's blocks, and which of their phases can occur."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from mfqlang.solve.blocks import Array, Edges
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.strip import transitive


@dataclass(frozen=True, eq=False)
class ColorBlock:
    """The rates while one color is on top.

    `phases` are sorted numbers that mean the same in every color; `drift` and `clock` follow their order.
    `rates` keeps the color. `lifts[k]` starts the color k above this one, in a phase that rises there.
    Among unordered colors, k may be negative.
    """

    phases: Array
    drift: Array
    clock: Array
    rates: Edges
    lifts: Mapping[int, Edges] = field(default_factory=dict)

    def local(self, phases: Array) -> Array:
        return self.phases.searchsorted(phases)


@dataclass(frozen=True, eq=False)
class Stack:
    """`blocks[c]` is for color c, and `blocks[0]` for the empty queue, where nothing has a drift.

    When a color runs out in phase j, the color beneath goes on in j, or the empty queue in
    j + `arrival_offset`. A phase that takes no time there can then stand for a handler.
    """

    blocks: tuple[ColorBlock, ...]
    arrival_offset: int = 0

    def landing(self, color: int, falling: Array) -> Array:
        return falling if color else falling + self.arrival_offset


@dataclass(frozen=True, eq=False)
class _Closure:
    """Which phase leads to which within one color, with excursions to higher colors folded in."""

    block: ColorBlock
    leads: Array
    steps: Array


class StackGraph:
    """Reachability in a stack, as in a pushdown automaton. Equal colors are worked out once."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._closures: dict[int, _Closure] = {}
        distinct: dict[tuple[ColorBlock, bytes], _Closure] = {}

        @cache
        def closure(block: ColorBlock, is_empty: bool, higher: tuple[_Closure, ...]) -> _Closure:
            steps = self._steps(block, 0 if is_empty else 1, higher)
            key = block, steps.tobytes()
            if key not in distinct:
                distinct[key] = _Closure(block, transitive(steps), steps)
            return distinct[key]

        for color, block in reversed(list(enumerate(stack.blocks))):
            self._closures[color] = closure(
                block, color == 0, tuple(self._closures[color + k] for k in block.lifts)
            )

    def _steps(self, block: ColorBlock, color: int, higher: tuple[_Closure, ...]) -> Array:
        steps = np.zeros((len(block.phases),) * 2, bool)
        steps[block.local(block.rates.origin), block.local(block.rates.target)] = True
        for edges, above in zip(block.lifts.values(), higher, strict=True):
            falls = above.block.drift < 0
            edge, end = np.nonzero(above.leads[above.block.local(edges.target)][:, falls])
            landing = self._stack.landing(color, above.block.phases[falls][end])
            steps[block.local(edges.origin[edge]), block.local(landing)] = True
        return steps

    def reachable(self, seeds: Array) -> dict[int, Array]:
        """From these phases of the empty queue: for each color that can be on top, its block's mask."""

        @cache
        def spread(closure: _Closure, entries: frozenset[int]) -> tuple[Array, dict[int, frozenset[int]]]:
            block = closure.block
            active = np.asarray(closure.leads[block.local(np.array(list(entries), int))].any(axis=0))
            lifted = {k: edges.target[active[block.local(edges.origin)]] for k, edges in block.lifts.items()}
            return active, {k: frozenset(targets.tolist()) for k, targets in lifted.items() if len(targets)}

        entries: dict[int, frozenset[int]] = defaultdict(frozenset, {0: frozenset(seeds.tolist())})
        support = {}
        for color in range(len(self._stack.blocks)):
            if color in entries:
                support[color], lifted = spread(self._closures[color], entries[color])
                for k, targets in lifted.items():
                    entries[color + k] |= targets
        return support

    def closed_classes(self, support: Mapping[int, Array]) -> list[Array]:
        """The closed classes of the queue watched only while empty, as masks."""
        steps = self._closures[0].steps
        origin, target = np.nonzero(steps)
        return Graph(origin, target, len(steps)).closed_classes(support[0])


class UnorderedGraph(StackGraph):
    """Where any color may open any other, both passes are repeated until they find nothing new."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        nothing = {block: np.zeros((len(block.phases),) * 2, bool) for block in stack.blocks}
        self._closures = {
            color: _Closure(block, transitive(nothing[block]), nothing[block])
            for color, block in enumerate(stack.blocks)
        }
        openers = defaultdict(set)
        for color, block in enumerate(stack.blocks):
            for k in block.lifts:
                openers[color + k].add(color)
        stale = set(self._closures)
        while stale:
            for color in sorted(stale, reverse=True):
                stale.remove(color)
                block = stack.blocks[color]
                steps = self._steps(block, color, tuple(self._closures[color + k] for k in block.lifts))
                if (steps != self._closures[color].steps).any():
                    self._closures[color] = _Closure(block, transitive(steps), steps)
                    stale |= openers[color]

    def reachable(self, seeds: Array) -> dict[int, Array]:
        support: dict[int, Array] = {}
        waiting = {0: [seeds]}
        while waiting:
            color = next(iter(waiting))
            block, leads = self._closures[color].block, self._closures[color].leads
            known = support.get(color, np.zeros(len(leads), bool))
            new = leads[block.local(np.concatenate(waiting.pop(color)))].any(axis=0) & ~known
            support[color] = known | new
            for k, edges in block.lifts.items() if new.any() else ():
                if len(targets := edges.target[new[block.local(edges.origin)]]):
                    waiting.setdefault(color + k, []).append(targets)
        return dict(sorted(support.items()))
