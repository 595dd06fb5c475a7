"""The means of integrals. The state is sampled at random times of each run, and each sample stands for its spacing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure
from mfqlang.ir.measure import Passage as Until
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.ir.terms import Term
from mfqlang.simulate.batches import Summer
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import Crew, Look
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.goals import goals_of
from mfqlang.simulate.heavy_tails import HORIZON, Indices, check_moments
from mfqlang.simulate.intervals import ratio
from mfqlang.simulate.passages import CUT_OFF, HAZARD_SUMS, Passage
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.samples import ARRIVALS, STATES, WEIGHT, Samples
from mfqlang.simulate.scores import Aim, Aims
from mfqlang.simulate.tallies import Tally, Warn
from mfqlang.simulate.watch import Watch

# This share of a discount is the rate at which runs are ended, and the rest is in the samples' weights.
_ENDING = 0.5
# A total has died out if the second half of a run adds less than this share of what the quarter before did.
_DYING = 0.4


def is_open_ended(measure: Measure) -> bool:
    return not measure.argument and (isinstance(measure.time, Until) or measure.time == math.inf)


def _reading(model: Model, measure: Measure) -> Reading:
    reading = Reading(model, replace(measure, kind="mean", time=0.0), STATES)
    low, high = reading.range
    reading.range = -math.inf if low < 0 else 0.0, math.inf if high > 0 else 0.0
    reading.columns["time"] = terms.leaf("time", measure.site)
    return reading


def _times(measure: Measure, leaf: str) -> Measure:
    """A total has the tail of its subject times its length."""
    assert measure.subject
    return replace(
        measure, subject=Term("*", (measure.subject, terms.leaf(leaf, measure.site)), measure.site)
    )


def _for_each_run(tally: Tally, sums: Array, runs: Array, warn: Warn) -> Estimate:
    total, time, nonzero = np.moveaxis(sums, -1, 0)
    if not time.any():
        return Estimate(0.0)
    return tally.estimate(np.stack([total, runs, nonzero * runs.sum() / time.sum()], axis=-1), warn)


class Totals(Experiment):
    """Up to a time, or with a discount. The measures have the same end and the same discount."""

    def __init__(
        self, model: Model, measures: Sequence[Measure], seed: np.random.SeedSequence, meter: Meter
    ) -> None:
        end, self._discount, self._goals = measures[0].time, measures[0].argument, goals_of(measures[0])
        assert end is not None
        if isinstance(end, Until) or (isinstance(end, float) and math.exp(-self._discount * end) == 0):
            end = Distribution(np.ones(1), np.array([[-_ENDING * self._discount]]))
            self._discount *= 1 - _ENDING
        self.horizon = end
        super().__init__(model, [_reading(model, measure) for measure in measures], seed, meter)

    def watch(self, readings: Sequence[Reading]) -> Watch:
        columns = {name: term for reading in readings for name, term in reading.columns.items()}
        return Watch(columns, times=[1.0], goals=self._goals)

    def share_of_runs(self, reading: Reading) -> float:
        return 1.0

    def doubt(self, reading: Reading, indices: Indices) -> Diagnostic | None:
        return check_moments(
            self.model, replace(_times(reading.measure, HORIZON), time=self.horizon), indices
        )

    def summer(self, reading: Reading, tally: Tally, crew: Crew) -> tuple[int, Summer]:
        def summed(_: int, found: dict[int, Samples]) -> Array:
            sums = np.zeros(tally.size)
            if states := found.get(STATES):
                weights = states.weights * np.exp(-self._discount * states.columns["time"])
                sums = tally.sums(states.having({WEIGHT: weights}))
            return np.append(
                sums, sum(found[end].weights.sum() for end in (ARRIVALS, CUT_OFF) if end in found)
            )

        return tally.size + 1, summed

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        return _for_each_run(tally, sums[..., :-1], sums[..., -1], warn)

    def ratio(self, tally: Tally, sums: Array, totals: Array) -> tuple[Array, Array]:
        return sums[..., 0], sums[..., -1]


class OpenTotals(Passage):
    """Without a discount, up to a passage or for ever. The runs are cut off as in `passages.py`."""

    def reading_of(self, measure: Measure) -> Reading:
        return _reading(self.model, measure)

    def doubt(self, reading: Reading, indices: Indices) -> Diagnostic | None:
        return check_moments(self.model, _times(reading.measure, "time"), indices)

    def _awaits_arrivals(self, reading: Reading, look: Look) -> bool:
        return bool(self.goals.conditions) and self.few_arrive(look) and self.is_open(reading, look)

    def samples_for(self, reading: Reading, look: Look) -> Samples:
        return look.samples[STATES]

    def stakes(self, reading: Reading, look: Look) -> tuple[Array, Samples]:
        if self._awaits_arrivals(reading, look):
            arrived = look.samples[ARRIVALS]
            return arrived.weights * (arrived.columns["time"] > self.cut / 4), arrived
        return Experiment.stakes(self, reading, look)

    def aim(self, reading: Reading, aims: Aims, look: Look) -> Aim | None:
        if self._awaits_arrivals(reading, look):
            # The total then rests on the time that it takes, and not on large values.
            reading.is_a_time = True
            return super().aim(reading, aims, look)
        return aims.of(reading.measure, False)

    def summer(self, reading: Reading, tally: Tally, crew: Crew) -> tuple[int, Summer]:
        """The tally's sums; the total of the second half; the absolute totals of that and of the quarter before."""

        def summed(_: int, found: dict[int, Samples]) -> Array:
            sums = np.zeros(tally.size + 3)
            if (states := found.get(STATES)) and reading.subject:
                parts, times = states.weights * states(reading.subject), states.columns["time"] / self.cut
                late, early = parts[times > 1 / 2], parts[(times > 1 / 4) & (times <= 1 / 2)]
                sums = np.append(tally.sums(states), [late.sum(), abs(late).sum(), abs(early).sum()])
            return np.append(sums, self.hazard_sums(found))

        return tally.size + 3 + HAZARD_SUMS, summed

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        late, late_size, early_size, _, _, _, third, _, fourth, left, runs = np.moveaxis(
            sums[..., tally.size :], -1, 0
        )
        own, site = sums[..., : tally.size], reading.measure.site
        found = _for_each_run(tally, own, runs, warn)
        if not left.any():
            return found
        if not self.escapes and (hazard := self.hazard(sums)):
            # Each run that is left adds the late rate of the total, for an exponential time.
            rate, share = ratio(late, third + fourth), ratio(left, runs)
            rest = share * rate / hazard
            errors = share * rate.error / hazard, rest * hazard.error / hazard, rest * share.error / share
            return Estimate(found + rest, found.error + math.hypot(*errors))
        if late_size.sum() > _DYING * early_size.sum():
            raise site.error(
                "this total was still growing when the runs were cut off, so it may be infinite",
                "give it a `discount` or an earlier end, or raise `--seconds`",
            )
        if not self.escapes:
            warn(site.warning("this total is taken to have ended, as it had died out"))
        return Estimate(found, found.error + 2 * late_size.sum() / runs.sum())
