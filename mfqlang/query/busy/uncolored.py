"""`busy.*` and `idle.duration` in an uncolored queue."""

from __future__ import annotations

from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.query.busy.periods import Periods
from mfqlang.query.costs.estimate import RATES, Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.durations import check_duration, duration_statistic
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.passage.time_to import episode_duration
from mfqlang.query.statistics.cells import column_grid, kind_of, positive_layout
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.joint import AT_CAPACITY, is_whole_valued, variable_and_others
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.blocks import REGIMES
from mfqlang.solve.busy.extremes import can_sweep


def _refuse_meaningless(analysis: LevelAnalysis, measure: Measure) -> None:
    table, site = analysis.table, measure.site
    size, support = table.environment.size, analysis.recurrent
    returning = analysis.compiled.returns_at_once & support.at[:, :size]
    is_noisy = analysis.flows.variance[REGIMES] > 0
    is_brownian = is_noisy & support.inside[: len(is_noisy), :size]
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


class BusyPeriod(Method):
    """A busy period is a first passage to 0, from the long-run law of the phases in which the level leaves 0.

    One quantity of the measure is the variable, and the cells of the others are the columns: see
    `statistics/joint.py`. The spells at the capacity follow Guillemin, Remiche and Sericola, "Busy period,
    congestion analysis and loss probability in fluid queues".
    """

    name = "busy period"
    scope = "`busy.*` and `idle.duration` in a queue without colors."
    accuracy = (
        "About 11 digits. The law of `busy.duration`, moments and densities of the peak and the valley, large counts"
        " of peaks, and joint laws of loss and time at the capacity have an error estimate."
    )

    def concerns(self, question: Question) -> bool:
        return question.measure.family in ("busy", "idle") and not question.model.colors

    def cost(self, question: Question) -> Estimate:
        return level_costs(question.levels).period(question.measure)

    def plan(self, question: Question) -> Plan:
        return _plan(question.levels, question.measure)


def _plan(analysis: LevelAnalysis, measure: Measure) -> Plan:
    _refuse_meaningless(analysis, measure)
    is_discrete = analysis.compiled.system.is_discrete
    main, others = variable_and_others(measure, is_discrete)

    columns = column_grid(others) if others else Grid({})
    layout = positive_layout(main.key, columns, is_whole_valued(main, is_discrete))
    if kind_of(main) in ("peak", "valley"):
        levels = analysis.layout(measure)
        layout = Layout(main.key, levels.low, levels.high, columns, is_discrete)

    def check() -> None:
        if main.name == "busy.duration":
            check_duration(measure, main.key, columns)
        else:
            check_form(measure, layout)

    def answer() -> float:
        key = tuple((cells.quantity, cells.low.tobytes()) for cells in others)
        periods = analysis.kept(("periods", key), lambda: Periods(analysis, others, measure.site))
        if main.name == "busy.duration":
            duration = analysis.kept(
                (main, key), lambda: episode_duration(periods.episode(), analysis.frequency)
            )
            return duration_statistic(duration, main.key, columns, measure)
        return statistic(Single(layout, analysis.kept((main, key), lambda: periods.law_of(main))), measure)

    own = {"duration": f"{RATES} or more", "peak": "one for each level", "valley": "one for each level"}
    if not others and can_sweep(analysis.compiled.system):
        own |= dict.fromkeys(("peak", "valley"), "a sweep of the levels")
    solves = "1 shared" if main.name == "idle.duration" else f"1 shared + {own.get(kind_of(main), 1)}"
    return Plan(solves, analysis.table.environment.size, answer, check)
