"""`time_to(x)`: the first passage of the level to x."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mfqlang.compile.long_run import DELICATE_GAP, top_loads, warn_if_delicate
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, is_close, show
from mfqlang.query.costs.estimate import RATES, Estimate, duration_rates, moment_order
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.durations import check_duration, duration_statistic, races_in
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.statistics.differences import difference
from mfqlang.solve.blocks import Exit, Start, Threshold
from mfqlang.solve.regimes.edit import nearest_threshold, with_threshold_replaced, with_thresholds
from mfqlang.solve.transient.episode import Episode
from mfqlang.solve.transient.trimming import HIGHEST_TRIMMED_MOMENT, trimmed

# The share by which the delicate parts of a law are moved, to see whether a measure rests on them.
_NUDGE = 1e-3
# Gives the same law, with another way to its chances.
Adapter = Callable[[Duration], Duration]


def episode_duration(
    episode: Episode, frequency: Callable[[float], float], race: Callable[[Array], Array] | None = None
) -> Duration:
    """The time until an episode stops, with a column for each outcome. `race` stands in for the episode's own."""
    # The mean is asked for first, so that its solve serves the total too.
    _, total, never = episode.plain_mean, episode.total, episode.never

    @cache
    def finite() -> FiniteTimes:
        solves = Solves(race or episode.race, episode.system.size)
        at_zero, not_at_zero = episode.instant()
        sooner = Chances(solves, slice(-1), at_zero)
        # What has not stopped is known with no subtraction, but not by its outcome.
        if len(total) > 1 or never > total[0]:
            return FiniteTimes(
                at_zero, difference(total, at_zero), sooner, Chances(solves, slice(-1), total, -1)
            )
        positive = difference(total, at_zero)
        if never < at_zero[0]:
            positive = difference(not_at_zero[None], np.array([never]))
        return FiniteTimes(at_zero, positive, sooner, Chances(solves, slice(-1, None), never))

    return Duration(finite, cache(episode.moments), frequency, never, len(total))


class PassageTime:
    """The time that an episode takes, by outcome. It warns of the measures that a drift near zero makes delicate."""

    def __init__(self, analysis: LevelAnalysis, episode: Episode, columns: Grid | None = None) -> None:
        self._analysis, self._episode, self._columns = analysis, episode, columns or Grid({})
        self._duration = episode_duration(self._episode, analysis.frequency, self._race)
        self._slowest_rate = math.inf
        gaps, self._endless_gap = list(self._episode.drift_gaps), 1.0
        if not analysis.compiled.system.is_bounded:
            endless = gaps.pop()
            if self._episode.top_drifts - {0}:
                loads = [load.gap for load in top_loads(analysis.compiled) if load.sign or endless < 1]
                self._endless_gap = min([endless, *filter(None, loads)])
        self._wide_gap = min(gaps, default=1.0)

    def _race(self, rates: Array) -> Array:
        self._slowest_rate = min(self._slowest_rate, np.abs(rates).min())
        return self._episode.race(rates)

    def statistic(self, measure: Measure, adapt: Adapter | None) -> float:
        law = adapt(self._duration) if adapt else self._duration
        value = duration_statistic(law, measure.quantities[0].key, self._columns, measure)
        gap, cause = self._wide_gap, "crosses a very wide range of levels with a mean drift very near zero"
        if measure.kind in ("mean", "variance") and not races_in(measure):
            gap = min(gap, self._episode.moment_gap)
        if self._endless_gap < min(gap, DELICATE_GAP):
            felt = self._felt_gap(law, measure, value)
            if felt < gap:
                gap, cause = felt, f"is within {self._endless_gap:.1g} of zero mean drift"
        warn_if_delicate(self._analysis.table.model, gap, cause, self._analysis.warn)
        return value

    def _felt_gap(self, law: Duration, measure: Measure, value: float) -> float:
        """A drift near zero tells only on very long paths: in the moments, the chance of never, and remote times."""
        kept = 1 - _NUDGE
        nudged = replace(
            law, never=law.never * kept, raw_moments=lambda degree: law.raw_moments(degree) * kept
        )
        moved = duration_statistic(nudged, measure.quantities[0].key, self._columns, measure)
        share = 0.0 if moved == value else abs(moved - value) / max(abs(moved), abs(value)) / _NUDGE
        felt = self._endless_gap / share if share > 0 else 1.0
        # Over a time t, the level spreads as √t, and that hides a smaller drift.
        return max(self._endless_gap, min(felt, math.sqrt(self._slowest_rate / self._episode.fastest_rate)))


