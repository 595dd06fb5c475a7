"""`busy.duration`, `busy.peak` and `idle.duration` in a colored queue."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.scalars import Array
from mfqlang.query.cells import positive_layout
from mfqlang.query.colors import ColorAnalysis
from mfqlang.query.durations import duration_statistic
from mfqlang.query.layout import Measured, Weights
from mfqlang.query.period_laws import WindowWeights
from mfqlang.query.periods import no_periods
from mfqlang.query.population import Single, statistic
from mfqlang.query.solves import Solves
from mfqlang.query.tallies import Split, TallyWeights
from mfqlang.query.time_law import Chances, Duration, FiniteTimes
from mfqlang.solve.colored_periods import ColoredBusyPeriod
from mfqlang.solve.tally import Tally


def colored_busy_answer(analysis: ColorAnalysis, measure: Measure) -> tuple[str, str, Callable[[], float]]:
    quantity, *others = measure.quantities
    if others or quantity.name not in ("busy.duration", "busy.peak", "idle.duration"):
        raise measure.site.error(
            "with colors, only `busy.duration`, `busy.peak` and `idle.duration` have an exact method, one at a time",
            "`mfqc simulate` can estimate the others",
        )
    law = analysis.stationary
    is_idle = law.shapes[0].phases < analysis.table.environment.size

    def answer() -> float:
        period = analysis.kept("period", lambda: ColoredBusyPeriod(law, is_idle))
        if not period.rate > 0:
            raise no_periods(measure.site)
        if quantity.name == "busy.duration":
            duration = analysis.kept(quantity, lambda: _duration(period, analysis))
            return duration_statistic(duration, quantity.key, Grid({}), measure)
        weights = analysis.kept(
            quantity,
            lambda: (
                _peak(period, analysis) if quantity.name == "busy.peak" else _idle(period, analysis, is_idle)
            ),
        )
        return statistic(Single(positive_layout(quantity.key, Grid({}), False), weights), measure)

    return (
        "busy period",
        "1 shared + " + {"busy.duration": "57 or more", "busy.peak": "an ODE"}.get(quantity.name, "1"),
        answer,
    )


def _duration(period: ColoredBusyPeriod, analysis: ColorAnalysis) -> Duration:
    solves = Solves(period.race, analysis.table.environment.size)
    times = FiniteTimes(
        np.zeros(1), Measured(np.ones(1)), Chances(solves, slice(1)), Chances(solves, slice(1, 2))
    )
    return Duration(lambda: times, period.moments, analysis.frequency)


def _peak(period: ColoredBusyPeriod, analysis: ColorAnalysis) -> Weights:
    def sides(level: float) -> tuple[Array, Array]:
        if level in (0, np.inf):
            return np.array([level > 0, level == 0], float), np.zeros(2)
        return period.peak_sides(level)

    def window(low: float, high: float) -> Measured:
        if low == high:
            return Measured(np.zeros(1))
        (lower, lower_error), (upper, upper_error) = sides(low), sides(high)
        # The difference of the heads, and that of the tails.
        masses, errors = np.maximum((upper - lower) * [1, -1], 0), lower_error + upper_error
        surest = int(errors[1] <= errors[0])
        return Measured(masses[surest, None], float(errors[surest]))

    mass, first = analysis.stationary.level_moments(0.0, 1)
    return WindowWeights(window, False, first / mass if first else 1.0)


def _idle(period: ColoredBusyPeriod, analysis: ColorAnalysis, is_idle: Array) -> Weights:
    empty = analysis.stationary.shapes[0]
    start = np.zeros(len(is_idle))
    start[is_idle] = period.ends()
    leaving = sum(lift.rates.sum(axis=1, keepdims=True) for lift in empty.lifts)
    return TallyWeights(Split(Tally(empty.moves, np.asarray(leaving), empty.clock)), start, np.zeros(1))
