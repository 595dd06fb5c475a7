"""One design's paths on common random numbers. Every design has the same batches: the same times, or the same runs."""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.scalars import Array
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import PATHS, Crew, Overrun
from mfqlang.simulate.engine.dice import Dice
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.heavy_tails import indices_of
from mfqlang.simulate.paired.noisy import Noisy, of_ratio
from mfqlang.simulate.samples import DELAYS, PATH, STATES, WEIGHT, Samples
from mfqlang.simulate.timers import periods
from mfqlang.simulate.walker import Walker

# Each path has this many batches at every level. The first is its warm-up.
_BATCHES = 8
# The pilot is run twice for this many events. The state is then sampled once in so many of them.
_PILOT_EVENTS, _GAP = 4_000, 5.0
# A batch has at least this many events.
_FEWEST_EVENTS = 300
# A design is given up if it takes this many times the events that the pilot foretold.
_LONGEST_OVERRUN = 100
# From this level on, a probability that is this rare, and has a larger share of error, is left to paths that split.
_SPLITTING_LEVEL, _RARE, _ROUGHEST = 2, 1e-3, 0.3
_NO_GOAL = 2**50


class Scale(NamedTuple):
    """A batch at level 0 lasts this `length`, a time or a number of runs, and has about so many `events`."""

    length: float
    events: float
    spacings: dict[int, float]


def scale_of(experiment: Experiment, meter: Meter) -> Scale:
    """From a pilot of one design, so that level 0 takes about the meter's budget."""
    crew = experiment.new_crew(experiment.watch(experiment.readings))
    for _ in range(2):
        crew.advance(_PILOT_EVENTS, meter, lambda *_: None, experiment.most)
        crew.sample((STATES, DELAYS), _GAP)
    spacings = {stream: crew.walkers[0].streams[stream].spacing for stream in (STATES, DELAYS)}
    events = max(meter.events_in(1.0) / PATHS / _BATCHES, _FEWEST_EVENTS)
    if crew.blueprint.watch.times:
        pace, whole = crew.total("runs").sum() / crew.total("events").sum(), 1.0
    else:
        # No time of day, and no part of a trace, may count more than another.
        lap = crew.blueprint.lap
        pace, whole = crew.paces[STATES] or 1.0, max([*periods(experiment.model), lap.length if lap else 0])
    length = whole * math.ceil(events * pace / whole) if whole else events * pace
    return Scale(float(length), float(length / pace), spacings)


def _keys(names: Sequence[str]) -> list[int]:
    """By name, so that a source keeps its numbers in a design that has other sources before it."""
    seen = Counter[str]()
    return [seen.update([name]) or zlib.crc32(f"{name} {seen[name]}".encode()) for name in names]


def _couple(crew: Crew, seed: int) -> None:
    blueprint = crew.blueprint
    clocks = _keys([f"clock {part and part.source}" for part, _ in blueprint.clocks])
    timers = _keys([f"timer {slot.part.source}" for slot in blueprint.assembler.layout.slots])
    for path, walker in enumerate(crew.walkers):
        own = int(np.random.default_rng([seed, path]).integers(2**63))
        walker.engine.set(is_common=True, can_cruise=False, dice=Dice(seed=own, timer_count=len(timers)))
        walker.supply.make_common(own)
        for thing, key in zip((*walker.clocks, *walker.timers), (*clocks, *timers), strict=True):
            thing.key = key


class Course:
    """The batches at each level are twice as long as those before."""

    def __init__(self, experiment: Experiment, scale: Scale, seed: int, level: int) -> None:
        self._experiment, self._scale, self.level = experiment, scale, level
        self._crew = crew = experiment.new_crew(experiment.watch(experiment.readings))
        _couple(crew, seed)
        streams = {reading.stream for reading in experiment.readings}
        for walker in crew.walkers:
            for stream in (number for number in range(len(walker.streams)) if number in streams):
                walker.space(stream, scale.spacings.get(stream, 1.0))
        nothing = Samples({name: np.zeros(0) for name in (WEIGHT, PATH, *crew.blueprint.watch.columns)})
        self._tallies = [reading.tally(nothing, experiment.random) for reading in experiment.readings]
        self._summers = [
            experiment.summer(*pair, crew) for pair in zip(experiment.readings, self._tallies, strict=True)
        ]
        self._edges = np.cumsum([0, *(size for size, _ in self._summers)])
        # By path and batch: the sums of each reading, and then the engine's totals.
        self._sums = np.zeros((PATHS, 0, self._edges[-1] + len(crew.walkers[0].take_totals())))
        self._is_stopped = False

    @property
    def events(self) -> int:
        return int(self._crew.total("events").sum())

    def _batch(self, path: int, walker: Walker, number: int) -> Array:
        sums, units = np.zeros(self._edges[-1]), (number + 1) * 2**self.level
        walker.engine.dice.end, walker.engine.goal = units * self._scale.length, 0

        def should_stop() -> bool:
            if walker.engine.events > _LONGEST_OVERRUN * units * self._scale.events:
                raise Overrun
            return self._is_stopped

        for found in walker.walk(_NO_GOAL, should_stop):
            for start, (size, summer) in zip(self._edges, self._summers, strict=False):
                if (more := summer(path, found)) is not None:
                    sums[start : start + size] += more
        return np.append(sums, walker.take_totals())

    def _fill(self, jobs: int) -> None:
        def walk(path: int) -> list[Array]:
            with np.errstate(all="ignore"):
                numbers = range(self._sums.shape[1], _BATCHES)
                return [self._batch(path, self._crew.walkers[path], number) for number in numbers]

        self._is_stopped = False
        with ThreadPoolExecutor(min(jobs, PATHS)) as pool:
            try:
                self._sums = np.concatenate([self._sums, list(pool.map(walk, range(PATHS)))], axis=1)
            finally:
                self._is_stopped = True

    def run_to(self, level: int, jobs: int) -> None:
        if not self._sums.size:
            self._fill(jobs)
        while self.level < level:
            self._sums, self.level = self._sums[:, ::2] + self._sums[:, 1::2], self.level + 1
            self._fill(jobs)

    def estimate(self, place: int) -> Noisy | None:
        """Of one reading. It is None if these plain paths saw too little of what it rests on."""
        experiment, reading, tally = self._experiment, self._experiment.readings[place], self._tallies[place]
        kept = self._sums[:, 1:]
        sums, first = kept[..., self._edges[place] : self._edges[place + 1]], self._edges[-1]
        totals = kept[..., [first, first + 1 + 2 * reading.buffer, first + 2 + 2 * reading.buffer]]
        doubts: list[Diagnostic] = []
        try:
            with np.errstate(all="ignore"):
                if experiment.doubt(reading, indices_of(self._crew.blueprint)):
                    return None
                found = experiment.estimate(reading, tally, sums, totals, doubts.append)
        except ModelError:
            return None
        if not (found.error or doubts):
            return Noisy(float(found))
        is_a_share, rarer = reading.measure.kind in ("prob", "loss_ratio"), min(found, 1 - found)
        is_rough = is_a_share and rarer < _RARE and found.error > _ROUGHEST * rarer
        if doubts or not math.isfinite(found) or (is_rough and self.level >= _SPLITTING_LEVEL):
            return None
        # Every design has the same warm-up, which the experiment's own estimate would choose for each.
        return of_ratio(*experiment.ratio(tally, sums, totals))
