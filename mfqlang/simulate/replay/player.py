"""The one path of a model in which nothing is random, played by the event loop. All of it is recorded."""

from __future__ import annotations

import math
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array
from mfqlang.simulate import samples
from mfqlang.simulate.crew import blueprint_of
from mfqlang.simulate.network.focus import capacities
from mfqlang.simulate.replay.course import Course, nodes
from mfqlang.simulate.samples import STATES, WEIGHT, Samples
from mfqlang.simulate.start import Starts
from mfqlang.simulate.watch import Watch

# A step that is not straight is recorded at this many points.
_CURVED_NODES = 7
# A lap or a run may take this many events, and hold this many numbers.
MOST_EVENTS, _MOST_NUMBERS = 100_000_000, 200_000_000


class Unplayable(Exception):
    """A replay has no answer here, but an ordinary simulation may. Its text says why."""


class Player:
    """`tolerance` is that of a curved step. With `has_states`, every step is recorded, and not only the events."""

    def __init__(self, model: Model, watch: Watch, tolerance: float, has_states: bool) -> None:
        self.blueprint, kind = blueprint_of(model, watch)
        starts = Starts(model, self.blueprint.continuum.marks)
        self.walker = walker = kind(self.blueprint, starts, np.random.SeedSequence(0))
        self.is_curved, self._capacities = walker.engine.is_smooth, capacities(model)
        self._count = _CURVED_NODES if self.is_curved else 2
        walker.engine.tolerance, walker.ends_with_a_lap = tolerance, True
        for number in (samples.BUSY, samples.IDLE, *range(samples.FIRST_EVENT, len(walker.streams))):
            walker.space(number, 1.0)
        if has_states:
            walker.engine.set(nodes=nodes(self._count), node_count=self._count)
            walker.streams[STATES].countdown = -math.inf

    def play(self, count: int = 1) -> dict[int, Course]:
        """Some laps, or with `times` in the watch a whole run. Gives what was recorded, by stream."""
        walker, kept = self.walker, defaultdict[int, list[Samples]](list)
        engine, is_stopped, numbers = walker.engine, False, 0
        last = engine.events + MOST_EVENTS

        def should_stop() -> bool:
            if engine.events > last or numbers > _MOST_NUMBERS:
                raise Unplayable("it has too many steps")
            return is_stopped

        def walk() -> None:
            nonlocal numbers
            for _ in range(count):
                engine.goal, walker.path.span = engine.events, 0.0
                for found in () if is_stopped else walker.walk(1, should_stop):
                    for stream, more in found.items():
                        kept[stream].append(Samples.joined([more]))
                        numbers += len(more) * len(more.columns)
                if not engine.time_count:
                    walker.registers[engine.cycle] = 1

        with ThreadPoolExecutor(1) as pool:
            try:
                pool.submit(walk).result()
            finally:
                is_stopped = True
        nothing = Course(np.zeros(0), dict.fromkeys(self.blueprint.watch.columns, np.zeros(0)))
        courses = {stream: self._course(stream, Samples.joined(parts)) for stream, parts in kept.items()}
        return defaultdict(lambda: nothing, courses)

    def _course(self, stream: int, found: Samples) -> Course:
        columns = {name: column for name, column in found.columns.items() if name != WEIGHT}
        if stream != STATES:
            return Course(found.weights, columns)
        weights = found.weights[:: self._count]
        course = Course(weights, {name: self._by_node(name, column) for name, column in columns.items()})
        return course if weights.all() else course.only(np.flatnonzero(weights))

    def _by_node(self, name: str, column: Array) -> Array:
        rows = column.reshape(-1, self._count).T
        if name in self._capacities:
            rows = np.clip(rows, 0.0, self._capacities[name])
        return np.ascontiguousarray(rows[0] if (rows[1:] == rows[0]).all() else rows)
