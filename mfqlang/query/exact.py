"""Answers measures: finds the method for each, checks that it fits in memory, and keeps what measures share."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfqlang.compile.environment import Environment, refuse_too_many_states
from mfqlang.compile.revision import Revision
from mfqlang.compile.servers import counted, is_ready_to_count, why_uncountable
from mfqlang.compile.timers import has_only_phase_type_timers, in_phases
from mfqlang.diagnostics import ModelError, Note
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.terms import LEVEL
from mfqlang.query.costs.budget import Budget, BudgetedAnalysis, TooLarge
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.inversion.solves import Allowance, within
from mfqlang.query.laws.analysis import Analysis, Warn
from mfqlang.query.method import Declined, Facts, Method, Plan, Question
from mfqlang.query.methods import method_for, passed_over
from mfqlang.query.refine.method import Ladder
from mfqlang.query.tails.method import GrowthRates
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.threads import numerics

Found = TypeVar("Found")


class Planned(NamedTuple):
    """The method that takes a measure, its plan, and the memory that it may use."""

    method: Method
    plan: Plan
    allowance: Allowance


class ExactSolver:
    takes_tails = True
    # If so, `facts` builds no joint states.
    asks_only_of_tails = False

    def __init__(self, warn: Warn, max_states: int | None, precision: float | None = None) -> None:
        self.precision = precision
        self.warn, self._max_states = warn, max_states
        self._kept: dict[Hashable, Any] = {}
        self._analyses: dict[Model, Analysis] = {}
        self._spelt_out: set[Model] = set()
        self._budget = Budget(limits_time=max_states is None)

    @property
    def footprint(self) -> int:
        """Roughly how many matrix entries its solutions hold."""
        blocks = sum(a.table.row_count * (100 + a.table.environment.size**2) for a in self._analyses.values())
        return blocks + sum(getattr(kept, "footprint", 0) for kept in self._kept.values())

    def analysis(self, model: Model) -> Analysis:
        model.refuse_traces()
        if has_only_phase_type_timers(model):
            return self.analysis(self._in_phases(model).model)
        if model.service:
            return self.analysis(self._counted(model))
        return self._surely(model, lambda: self._analysis(model))

    def _counted(self, model: Model) -> Model:
        return self.kept((counted, model), lambda: counted(model)).model

    def _in_phases(self, model: Model) -> Revision:
        return self.kept((in_phases, model), lambda: in_phases(model))

    def _untimed(self, model: Model, measure: Measure) -> tuple[Model, Measure]:
        """Phase-type timers and services are only more states, so no method needs to know of them.

        A customer's own times are the exception: their method must tell a service from any other step. So is
        a roster, which is quick only while it is known as one.
        """
        if measure.is_of_the_tail:
            return model, measure
        model.refuse_traces()
        if model.service and (problem := why_uncountable(model)):
            raise problem
        if has_only_phase_type_timers(model):
            revision = self._in_phases(model)
            model, measure = revision.model, revision.measure(measure)
        if is_ready_to_count(model) and measure.family != "customer":
            from mfqlang.query.counters.roster import roster_of

            if not roster_of(Question(model, measure, self)):
                model = self._counted(model)
        return model, measure

    def kept(self, key: Hashable, make: Callable[[], Found]) -> Found:
        if key not in self._kept:
            self._kept[key] = make()
        found: Found = self._kept[key]
        return found

    def method(self, model: Model, measure: Measure) -> Method:
        model, measure = self._untimed(model, measure)
        return self._surely(model, lambda: method_for(self._question(model, measure)))

    def facts(self, model: Model) -> Facts | None:
        """Checks the model as the method for its mean level would. None if that compiles it to blocks."""
        if self.asks_only_of_tails and (len(model.parts) > 1 or any(p.copies > 1 for p in model.parts)):
            return GrowthRates().facts(Question(model, Measure("decay_rate", model.site), self))
        if model.traces:
            return [("solver", "only `mfqc simulate`, since it has a trace")]
        if model.service and (problem := why_uncountable(model)):
            return [("solver", f"only `mfqc simulate`: {problem.diagnostic.message}")]
        measure = Measure("mean", model.site, terms.leaf(LEVEL, model.site, is_continuous=True))
        model, measure = self._untimed(model, measure)
        with _explaining(model, measure):
            # The ladder may refuse the mean level and still take other measures.
            ladder = Ladder()
            method = (
                ladder if ladder.concerns(self._question(model, measure)) else self.method(model, measure)
            )
            facts = method.facts(Question(model, measure, self))
        if facts is None:
            with self._with_reasons(Question(model, measure, self)):
                self.analysis(model)
        return facts

    def _question(self, model: Model, measure: Measure) -> Question:
        if not measure.is_of_the_tail:
            refuse_too_many_states(model, self._max_states)
        return Question(model, measure, self)

    @contextmanager
    def _with_reasons(self, question: Question) -> Iterator[None]:
        """A model that is too large is also told why no method for large models takes it."""
        try:
            yield
        except TooLarge as problem:
            found = problem.diagnostic
            notes = [Note(found.span, reason) for reason in passed_over(question)]
            raise TooLarge(found.noting(*notes)) from None

    def check(self, model: Model, measure: Measure) -> Planned:
        """Makes every refusal that needs no solve."""
        model, measure = self._untimed(model, measure)

        def checked() -> Planned:
            planned = self._plan(model, measure)
            planned.plan.check_form()
            return planned

        return self._surely(model, checked)

    def estimate(self, model: Model, measure: Measure) -> Estimate:
        model, measure = self._untimed(model, measure)
        with _explaining(model, measure):
            return self.method(model, measure).cost(Question(model, measure, self))

    def admit(self, model: Model, measure: Measure) -> Allowance:
        """Refuses what won't fit in memory."""
        return self._budget.admit_estimate(self.estimate(model, measure), model, measure.site)

    def __call__(self, model: Model, measure: Measure) -> float:
        model, measure = self._untimed(model, measure)
        return self._surely(model, lambda: self._answer(model, measure))

    def _surely(self, model: Model, attempt: Callable[[], Found]) -> Found:
        """A long discrete regime may seem to hold states that can't occur, so a fault is checked level by level."""
        try:
            return attempt()
        except TooLarge:
            raise
        except ModelError:
            if not model.is_discrete or model.variables or model in self._spelt_out:
                raise
        self._spelt_out.add(model)
        self._analyses.pop(model, None)
        return attempt()

    def _analysis(self, model: Model) -> Analysis:
        if model not in self._analyses:
            self._budget.admit_states(model)
            environment = Environment(model, self._max_states, model in self._spelt_out)
            self._budget.admit_blocks(environment)
            if model.colors:
                self._analyses[model] = _color_analysis(environment, self.warn)
            else:
                admit = partial(self._budget.admit_estimate, model=model, site=model.site)
                self._analyses[model] = BudgetedAnalysis(environment, self.warn, admit)
        return self._analyses[model]

    def _plan(self, model: Model, measure: Measure, without: Collection[Method] = ()) -> Planned:
        question = self._question(model, measure)
        with _explaining(model, measure), self._with_reasons(question):
            method = method_for(question, without)
            # Memory comes first, because even the check of stability can be a large solve.
            allowance = Allowance()
            if not method.is_trifling(question):
                allowance = self._budget.admit_estimate(method.cost(question), model, measure.site)
            return Planned(method, method.plan(question), allowance)

    def _answer(self, model: Model, measure: Measure, without: Collection[Method] = ()) -> float:
        method, plan, allowance = self._plan(model, measure, without)
        try:
            with _explaining(model, measure), numerics(plan.states), within(allowance):
                value = plan.answer()
        except Declined:
            return self._answer(model, measure, [*without, method])
        if math.isnan(value):
            raise measure.site.error("the solver lost its accuracy here, and found no number")
        return value


def _color_analysis(environment: Environment, warn: Warn) -> Analysis:
    from mfqlang.compile.layered import is_layered

    if is_layered(environment):
        from mfqlang.query.laws.layered import LayeredAnalysis

        return LayeredAnalysis(environment, warn)
    if environment.model.is_unordered:
        from mfqlang.query.laws.unordered import UnorderedAnalysis

        return UnorderedAnalysis(environment, warn)
    from mfqlang.query.laws.colors import ColorAnalysis

    return ColorAnalysis(environment, warn)


@contextmanager
def _explaining(model: Model, measure: Measure) -> Iterator[None]:
    try:
        yield
    except (SolveError, np.linalg.LinAlgError) as problem:
        raise measure.site.error(
            f"this can't be computed for `{model.name}`: {problem}", "`mfqc simulate` may estimate it"
        ) from None
    except MemoryError:
        raise measure.site.error(
            f"`{model.name}` needs more memory than there is",
            "use fewer states, slices or colors, or run `mfqc simulate`",
        ) from None
