"""The value of each measure. A replay borrows what to record from the experiment that would sample it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfqlang.diagnostics import Unstable
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.measure import Passage as Until
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import CANCELLATION, Estimate, bound_of, error_of, estimated, rounding_of
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.experiment import Experiment
from mfqlang.simulate.goals import goals_of
from mfqlang.simulate.network.focus import focused
from mfqlang.simulate.passages import CUT_OFF, Passage
from mfqlang.simulate.readings import FLOWS, Reading
from mfqlang.simulate.replay.course import Course, smoothed
from mfqlang.simulate.replay.delays import delays_along
from mfqlang.simulate.replay.orbit import Orbit
from mfqlang.simulate.replay.plain import PlainCycle, is_plain
from mfqlang.simulate.replay.player import MOST_EVENTS, Player, Unplayable
from mfqlang.simulate.replay.statistics import integral, statistic, where_given
from mfqlang.simulate.samples import ARRIVALS, DELAYS, STATES
from mfqlang.simulate.schedule import lap_of
from mfqlang.simulate.tallies import Warn
from mfqlang.simulate.timers import constant_times
from mfqlang.simulate.watch import Watch

# A curved path is played with each of these errors in a step. The answers' difference is in the finer one's error,
_FINE, _COARSE = 1e-13, 1e-11
# and so is this share of it, within which the event loop lets a level come to rest.
_RESTING = 1e-9
# A discount leaves nothing but rounding after this many times its own time.
_FADED = 45.0
_GROWTH = 8.0


class Replay:
    """The answers for one model. Its measures share the search for the state that repeats."""

    def __init__(self, model: Model, warn: Warn) -> None:
        self._model, self._warn, self._lap = model, warn, lap_of(model)
        self._plain: PlainCycle | None = None
        self._orbits: dict[float, Orbit | Unplayable] = {}
        self._is_curved = False

    @property
    def footprint(self) -> int:
        """Roughly how many numbers it holds."""
        return sum(len(trace.values) for _, trace in self._model.traces) + 8 * (
            self._plain.size if self._plain else 0
        )

    def answer(self, measure: Measure, experiment: Experiment) -> float:
        """The experiment is for this measure alone."""
        (reading,) = experiment.readings
        with np.errstate(all="ignore"):
            find = (
                partial(self._total, measure)
                if measure.kind == "integral"
                else partial(self._value, experiment)
            )
            value = find(reading, _FINE)
            if self._is_curved and math.isfinite(value):
                gap = abs(value - find(reading, _COARSE))
                value = estimated(value, bound_of(value) + gap + _RESTING * abs(value))
        if math.isnan(value):
            raise reading.measure.site.error("this has no value along the replay")
        low, high = reading.range
        return value if low <= value <= high else min(max(value, low), high)

    def _value(self, experiment: Experiment, reading: Reading, tolerance: float) -> float:
        measure = reading.measure
        if isinstance(experiment, Passage):
            found = self._until_a_goal(experiment.watch([reading]), tolerance, False)
            never = replace(found[CUT_OFF], columns=found[CUT_OFF].columns | {"time": np.full(1, math.inf)})
            return statistic(found[ARRIVALS] or never, reading.of_columns)
        if measure.time is None:
            value = self._long_run(experiment.watch([reading]), reading, tolerance)
            if not isinstance(orbit := self._orbits.get(tolerance), Orbit) or not 0 < abs(value) < math.inf:
                return value
            size = float(value < 1) if measure.kind in ("prob", "loss_ratio") else abs(value)
            return estimated(value, error_of(value), rounding_of(value) + orbit.doubt * size)
        player = self._player(experiment.watch([reading]), reading.buffer, tolerance, False)
        (course,) = self._played(player).values()
        if measure.kind in ("loss_ratio", "throughput"):
            _refuse_negative(reading, _negative_flows(player, reading))
        if measure.kind == "loss_ratio":
            return _rate(reading, 1.0, course.columns["inflow"].item(), course.columns["spill"].item())
        return statistic(course, reading.of_columns)

    def _player(self, watch: Watch, buffer: int, tolerance: float, has_states: bool) -> Player:
        if watch.times and watch.times[0] > MOST_EVENTS * min(constant_times(self._model)):
            raise self._model.site.error(
                f"a replay to this time would take more than {MOST_EVENTS:,} steps", "ask for the long run"
            )
        player = Player(self._model, replace(watch, buffer=buffer), tolerance, has_states)
        self._is_curved |= player.is_curved
        return player

    def _played(self, player: Player, count: int = 1) -> dict[int, Course]:
        found = player.play(count)
        for warning in player.walker.warnings:
            self._warn(warning)
        return found

    def _orbit(self, tolerance: float) -> Orbit:
        if not (self._lap and self._lap.is_whole):
            raise Unplayable("its sources don't begin again together")
        if tolerance not in self._orbits:
            try:
                self._orbits[tolerance] = made = Orbit(self._model, self._lap, tolerance)
                self._played(made.player, 0)
            except Unplayable as problem:
                self._orbits[tolerance] = problem
        if isinstance(found := self._orbits[tolerance], Unplayable):
            raise found
        return found

    def _long_run(self, watch: Watch, reading: Reading, tolerance: float) -> float:
        model, measure, stream = self._model, reading.measure, reading.stream
        columns = watch.columns
        if stream == DELAYS:
            columns = {name: terms.leaf(name, measure.site) for name in (LEVEL, *FLOWS)}
        if (
            self._lap
            and is_plain(model)
            and stream in (None, STATES, DELAYS)
            and self._reads_only_traces(columns)
        ):
            plain = self._plain = self._plain or PlainCycle(model, self._lap)
            course, (time, offered, lost) = plain.course(list(columns)), plain.totals
            negative = plain.negative_flows
        else:
            orbit, watch = self._orbit(tolerance), replace(watch, columns=columns, follows_delays=False)
            player = self._player(watch, reading.buffer, tolerance, stream in (STATES, DELAYS))
            player.walker.follow(orbit.player.walker)
            # A period that ends in the cycle may have begun in the one before.
            player.play(orbit.length * watch.follows_periods)
            player.walker.take_totals()
            course = player.play(orbit.length)[STATES if stream in (None, DELAYS) else stream]
            totals = player.walker.take_totals().tolist()
            time, offered, lost = totals[0], totals[1 + 2 * reading.buffer], totals[2 + 2 * reading.buffer]
            negative = _negative_flows(player, reading)
        if stream in (None, DELAYS):
            _refuse_negative(reading, negative)
        if stream is None:
            return _rate(reading, time, offered, lost)
        if measure.kind == "frequency":
            return float(where_given(course, reading.of_columns).weights.sum() / time)
        if stream == DELAYS:
            if any(column.ndim > 1 for name, column in course.columns.items() if name != LEVEL):
                raise Unplayable("the flows change within its steps, and it has a `delay` to follow")
            course = delays_along(course, focused(model, reading.buffer).capacity)
        return statistic(course, reading.of_columns)

    def _reads_only_traces(self, columns: dict[str, Term]) -> bool:
        return columns.keys() <= {LEVEL, *FLOWS, *(part.rate_key for part, _ in self._model.traces)}

    def _until_a_goal(self, watch: Watch, tolerance: float, has_states: bool) -> dict[int, Course]:
        """One run, to its goals or else for so long that they will never come."""
        cut, last = max(trace.step * len(trace.values) for _, trace in self._model.traces), math.inf
        longest, is_first = MOST_EVENTS / _GROWTH * min(constant_times(self._model)), True
        while True:
            found = self._played(
                self._player(replace(watch, times=[cut]), watch.buffer, tolerance, has_states)
            )
            if found[ARRIVALS] or cut >= last:
                return found
            if cut >= longest:
                raise self._model.site.error(
                    f"a replay did not come to this passage by the time {cut:.3g}, and can't tell if it ever will"
                )
            if is_first and self._lap:
                last, is_first = _or_for_ever(lambda: self._time_to_repeat(tolerance)), False
            cut = min(_GROWTH * cut, last, longest)

    def _time_to_repeat(self, tolerance: float) -> float:
        assert self._lap
        orbit = self._orbit(tolerance)
        return (orbit.reached + orbit.length) * self._lap.length

    def _total(self, measure: Measure, reading: Reading, tolerance: float) -> float:
        site, discount, end = measure.site, measure.argument, measure.time
        watch = Watch(reading.columns, goals=goals_of(measure), buffer=reading.buffer)
        if isinstance(end, Until) and not discount:
            found = self._until_a_goal(watch, tolerance, True)
            if not found[ARRIVALS]:
                raise Unplayable("its passage never comes")
        else:
            end = min(
                end if isinstance(end, float) else math.inf, _FADED / discount if discount else math.inf
            )
            found = self._played(self._player(replace(watch, times=[end]), watch.buffer, tolerance, True))
        assert reading.subject
        subject = reading.subject
        if discount:
            exponent = Term("*", (terms.constant(-discount, site), terms.leaf("time", site)), site)
            subject = Term("*", (subject, Term("exp", (exponent,), site)), site)
        course, (subject,) = smoothed(found[STATES], [subject])
        return integral(course, subject) if course else 0.0


def _or_for_ever(time: Callable[[], float]) -> float:
    try:
        return time()
    except (Unstable, Unplayable):
        return math.inf


def _negative_flows(player: Player, reading: Reading) -> list[str]:
    return [flow for flow in ("inflow", "outflow") if player.walker.saw_negative(flow, reading.buffer)]


def _refuse_negative(reading: Reading, flows: list[str]) -> None:
    for flow in flows:
        raise reading.measure.site.error(
            f"this has no meaning with a negative {flow}", "move the negative part to the other flow"
        )


def _rate(reading: Reading, time: float, offered: float, lost: float) -> float:
    """What is lost is a difference of flows, so it carries their rounding."""
    if reading.measure.kind == "throughput":
        return Estimate((offered - lost) / time, 0.0, CANCELLATION * offered / time)
    if not offered:
        raise reading.measure.site.error("no fluid is offered, so there is no `loss_ratio`")
    return estimated(lost / offered, 0.0, CANCELLATION * (lost > 0))
