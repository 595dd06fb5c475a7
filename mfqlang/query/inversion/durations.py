"""Measures of a time, which may race against an independent one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Horizon, Measure
from mfqlang.ir.pieces import polynomial
from mfqlang.ir.terms import Term
from mfqlang.query.inversion.solves import searching
from mfqlang.query.inversion.time_law import NEVER, ZERO, Duration
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Single, statistic

# The zones of a race: the time is 0, it ends sooner or later than its rival, or it never ends.
_AT_ONCE, _SOONER, _LATER, _ENDLESS = range(4)
# The rival is replaced by a number, and the time by a value for each zone that compares with it as the zone says.
_RIVAL_CODE = 1.0
_TIME_CODES = (0.0, 0.5, 2.0, math.inf)


def duration_layout(variable: str, columns: Grid) -> Layout:
    """Its zones are `ZERO`, `BETWEEN` and `NEVER`."""
    return Layout(variable, np.array([0, 0, np.inf]), np.array([0, np.inf, np.inf]), columns, keeps_cuts=True)


class _Race(Law):
    """A time against an independent one. Each zone is a point."""

    def __init__(self, duration: Duration, rival: Horizon) -> None:
        self._duration, self._rival = duration, rival

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone == _AT_ONCE:
            return self._duration.moments(ZERO, low, high, 0, False)
        if zone == _ENDLESS:
            return self._duration.moments(NEVER, low, high, 0, False)
        chance = self._duration.before if zone == _SOONER else self._duration.after
        value, error = chance(self._rival)
        return Measured(value[None, :], error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a race's layout has no interval")


def races_in(measure: Measure) -> list[Term]:
    return [node for node in terms.walk(measure.terms) if node.op == "race"]


def _as_a_race(measure: Measure, variable: str) -> Measure:
    """E exp(-δX) is the chance that X beats an exponential time of rate δ, which takes one solve."""
    subject = measure.subject
    if measure.kind != "mean" or subject is None or subject.op != "exp" or subject.reads != {variable}:
        return measure
    exponent, site = subject.args[0], subject.site
    has_comparison = any(node.op == "compare" for node in terms.walk([exponent]))
    if has_comparison or not _asks_only_if_finite(measure, variable):
        return measure
    shape = polynomial(exponent, variable, Grid({variable: np.ones((1, 1))}))
    constant, slope, *higher = (float(c.item()) for c in (*shape.coefficients, np.zeros(1)))
    if shape.is_curved.any() or constant or any(higher) or not -math.inf < slope < 0 or races_in(measure):
        return measure
    rival = terms.constant(Distribution(np.ones(1), np.array([[slope]])), site)
    race = Term("race", (terms.first_use(exponent, variable), rival), site, "<", "truth")
    return replace(measure, kind="prob", subject=race)


def _asks_only_if_finite(measure: Measure, variable: str) -> bool:
    bounds = [node for node in terms.walk(measure.terms) if node.op == "compare" and variable in node.reads]
    return all(any(arg.op == "constant" and arg.data == math.inf for arg in node.args) for node in bounds)


def _rival(measure: Measure, variable: str) -> Horizon:
    """The one independent time that the measure's time is compared with."""
    races, used = races_in(measure), measure.terms
    rivals = [arg.data for race in races for arg in race.args if arg.op == "constant"]
    is_alone = len(rivals) == 1 and not any(variable in term.smooth for term in used)
    if not is_alone or not _asks_only_if_finite(measure, variable):
        raise races[0].site.error(
            "a time that is compared with a distribution can otherwise be compared only with `inf`"
        )
    rival: Horizon = rivals[0]
    return rival


def check_duration(measure: Measure, variable: str | None = None, columns: Grid | None = None) -> None:
    """The refusals of `duration_statistic` that follow from the measure's form."""
    variable = variable or measure.quantities[0].key
    if races_in(measure):
        _rival(measure, variable)
    else:
        check_form(measure, duration_layout(variable, columns or Grid({})))


def duration_statistic(duration: Duration, variable: str, columns: Grid, measure: Measure) -> float:
    measure = _as_a_race(measure, variable)
    races = races_in(measure)
    if not races:
        population = Single(duration_layout(variable, columns), duration)
        if measure.kind != "quantile":
            return statistic(population, measure)
        assert measure.subject is not None
        is_plain = measure.subject.op == "leaf" and measure.subject.data == variable
        with searching(), duration.seeking(1 - measure.argument if is_plain and not measure.given else None):
            if is_plain:
                population.guess = duration.rough_quantile(measure.argument, bool(measure.given))
            return statistic(population, measure)
    rival = _rival(measure, variable)
    args = tuple(
        terms.constant(_RIVAL_CODE, arg.site) if arg.op == "constant" else arg for arg in races[0].args
    )
    coded = {races[0]: Term("compare", args, races[0].site, races[0].data, "truth")}
    points = np.array(_TIME_CODES)
    population = Single(Layout(variable, points, points, columns), _Race(duration, rival))
    return statistic(population, measure.with_replaced(coded))
