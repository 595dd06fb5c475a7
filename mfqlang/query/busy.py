"""`busy.*` and `idle.duration` in an uncolored queue."""

from __future__ import annotations

from collections.abc import Callable

from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Measure
from mfqlang.query.analysis import LevelAnalysis
from mfqlang.query.cells import column_grid, kind_of, positive_layout
from mfqlang.query.durations import duration_statistic
from mfqlang.query.joint import AT_CAPACITY, is_whole_valued, variable_and_others
from mfqlang.query.layout import Layout
from mfqlang.query.passage import episode_duration
from mfqlang.query.periods import Periods
from mfqlang.query.population import Single, statistic


def _refuse_meaningless(analysis: LevelAnalysis, measure: Measure) -> None:
    table, site = analysis.table, measure.site
    size, support = table.environment.size, analysis.recurrent
    returning = analysis.compiled.returns_at_once & support.at[:, :size]
    is_brownian = (analysis.flows.variance[1::2] > 0) & support.inside[: table.row_count // 2, :size]
    kinds = set(map(kind_of, measure.quantities))
    if returning[0].any():
        raise site.error(
            "Brownian motion that reflects at 0 has infinitely many busy periods in any time, so they have no law",
            "ask about `time_to(0)` from a `start level`",
        )
    if kinds & {"peaks", "valley"} and is_brownian.any():
        raise site.error(
            "a Brownian path has infinitely many peaks and valleys", "`busy.peak` is its highest level"
        )
    if kinds & set(AT_CAPACITY):
        if not analysis.compiled.system.is_bounded:
            raise site.error(
                "a queue without a `capacity` is never full",
                "`busy.peak > x` asks whether the level passes x",
            )
        if returning[-1].any():
            raise site.error(
                "Brownian motion that reflects at the capacity has infinitely many spells there",
                "use `loss_ratio`",
            )


def busy_answer(analysis: LevelAnalysis, measure: Measure) -> tuple[str, str, Callable[[], float]]:
    _refuse_meaningless(analysis, measure)
    is_discrete = analysis.compiled.system.is_discrete
    main, others = variable_and_others(measure, is_discrete)

    def answer() -> float:
        key = tuple((cells.quantity, cells.low.tobytes()) for cells in others)
        periods = analysis.kept(("periods", key), lambda: Periods(analysis, others, measure.site))
        columns = column_grid(others) if others else Grid({})
        if main.name == "busy.duration":
            duration = analysis.kept(
                (main, key), lambda: episode_duration(periods.episode(), analysis.frequency)
            )
            return duration_statistic(duration, main.key, columns, measure)
        layout = positive_layout(main.key, columns, is_whole_valued(main, is_discrete))
        if kind_of(main) in ("peak", "valley"):
            levels = analysis.layout(measure)
            layout = Layout(main.key, levels.low, levels.high, columns, is_discrete)
        return statistic(Single(layout, analysis.kept((main, key), lambda: periods.weights(main))), measure)

    solves = {"duration": "57 or more", "peak": "one for each level", "valley": "one for each level"}
    return (
        "busy period",
        "1 shared + " + solves.get(kind_of(main), "1") * (main.name != "idle.duration"),
        answer,
    )
