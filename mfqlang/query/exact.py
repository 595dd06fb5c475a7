"""Answers measures exactly: picks the population that each is about."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from mfqlang.compile.environment import Environment
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.model import Model
from mfqlang.query.analysis import Analysis, LevelAnalysis, Warn
from mfqlang.query.state_measures import state_answer
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.threads import numerics


class Plan(NamedTuple):
    """How a measure will be answered. Making it runs every check that needs no solve."""

    method: str
    solves: str
    answer: Callable[[], float]


class ExactSolver:
    def __init__(self, warn: Warn, max_states: int) -> None:
        self._warn, self._max_states = warn, max_states
        self._analyses: dict[Model, Analysis] = {}

    @property
    def footprint(self) -> int:
        """Roughly how many matrix entries its solutions hold."""
        return sum(a.table.row_count * (100 + a.table.environment.size**2) for a in self._analyses.values())

    def analysis(self, model: Model) -> Analysis:
        if model not in self._analyses:
            self._analyses[model] = LevelAnalysis(Environment(model, self._max_states), self._warn)
        return self._analyses[model]

    def plan(self, model: Model, measure: Measure) -> Plan:
        if measure.time is not None or measure.family != "state" or model.colors:
            raise measure.site.error("only long-run measures of an uncolored queue's state are available yet")
        return Plan(*state_answer(self.analysis(model), measure))

    def __call__(self, model: Model, measure: Measure) -> float:
        try:
            with numerics(self.analysis(model).table.environment.size):
                value = self.plan(model, measure).answer()
        except SolveError as problem:
            hint = "rates or widths that differ by hundreds of orders of magnitude can cause this"
            raise measure.site.error(f"`{model.name}` can't be solved: {problem}", hint) from None
        except MemoryError:
            raise measure.site.error(
                f"`{model.name}` needs more memory than there is", "use fewer states"
            ) from None
        if math.isnan(value):
            raise measure.site.error("the solver lost its accuracy here, and found no number")
        return value
