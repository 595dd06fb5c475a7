"""The state at a time: independent runs from the start. One run serves all the fixed times, or all the scales of one law."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfqlang.ir.measure import Horizon, Measure, Passage
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.draws import shape_and_mean
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.samples import FIRST_EVENT
from mfqlang.simulate.tallies import Tally, Warn
from mfqlang.simulate.watch import Watch


def _horizon_of(measure: Measure) -> Horizon:
    assert measure.time is not None
    assert not isinstance(measure.time, Passage)
    return measure.time


class AtTimes(Experiment):
    """The measures' horizons differ only in their scale."""

    def __init__(
        self, model: Model, measures: Sequence[Measure], seed: np.random.SeedSequence, meter: Meter
    ) -> None:
        shapes, times = zip(*(shape_and_mean(_horizon_of(measure)) for measure in measures), strict=True)
        self.horizon, self._times = shapes[0], sorted(set(times))
        streams = [FIRST_EVENT + self._times.index(time) for time in times]
        super().__init__(
            model, [Reading(model, *pair) for pair in zip(measures, streams, strict=True)], seed, meter
        )

    def watch(self, readings: Sequence[Reading]) -> Watch:
        columns = {name: term for reading in readings for name, term in reading.columns.items()}
        last = max(reading.stream or 0 for reading in readings) - FIRST_EVENT
        return Watch(columns, times=self._times[: last + 1])

    def share_of_runs(self, reading: Reading) -> float:
        return float(Watch({}, times=self._times).reaching()[(reading.stream or 0) - FIRST_EVENT])

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        measure = reading.measure
        if measure.kind in ("loss_ratio", "throughput"):
            walkers = [walker for crew in self.crews for walker in crew.walkers]
            if any(w.saw_negative(flow, reading.buffer) for w in walkers for flow in ("inflow", "outflow")):
                raise measure.site.error(f"`{measure.kind}` has no meaning with a negative flow")
        return tally.estimate(sums, warn)
