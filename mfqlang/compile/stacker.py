"""The blocks of a colored queue, from its rows' moves."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np

from mfqlang.compile.events import Effects
from mfqlang.compile.jump_phases import JumpPhases, PendingJump
from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import NO_EDGES, Edges
from mfqlang.solve.colored.stack import ColorBlock, Stack


@dataclass(frozen=True, eq=False)
class ColorMoves:
    """A row's edges, by how far they lift the color, and the jumps that each lift starts."""

    edges: dict[int, Edges]
    started: dict[int, frozenset[PendingJump]]


def color_moves(effects: Effects, jump_phases: JumpPhases) -> ColorMoves:
    edges: dict[int, list[Edges]] = defaultdict(list, {0: [*effects.plain, *effects.empty_jumps]})
    started: dict[int, frozenset[PendingJump]] = defaultdict(frozenset)
    for jumps in effects.jumps:
        launched, which = jump_phases.launched(jumps)
        for lift in set(jumps.lift.tolist()):
            edges[lift].append(launched.only(jumps.lift[which] == lift))
            pairs = zip(
                jumps.size[jumps.lift == lift].tolist(),
                jumps.edges.target[jumps.lift == lift].tolist(),
                strict=True,
            )
            started[lift] |= {PendingJump(size, jumps.is_down, state) for size, state in pairs}
    return ColorMoves({lift: Edges.joined(parts) for lift, parts in edges.items()}, dict(started))


class Stacker:
    """Builds each different block once."""

    def __init__(
        self,
        table: Table,
        jump_phases: JumpPhases,
        moves: list[ColorMoves],
        arriving: ColorMoves,
        drift: Array,
        lift: Array,
    ):
        self._table, self._jump_phases, self._moves, self._arriving = table, jump_phases, moves, arriving
        self._drift, self._lift, self._size = drift, lift, table.environment.size
        self._falling = frozenset(pending for pending in jump_phases.first if pending.is_down)
        self._offset = jump_phases.phase_count

    def stack(self) -> Stack:
        landing: list[frozenset[PendingJump]] = [self._falling] * len(self._moves)
        union = cache(frozenset.union)
        for color, moves in [(0, self._arriving), *enumerate(self._moves)]:
            for lift, started in moves.started.items():
                landing[color + lift] = union(landing[color + lift], started)
        block = cache(self._block)
        rows = self._table.representatives([self._drift, self._lift.astype(float)])
        above = [block(*key) for key in zip(rows[1:], self._moves[1:], landing[1:], strict=True)]
        return Stack((self._with_arrivals(block(0, self._moves[0], landing[0])), *above), self._offset)

    def _phases(self, pending: PendingJump) -> Array:
        return self._jump_phases.first[pending] + np.arange(self._jump_phases.order(pending))

    def _block(self, row: int, moves: ColorMoves, landing: frozenset[PendingJump]) -> ColorBlock:
        in_order = sorted(landing, key=self._jump_phases.first.__getitem__)
        phases = np.concatenate([np.arange(self._size), *map(self._phases, in_order)])
        directions = [
            np.full(self._jump_phases.order(pending), -1.0 if pending.is_down else 1.0)
            for pending in in_order
        ]
        lift = self._lift[row]
        # A state whose flow lifts the color spends no time in this one.
        edges = {by: found.only(lift[found.origin] == 0) for by, found in moves.edges.items()}
        for by in set(lift.tolist()) - {0}:
            edges[by] = Edges.joined([edges.get(by, NO_EDGES), Edges.identity(np.flatnonzero(lift == by))])
        rates = Edges.joined([edges.pop(0), self._jump_phases.progress(in_order)])
        clock = np.pad((lift == 0) * 1.0, (0, len(phases) - self._size))
        return ColorBlock(phases, np.concatenate([self._drift[row], *directions]), clock, rates, edges)

    def _with_arrivals(self, block: ColorBlock) -> ColorBlock:
        """The empty queue, with a phase for each way of arriving there, from which `on empty` runs."""
        edges = {by: [found] for by, found in {0: block.rates, **block.lifts}.items()}
        for by, found in self._arriving.edges.items():
            parts = edges.setdefault(by, [])
            parts.append(found._replace(origin=found.origin + self._offset))
            # What is left of a jump down is cut off here, so it arrives as its state does.
            for pending in self._falling:
                _, target, chance = found.only(found.origin == pending.state)
                phases = self._phases(pending) + self._offset
                parts.append(
                    Edges(
                        phases.repeat(len(target)), np.tile(target, len(phases)), np.tile(chance, len(phases))
                    )
                )
        phases = np.concatenate([block.phases, block.phases + self._offset])
        joined = {by: Edges.joined(parts) for by, parts in edges.items()}
        return ColorBlock(
            phases, np.zeros(len(phases)), np.pad(block.clock, (0, len(block.clock))), joined.pop(0), joined
        )
