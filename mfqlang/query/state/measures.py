"""Measures of the state: in the long run, at a time, or seen by an event."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, SourceEvent
from mfqlang.ir.scalars import on_numbers, show
from mfqlang.ir.site import Site
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.laws.levels import ArrivalLaw, StateLaw
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population, clipped, statistic

# A sum this much smaller than its terms is only their rounding.
_ROUNDING = 1e-13


class _Arrivals(Population):
    """The level's arrivals at the threshold `zone`. Its layout has that one row."""

    is_normalised = False
    why_empty = "the level never arrives there"

    def __init__(self, state: Population, zone: int) -> None:
        self._state, self._zone = state, zone
        whole, rows = state.layout, slice(zone, zone + 1)
        self.layout = Layout(
            whole.variable, whole.low[rows], whole.high[rows], whole.grid.rows(rows), whole.is_whole
        )

    def take(self, functional: Callable[[Law], Measured]) -> float:
        return self._state.take(lambda law: functional(ArrivalLaw(law, self._zone)))


class StateMethod(Method):
    """A method for measures of the state. Such methods differ only in the law that they average over.

    An event with the rate λ(level, state) has the frequency E[λ], and sees E[λ X] / E[λ] of a quantity X.
    """

    @abstractmethod
    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population: ...

    @abstractmethod
    def solves(self, measure: Measure) -> str: ...

    def cost(self, question: Question) -> Estimate:
        analysis = question.analysis
        if isinstance(analysis, LevelAnalysis):
            return level_costs(analysis).state(question.measure)
        from mfqlang.query.costs.colors import color_costs

        return color_costs(analysis).state(question.measure)

    def plan(self, question: Question) -> Plan:
        return _plan(self, question)


def _plan(method: StateMethod, question: Question) -> Plan:
    analysis, measure = question.analysis, question.measure
    zone, event_rate, event = 0, None, measure.event
    if isinstance(event, LevelEvent):
        analysis, zone = analysis.with_threshold(event.level, measure)
        _refuse_endless_arrivals(analysis, zone, measure)
    elif isinstance(event, SourceEvent):
        event_rate = analysis.table.environment.event_rates(event, analysis.table.grid)
    if measure.kind in ("loss_ratio", "throughput"):
        refuse_negative_flows(analysis, measure.kind, measure.site)
    layout = analysis.layout(measure, event_rate)
    if measure.time is None:
        analysis.require_long_run()

    def check() -> None:
        if not isinstance(event, LevelEvent):  # there the level is one number, so any form will do
            check_form(measure, layout)

    def answer() -> float:
        population = method.population(analysis, layout, measure)
        if isinstance(event, LevelEvent):
            population = _Arrivals(population, zone)
        elif event:
            population.is_normalised, population.why_empty = False, "the event never happens"
        return state_measure(population, measure)

    return Plan(method.solves(measure), question.states, answer, check)


def state_measure(population: Population, measure: Measure) -> float:
    if measure.subject:
        return statistic(population, measure)
    if measure.kind == "frequency":
        rate = population.expect(measure.given or terms.constant(True, measure.site), measure.site)
        return clipped(rate, 0.0, math.inf, measure.site)
    return _flow_measure(population, measure)


def _flow_measure(population: Population, measure: Measure) -> float:
    """`throughput` is the admitted flow, and `loss_ratio` is lost / (lost + admitted)."""

    def admitted() -> float:
        return population.take(lambda law: _state(law).admitted())

    if measure.kind == "throughput":
        return admitted()
    lost = clipped(population.take(lambda law: _state(law).lost()), 0.0, math.inf, measure.site)
    offered = on_numbers("+", (lost, admitted()), measure.site)
    if not offered > _ROUNDING * lost:
        raise measure.site.error("no fluid is offered, so there is no `loss_ratio`")
    return on_numbers("/", (lost, offered), measure.site)


def _state(law: Law) -> StateLaw:
    assert isinstance(law, StateLaw)
    return law


def refuse_negative_flows(analysis: Analysis, what: str, site: Site) -> None:
    table, flows = analysis.table, analysis.flows
    for name, flow in (("inflow", flows.inflow), ("outflow", flows.outflow)):
        negative = np.argwhere((flow < 0) & analysis.occupied)
        if len(negative):
            row, state = negative[0]
            raise site.error(
                f"`{what}` has no meaning with a negative {name}: {show(flow[row, state])} (where {table.describe(row, state)})",
                "move the negative part to the other flow",
            )
    if table.row_count == 1 and flows.variance[analysis.occupied].any():
        raise site.error(f"`{what}` has no meaning for Brownian fluid in a buffer of capacity 0")


def _refuse_endless_arrivals(analysis: Analysis, zone: int, measure: Measure) -> None:
    endless = analysis.returning_at_once(zone)
    if endless.any() and measure.given:
        endless = endless & (analysis.layout(measure).grid.rows(slice(zone, zone + 1))(measure.given)[0] != 0)
    if endless.any():
        state = np.flatnonzero(endless)[0]
        raise measure.site.error(
            f"a Brownian level meets this threshold infinitely often (where {analysis.table.describe(zone, state)})",
            "count a change of a variable instead: set it at one level and reset it at another",
        )
