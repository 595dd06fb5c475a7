"""`wait` and `sojourn` of the jobs of an uncolored fluid queue, first in, first out."""

from __future__ import annotations

import numpy as np

from mfqlang.compile.jobs import Choice
from mfqlang.diagnostics import ModelError
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import error_of, estimated
from mfqlang.query.costs.estimate import RATES, Estimate, in_turn
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.durations import check_duration, duration_statistic
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import after_cancelling, level_layout
from mfqlang.query.method import SIMULATE, Method, Plan, Question
from mfqlang.query.passage.backlog import found_by_jobs, left_by_jobs
from mfqlang.query.passage.job_measures import SOJOURN, WAIT, no_jobs, parts_of
from mfqlang.query.passage.server import Server, server_of
from mfqlang.query.state.measures import refuse_negative_flows
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import SMALLEST_RELIABLE, Single, statistic


class JobTimes(Method):
    """A job waits until the server has removed the level that it found, and stays until it has removed the level
    that it left. Each of those is a `Backlog`, and the time to serve it is found as for `delay`.
    """

    name = "jobs"
    scope = "`wait` and `sojourn` in a first-order fluid queue whose service does not depend on the level."
    accuracy = "About 11 digits for moments, and at a constant outflow. What needs an inversion has an error estimate."
    knows = frozenset({"customer"})

    def concerns(self, question: Question) -> bool:
        model = question.model
        return question.measure.family == "customer" and not model.is_discrete and not model.colors

    def refusal(self, question: Question) -> ModelError | None:
        if parts_of(question.measure) is None:
            return question.measure.site.error(
                "there is no exact method for this joint law of `wait` and `sojourn`",
                f"`run` finds `mean(sojourn - wait)`, and `sojourn` given `wait > 0` or `wait == 0`; {SIMULATE}",
            )
        analysis, site, name = question.levels, question.measure.site, question.measure.quantities[0].name
        if analysis.flows.variance[analysis.occupied].any():
            return site.error(
                f"Brownian fluid has no units to follow, so `{name}` has no meaning with `variance`"
            )
        compiled = analysis.compiled
        if compiled.reachable.inside[:, compiled.direction < 0].any():
            return site.error(f"`{name}` has no exact solution in a fluid queue with `jump down`", SIMULATE)
        return None

    def cost(self, question: Question) -> Estimate:
        costs = level_costs(question.levels)
        found = costs.long_run
        for _, part, choice in _parts(question.measure):
            if part.quantities == [SOJOURN] and choice != Choice():
                found = in_turn(found, costs.with_marked_jobs())
            if part.quantities:
                found = in_turn(found, costs.serving(part))
        return found

    def plan(self, question: Question) -> Plan:
        analysis, measure = question.levels, question.measure
        name, parts = measure.quantities[0].name, _parts(measure)
        refuse_negative_flows(analysis, name, measure.site)
        server = server_of(analysis, name, measure.site)

        def answer() -> float:
            values = [_statistic(analysis, server, part, choice, measure) for _, part, choice in parts]
            if len(parts) == 1:
                return values[0]
            weights = np.array([weight for weight, _, _ in parts])
            value, error = after_cancelling(weights @ values, np.abs(weights * values).sum(), axes=0)
            return estimated(float(value), float(error + np.abs(weights) @ list(map(error_of, values))))

        def check() -> None:
            for _, part, _ in parts:
                if part.quantities:
                    check_duration(part)

        solves = "1 shared" if server.is_steady_for(measure) else f"1 shared + {RATES} or more integrals"
        return Plan(solves, question.states, answer, check)


def _parts(measure: Measure) -> list[tuple[float, Measure, Choice]]:
    parts = parts_of(measure)
    assert parts is not None, "`refusal` has seen to this"
    return parts


def _statistic(
    analysis: LevelAnalysis, server: Server, part: Measure, choice: Choice, whole: Measure
) -> float:
    if not part.quantities:
        assert part.subject is not None
        return float(part.subject.data)
    (quantity,) = part.quantities
    found = analysis.kept((WAIT, choice), lambda: found_by_jobs(analysis, server.phase_classes, choice))
    if not found.total > SMALLEST_RELIABLE:
        raise no_jobs(whole)
    # The backlog of `wait` is the one just found.
    backlog = analysis.kept((quantity, choice), lambda: left_by_jobs(analysis, server.phase_classes, choice))
    if not server.is_steady_for(part):
        duration = analysis.kept((server, backlog), lambda: server.time_for(backlog))
        return duration_statistic(duration, quantity.key, Grid({}), part)
    levels = level_layout(analysis.compiled)
    population = Single(Layout(levels.variable, levels.low, levels.high, Grid({})), backlog)
    population.is_normalised = False
    return statistic(population, server.in_levels(part))