def _passage(analysis: LevelAnalysis, level: float) -> Episode:
    """The paths from the model's start, stopped at this level."""
    compiled = analysis.compiled
    system = with_thresholds(compiled.system, [level])
    index = nearest_threshold(system, level)
    goal = system.thresholds[index]
    exits = np.where(compiled.is_start, goal.exits, Exit.STOP)
    system = with_threshold_replaced(system, index, Threshold(goal.level, goal.dynamics, exits))
    if system.is_bounded:
        # A start level past the capacity stops there, and counts for nothing.
        top = system.thresholds[-1]
        exits = np.where(compiled.is_start, Exit.STOP, top.exits)
        system = with_threshold_replaced(system, len(system.regimes), replace(top, exits=exits))
    start = Start(
        nearest_threshold(system, compiled.levels[compiled.start.threshold]), compiled.start.weights
    )
    return Episode(system, start, (~compiled.is_start)[:, None] * 1.0)


class FirstPassage(Method):
    """A threshold at x stops every path. With all paths also ended at the rate s, E exp(-sX) is the share that stop.

    The mean of a sure passage is the time that its paths spend in all states. One solve with a tag for
    each order gives other moments. `Duration` inverts the transform for the rest.
    See Akar, Gursoy, Horváth and Telek, "Transient and first passage time distributions of first- and second-order
    multi-regime Markov fluid queues via ME-fication".
    """

    name = "first passage"
    scope = "`time_to(x)` in a queue without colors."
    accuracy = "About 11 digits for moments and for the chance of never. What needs an inversion has an error estimate."

    def concerns(self, question: Question) -> bool:
        is_asked = any(quantity.name == "time_to" for quantity in question.measure.quantities)
        return is_asked and not question.model.colors

    def cost(self, question: Question) -> Estimate:
        return level_costs(question.levels).passage(question.measure)

    def plan(self, question: Question) -> Plan:
        return passage_plan(question.levels, question.measure)


def _asks_only_low_moments(measure: Measure) -> bool:
    """A comparison could single out the paths that trimming drops."""
    if any(node.op in ("compare", "race") for node in terms.walk(measure.terms)):
        return False
    variable = measure.quantities[0].key
    is_low = 0 < moment_order(measure, variable) <= HIGHEST_TRIMMED_MOMENT
    return is_low and not duration_rates(measure, variable)


def goal_of(model: Model, measure: Measure) -> float:
    """A discrete level passes x at the first whole number from there on."""
    level, start = measure.quantities[0].argument, model.start_level
    assert level is not None
    if not model.is_discrete:
        return level
    assert isinstance(start, float)
    if is_close(level, round(level)):
        return float(round(level))
    return float(math.ceil(level) if level > start else math.floor(level))


def passage_plan(analysis: LevelAnalysis, measure: Measure, adapt: Adapter | None = None) -> Plan:
    quantity, start = measure.quantities[0], analysis.table.model.start_level
    assert quantity.argument is not None
    if isinstance(start, float) and is_close(start, quantity.argument):
        hint = "set another `start level`, or ask about `busy.duration`"
        hint += "; for ruin, write `time_to(level < 0)`" if start == 0 else ""
        message = f"the level starts at {show(quantity.argument)}, so `{quantity}` is 0"
        analysis.warn(measure.site.warning(message, hint))
    level = goal_of(analysis.table.model, measure)

    def answer() -> float:
        episode = analysis.kept(("passage", level), lambda: _passage(analysis, level))
        if adapt is None and _asks_only_low_moments(measure):
            goal = nearest_threshold(episode.system, level)
            episode = analysis.kept(("trimmed", level), partial(trimmed, episode, goal))
        return analysis.kept(("time_to", episode), lambda: PassageTime(analysis, episode)).statistic(
            measure, adapt
        )

    is_moment = measure.kind in ("mean", "variance") and not races_in(measure)
    solves = "2" if is_moment else f"one for each rate of the horizon ({RATES} or more at a fixed time)"
    return Plan(solves, analysis.table.environment.size, answer, lambda: check_duration(measure))
