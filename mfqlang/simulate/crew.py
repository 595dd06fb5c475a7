"""A few independent paths of one model, advanced together."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mfqlang.ir.measure import Horizon
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array
from mfqlang.simulate import samples
from mfqlang.simulate.blueprint import Blueprint
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.network_blueprint import NetworkBlueprint
from mfqlang.simulate.network_walker import NetworkWalker
from mfqlang.simulate.samples import PATH, WEIGHT, Samples
from mfqlang.simulate.start import Starts
from mfqlang.simulate.walker import Walker
from mfqlang.simulate.watch import Watch

# The number of paths is fixed, so that a seed gives the same results for any number of jobs.
PATHS = 8
# Less time than this tells only what it takes to start the paths.
_WORTH_TIMING = 0.001
# About this share of a run's time is spent in the loop, and the rest in adding up samples.
_IN_THE_LOOP = 0.75
# A look keeps about this many samples of each stream.
_KEPT = 240_000

Consumer = Callable[[int, dict[int, Samples]], None]


class Overrun(Exception):
    """A run, or a family of copies, went on for far more events than it was given."""


class Look(NamedTuple):
    """Samples by stream, the number of events and of runs that gave them, and how many events lost fluid in each buffer."""

    samples: dict[int, Samples]
    events: int
    runs: int
    losses: Array


def blueprint_of(model: Model, watch: Watch) -> tuple[Blueprint, type[Walker]]:
    """With the kind of walker that runs it."""
    return (
        (NetworkBlueprint(model, watch), NetworkWalker)
        if model.buffers
        else (Blueprint(model, watch), Walker)
    )


class Crew:
    def __init__(
        self, model: Model, watch: Watch, seed: np.random.SeedSequence, horizon: Horizon = 1.0
    ) -> None:
        self.blueprint, self._walker = blueprint_of(model, watch)
        self._starts, self._seed, self._horizon = Starts(model, self.blueprint.continuum.marks), seed, horizon
        self._leader: Crew | None = None
        self.restart()
        # For each stream: how much of it goes by in one event.
        self.paces = np.zeros(len(self._seen))

    def restart(self) -> None:
        """With new paths. After an `Overrun`, how far the old ones had come depends on the number of jobs."""
        self.walkers = [
            self._walker(self.blueprint, self._starts, child, self._horizon)
            for child in self._seed.spawn(PATHS)
        ]
        self._seen, self._events = np.zeros(len(self.walkers[0].streams)), 0
        if self._leader:
            self.follow(self._leader)

    def total(self, name: str) -> Array:
        """One of the engines' counters, by path."""
        return np.array([getattr(walker.engine, name) for walker in self.walkers])

    def follow(self, other: Crew) -> None:
        self._leader = other
        for walker, leader in zip(self.walkers, other.walkers, strict=True):
            walker.follow(leader)

    def split_at(self, cuts: Array, stride: float) -> None:
        for walker in self.walkers:
            walker.split_at(cuts, stride)

    def sample(self, streams: Collection[int], gap: float) -> None:
        """Records about one sample of each of these streams in `gap` events, at the pace seen since the last call."""
        seen = np.sum([[stream.seen for stream in walker.streams] for walker in self.walkers], axis=0)
        events = int(self.total("events").sum())
        if events > self._events:
            self.paces = np.where(
                seen > self._seen, (seen - self._seen) / (events - self._events), self.paces
            )
        self._seen, self._events = seen, events
        for number, pace in enumerate(self.paces.tolist()):
            spacing = pace * gap
            if number in (samples.STATES, samples.DELAYS):
                spacing = spacing or 1.0
            elif spacing < 2:
                spacing = 1.0
            for walker in self.walkers:
                walker.space(number, spacing if number in streams else 0.0)

    def advance(self, events: int, meter: Meter, consume: Consumer, most: float = np.inf) -> None:
        """Shares some more events among the paths. No path may take more than `most` to finish what it has begun."""
        each, before, started = (
            max(events // PATHS, 1),
            self.total("events"),
            sum(w.seconds for w in self.walkers),
        )
        is_stopped = False

        def walk(number: int) -> None:
            walker = self.walkers[number]
            if walker.ends_with_a_lap:
                # It is not let off this lap for having run over, or for still being where the last one ended.
                walker.engine.goal, walker.registers[walker.engine.cycle] = walker.engine.events, 1

            def should_stop() -> bool:
                if walker.engine.events - before[number] > each + most:
                    raise Overrun
                return is_stopped

            with np.errstate(all="ignore"):
                for found in walker.walk(each, should_stop):
                    consume(number, found)

        try:
            with ThreadPoolExecutor(min(meter.budget.jobs, PATHS)) as pool:
                try:
                    list(pool.map(walk, range(PATHS)))
                finally:
                    is_stopped = True
        except Overrun:
            # What the other paths did meanwhile depends on the number of jobs, so it must not count.
            meter.events += int(events + most)
            raise
        done = int((self.total("events") - before).sum())
        meter.events += done
        seconds = sum(walker.seconds for walker in self.walkers) - started
        if seconds >= _WORTH_TIMING:
            cores = min(meter.budget.jobs, PATHS, os.cpu_count() or 1)
            meter.speed = _IN_THE_LOOP * cores * done / seconds

    def keep_to_laps(self) -> bool:
        """From now on, long paths with traces stop only where a lap ends. Says whether that is news.

        Then no part of a trace counts more than another, however long it is.
        """
        is_news = (
            bool(self.blueprint.lap and not self.blueprint.watch.times)
            and not self.walkers[0].ends_with_a_lap
        )
        for walker in self.walkers if is_news else ():
            walker.ends_with_a_lap = True
        return is_news

    def forgive(self) -> None:
        """A path that ran over its events has that many fewer the next time, unless this is called between."""
        for walker in self.walkers:
            walker.engine.goal = walker.engine.events

    def look(self, events: int, meter: Meter, most: float = np.inf) -> Look:
        """Some more events, whose samples are kept. If there are very many, they are thinned at random."""
        kept: list[dict[int, list[Samples]]] = [defaultdict(list) for _ in range(PATHS)]
        shares: list[dict[int, float]] = [defaultdict(lambda: 1.0) for _ in range(PATHS)]
        room = _KEPT // PATHS // max(1, len(self.blueprint.watch.times) // 4)

        def thinned(found: Samples, share: float, number: int) -> Samples:
            found = found.only(self.walkers[number].random.random(len(found)) < share)
            return found.having({WEIGHT: found.weights / share, PATH: np.full(len(found), number)})

        def keep(number: int, found: dict[int, Samples]) -> None:
            for stream, more in found.items():
                parts = kept[number][stream]
                parts.append(thinned(more, shares[number][stream], number))
                if sum(map(len, parts)) > 2 * room:
                    parts[:] = [thinned(Samples.joined(parts), 0.5, number)]
                    shares[number][stream] /= 2

        self.forgive()
        before = {name: self.total(name).sum() for name in ("events", "runs")}
        losses = np.sum([walker.losses() for walker in self.walkers], axis=0)
        self.advance(events, meter, keep, most)
        empty = Samples({name: np.zeros(0) for name in (WEIGHT, PATH, *self.blueprint.watch.columns)})
        joined: dict[int, Samples] = defaultdict(lambda: empty)
        for stream in sorted({stream for own in kept for stream in own}):
            joined[stream] = Samples.joined([part for own in kept for part in own.get(stream, [])])
        done, runs = (int(self.total(name).sum() - count) for name, count in before.items())
        return Look(joined, done, runs, np.sum([walker.losses() for walker in self.walkers], axis=0) - losses)
