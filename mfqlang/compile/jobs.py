"""Which moves begin a job and which end it. A job is an upward jump, under way in the phases of `jump_phases.py`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mfqlang.compile.events import Effects, Jumps
from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir.model import Event, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Dynamics, Edges, System, Threshold, index_of, regime_zone, threshold_zone


@dataclass(frozen=True)
class Choice:
    """The jobs that a measure is about: those of one `event` or of all, that find the queue empty or busy."""

    event: Event | None = None
    if_empty: bool = True
    if_busy: bool = True

    def takes(self, jumps: Jumps, finds_empty: bool) -> bool:
        if jumps.is_down or not (self.if_empty if finds_empty else self.if_busy):
            return False
        if self.event is None:
            return True
        assert isinstance(self.event, SourceEvent), "only a source's event may follow `seen by` here"
        return jumps.cause is not None and self.event.matches(jumps.cause.part, jumps.cause.events)


class Jobs:
    """The chosen jobs of an uncolored fluid queue. A pair of edges holds the chosen ones, and then the others."""

    def __init__(self, compiled: Uncolored, choice: Choice) -> None:
        self._compiled, self._choice = compiled, choice
        self._size, self._phases = compiled.table.environment.size, compiled.system.size
        self._timed = cache(self._launches)

    def _launches(self, effects: Effects, finds_empty: bool) -> tuple[Edges, Edges]:
        chosen: list[Edges] = []
        others: list[Edges] = []
        for jumps in effects.jumps:
            kind = chosen if self._choice.takes(jumps, finds_empty) else others
            kind.append(self._compiled.jump_phases.launched(jumps)[0])
        return Edges.joined(chosen), Edges.joined(others)

    def timed(self, zone: int) -> tuple[Edges, Edges]:
        """The rates from the states into the first phases of jobs."""
        return self._timed(self._compiled.events.timed(zone), zone == 0)

    def on_arrival(self, index: int) -> tuple[Edges, Edges]:
        """The chances of that, from each phase that arrives at a threshold. A jump under way is then cut off."""
        compiled = self._compiled
        threshold = compiled.system.thresholds[index]
        effects = threshold.arrival and compiled.events.on_arrival(threshold.level, threshold_zone(index))
        if not effects:
            return self._launches(Effects(), False)
        goes_on = np.isin(compiled.state, Edges.joined(effects.plain).origin) | compiled.is_start
        cut_off = self._size + np.flatnonzero(~goes_on[self._size :])

        def from_every_phase(launches: Edges) -> Iterator[Edges]:
            yield launches
            for phase in cut_off:
                own = launches.only(launches.origin == compiled.state[phase])
                yield own._replace(origin=np.full(len(own.origin), phase))

        chosen, others = self._launches(effects, index == 0)
        return Edges.joined(list(from_every_phase(chosen))), Edges.joined(list(from_every_phase(others)))

    def ending(self, index: int) -> Array:
        """The mask of the phases whose job ends on arriving at a threshold."""
        system, is_job = self._compiled.system, np.arange(self._phases) >= self._size
        if index == len(system.regimes):
            return is_job
        return np.asarray(is_job & (Edges.joined(list(self.on_arrival(index))).row_sums(self._phases) > 0))

    def marked(self) -> tuple[System, Array]:
        """The system with a copy of the jump phases for the chosen jobs, and the original of each phase."""
        system, size = self._compiled.system, self._size
        original = np.append(np.arange(self._phases), np.arange(size, self._phases))

        def copied(phases: Array) -> Array:
            return np.where(phases < size, phases, phases + self._phases - size)

        def rerouted(edges: Edges, is_launch: Array, launches: tuple[Edges, Edges]) -> Edges:
            kept, (chosen, others) = edges.only(~is_launch), launches
            under_way = kept.only(kept.origin >= size)
            new = Edges.joined([chosen._replace(target=copied(chosen.target)), others])
            cutting = new.only(new.origin >= size)
            copies = [
                Edges(copied(under_way.origin), copied(under_way.target), under_way.weight),
                cutting._replace(origin=copied(cutting.origin)),
            ]
            return Edges.joined([kept, new, *copies])

        @cache
        def with_copies(old: Dynamics, effects: Effects, finds_empty: bool) -> Dynamics:
            is_launch = (old.rates.origin < size) & (old.rates.target >= size)
            rates = rerouted(old.rates, is_launch, self._timed(effects, finds_empty))
            leak = np.broadcast_to(old.leak, self._phases)[original]
            return Dynamics(
                rates, old.drift[original], old.variance[original], old.clock[original], leak=leak
            )

        def dynamics(zone: int) -> Dynamics:
            return with_copies(system.dynamics_of(zone), self._compiled.events.timed(zone), zone == 0)

        def threshold(zone: int) -> Threshold:
            old = system.thresholds[index_of(zone)]
            arrival = old.arrival
            if arrival:
                launches = self.on_arrival(index_of(zone))
                launching = np.isin(arrival.origin, Edges.joined(list(launches)).origin)
                arrival = rerouted(arrival, launching & (arrival.target >= size), launches)
            return Threshold(old.level, dynamics(zone), old.exits[original], arrival)

        thresholds = tuple(threshold(threshold_zone(index)) for index in range(len(system.thresholds)))
        regimes = tuple(dynamics(regime_zone(index)) for index in range(len(system.regimes)))
        return replace(system, thresholds=thresholds, regimes=regimes), original
