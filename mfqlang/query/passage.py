"""`time_to(x)`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.scalars import is_close, show
from mfqlang.query.analysis import Analysis, LevelAnalysis
from mfqlang.query.durations import Duration, duration_statistic, races_in
from mfqlang.query.solves import Solves
from mfqlang.solve.blocks import Exit, Start, Threshold
from mfqlang.solve.edit import nearest_threshold, with_threshold_replaced, with_thresholds
from mfqlang.solve.episode import Episode


def episode_duration(episode: Episode, frequency: Callable[[float], float]) -> Duration:
    transforms = Solves(episode.transform, episode.system.size)
    return Duration(transforms, episode.total, episode.moments, episode.instant, episode.never, frequency)


def _passage(analysis: LevelAnalysis, level: float) -> Duration:
    compiled = analysis.compiled
    system = with_thresholds(compiled.system, [level])
    index = nearest_threshold(system, level)
    goal = system.thresholds[index]
    exits = np.where(compiled.is_start, goal.exits, Exit.STOP)
    system = with_threshold_replaced(system, index, Threshold(goal.level, goal.zone, exits))
    if system.is_bounded:
        # A start level past the capacity stops there, and counts for nothing.
        top = system.thresholds[-1]
        exits = np.where(compiled.is_start, Exit.STOP, top.exits)
        system = with_threshold_replaced(system, len(system.stretches), replace(top, exits=exits))
    start = Start(
        nearest_threshold(system, compiled.levels[compiled.start.threshold]), compiled.start.weights
    )
    return episode_duration(Episode(system, start, (~compiled.is_start)[:, None] * 1.0), analysis.frequency)


def passage_answer(analysis: Analysis, measure: Measure) -> tuple[str, str, Callable[[], float]]:
    quantity, start = measure.quantities[0], analysis.table.model.start_level
    level = quantity.argument
    assert level is not None
    if not isinstance(analysis, LevelAnalysis):
        raise measure.site.error(
            "`time_to` puts a threshold on the level, and colors with thresholds have no exact solution yet",
            "`mfqc simulate` can estimate it",
        )
    if isinstance(start, float) and is_close(start, level):
        hint = "set another `start level`, or ask about `busy.duration`"
        analysis.warn(measure.site.warning(f"the level starts at {show(level)}, so `{quantity}` is 0", hint))
    if analysis.compiled.system.is_discrete:
        assert isinstance(start, float)
        level = float(
            round(level)
            if is_close(level, round(level))
            else math.ceil(level)
            if level > start
            else math.floor(level)
        )

    def answer() -> float:
        duration = analysis.kept(("time_to", level), lambda: _passage(analysis, level))
        return duration_statistic(duration, quantity.key, Grid({}), measure)

    is_moment = measure.kind in ("mean", "variance") and not races_in(measure)
    return (
        "first passage",
        "2" if is_moment else "one for each rate of the horizon (57 or more at a fixed time)",
        answer,
    )
