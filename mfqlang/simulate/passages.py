"""First passages: independent runs from the start, each cut off at a time that a first look chooses.

What the runs that were cut off would have done is inferred in one of three ways:

- If the level is moving away for good, they never arrive.
- If arrivals have settled to a constant hazard, the rest of the time is exponential. That is how a mean of 1e9 is
  found without waiting so long.
- Otherwise the interval covers both that they arrive at once and that they never do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, Estimate, is_close
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.batches import Summer
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import PATHS, Crew, Look
from mfqlang.simulate.draws import draw
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.goals import decided_above, goals_of
from mfqlang.simulate.heavy_tails import indices_of
from mfqlang.simulate.intervals import ratio
from mfqlang.simulate.network.focus import focus_of, focused, level_key
from mfqlang.simulate.readings import Reading, as_columns
from mfqlang.simulate.samples import ARRIVALS, FIRST_EVENT, PATH, STATES, WEIGHT, Samples, effective_count
from mfqlang.simulate.schedule import lap_of
from mfqlang.simulate.scores import Aim, Aims
from mfqlang.simulate.tallies import FEWEST_BATCHES, MORE_TIME, Tally, Warn
from mfqlang.simulate.timers import periods
from mfqlang.simulate.watch import Watch

CUT_OFF, HAZARD_SUMS = FIRST_EVENT, 8
_NOBODY = Samples({"time": np.zeros(0), WEIGHT: np.zeros(0)})
# A rare climb takes about as long as the way back. The cut-off is this many times that, for up to so much more work.
_CLIMBS, _FOR_A_CLIMB = 5.0, 2.5
# Where arrivals die out, we allow for this many times those of the second half after the cut-off.
_STILL_TO_COME = 2.0
# The cut-off grows by this factor at a time, until a run takes this share of the work.
_GROWTH, _LONGEST_RUN = 3.0, 1 / 150
# If few runs arrive, they are kept shorter still, since splitting will multiply their cost.
_FEW_ARRIVE, _LONGEST_RARE_RUN = 0.02, 1 / 10_000
_TRIAL, _TRIAL_RUNS, _FIRST_EVENTS = 0.03, 200, 20
# If every run of a trial arrives, the cut-off is put this many times as late. It is never later than `_LATEST`.
_SURELY_OVER, _LATEST = 1e3, 1e290
# A level that is this many times σ²/drift away, beyond twice the first distance, comes back once in e²⁰ times.
_FAR = 10.0
# The distance to the goal has then grown by at least this factor in the second half of the time.
_LAST_GROWTH = 1.5
# The exponential rest of a time is laid out on these multiples of its mean.
_MULTIPLES = np.append(0, np.geomspace(1e-16, 60, 12_000))
# A single time is repeated this often, since each copy meets its own draw of a rival time.
_COPIES = 2_000
# The runs that were cut off matter if they can change a probability by this share.
_MATTERS = 0.003
# If only this share of the runs is left, the hazard has had time to settle, whatever the level does.
_FEW_LEFT = 0.2
# Two hazards that differ by less than this share count as one.
_SAME_HAZARD = 0.05


class Passage(Experiment):
    def __init__(
        self, model: Model, measures: Sequence[Measure], seed: np.random.SeedSequence, meter: Meter
    ) -> None:
        self.goals = goals_of(measures[0])
        buffer = focus_of(model, replace(measures[0], subject=None, given=None, goals=self.goals.conditions))
        self.model = model = focused(model, buffer)
        self.cut, self.escapes, self._is_settled = math.inf, False, False
        # The level of a `time_to(x)`, and one above which no goal can still come.
        self._level: float | None = None
        if measures[0].family.startswith("time_to"):
            goal, start = measures[0].quantities[0].argument or 0.0, model.start_level
            if model.is_discrete and isinstance(start, float) and not is_close(goal, round(goal)):
                goal = float(math.ceil(goal) if goal > start else math.floor(goal))
            self._level = goal
        levels = [
            level
            for goal in self.goals.conditions
            if (level := decided_above(goal, level_key(model, buffer))) is not None
        ]
        self._highest = (
            max(levels, default=self._level or 0.0) if len(levels) == len(self.goals.conditions) else math.inf
        )
        self.asked = {self.reading_of(measure): measure for measure in measures}
        self.needed = {reading: self._needed_time(measure) for reading, measure in self.asked.items()}
        for reading in self.asked:
            reading.focus_on(model, buffer)
        super().__init__(model, list(self.asked), seed, meter)

    def reading_of(self, measure: Measure) -> Reading:
        time = terms.leaf("time", self.model.site, is_continuous=True)
        leaves = {node: time for node in terms.walk(measure.terms) if node.op == "leaf"}
        return Reading(self.model, measure.with_replaced(leaves), ARRIVALS)

    def _needed_time(self, measure: Measure) -> float:
        """Past this, one time is as good as another to the measure."""
        if measure.time is not None:
            return math.inf
        bounds = [0.0]
        for node in terms.walk(measure.terms):
            if node.op in ("compare", "race"):
                is_plain = node.op == "compare" and {arg.op for arg in node.args} == {"leaf", "constant"}
                bounds.append(
                    next(arg.data for arg in node.args if arg.op == "constant") if is_plain else math.inf
                )
        if measure.kind == "density" and measure.subject and measure.subject.op == "leaf":
            return float(max(*bounds, 3 * measure.argument or math.inf))
        return math.inf if any(map(measure.is_smooth_in, measure.quantities)) else float(max(bounds))

    def _wanted_time(self, reading: Reading) -> float:
        """A race is nearly always over by the largest of many draws of its rival."""
        races = [node for node in terms.walk(reading.measure.terms) if node.op == "race"]
        if (
            not races
            or any(node.op == "compare" for node in terms.walk(reading.measure.terms))
            or reading.measure.kind != "prob"
        ):
            return self.needed[reading]
        rivals = [arg.data for race in races for arg in race.args if arg.op == "constant"]
        return 1.2 * max(float(draw(rival, _COPIES, self.random).max()) for rival in rivals)

    def watch(self, readings: Sequence[Reading]) -> Watch:
        columns = {name: term for reading in readings for name, term in reading.columns.items()}
        for condition in self.goals.conditions:
            as_columns(condition, columns)
        columns["time"] = terms.leaf("time", self.model.site)
        return Watch(columns, times=[self.cut], goal=self._level, goals=self.goals, buffer=self.buffer)

    def first_look(self) -> tuple[Crew, Look]:
        meter, needed = self.meter, max(map(self._wanted_time, self.readings)) * (1 + 1e-9) + 1e-300
        free = Crew(self.model, Watch({}), self.new_seed())
        free.advance(_FIRST_EVENTS * PATHS, meter, lambda *_: None)
        self.cut = min(float(np.median(free.total("time"))) or 1.0, needed)
        self.cut = min(self._in_whole_periods(self.cut), needed)
        self._start = self._start_level()
        events, before = _TRIAL_RUNS * _FIRST_EVENTS, np.zeros(0)
        while self.cut < min(needed, _LATEST):
            watch = self.watch(())
            trial = Crew(
                self.model,
                replace(watch, columns=dict.fromkeys((LEVEL, "net"), watch.columns["time"])),
                self.new_seed(),
            )
            look = trial.look(min(events, max(meter.events_in(_TRIAL), 100)), meter, self.most)
            left, each = look.samples[CUT_OFF], look.events / look.runs
            longest = max(meter.events_in(_LONGEST_RUN), 10 * _FIRST_EVENTS)
            if not len(left) or each * needed / self.cut < longest:
                self.cut = needed if len(left) else min(_SURELY_OVER * self.cut, needed)
                break
            self.escapes, self._is_settled = self._is_far(left), _are_alike(before, left.columns[LEVEL])
            if is_rare := self._is_settled and self.few_arrive(look):
                longest = meter.events_in(_LONGEST_RARE_RUN)
            is_long = _GROWTH * each * look.runs / len(left) > longest and len(left) > _FEW_ARRIVE * look.runs
            if is_rare and is_long:
                climbs, affordable = _CLIMBS * self._climb(left), _FOR_A_CLIMB * self.cut * longest / each
                if self.cut < climbs < _GROWTH * affordable:
                    self.cut = min(self._in_whole_periods(max(self.cut, min(climbs, affordable))), needed)
            if self.escapes or is_long:
                break
            self.cut, events = min(_GROWTH * self.cut, needed), int(_GROWTH * _TRIAL_RUNS * each)
            before = left.columns[LEVEL]
        return super().first_look()

    def _in_whole_periods(self, time: float) -> float:
        """The hazard is compared between quarters of the time, so each must hold whole periods."""
        lap, traces = lap_of(self.model), [trace.step * len(trace.values) for _, trace in self.model.traces]
        period = max([*periods(self.model), *traces, lap.length if lap else 0.0])
        return 4 * period * math.ceil(time / (4 * period)) if period else time

    def _climb(self, left: Samples) -> float:
        """The time in which the mean drift would bring the level back from the goal."""
        drift = (left.columns["net"].mean() or 1e-300) / self.cut
        return float(abs((self._highest - left.columns[LEVEL].mean()) / drift))

    def few_arrive(self, look: Look) -> bool:
        return bool(look.samples[ARRIVALS].weights.sum() <= _FEW_ARRIVE * look.runs)

    def _start_level(self) -> float:
        start = self.model.start_level
        if isinstance(start, float):
            return start
        return start.mean if start.mean < math.inf else float(np.median(draw(start, _COPIES, self.random)))

    def _is_far(self, left: Samples) -> bool:
        levels = left.columns[LEVEL]
        gained = levels - max(self._start, self._highest)
        if self.model.capacity < math.inf or len(left) < 10 or gained.mean() <= 0:
            return False
        return bool(gained.min() > 2 * abs(self._start - self._highest) + _FAR * gained.var() / gained.mean())

    def is_open(self, reading: Reading, look: Look) -> bool:
        """Whether it matters when the runs that were cut off would have arrived."""
        arrived, left = look.samples[ARRIVALS], look.samples[CUT_OFF]
        if self.needed[reading] <= self.cut or self.escapes or len(left) < _FEW_ARRIVE * look.runs:
            return False
        if reading.measure.kind != "prob" or self.goals.moment is not None or len(self.goals.conditions) > 1:
            return True
        soon, never = (
            self._sums(reading, self._rest(hazard, left.weights.sum())) for hazard in (math.inf, 0.0)
        )
        return bool(np.abs(soon - never).max() > _MATTERS * (never + self._sums(reading, arrived)).min())

    def _sums(self, reading: Reading, samples: Samples) -> Array:
        return reading.tally(samples, self.random).sums(reading.with_rivals(samples, self.random))

    def _rest(self, hazard: float, weight: float) -> Samples:
        """The runs that were cut off, as samples, if they arrive at this hazard."""
        times, weights = (
            np.full(_COPIES, math.inf if hazard == 0 else self.cut),
            np.full(_COPIES, 1 / _COPIES),
        )
        if 0 < hazard < math.inf:
            weights = np.exp(-_MULTIPLES[:-1]) * -np.expm1(-np.diff(_MULTIPLES))
            times = self.cut + (_MULTIPLES[:-1] + _MULTIPLES[1:]) / 2 / hazard
        return Samples({"time": times, WEIGHT: weight * weights, PATH: np.zeros(len(times))})

    def share_of_runs(self, reading: Reading) -> float:
        return 1.0

    def samples_for(self, reading: Reading, look: Look) -> Samples:
        arrived, left = look.samples[ARRIVALS], look.samples[CUT_OFF].weights.sum()
        late, exposure = self.hazard_sums(look.samples)[2:6].reshape(2, 2).sum(axis=0)
        rest = self._rest(late / exposure if exposure and self.is_open(reading, look) else 0.0, left)
        return Samples.joined([rest, arrived])

    def stakes(self, reading: Reading, look: Look) -> tuple[Array, Samples]:
        arrived = reading.with_rivals(look.samples[ARRIVALS], self.random)
        if self.is_open(reading, look):
            return arrived.weights * (arrived.columns["time"] > self.cut / 4), arrived
        if reading.measure.kind != "prob" or (subject := reading.subject) is None:
            return arrived.weights, arrived
        never = arrived.having({"time": np.full(len(arrived), math.inf)})
        return arrived.weights * (arrived(subject) != never(subject)), arrived

    def share_that_matters(self, reading: Reading, look: Look, crew: Crew) -> float:
        return effective_count(self.stakes(reading, look)[0]) / look.runs

    def aim(self, reading: Reading, aims: Aims, look: Look) -> Aim | None:
        if self._level is None:
            return self.aim_at(self.goals.conditions[0], aims)
        levels = look.samples[CUT_OFF if len(look.samples[CUT_OFF]) else STATES].columns[LEVEL]
        way = 1 if len(levels) and self._level > np.median(levels) else -1
        return self._from_the_start(aims.toward(self._level, way))

    def aim_at(self, condition: Term, aims: Aims) -> Aim | None:
        return self._from_the_start(aims.condition(condition))

    def _from_the_start(self, aim: Aim | None) -> Aim | None:
        return aim and (aim._replace(distance=abs(self._highest - self._start)) if self.escapes else aim)

    def hazard_sums(self, found: dict[int, Samples]) -> Array:
        """Arrivals and time at risk in each of the last three quarters; then the runs left, and all."""
        arrived, left = found.get(ARRIVALS, _NOBODY), found.get(CUT_OFF, _NOBODY).weights.sum()
        times, weights, sums = arrived.columns["time"], arrived.weights, []
        for low, high in pairwise(self.cut * np.arange(1, 5) / 4):
            sums += [weights @ ((times > low) & (times <= high))]
            sums += [weights @ (np.clip(times, low, high) - low) + left * (high - low)]
        return np.array([*sums, left, left + weights.sum()])

    def hazard(self, sums: Array) -> Estimate | None:
        """That of the second half, if it agrees with the quarter before, or else its own two quarters agree."""
        *quarters, left, runs = np.moveaxis(sums[..., -HAZARD_SUMS:], -1, 0)
        early, third, fourth = np.split(np.array(quarters), 3)
        if not (self._is_settled or left.sum() < _FEW_LEFT * runs.sum()):
            return None
        for pair in ((early, third + fourth), (third, fourth)):
            if min(np.count_nonzero(counts) for counts, _ in pair) >= FEWEST_BATCHES:
                first, second = (ratio(*each) for each in pair)
                if abs(first - second) <= 1.5 * math.hypot(first.error, second.error) + _SAME_HAZARD * second:
                    late = ratio(*(third + fourth))
                    return Estimate(
                        late, late.error + abs(first - second) / 4 + (pair[0] is third) * abs(late - second)
                    )
        return None

    def if_over(self, reading: Reading, sums: Array, warn: Warn) -> float:
        """If the runs that are left never arrive: how many times the late arrivals may yet follow. Otherwise 0."""
        _, _, third, _, fourth, _, left, runs = sums[..., -HAZARD_SUMS:].sum(axis=(0, 1))
        if not self.escapes:
            if third + fourth or runs == left:
                return 0.0
            message = f"{left / runs:.1%} of the runs are taken never to arrive, as arrivals had died out"
            warn(reading.measure.site.warning(message))
        if (index := min(indices_of(self.crews[0].blueprint, is_down=True))) < math.inf:
            # One large jump can still end a run, with a chance that falls as a power of the distance.
            return float(max(_STILL_TO_COME, 1.5 / (_LAST_GROWTH ** min(max(index - 1, 0.01), 10) - 1)))
        return _STILL_TO_COME

    def cut_short(self, share: float) -> str:
        return f"{share:.0%} of the runs were cut short, and the interval covers all that they might do"

    def summer(self, reading: Reading, tally: Tally, crew: Crew) -> tuple[int, Summer]:
        """The tally's sums, the same for the late arrivals alone, and the sums of the hazard."""

        def summed(path: int, found: dict[int, Samples]) -> Array:
            arrived = reading.with_rivals(found.get(ARRIVALS, _NOBODY), crew.walkers[path].random)
            late = arrived.only(arrived.columns["time"] > self.cut / 2)
            return np.concatenate([tally.sums(arrived), tally.sums(late), self.hazard_sums(found)])

        return 2 * tally.size + HAZARD_SUMS, summed

    def estimate(self, reading: Reading, tally: Tally, sums: Array, totals: Array, warn: Warn) -> Estimate:
        own, late = sums[..., : tally.size], sums[..., tally.size : -HAZARD_SUMS]
        left, runs = sums[..., -2], sums[..., -1]
        site, share = reading.measure.site, left.sum() / runs.sum()

        def with_rest(hazard: float, more: Array | float = 0.0, say: Warn = lambda _: None) -> Estimate:
            rest = tally.sums(reading.with_rivals(self._rest(hazard, 1.0), self.random))
            return tally.estimate(
                own + more + np.where(left[..., None] > 0, left[..., None] * rest, 0.0), say
            )

        if not share:
            return tally.estimate(own, warn)
        if self.needed[reading] <= self.cut:
            return with_rest(0.0, say=warn)
        if allowed := self.if_over(reading, sums, warn):
            found = with_rest(0.0, say=warn)
            return Estimate(found, found.error + gap(with_rest(0.0, allowed * late), found))
        if hazard := self.hazard(sums):
            found, factor = with_rest(hazard, say=warn), 1 + hazard.error / hazard
            spread = max(gap(with_rest(hazard * scale), found) for scale in (factor, 1 / factor))
            return Estimate(found, math.hypot(found.error, spread))
        is_bounded = reading.measure.kind == "prob" and (share < 1 or bool(reading.rivals))
        if is_bounded or share < 1:
            soon, never = with_rest(math.inf), with_rest(0.0, say=warn)
        if not is_bounded and (share == 1 or (math.isinf(never) and never != soon)):
            raise site.error(
                f"`{self.asked[reading].quantities[0]}` was too long to see in {share:.0%} of the runs",
                MORE_TIME,
            )
        if gap(soon, never) > soon.error:
            warn(site.warning(self.cut_short(share), MORE_TIME))
        return Estimate((soon + never) / 2, gap(soon, never) / 2 + max(soon.error, never.error))


def _are_alike(first: Array, second: Array) -> bool:
    """Whether the levels at two times may have one law. A level that still drifts or spreads fails this."""
    if min(len(first), len(second)) < 10:
        return False
    spread = max(first.std(), second.std())
    noise = 3 * math.sqrt(1 / len(first) + 1 / len(second))
    is_centred = abs(first.mean() - second.mean()) <= (0.1 + noise) * spread
    return bool(is_centred and abs(first.std() - second.std()) <= (0.1 + 1.5 * noise) * spread)


def gap(first: float, second: float) -> float:
    return 0.0 if first == second else abs(first - second)
