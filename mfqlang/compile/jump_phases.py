"""Jumps under way, as extra phases that move the level at rate 1 and take no time.

This is the reduction of section 6 of Van Houdt, "Colored Markov Modulated Fluid Queues". Phases below the
number of environment states are those states; the flights follow.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Jumps
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Edges


class Flight(NamedTuple):
    """`size` is a distribution's number, or the steps left in a discrete queue. `state` is the one to land in.

    A random start level is a flight too, which no handler sees.
    """

    size: int
    is_down: bool
    state: int
    is_start: bool = False


class JumpPhases:
    def __init__(self, environment: Environment, most_phases: float) -> None:
        self._environment, self._most_phases = environment, most_phases
        self._is_discrete = environment.model.is_discrete
        self._distributions = environment.grid.table.entries
        self.first: dict[Flight, int] = {}
        self.phase_count = environment.size

    def order(self, flight: Flight) -> int:
        return 1 if self._is_discrete else len(self._distributions[flight.size].alpha)

    def phase(self, flight: Flight) -> int:
        """Its first phase."""
        if self._is_discrete and flight.size == 0:
            return flight.state
        pending = flight
        while pending not in self.first and (pending.size or not self._is_discrete):
            self.first[pending] = self.phase_count
            self.phase_count += self.order(pending)
            if self.phase_count > self._most_phases:
                raise self._environment.model.site.error(
                    f"with the phases of its jumps, `{self._environment.model.name}` has more than"
                    f" {self._most_phases:,} states, which is past the limit",
                    "use smaller jumps or distributions with fewer phases, or raise `--max-states`",
                )
            pending = pending._replace(size=pending.size - self._is_discrete)
        return self.first[flight]

    def launched(self, jumps: Jumps, steps_made: int = 0, is_start: bool = False) -> tuple[Edges, Array]:
        """The edges into the first phases of these jumps, and which of `jumps.edges` each comes from."""
        origin, state, weight = jumps.edges
        flights = zip((jumps.size - steps_made).tolist(), state.tolist(), strict=True)
        firsts = np.array(
            [self.phase(Flight(size, jumps.is_down, to, is_start)) for size, to in flights], int
        )
        if self._is_discrete or not len(firsts):
            return Edges(origin, firsts, weight), np.arange(len(firsts))
        parts, sources = [], []
        for size in dict.fromkeys(jumps.size.tolist()):
            alpha, which = self._distributions[size].alpha, np.flatnonzero(jumps.size == size)
            for phase in np.flatnonzero(alpha):
                parts.append(Edges(origin[which], firsts[which] + phase, weight[which] * alpha[phase]))
                sources.append(which)
        return Edges.joined(parts), np.concatenate(sources)

    def progress(self, flights: Iterable[Flight]) -> Edges:
        """How these flights go on and end, per unit of level."""
        parts = []
        for flight in flights:
            first = self.first[flight]
            if self._is_discrete:
                onward = self.phase(flight._replace(size=flight.size - 1))
                parts.append(Edges(np.array([first]), np.array([onward]), np.ones(1)))
                continue
            distribution = self._distributions[flight.size]
            origin, target, rate = Edges.of(
                np.column_stack([np.maximum(distribution.A, 0), distribution.exits])
            )
            parts.append(
                Edges(
                    first + origin,
                    np.where(target == len(distribution.A), flight.state, first + target),
                    rate,
                )
            )
        return Edges.joined(parts)

    def by_phase(self) -> tuple[Array, Array, Array]:
        """Each phase's environment state, its direction (0 for a state), and whether it is the start's."""
        size, orders = self._environment.size, [self.order(flight) for flight in self.first]
        _, is_down, state, is_start = np.repeat(
            np.array(list(self.first), int).reshape(-1, 4), orders, axis=0
        ).T
        return (
            np.concatenate([np.arange(size), state]),
            np.concatenate([np.zeros(size), 1.0 - 2 * is_down]),
            np.concatenate([np.zeros(size, bool), is_start == 1]),
        )
