"""The method for the two measures of the far tail."""

from __future__ import annotations

import math

from mfqlang.diagnostics import ModelError
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.method import Facts, Method, Plan, Question
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import Cost
from mfqlang.solve.threads import numerics


class GrowthRates(Method):
    name = "growth rates"
    scope = "`decay_rate` and `effective_bandwidth`, from each independent source by itself."
    accuracy = "At least 9 digits, and usually 13."
    has_last_word = True
    knows = frozenset({"service", "unordered", "network", "shared event"})

    def concerns(self, question: Question) -> bool:
        return question.measure.is_of_the_tail

    def is_trifling(self, question: Question) -> bool:
        return True

    def cost(self, question: Question) -> Estimate:
        return Estimate(Cost())

    def plan(self, question: Question) -> Plan:
        """Most refusals come to light only on the way to the answer, so the plan has found it already."""
        value, states = question.solver.kept((GrowthRates, *question[:2]), lambda: _solved(question))
        return Plan("1 eigenvalue for each source", states, lambda: value, lambda: None)

    def facts(self, question: Question) -> Facts:
        verdict = "stable: the buffer is finite"
        if question.model.capacity == math.inf:
            try:
                _solved(question)
                verdict = "stable"
            except ModelError as problem:
                verdict = problem.diagnostic.message
        return [("long run", verdict), ("solver", "the growth rate of each source, without the joint states")]


def _solved(question: Question) -> tuple[float, int]:
    """The value, and the states of the largest chain that it needed."""
    from mfqlang.query.tails.bandwidth import effective_bandwidth
    from mfqlang.query.tails.decay import decay_rate

    model, measure = question.model, question.measure
    try:
        with numerics(1):
            return (
                decay_rate(question) if measure.kind == "decay_rate" else effective_bandwidth(model, measure)
            )
    except SolveError as problem:
        raise measure.site.error(
            f"`{measure.kind}` can't be computed for `{model.name}`: {problem}"
        ) from None
