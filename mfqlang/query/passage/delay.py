"""`delay`: the first-in-first-out wait of a unit of admitted flow."""

from __future__ import annotations

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, instead_of_delay
from mfqlang.query.costs.estimate import RATES, Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.durations import check_duration, duration_statistic
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.passage.backlog import found_by_flow
from mfqlang.query.passage.server import server_of
from mfqlang.query.state.measures import refuse_negative_flows
from mfqlang.query.statistics.population import Single, statistic


class Delay(Method):
    """A unit that finds the level x waits until the server has removed x. At a constant outflow c, that is x / c.

    Otherwise E[exp(-sD) | x] = exp(M(s) x) 1, a vector over the server's classes, with M as in
    `solve/transient/service.py`. That is averaged over the long-run law, weighted by the admitted flow.
    """

    name = "delay"
    scope = "`delay` in a first-order queue whose service does not depend on the level."
    accuracy = "About 11 digits for moments, and at a constant outflow. What needs an inversion has an error estimate."

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "delay"

    def refusal(self, question: Question) -> ModelError | None:
        model, site = question.model, question.measure.site
        if model.colors:
            return site.error(
                "colored fluid leaves from the top, so it has no first-in-first-out `delay`",
                instead_of_delay(model),
            )
        if model.is_discrete or any(handler.jump for handler in model.handlers):
            return site.error("`delay` is for flows, and this queue has jumps", instead_of_delay(model))
        analysis = question.analysis
        if analysis.flows.variance[analysis.occupied].any():
            return site.error(
                "Brownian fluid has no units to follow, so `delay` has no meaning with `variance`"
            )
        return None

    def cost(self, question: Question) -> Estimate:
        return level_costs(question.levels).delay(question.measure)

    def plan(self, question: Question) -> Plan:
        return _plan(question.levels, question.measure)


def _plan(analysis: LevelAnalysis, measure: Measure) -> Plan:
    site = measure.site
    refuse_negative_flows(analysis, "delay", site)
    server = server_of(analysis, "delay", site)
    is_steady = server.is_steady_for(measure)
    admitted = analysis.flows.inflow.copy()
    if analysis.compiled.system.is_bounded:
        admitted[-1] = np.minimum(admitted[-1], analysis.flows.outflow[-1])

    def answer() -> float:
        if not (analysis.stationary.masses() * admitted).sum() > 0:
            raise site.error("no fluid is admitted, so there is no `delay`")
        if not is_steady:
            duration = analysis.kept(
                "delay", lambda: server.time_for(found_by_flow(analysis, server.phase_classes, admitted))
            )
            return duration_statistic(duration, measure.quantities[0].key, Grid({}), measure)
        population = Single(analysis.layout(measure, admitted), analysis.stationary)
        population.is_normalised = False
        return statistic(population, server.in_levels(measure))

    solves = "1 shared" if is_steady else f"1 shared + {RATES} or more integrals"
    return Plan(solves, analysis.table.environment.size, answer, lambda: check_duration(measure))
