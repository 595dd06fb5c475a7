"""Answers measures exactly: picks the population that each is about."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.diagnostics import ModelError
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.model import Model
from mfqlang.query.analysis import Analysis, Warn
from mfqlang.query.budget import Budget, BudgetedAnalysis, TooLarge, estimate
from mfqlang.query.costs import Estimate
from mfqlang.query.solves import Allowance, within
from mfqlang.query.state_measures import state_answer
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import Cost
from mfqlang.solve.threads import numerics

Found = TypeVar("Found")


class Plan(NamedTuple):
    """How a measure will be answered. Making it runs every check that needs no solve. Only `explain` fills in `cost`."""

    method: str
    solves: str
    answer: Callable[[], float]
    allowance: Allowance = Allowance()
    cost: Cost = Cost()


class ExactSolver:
    def __init__(self, warn: Warn, max_states: int) -> None:
        self._warn, self._max_states = warn, max_states
        self._analyses: dict[Model, Analysis] = {}
        self._spelt_out: set[Model] = set()
        self._budget = Budget()

    @property
    def footprint(self) -> int:
        """Roughly how many matrix entries its solutions hold."""
        return sum(a.table.row_count * (100 + a.table.environment.size**2) for a in self._analyses.values())

    def analysis(self, model: Model) -> Analysis:
        return self._surely(model, lambda: self._analysis(model))

    def plan(self, model: Model, measure: Measure) -> Plan:
        return self._surely(model, lambda: self._plan(model, measure))

    def estimate(self, model: Model, measure: Measure) -> Estimate:
        with _explaining(model, measure):
            return estimate(self.analysis(model), measure)

    def admit(self, model: Model, measure: Measure) -> Allowance:
        """Refuses what won't fit in memory."""
        with _explaining(model, measure):
            return self._budget.admit(self.analysis(model), measure)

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
                from mfqlang.query.colors import ColorAnalysis

                self._analyses[model] = ColorAnalysis(environment, self._warn)
            else:
                admit = partial(self._budget.admit_estimate, model=model, site=model.site)
                self._analyses[model] = BudgetedAnalysis(environment, self._warn, admit)
        return self._analyses[model]

    def _plan(self, model: Model, measure: Measure) -> Plan:
        with _explaining(model, measure):
            analysis = self._analysis(model)
            # First, because even the check of stability can be a large solve.
            allowance = self._budget.admit(analysis, measure)
            return Plan(*_method(model, measure)(analysis, measure), allowance)

    def _answer(self, model: Model, measure: Measure) -> float:
        plan = self._plan(model, measure)
        size = self._analysis(model).table.environment.size
        with _explaining(model, measure), numerics(size), within(plan.allowance):
            value = plan.answer()
        if math.isnan(value):
            raise measure.site.error("the solver lost its accuracy here, and found no number")
        return value


def _method(model: Model, measure: Measure) -> Callable[[Any, Measure], tuple[str, str, Callable[[], float]]]:
    if measure.family == "state":
        return state_answer
    from mfqlang.query import busy, colored_busy, delay, passage

    if measure.family in ("busy", "idle"):
        return colored_busy.colored_busy_answer if model.colors else busy.busy_answer
    return delay.delay_answer if measure.family == "delay" else passage.passage_answer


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
