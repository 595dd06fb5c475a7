"""The main part of a run: sums by path and by batch, until the budget is spent or the precision is reached."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.scalars import Array
from mfqlang.progress import tracked
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import PATHS, Crew
from mfqlang.simulate.samples import Samples

# A run aims at this many batches on each path. At twice as many, neighbours are merged.
_BATCHES, _FEWEST_BATCHES = 32, 4
# Adding up a batch takes about as long as a tenth of this many events, for each path and measure.
_WORTH_A_BATCH = 6_000
# A run is not stopped for its precision before it has this many batches, since few can agree by luck.
_BEFORE_STOPPING = 8

# Adds up one path's samples, given by stream. It may give None if they hold nothing for it.
Summer = Callable[[int, dict[int, Samples]], Array | None]


class Batches:
    """For each summer, its sums by path and batch, or the error that it raised."""

    def __init__(self, crew: Crew, summers: Sequence[tuple[int, Summer]]) -> None:
        self._crew, self._summers = crew, summers
        self._batches: list[list[Array]] = []
        self.failures: dict[int, ModelError] = {}

    def sums(self, place: int) -> Array:
        return np.stack([batch[place] for batch in self._batches], axis=1)

    def totals(self, buffer: int) -> Array:
        """The time, and the fluid that this buffer was offered and that it lost."""
        columns = [0, 1 + 2 * buffer, 2 + 2 * buffer]
        return np.stack([batch[-1][:, columns] for batch in self._batches], axis=1)

    def _add(self, events: int, meter: Meter, most: float) -> None:
        sums = [np.zeros((PATHS, size)) for size, _ in self._summers]
        failures: dict[tuple[int, int], ModelError] = {}

        def consume(path: int, found: dict[int, Samples]) -> None:
            for place, (_, summer) in enumerate(self._summers):
                try:
                    if place not in self.failures and (more := summer(path, found)) is not None:
                        sums[place][path] += more
                except ModelError as problem:
                    failures.setdefault((path, place), problem)

        for walker in self._crew.walkers:
            walker.take_totals()
        self._crew.advance(events, meter, consume, most)
        for (_, place), problem in sorted(failures.items(), key=lambda item: item[0]):
            self.failures.setdefault(place, problem)
        self._batches.append([*sums, np.array([walker.take_totals() for walker in self._crew.walkers])])

    def run(self, meter: Meter, most: float, is_precise: Callable[[], bool]) -> None:
        budget = meter.budget
        if self._crew.keep_to_laps():
            self._crew.advance(PATHS, meter, lambda *_: None, most)
        self._crew.forgive()
        left = meter.events_in(1.0 if budget.precision else max(1 - meter.spent, 0.3))
        count = min(
            max(left // (PATHS * _WORTH_A_BATCH * (4 + len(self._summers))), _FEWEST_BATCHES), _BATCHES
        )
        events, check = max(left // count, PATHS), _BEFORE_STOPPING
        for percent in tracked(range(1, 101), 100, "simulating"):
            while (
                len(self._batches) < _FEWEST_BATCHES
                or meter.spent + meter.share_of(events) / 2 < percent / 100
            ):
                self._add(events, meter, most)
                if len(self.failures) == len(self._summers):
                    return
                if budget.precision and len(self._batches) >= check:
                    check = len(self._batches) * 5 // 4
                    if is_precise():
                        return
                if len(self._batches) == 2 * _BATCHES:
                    pairs = zip(self._batches[::2], self._batches[1::2], strict=True)
                    self._batches = [[a + b for a, b in zip(*pair, strict=True)] for pair in pairs]
                    events, check = 2 * events, _BATCHES
