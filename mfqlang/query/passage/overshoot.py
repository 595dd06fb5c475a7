"""The levels beyond the buffer's ends, where a jump would land if it were not cut off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.pieces import breakpoints, interior
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.solve.blocks import Edges
from mfqlang.solve.kernel.exponential import whole_integral, window


def with_level(term: Term, level: Term) -> Term:
    leaves = [node for node in terms.walk([term]) if node.op == "leaf" and node.data == LEVEL]
    return terms.substituted(term, dict.fromkeys(leaves, level))


def next_steps(compiled: Uncolored) -> tuple[Array, Array]:
    """By phase of a discrete queue: the phase after a jump's next step, and how many steps it has left."""
    dynamics, is_jump = compiled.system.thresholds[0].dynamics, compiled.direction != 0
    moves = Edges.joined([dynamics.rates, dynamics.up])
    origin, target, _ = moves.only(is_jump[moves.origin])
    following = np.arange(len(is_jump))
    following[origin] = target
    left, ahead = is_jump * 1, following
    for _ in range(len(left).bit_length()):
        left, ahead = left + left[ahead], ahead[ahead]
    return following, left


class Sizes:
    """The phases of a fluid queue's jumps in one direction. What is left of a jump has the density exp(Ay) a."""

    def __init__(self, compiled: Uncolored, way: int) -> None:
        self.phases = np.flatnonzero((compiled.direction == way) & ~compiled.is_start)
        self.states = compiled.state[self.phases]
        rates = compiled.system.thresholds[0].dynamics.rates
        block = rates.block(self.phases, self.phases, compiled.system.size)
        self.matrix, self.exits = block[:, :-1] - np.diag(block.sum(axis=1)), block[:, -1]

    @cached_property
    def _whole(self) -> Array:
        return whole_integral(self.matrix)

    def chance(self, low: float, high: float) -> Array:
        """By phase, that the rest of the jump lies between these sizes."""
        if (low, high) == (0, math.inf) or not len(self.phases):
            return np.ones(len(self.phases))
        found: Array = window(self.exits, self.matrix.T, lambda row: self._whole @ row, low, high, 0)[0]
        return found

    def moments(self, mass: Array, low: float, high: float, degree: int) -> Array:
        """Those of the rest above `low`, by its last phase. With the degree -1, its density at `low`."""
        found = window(mass[self.phases], self.matrix, lambda row: row @ self._whole, low, high, degree)
        return np.asarray(found * self.exits)


class Beyond:
    """The distances below 0 (`way` -1) or above the capacity (1), in pieces on which no comparison in `used` changes.

    In a discrete queue, each distance is a piece. `grid` has a row for each piece, with the flows of the end itself.
    """

    def __init__(self, compiled: Uncolored, grid: Grid, way: int, used: Sequence[Term]) -> None:
        self.way, self.index = way, 0 if way < 0 else len(compiled.levels) - 1
        self.edge = float(compiled.levels[self.index])
        grid = grid.rows(slice(2 * self.index, 2 * self.index + 1))
        if compiled.system.is_discrete:
            self.low = self.high = inside = np.arange(1.0, next_steps(compiled)[1].max() + 2)
        else:
            site = compiled.table.model.site
            distance = terms.leaf(LEVEL, site, is_continuous=True)
            level = Term("+" if way > 0 else "-", (terms.constant(self.edge, site), distance), site)
            cuts = breakpoints([with_level(term, level) for term in used], LEVEL, grid)
            self.low, self.high = np.append(0.0, cuts), np.append(cuts, math.inf)
            with np.errstate(invalid="ignore"):
                inside = interior(self.low, self.high)
            # Far from 0, a short distance would be within the tolerance of a comparison.
            inside[-1] = max(inside[-1], self.edge)
        self.grid = grid.having({LEVEL: (self.edge + way * inside)[:, None]})
        self._compiled = compiled

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self._compiled, self.way)

    @cached_property
    def chances(self) -> Array:
        """By piece and phase of `sizes`: that a jump which passes the end in that phase lands on the piece."""
        return np.array([self.sizes.chance(*piece) for piece in zip(self.low, self.high, strict=True)])
