"""One experiment answers the measures of one model that the same paths can serve.

A first look shows which measures rest on rare events. The others share plain paths. The rare ones are grouped by
their aim, and each group gets paths that split toward it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Horizon
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate import cuts
from mfqlang.simulate.batches import Batches, Summer
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import Crew, Look, Overrun
from mfqlang.simulate.heavy_tails import Indices, check_moments, indices_of
from mfqlang.simulate.network.focus import buffers_read, fixed_focus, focused, level_key
from mfqlang.simulate.readings import Reading
from mfqlang.simulate.samples import STATES, Samples, effective_count
from mfqlang.simulate.schedule import lap_of
from mfqlang.simulate.scores import Aim, Aims, Forecast, features
from mfqlang.simulate.survey import fingerprint
from mfqlang.simulate.tallies import MORE_TIME, Tally, Warn
from mfqlang.simulate.watch import Watch

# The shares of the work that go to the first look, and to the forecast. Each has a least and a most number of events.
_LOOK, _LOOK_EVENTS = 0.08, (400, 8_000_000)
_FORECAST, _FORECAST_EVENTS = 0.02, (2_000, 1_000_000)
# Splitting pays if fewer samples than this share matter, unless plain paths would still see this many events' worth.
_RARE_SHARE, _PLENTY = 1e-3, 200_000
# It pays too if the first look saw fewer than this many.
_FEW_SIGHTINGS = 20
# A sample is taken once in about this many events, so that samples take a fifth of the time. Quick events get more.
_GAP, _QUICK_GAP, _GAP_PER_MEASURE = 2.0, 9.0, 0.4
_AFFORDABLE_SAMPLES = 500_000
_OFTEN_EMPTY = 0.02
# A run may go on for this many times the whole budget, or for this many events, to finish what it has begun.
_LONGEST_OVERRUN, _ALWAYS_ALLOWED = 1.0, 1_000_000
# It has this many more for each step in a lap of its traces.
_EVENTS_A_STEP = 4
# A run stops a little below the precision that was asked for, because it tends to stop when the error looks small.
_MARGIN = 0.9
# An interval is widened this much if a heavy tail leaves its samples without a variance.
_WILD = 3.0
# For a bound on what never happened, a path is taken to forget its past within this many events.
_MEMORY = 10_000


def _is_unbounded(reading: Reading) -> bool:
    return (
        reading.measure.kind in ("mean", "variance")
        and math.inf in map(abs, reading.range)
        and not reading.is_a_time
    )


class Experiment(ABC):
    horizon: Horizon = 1.0

    def __init__(
        self, model: Model, readings: Sequence[Reading], seed: np.random.SeedSequence, meter: Meter
    ) -> None:
        self.buffer = readings[0].buffer
        self.model, self.readings, self.meter, self._seed = focused(model, self.buffer), readings, meter, seed
        self._forecasts: dict[tuple[int, ...], Forecast] = {}
        self.random = np.random.default_rng(self.new_seed())
        self.crews: list[Crew] = []

    def new_seed(self) -> np.random.SeedSequence:
        return self._seed.spawn(1)[0]

    @abstractmethod
    def watch(self, readings: Sequence[Reading]) -> Watch: ...

    @abstractmethod
    def estimate(
        self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn
    ) -> Estimate: ...

    def ratio(self, tally: Tally, sums: Array, totals: Array) -> tuple[Array, Array]:
        """By path and batch, the two sums whose ratio is the estimate, for a tally that has such."""
        return tally.ratio(sums)

    def new_crew(self, watch: Watch, buffer: int | None = None) -> Crew:
        columns = watch.columns | {LEVEL: terms.leaf(LEVEL, self.model.site)}
        watch = replace(watch, columns=columns, buffer=self.buffer if buffer is None else buffer)
        crew = Crew(self.model, watch, self.new_seed(), self.horizon)
        if self.crews and not watch.times and not self.crews[0].blueprint.watch.times:
            crew.follow(self.crews[0])
        self.crews.append(crew)
        return crew

    def share_of_runs(self, reading: Reading) -> float:
        """Of the runs from the start, the share that serves this reading. It is 0 for the long run."""
        return 0.0

    def doubt(self, reading: Reading, indices: Indices) -> Diagnostic | None:
        """Refuses a moment that heavy tails may make infinite, and warns of one that they make wild."""
        return check_moments(focused(self.model, reading.buffer), reading.measure, indices)

    def samples_for(self, reading: Reading, look: Look) -> Samples:
        """What a reading's tally is set up on."""
        return look.samples[-1 if reading.stream is None else reading.stream]

    def stakes(self, reading: Reading, look: Look) -> tuple[Array, Samples]:
        """The samples that the reading rests on, and how much on each."""
        if reading.stream is None:
            states = look.samples[STATES]
            if look.losses[reading.buffer] < 40 and reading.measure.kind == "loss_ratio":
                return np.zeros(len(states)), states
            # Fluid is lost at about the highest levels.
            levels = states.columns[reading.level]
            return states.weights * (
                levels >= np.sort(levels)[-min(100, len(levels)) :].min(initial=np.inf)
            ), states
        found = reading.with_rivals(self.samples_for(reading, look), self.random)
        return reading.tally(found, self.random).stakes(found)

    def share_that_matters(self, reading: Reading, look: Look, crew: Crew) -> float:
        """Of the events, or of the runs."""
        if reading.stream is None:
            return (
                float(look.losses[reading.buffer]) / look.events
                if reading.measure.kind == "loss_ratio"
                else 1.0
            )
        share = effective_count(self.stakes(reading, look)[0]) / max(len(look.samples[reading.stream]), 1)
        is_counted = reading.measure.event is not None or reading.measure.family in (
            "busy",
            "idle",
            "customer",
        )
        return share * (min(crew.paces[reading.stream], 1.0) if is_counted and not look.runs else 1.0)

    def aim(self, reading: Reading, aims: Aims, look: Look) -> Aim | None:
        return aims.of(reading.measure, self.is_near_one(reading, look))

    def is_near_one(self, reading: Reading, look: Look) -> bool:
        found = reading.with_rivals(self.samples_for(reading, look), self.random)
        sums = reading.tally(found, self.random).sums(found)
        return bool(reading.measure.kind == "prob" and sums[0] > sums[1])

    def summer(self, reading: Reading, tally: Tally, crew: Crew) -> tuple[int, Summer]:
        def summed(path: int, found: dict[int, Samples]) -> Array | None:
            if reading.stream not in found:
                return None
            return tally.sums(reading.with_rivals(found[reading.stream], crew.walkers[path].random))

        return tally.size, summed

    @contextmanager
    def sparing_the_others(self, reading: Reading) -> Iterator[None]:
        try:
            yield
        except ModelError as problem:
            reading.failure = reading.failure or problem

    def run(self, warn: Warn) -> None:
        """Leaves each reading with a value or a failure."""
        try:
            with np.errstate(all="ignore"):
                self._run()
        except Overrun:
            message = "a run, or the copies of a path that was split, could not be finished within the budget"
            if self.model.traces:
                message = "the paths could not get through the whole of the traces within the budget"
            for reading in self.readings:
                if reading.value is None:
                    reading.failure = reading.failure or reading.measure.site.error(message, MORE_TIME)
        finally:
            for found in (
                found for crew in self.crews for walker in crew.walkers for found in walker.warnings
            ):
                warn(found)

    @property
    def most(self) -> float:
        lap = lap_of(self.model)
        allowed = max(_LONGEST_OVERRUN * self.meter.events_in(1.0), _ALWAYS_ALLOWED)
        return allowed + (_EVENTS_A_STEP * lap.steps if lap else 0)

    def first_look(self) -> tuple[Crew, Look]:
        """It grows, since each stage tells the next how often to take samples, and how fast the loop is."""
        crew, meter = self.new_crew(self.watch(self.readings)), self.meter
        streams = {STATES, *(reading.stream for reading in self.readings if reading.stream is not None)}
        events, (least, most) = _LOOK_EVENTS[0], _LOOK_EVENTS
        crew.advance(events // 4, meter, lambda *_: None, self.most)
        while True:
            wanted = min(max(meter.events_in(_LOOK), least), most)
            events = wanted if wanted < 30 * events else 10 * events
            crew.sample(streams, max(1.0, events / 200_000))
            if events == wanted:
                crew.keep_to_laps()
            look = crew.look(events, meter, self.most)
            if events == wanted:
                crew.sample(streams, 1.0)
                return crew, look

    def _is_rare(self, reading: Reading, look: Look, crew: Crew) -> bool:
        share, precision = self.share_that_matters(reading, look, crew), self.meter.budget.precision
        planned = self.meter.events_in(1.0) * (self.share_of_runs(reading) * look.runs / look.events or 1.0)
        tries = self.share_of_runs(reading) * look.runs or len(look.samples[STATES])
        if share * tries < _FEW_SIGHTINGS:
            # So few say little, so the share must be small even with three more.
            return share + 3 / max(tries, 1) < _FEW_SIGHTINGS * _RARE_SHARE
        return share < _RARE_SHARE and (precision is not None or share * planned < _PLENTY)

    def _run(self) -> None:
        crew, look = self.first_look()
        groups: dict[str, tuple[Aim | None, list[Reading]]] = {}
        indices, doubts = indices_of(crew.blueprint), {}
        for reading in self.readings:
            with self.sparing_the_others(reading):
                doubts[reading] = self.doubt(reading, indices)
                aims = Aims(self.model, look.samples[STATES], reading.buffer)
                aim = self.aim(reading, aims, look) if self._is_rare(reading, look, crew) else None
                key = f"{reading.measure.family} {fingerprint(aim.term)}" if aim else ""
                known, members = groups.get(key, (aim, []))
                farthest = max(known, aim, key=lambda each: each.distance) if known and aim else None
                groups[key] = farthest, [*members, reading]
        forecasts = [aim and self._forecast(aim, members[0]) for aim, members in groups.values()]
        for place, (aim, members) in enumerate(groups.values()):
            meter = self.meter.part(len(groups) - place)
            if aim is None:
                self._measure(crew, members, look, meter, 1.0)
            else:
                self._measure_rare(aim, forecasts[place], members, look, meter)
            self.meter.events += meter.events
        for reading, doubt in doubts.items():
            if doubt and reading.value:
                reading.warnings.append(doubt)
                reading.finish(Estimate(reading.value, _WILD * reading.value.error))

    def _focus(self, aim: Aim, reading: Reading) -> int:
        """The buffer that paths which split toward this aim follow."""
        aimed = buffers_read(self.model, [aim.term])
        is_free = aimed and reading.buffer not in aimed and fixed_focus(reading.measure) is None
        return aimed[-1] if is_free else reading.buffer

    def _forecast(self, aim: Aim, reading: Reading) -> Forecast | None:
        buffer, aimed = self._focus(aim, reading), buffers_read(self.model, [aim.term])
        if level_key(self.model, buffer) not in aim.term.reads:
            return None
        if (key := (buffer, *aimed)) not in self._forecasts:
            self._forecasts[key] = self._new_forecast(buffer, features(self.model, aimed))
        return self._forecasts[key]

    def _new_forecast(self, buffer: int, read: dict[str, Term]) -> Forecast:
        site, meter = self.model.site, self.meter
        columns = read | {name: terms.leaf(name, site) for name in ("time", "net")}
        crew = self.new_crew(Watch(columns), buffer)
        events = min(max(meter.events_in(_FORECAST), _FORECAST_EVENTS[0]), _FORECAST_EVENTS[1])
        crew.advance(events // 8, meter, lambda *_: None)
        gap = max(2.0, events * max(1, len(columns) / 20) / 200_000)
        crew.sample({STATES}, gap)
        forecast = Forecast(level_key(self.model, buffer), read, crew.look(events, meter).samples[STATES])
        forecast.movement /= 2 * gap
        return forecast

    def _measure_rare(
        self, aim: Aim, forecast: Forecast | None, readings: list[Reading], first: Look, meter: Meter
    ) -> None:
        watch, buffer = self.watch(readings), self._focus(aim, readings[0])
        states = first.samples[STATES]
        if watch.follows_delays and len(states) and (states.columns[LEVEL] == 0).mean() > _OFTEN_EMPTY:
            # A copy then lives to the end of its busy period, by when all its marked fluid has left.
            watch = replace(watch, follows_periods=True)
        score = forecast.score(aim) if forecast else aim.term
        crew = self.new_crew(replace(watch, columns=watch.columns | {"score": score}, score=score), buffer)

        unfinished = set(readings)

        def depth(look: Look, frontier: float) -> float | None:
            scores = []
            for reading in readings:
                with self.sparing_the_others(reading):
                    usual = cuts.usual_score(
                        *self.stakes(reading, look), 0.1 if _is_unbounded(reading) else 0.5
                    )
                    # A mean can rest on ever larger values, so the paths must have come well past them.
                    is_short = usual is None or (_is_unbounded(reading) and usual > frontier)
                    scores.append(None if is_short else usual)
                    (unfinished.add if is_short else unfinished.discard)(reading)
            return (
                None
                if None in scores
                else max((score for score in scores if score is not None), default=-math.inf)
            )

        streams = {reading.stream for reading in readings if reading.stream is not None}
        movement = forecast.movement if forecast else math.inf
        look, reached = cuts.learn(crew, streams, depth, movement, meter)
        try:
            self._measure(crew, readings, look or first, meter, reached if aim.is_needed else 1.0)
        except Overrun:
            # The copies multiplied without end, so plain paths must do.
            crew = self.new_crew(watch, buffer)
            crew.paces = self.crews[0].paces
            self._measure(crew, readings, first, meter.part(1), 1.0)

        for reading in filter(_is_unbounded, readings):
            if reading in unfinished and reading.value and not reading.warnings:
                message = "this rests on a few runs with very large values, so it may be far off"
                reading.warnings.append(reading.measure.site.warning(message, MORE_TIME))
                reading.finish(Estimate(reading.value, reading.value.error + 3 * abs(reading.value)))

    def _measure(self, crew: Crew, readings: list[Reading], look: Look, meter: Meter, reached: float) -> None:
        """`reached` bounds the probability of a region that the paths often visit, and that rarer events lie behind."""
        tallies: dict[Reading, Tally] = {}
        for reading in readings:
            with self.sparing_the_others(reading):
                tallies[reading] = reading.tally(self.samples_for(reading, look), self.random)
        streams = [reading.stream for reading in tallies if reading.stream is not None]
        # A short run can afford to keep all its samples.
        is_quick = crew.walkers[0].engine.can_cruise and not (
            crew.blueprint.watch.score or self.model.handlers
        )
        gap = (_QUICK_GAP if is_quick else _GAP) + _GAP_PER_MEASURE * len(streams)
        gap = min(gap, max(1.0, meter.events_in(1.0) / _AFFORDABLE_SAMPLES))
        crew.sample(streams, gap)
        batches = Batches(crew, [self.summer(reading, tally, crew) for reading, tally in tallies.items()])

        def estimates(keep: Callable[[Reading, Estimate, list[Diagnostic]], None]) -> None:
            for place, (reading, tally) in enumerate(tallies.items()):
                with self.sparing_the_others(reading):
                    if place in batches.failures:
                        raise batches.failures[place]
                    sums, found = batches.sums(place), list[Diagnostic]()
                    runs = crew.total("runs").sum() * self.share_of_runs(reading)
                    independent = runs or max(sums[..., 0].size, meter.events / _MEMORY)
                    tally.unseen = min(3 / independent, 3 * reached)
                    keep(
                        reading,
                        self.estimate(reading, tally, sums, batches.totals(reading.buffer), found.append),
                        found,
                    )

        def is_precise() -> bool:
            shares: list[float] = []
            failed = [reading for reading in tallies if reading.failure]
            estimates(lambda _, value, __: shares.append(value.error / abs(value) if value else math.inf))
            for reading in tallies:
                if reading.failure and reading not in failed:  # it may only have seen too little so far
                    reading.failure = None
                    shares.append(math.inf)
            # What is still unseen after several times the planned work may well be impossible.
            is_hopeless = meter.events > 4 * meter.events_in(1.0)
            precision = _MARGIN * (meter.budget.precision or 0.0)
            return all(not share > precision or (is_hopeless and share == math.inf) for share in shares)

        def finish(reading: Reading, value: Estimate, warnings: list[Diagnostic]) -> None:
            reading.warnings += warnings
            reading.finish(value)

        batches.run(meter, self.most, is_precise)
        estimates(finish)
