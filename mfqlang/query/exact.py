"""Answers measures: finds the method for each, checks that it fits in memory, and keeps what measures share."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.query.costs.budget import Budget, BudgetedAnalysis, TooLarge
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.inversion.solves import Allowance, within
from mfqlang.query.laws.analysis import Analysis, Warn
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.methods import method_for
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.threads import numerics

Found = TypeVar("Found")


class Planned(NamedTuple):
    """The method that takes a measure, its plan, and the memory that it may use."""

    method: Method
    plan: Plan
    allowance: Allowance


class ExactSolver:
    def __init__(self, warn: Warn, max_states: int) -> None:
        self.warn, self._max_states = warn, max_states
        self._kept: dict[Hashable, Any] = {}
        self._analyses: dict[Model, Analysis] = {}
        self._spelt_out: set[Model] = set()
        self._budget = Budget()

    @property
    def footprint(self) -> int:
        """Roughly how many matrix entries its solutions hold."""
        return sum(a.table.row_count * (100 + a.table.environment.size**2) for a in self._analyses.values())

    def analysis(self, model: Model) -> Analysis:
        return self._surely(model, lambda: self._analysis(model))

    def kept(self, key: Hashable, make: Callable[[], Found]) -> Found:
        if key not in self._kept:
            self._kept[key] = make()
        found: Found = self._kept[key]
        return found

    def method(self, model: Model, measure: Measure) -> Method:
        return self._surely(model, lambda: method_for(Question(model, measure, self)))

    def check(self, model: Model, measure: Measure) -> Planned:
        """Makes every refusal that needs no solve."""

        def checked() -> Planned:
            planned = self._plan(model, measure)
            planned.plan.check_form()
            return planned

        return self._surely(model, checked)

    def estimate(self, model: Model, measure: Measure) -> Estimate:
        with _explaining(model, measure):
            return self.method(model, measure).cost(Question(model, measure, self))

    def admit(self, model: Model, measure: Measure) -> Allowance:
        """Refuses what won't fit in memory."""
        return self._budget.admit_estimate(self.estimate(model, measure), model, measure.site)

    def __call__(self, model: Model, measure: Measure) -> float:
        return self._surely(model, lambda: self._answer(model, measure))

    def _surely(self, model: Model, attempt: Callable[[], Found]) -> Found:
        """A long discrete stretch may seem to hold states that can't occur, so a fault is checked level by level."""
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
            environment = Environment(model, self._max_states, model in self._spelt_out)
            self._budget.admit_blocks(environment)
            if model.colors:
                from mfqlang.query.laws.colors import ColorAnalysis

                self._analyses[model] = ColorAnalysis(environment, self.warn)
            else:
                admit = partial(self._budget.admit_estimate, model=model, site=model.site)
                self._analyses[model] = BudgetedAnalysis(environment, self.warn, admit)
        return self._analyses[model]

    def _plan(self, model: Model, measure: Measure) -> Planned:
        question = Question(model, measure, self)
        with _explaining(model, measure):
            method = method_for(question)
            # Memory comes first, because even the check of stability can be a large solve.
            allowance = Allowance()
            if not method.is_trifling(question):
                allowance = self._budget.admit_estimate(method.cost(question), model, measure.site)
            return Planned(method, method.plan(question), allowance)

    def _answer(self, model: Model, measure: Measure) -> float:
        _, plan, allowance = self._plan(model, measure)
        with _explaining(model, measure), numerics(plan.states), within(allowance):
            value = plan.answer()
        if math.isnan(value):
            raise measure.site.error("the solver lost its accuracy here, and found no number")
        return value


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
