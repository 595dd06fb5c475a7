"""The long run: a few long paths, whose first batches are dropped for as long as they remember the start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.simulate import customers, intervals, samples
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import PATHS, Look
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.network.focus import focused
from mfqlang.simulate.readings import Rate, Reading
from mfqlang.simulate.scores import Aim, Aims
from mfqlang.simulate.tallies import MORE_TIME, Tally, Warn
from mfqlang.simulate.watch import Watch

_FAMILIES = {"state": samples.STATES, "busy": samples.BUSY, "idle": samples.IDLE, "delay": samples.DELAYS}
# A trend of less than this share of the value widens the interval without a warning.
_WORTH_A_WARNING = 0.01
# A source that has moved fewer times than this on each path has not shown its long run.
_FEWEST_MOVES = 3


class LongRun(Experiment):
    def __init__(
        self, model: Model, measures: Sequence[Measure], seed: np.random.SeedSequence, meter: Meter
    ) -> None:
        # The events that bring customers come first, since each needs a bit of a number.
        ordered = sorted(measures, key=lambda measure: measure.family != "customer")
        self._events = list(dict.fromkeys(measure.event for measure in ordered if measure.event))
        self._pace = 0.0
        super().__init__(model, [self._reading(model, measure) for measure in measures], seed, meter)

    def _reading(self, model: Model, measure: Measure) -> Reading:
        if measure.family == "customer":
            return customers.reading_of(
                model, measure, self._events.index(measure.event) if measure.event else None
            )
        return Reading(model, measure, self._stream(measure))

    def _stream(self, measure: Measure) -> int | None:
        if measure.event:
            return samples.FIRST_EVENT + self._events.index(measure.event)
        return _FAMILIES[measure.family] if measure.subject else None

    def watch(self, readings: Sequence[Reading]) -> Watch:
        streams = {reading.stream for reading in readings}
        columns = {name: term for reading in readings for name, term in reading.columns.items()}
        return Watch(
            columns,
            self._events,
            bool(streams & {samples.BUSY, samples.IDLE}),
            samples.DELAYS in streams,
            follows_jobs=customers.followed(reading.measure for reading in readings),
            pace=self._pace if samples.CUSTOMERS in streams else 0.0,
        )

    def aim(self, reading: Reading, aims: Aims, look: Look) -> Aim | None:
        if reading.stream != samples.CUSTOMERS:
            return super().aim(reading, aims, look)
        self._pace = customers.usual_pace(self.model, self.crews[0])
        return customers.aim_at_waits(
            self.model, reading.measure, aims, self.is_near_one(reading, look), self._pace
        )

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        self._refuse_meaningless(reading.measure, reading.buffer)
        site = reading.measure.site
        if isinstance(tally, Rate):
            if (
                reading.measure.kind == "loss_ratio"
                and focused(self.model, reading.buffer).capacity == np.inf
                and totals[..., 1].any()
            ):
                return Estimate(0.0)
            sums, tally.pace = (
                np.concatenate([sums, totals], axis=-1),
                1 / (self.crews[0].paces[samples.STATES] or 1.0),
            )
        sums = sums[:, intervals.warm_up(*tally.main(sums)) :]
        found = tally.estimate(sums, warn)
        above, below = tally.main(sums)
        if not np.isfinite(found):
            return found
        # The main ratio's error stands to the estimate's as its bias does to the estimate's bias.
        main, widening = intervals.ratio(above, below), 1.0
        if (change := intervals.trend(above, below)) and main.error:
            widening += 2 * change / main.error
            if change > _WORTH_A_WARNING * abs(main):
                hint = "the queue may be unstable, or slow to forget its start; raise `--seconds`"
                warn(site.warning("this was still changing when the simulation ended", hint))
        if intervals.is_unmixed(above, below):
            widening += 1
            warn(
                site.warning(
                    "the paths were too short to forget their start, so the interval is widened", MORE_TIME
                )
            )
        if (source := self._slow_source()) is not None:
            message = f"the source `{source}` hardly moved, so the paths were too short to show its long run"
            warn(self.model.site.warning(message, MORE_TIME))
            return Estimate(found, max(found.error * widening, abs(found)))
        return Estimate(found, found.error * widening)

    def ratio(self, tally: Tally, sums: Array, totals: Array) -> tuple[Array, Array]:
        return tally.ratio(np.concatenate([sums, totals], axis=-1) if isinstance(tally, Rate) else sums)

    def _slow_source(self) -> str | None:
        """One that could move at the end, but seldom did."""
        moves, could = dict.fromkeys(self.model.parts, 0), set()
        for crew in self.crews:
            for walker in crew.walkers:
                for (part, _), clock in zip(crew.blueprint.clocks, walker.clocks, strict=True):
                    if part:
                        moves[part] += clock.rings
                        could |= {part} if walker.registers[clock.rate] > 0 else set()
                for slot, timer in zip(crew.blueprint.assembler.layout.slots, walker.timers, strict=True):
                    moves[slot.part] += timer.rings
                    could |= {slot.part} if walker.registers[timer.heap] > 0 else set()
        return next(
            (part.source for part in moves if part in could and moves[part] < _FEWEST_MOVES * PATHS), None
        )

    def _refuse_meaningless(self, measure: Measure, buffer: int) -> None:
        site, names, capacity = (
            measure.site,
            {quantity.name for quantity in measure.quantities},
            self.model.capacity,
        )
        walkers = [walker for crew in self.crews for walker in crew.walkers]
        endless = {stop.level for walker in walkers for stop in walker.stops if stop.is_endless}
        if measure.kind in ("loss_ratio", "throughput") or measure.family in ("delay", "customer"):
            for flow in ("inflow", "outflow"):
                if any(walker.saw_negative(flow, buffer) for walker in walkers):
                    raise site.error(
                        f"this has no meaning with a negative {flow}",
                        "move the negative part to the other flow",
                    )
        if names & {"delay", "wait", "sojourn", "busy.peaks", "busy.valley"} and any(
            walker.engine.saw_noise for walker in walkers
        ):
            raise site.error(
                "a Brownian path has no units of fluid to follow, and infinitely many peaks and valleys"
            )
        if measure.family in ("busy", "idle") and 0 in endless:
            raise site.error(
                "Brownian motion that reflects at 0 has infinitely many busy periods in any time, so they have no law"
            )
        if names & {"busy.overflows", "busy.lost", "busy.full_time"} and capacity in endless:
            raise site.error("Brownian motion that reflects at the capacity has infinitely many spells there")
