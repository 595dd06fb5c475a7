"""The thresholds of two buffers, and their flows where a level is held at one.

A held level has the mix of two sets of flows that has no drift, as in `compile/exits.py`. Here the other buffer's
flows are mixed in the same shares, which conserves the fluid that passes between the two.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Buffer, LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, interior, merged
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.query.refine.landmarks import state_grid
from mfqlang.query.refine.pair.algebra import all_of, any_of, applied, at_level, compared, level_of, negated

# The flows beside a threshold are read at this share of the way to the next one.
_BESIDE = 1e-7


class Flows(NamedTuple):
    """Each has a term for each buffer."""

    inflows: tuple[Term, ...]
    outflows: tuple[Term, ...]

    def changed(self, change: Callable[[Term], Term]) -> Flows:
        return Flows(*(tuple(map(change, side)) for side in self))

    def joined(self, other: Flows, join: Callable[[Term, Term], Term]) -> Flows:
        return Flows(*(tuple(map(join, mine, theirs)) for mine, theirs in zip(self, other, strict=True)))

    def where(self, condition: Term, otherwise: Flows) -> Flows:
        return self.joined(otherwise, lambda a, b: terms.where(condition, a, b, b.site))

    def drift(self, buffer: Buffer) -> Term:
        return applied("-", self.inflows[buffer.number], self.outflows[buffer.number])

    def moves(self, buffer: Buffer, way: int) -> Term:
        """Whether the drift points up (1) or down (-1) by more than rounding."""
        return compared(self.inflows[buffer.number], ">" if way > 0 else "<", self.outflows[buffer.number])


class Coupling:
    """`thresholds[n]` are those of the buffer n, with its ends."""

    def __init__(self, model: Model) -> None:
        self.model, self._states = model, state_grid(model)
        self.dynamics = [*model.terms(), *(check.condition for check in model.checks)]
        self.thresholds = [self._named_levels(buffer) for buffer in model.buffers]
        # Where one level is compared with something may depend on the zone of the other.
        for buffer in model.buffers * 2:
            known = self.thresholds[buffer.number]
            self.thresholds[buffer.number] = merged(self.breakpoints(self.dynamics, buffer), known).tolist()

    def other(self, buffer: Buffer) -> Buffer:
        return self.model.buffers[1 - buffer.number]

    def _named_levels(self, buffer: Buffer) -> list[float]:
        events = [handler.trigger for handler in self.model.handlers]
        levels = [e.level for e in events if isinstance(e, LevelEvent) and e.buffer == buffer.number]
        levels += [buffer.capacity * k / buffer.slices for k in range(1, buffer.slices)]
        found: list[float] = merged(levels, {0.0, buffer.capacity} - {math.inf}).tolist()
        return found

    def zones(self, buffer: Buffer) -> Array:
        """Its thresholds, and a level between each two."""
        lows = np.array(self.thresholds[buffer.number])
        levels = np.column_stack([lows, interior(lows, np.append(lows[1:], np.inf))]).ravel()
        return levels if buffer.capacity == math.inf else levels[:-1]

    def grid(self, buffer: Buffer, levels: Array) -> Grid:
        """A column for each state at each of these levels of one buffer."""
        count = max((a.shape[1] for a in (*self._states.leaves.values(), *self._states.parts)), default=1)
        grid = self._states.columns(np.tile(np.arange(count), len(levels)))
        return grid.having({buffer.key: levels.repeat(count)[None]})

    def breakpoints(self, used: Iterable[Term], buffer: Buffer, levels: Array | None = None) -> list[float]:
        """Where a comparison changes with this buffer's level, while the other is at `levels`, or in any zone."""
        other = self.other(buffer)
        grid = self.grid(other, self.zones(other) if levels is None else levels)
        found: list[float] = breakpoints(used, buffer.key, grid, buffer.capacity).tolist()
        return found

    def ever(self, condition: Term) -> bool:
        """Whether it holds in some state and zones, reachable or not."""
        first, second = self.model.buffers
        grid = self.grid(first, self.zones(first)).having({second.key: self.zones(second)[:, None]})
        return bool((grid(condition) == 1).any())

    def at_threshold(self, buffer: Buffer) -> Term:
        return any_of(*(compared(level_of(buffer), "==", x) for x in self.thresholds[buffer.number]))

    def is_still(self, buffer: Buffer) -> Term:
        level = level_of(buffer)
        rises = all_of(self.flows.moves(buffer, 1), compared(level, "<", buffer.capacity))
        return negated(any_of(rises, all_of(self.flows.moves(buffer, -1), compared(level, ">", 0.0))))

    def sides(self, buffer: Buffer, level: float, flows: Flows) -> dict[int, Flows]:
        """The flows just below (-1) and just above (1) a threshold, where there is such a side."""
        gap = min((abs(x - level) for x in self.thresholds[buffer.number] if x != level), default=1.0)
        step = _BESIDE * max(gap, _BESIDE**0.5 * level)
        ways = [way for way in (-1, 1) if 0 < level + way * step < buffer.capacity]
        return {way: flows.changed(at_level(buffer, level + way * step)) for way in ways}

    @cached_property
    def flows(self) -> Flows:
        buffers = self.model.buffers
        flows = Flows(tuple(b.inflow for b in buffers), tuple(b.outflow for b in buffers))
        for buffer in buffers:
            before = flows
            for level in self.thresholds[buffer.number]:
                own, sides = before.changed(at_level(buffer, level)), self.sides(buffer, level, before)
                blocked = [
                    all_of(own.moves(buffer, way), negated(side.moves(buffer, way)))
                    for way, side in sides.items()
                ]
                if blocked and self.ever(is_held := any_of(*blocked)):
                    is_there = compared(level_of(buffer), "==", level)
                    flows = self._mixed(buffer, own, sides).where(all_of(is_there, is_held), flows)
        return flows

    def _mixed(self, buffer: Buffer, own: Flows, sides: dict[int, Flows]) -> Flows:
        rising, falling = (
            own.where(sides[way].moves(buffer, way), sides[way]) if way in sides else own for way in (-1, 1)
        )
        site, other = buffer.site, self.other(buffer)
        gap = applied("-", rising.drift(buffer), falling.drift(buffer))
        share = applied("/", rising.drift(buffer), gap)
        share = terms.where(compared(gap, ">", 0.0), share, terms.constant(0.0, site), site)
        mixed = rising.joined(falling, lambda a, b: applied("+", a, applied("*", share, applied("-", b, a))))
        outflows = list(mixed.outflows)
        outflows[buffer.number] = mixed.inflows[buffer.number]
        found = mixed = mixed._replace(outflows=tuple(outflows))
        # One of the two sets may lift the other level off a threshold, where the mix of its drifts would not.
        for level in self.thresholds[other.number]:
            for way, side in self.sides(other, level, mixed).items():
                is_pushed = any_of(rising.moves(other, way), falling.moves(other, way))
                leaves = all_of(compared(level_of(other), "==", level), is_pushed, side.moves(other, way))
                if self.ever(leaves):
                    found = side.where(leaves, found)
        return found
