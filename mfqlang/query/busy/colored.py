"""`busy.duration`, `busy.peak` and `idle.duration` in a colored queue."""

from __future__ import annotations

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.query.busy.accumulated import AccumulatedLaw, Split
from mfqlang.query.busy.laws import WindowLaw
from mfqlang.query.busy.periods import no_periods
from mfqlang.query.costs.colors import color_costs
from mfqlang.query.costs.estimate import RATES, Estimate
from mfqlang.query.inversion.durations import check_duration, duration_statistic
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.colors import ColorAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.statistics.cells import positive_layout
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.busy.accumulation import Accumulation
from mfqlang.solve.colored.periods import ColoredBusyPeriod


class ColoredBusyPeriods(Method):
    """A busy period is an excursion from the empty queue, folded in from the top color down.

    Its transform comes from that recursion at a rate s, and the law of its peak from an ODE in the level: see
    `solve/colored/periods.py`. The recursion is in Van Houdt, "Colored Markov Modulated Fluid Queues".
    """

    name = "busy period"
    scope = "`busy.duration`, `busy.peak` and `idle.duration` in a colored queue."
    accuracy = (
        "About 11 digits for `idle.duration` and moments of `busy.duration`. The rest has an error estimate."
    )

    def concerns(self, question: Question) -> bool:
        return question.measure.family in ("busy", "idle") and question.model.colors > 0

    def refusal(self, question: Question) -> ModelError | None:
        quantity, *others = question.measure.quantities
        if not others and quantity.name in ("busy.duration", "busy.peak", "idle.duration"):
            return None
        return question.measure.site.error(
            "with colors, only `busy.duration`, `busy.peak` and `idle.duration` have an exact method, one at a time",
            "`mfqc simulate` can estimate the others",
        )

    def cost(self, question: Question) -> Estimate:
        return color_costs(question.analysis).period(question.measure)

    def plan(self, question: Question) -> Plan:
        return _plan(_analysis(question), question.measure)


def _analysis(question: Question) -> ColorAnalysis:
    analysis = question.analysis
    assert isinstance(analysis, ColorAnalysis)
    return analysis


def _plan(analysis: ColorAnalysis, measure: Measure) -> Plan:
    (quantity,) = measure.quantities
    layout = positive_layout(quantity.key, Grid({}), False)
    stationary = analysis.stationary
    is_idle = stationary.shapes[0].phases < analysis.table.environment.size

    def answer() -> float:
        period = analysis.kept("period", lambda: ColoredBusyPeriod(stationary, is_idle))
        if not period.rate > 0:
            raise no_periods(measure.site)
        if quantity.name == "busy.duration":
            duration = analysis.kept(quantity, lambda: _duration(period, analysis))
            return duration_statistic(duration, quantity.key, Grid({}), measure)
        if quantity.name == "busy.peak":
            law = analysis.kept(quantity, lambda: _peak(period, analysis))
        else:
            law = analysis.kept(quantity, lambda: _idle(period, analysis, is_idle))
        return statistic(Single(layout, law), measure)

    def check() -> None:
        if quantity.name == "busy.duration":
            check_duration(measure)
        else:
            check_form(measure, layout)

    solves = {"busy.duration": f"{RATES} or more", "busy.peak": "an ODE"}.get(quantity.name, "1")
    return Plan(f"1 shared + {solves}", analysis.table.environment.size, answer, check)


def _duration(period: ColoredBusyPeriod, analysis: ColorAnalysis) -> Duration:
    solves = Solves(period.race, analysis.table.environment.size)
    times = FiniteTimes(
        np.zeros(1), Measured(np.ones(1)), Chances(solves, slice(1)), Chances(solves, slice(1, 2))
    )
    return Duration(lambda: times, period.moments, analysis.frequency)


def _peak(period: ColoredBusyPeriod, analysis: ColorAnalysis) -> Law:
    def sides(level: float) -> tuple[Array, Array]:
        """The chances that the peak is below and above this level, and their errors."""
        if level in (0, np.inf):
            return np.array([level > 0, level == 0], float), np.zeros(2)
        return period.peak_sides(level)

    def window(low: float, high: float) -> Measured:
        if low == high:
            return Measured(np.zeros(1))
        (lower, lower_error), (upper, upper_error) = sides(low), sides(high)
        # The difference of the heads, and that of the tails.
        masses, errors = np.maximum((upper - lower) * [1, -1], 0), lower_error + upper_error
        surest = 1 if errors[1] <= errors[0] else 0
        return Measured(masses[surest, None], float(errors[surest]))

    mass, first = analysis.stationary.level_moments(0.0, 1)
    return WindowLaw(window, False, first / mass if first else 1.0)


def _idle(period: ColoredBusyPeriod, analysis: ColorAnalysis, is_idle: Array) -> Law:
    """A phase-type time, from the states in which busy periods end."""
    empty = analysis.stationary.shapes[0]
    start = np.zeros(len(is_idle))
    start[is_idle] = period.ends()
    leaving = sum(lift.rates.sum(axis=1, keepdims=True) for lift in empty.lifts)
    return AccumulatedLaw(
        Split(Accumulation(empty.moves, np.asarray(leaving), empty.clock)), start, np.zeros(1)
    )
