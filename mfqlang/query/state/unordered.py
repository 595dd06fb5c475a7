"""The method for the long run of unordered colors."""

from __future__ import annotations

import math

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, quantities_in
from mfqlang.ir.scalars import on_numbers
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.laws.analysis import Analysis
from mfqlang.query.method import SIMULATE, Facts, Question
from mfqlang.query.state.measures import StateMethod
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population, Single

# `explain` decides stability only if that takes less time than this.
_QUICK_SECONDS = 2.0


class UnorderedColors(StateMethod):
    """The rising flux at the height x is start exp(K x), where K couples the first-return matrices of all colors.

    It extends Van Houdt, "Colored Markov Modulated Fluid Queues". `solve/colored/coupled.py` has the equations.
    """

    name = "unordered colors"
    scope = "The long-run state of unordered colors without thresholds, by Newton's method on their coupled Riccati equations."
    accuracy = "About 11 digits, in the tails too."
    knows = frozenset({"unordered"})

    def concerns(self, question: Question) -> bool:
        return question.model.is_unordered

    def refusal(self, question: Question) -> ModelError | None:
        measure = question.measure
        if measure.family == "state" and measure.time is None:
            return None
        return measure.site.error("no exact method answers this measure for unordered colors", SIMULATE)

    def solves(self, measure: Measure) -> str:
        return "1 shared"

    def cost(self, question: Question) -> Estimate:
        from mfqlang.query.costs.unordered import unordered_cost

        return unordered_cost(question.analysis)

    def facts(self, question: Question) -> Facts:
        analysis, verdict = (
            question.analysis,
            "not checked, since that takes a large solve; `mfqc check` does it",
        )
        if self.cost(question).checks < _QUICK_SECONDS:
            try:
                analysis.require_long_run()
                verdict = "stable"
            except ModelError as problem:
                verdict = problem.diagnostic.message
        reachable = int(analysis.occupied[1:].any(axis=1).sum())
        return [
            ("colors", f"{question.model.colors:,}, unordered ({reachable:,} reachable)"),
            ("long run", verdict),
            ("solver", "Newton's method over all colors at once"),
        ]

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        return _WithAmounts(analysis, layout)


class _WithAmounts(Single):
    """A term is linear in the amounts. Its mean is that with no amounts, plus a mean of each amount's factor."""

    def __init__(self, analysis: Analysis, layout: Layout) -> None:
        super().__init__(layout, analysis.long_run(layout))
        self._analysis = analysis

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        from mfqlang.query.laws.unordered import UnorderedAnalysis

        assert isinstance(self._analysis, UnorderedAnalysis)
        total = super().expect(term, site, centre)
        for amount in quantities_in(term):
            if law := self._analysis.weighted(int(amount.argument or 0), self.layout):
                part = Single(self.layout, law).expect(_factor(term, amount.key), site)
                total = on_numbers("+", (total, part), site)
        return total


def _factor(term: Term, key: str) -> Term:
    """What multiplies this amount, in a term that is linear in it."""
    if key not in term.reads or term.op == "leaf":
        return terms.constant(float(key in term.reads), term.site)
    if term.op in ("*", "/"):
        args = [_factor(arg, key) if key in arg.reads else arg for arg in term.args]
    elif term.op == "where":
        args = [term.args[0], *(_factor(arg, key) for arg in term.args[1:])]
    else:
        args = [_factor(arg, key) for arg in term.args]
    return Term(term.op, tuple(args), term.site)
