"""Jumps under way, as extra phases that move the level at rate 1 and take no time.

Phases below the number of environment states are those states, and the jump phases follow. This is the
reduction of section 6 of Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Jumps
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Edges


class PendingJump(NamedTuple):
    """A jump under way.

    `size` is a distribution's number, or the steps left in a discrete queue. `state` is the one to land in.
    A random start level is a jump too, which no handler sees.
    """

    size: int
    is_down: bool
    state: int
    is_start: bool = False


class JumpPhases:
    """Numbers the phases of each pending jump when it is first asked for. `first` holds the lowest of them."""

    def __init__(self, environment: Environment, most_phases: float) -> None:
        self._environment, self._most_phases = environment, most_phases
        self._is_discrete = environment.model.is_discrete
        self._laws = environment.grid.table.entries
        self.first: dict[PendingJump, int] = {}
        self.phase_count = environment.size

    def _distribution(self, size: int) -> Distribution:
        law = self._laws[size]
        assert isinstance(law, Distribution), "a general law is replaced or refused before this"
        return law

    def order(self, pending: PendingJump) -> int:
        return 1 if self._is_discrete else len(self._distribution(pending.size).alpha)

    def phase(self, pending: PendingJump) -> int:
        """Its first phase. A discrete jump also gets a phase for each shorter jump that it turns into."""
        if self._is_discrete and pending.size == 0:
            return pending.state
        rest = pending
        while rest not in self.first and (rest.size or not self._is_discrete):
            self.first[rest] = self.phase_count
            self.phase_count += self.order(rest)
            if self.phase_count > self._most_phases:
                raise self._environment.model.site.error(
                    f"with the phases of its jumps, `{self._environment.model.name}` has more than"
                    f" {self._most_phases:,} states, which is past the limit",
                    "use smaller jumps or distributions with fewer phases, or raise `--max-states`",
                )
            if self._is_discrete:
                rest = rest._replace(size=rest.size - 1)
        return self.first[pending]

    def launched(self, jumps: Jumps, steps_made: int = 0, is_start: bool = False) -> tuple[Edges, Array]:
        """The edges into the first phases of these jumps, and which of `jumps.edges` each comes from."""
        origin, state, weight = jumps.edges
        pending_jumps = zip((jumps.size - steps_made).tolist(), state.tolist(), strict=True)
        firsts = np.array(
            [self.phase(PendingJump(size, jumps.is_down, to, is_start)) for size, to in pending_jumps], int
        )
        if self._is_discrete or not len(firsts):
            return Edges(origin, firsts, weight), np.arange(len(firsts))
        parts, sources = [], []
        for size in dict.fromkeys(jumps.size.tolist()):
            alpha, which = self._distribution(size).alpha, np.flatnonzero(jumps.size == size)
            for phase in np.flatnonzero(alpha):
                parts.append(Edges(origin[which], firsts[which] + phase, weight[which] * alpha[phase]))
                sources.append(which)
        return Edges.joined(parts), np.concatenate(sources)

    def progress(self, pending_jumps: Iterable[PendingJump]) -> Edges:
        """How these jumps go on and end, per unit of level."""
        parts = []
        for pending in pending_jumps:
            first = self.first[pending]
            if self._is_discrete:
                onward = self.phase(pending._replace(size=pending.size - 1))
                parts.append(Edges(np.array([first]), np.array([onward]), np.ones(1)))
                continue
            distribution = self._distribution(pending.size)
            origin, target, rate = Edges.of(
                np.column_stack([np.maximum(distribution.A, 0), distribution.exits])
            )
            parts.append(
                Edges(
                    first + origin,
                    np.where(target == len(distribution.A), pending.state, first + target),
                    rate,
                )
            )
        return Edges.joined(parts)

    def by_phase(self) -> tuple[Array, Array, Array]:
        """Each phase's environment state, its direction (0 for a state), and whether it is the start's."""
        size, orders = self._environment.size, [self.order(pending) for pending in self.first]
        _, is_down, state, is_start = np.repeat(
            np.array(list(self.first), int).reshape(-1, 4), orders, axis=0
        ).T
        return (
            np.concatenate([np.arange(size), state]),
            np.concatenate([np.zeros(size), np.where(is_down, -1.0, 1.0)]),
            np.concatenate([np.zeros(size, bool), is_start == 1]),
        )
