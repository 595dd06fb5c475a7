"""The method for a discrete queue whose clock has become a chain of stages."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model, Part
from mfqlang.ir.scalars import error_of, estimated
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.laws.explicit import ChainLaw
from mfqlang.query.method import SIMULATE, Plan, Question
from mfqlang.query.state.measures import StateMethod
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population, Single
from mfqlang.solve.cost import Cost
from mfqlang.solve.markov.cyclic import StagedChain
from mfqlang.solve.markov.explicit import ExplicitChain

# A longer buffer is first cut this far above its last threshold, and then ever further out.
_FIRST_ROOM, _MOST_NODES = 64, 6_000_000
# A cut is high enough when the upper half of the levels adds less than this share to the value.
_SETTLED = 1e-10
_STAGE_SECONDS, _NODE_SECONDS, _NODE_BYTES = 2e-3, 2e-5, 600


def _staged(model: Model) -> Part | None:
    return next((part for part in model.parts if part.chain.staging), None)


def _first_top(analysis: LevelAnalysis) -> int:
    compiled, capacity = analysis.compiled, analysis.table.model.capacity
    top = compiled.levels[compiled.levels < capacity].max(initial=0) + _FIRST_ROOM
    return int(capacity if capacity <= 8 * top else top)


def _law(analysis: LevelAnalysis, top: int, horizon: Distribution | None) -> ChainLaw:
    compiled, part = analysis.compiled, _staged(analysis.table.model)
    assert part
    chain = ExplicitChain(compiled.system, compiled.start, top)
    stage = analysis.table.environment.grid.parts[part.number][0, chain.nodes % compiled.system.size]
    if horizon is None:
        return ChainLaw(compiled, chain, StagedChain(chain.rates, stage).long_run(chain.initial))
    times = StagedChain(chain.rates, stage, 1 / horizon.mean).times_from(chain.initial)
    times[stage != len(part.chain.states) - 2] = 0
    return ChainLaw(compiled, chain, times / times.sum())


class ByStages(StateMethod):
    """One sparse solve for each stage: see `solve/markov/cyclic.py`. On a line, it takes the last stage that ends."""

    name = "stage by stage"
    scope = "The state of a discrete queue with a clock, on each rung of the refinement."
    accuracy = "About 10 digits on each rung."

    def __init__(self, top: int | None = None) -> None:
        self._top = top

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if not model.is_discrete or model.colors or measure.family != "state" or not (part := _staged(model)):
            return False
        return measure.time is None or (part.chain.staging == "line" and measure.time != 0)

    def solves(self, measure: Measure) -> str:
        return "1 shared"

    def cost(self, question: Question) -> Estimate:
        part, top = _staged(question.model), _first_top(question.levels)
        assert part
        nodes = (
            (top + 1) * question.levels.compiled.system.size * (1 if top == question.model.capacity else 3)
        )
        seconds = _STAGE_SECONDS * len(part.chain.states) + _NODE_SECONDS * nodes
        return Estimate(Cost(_NODE_BYTES * nodes, seconds, f"a chain of {nodes:,} states"))

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        assert isinstance(analysis, LevelAnalysis)
        horizon = measure.time if isinstance(measure.time, Distribution) else None
        top = self._top or _first_top(analysis)
        return Single(layout, analysis.kept((ByStages, top), partial(_law, analysis, top, horizon)))

    def plan(self, question: Question) -> Plan:
        plan = super().plan(question)
        if self._top or _first_top(question.levels) == question.model.capacity:
            return plan
        return plan._replace(answer=partial(_with_rising_cuts, question))


def _with_rising_cuts(question: Question) -> float:
    """A value of 0, or a condition that never holds, may only mean that the cut is too low."""
    top, before, capacity = _first_top(question.levels), math.nan, question.model.capacity
    while top * question.levels.compiled.system.size <= _MOST_NODES:
        if top >= capacity:
            return ByStages(int(capacity)).plan(question).answer()
        try:
            value = ByStages(top).plan(question).answer()
        except ModelError:
            if not question.measure.given or _is_past_all_mass(question, top):
                raise
            value = math.nan
        is_settled = abs(value - before) <= _SETTLED * abs(value)
        if is_settled and _upper_mass(question, top) <= (_SETTLED if value else np.finfo(float).tiny):
            return estimated(value, error_of(value) + abs(value - before))
        top, before = 2 * top, value
    raise question.measure.site.error(
        "the level goes too high to follow through the clock's stages", SIMULATE
    )


def _upper_mass(question: Question, top: int) -> float:
    time = question.measure.time
    make = partial(_law, question.levels, top, time if isinstance(time, Distribution) else None)
    return question.levels.kept((ByStages, top), make).mass_above(top // 2)


def _is_past_all_mass(question: Question, top: int) -> bool:
    return bool(_upper_mass(question, top) <= np.finfo(float).tiny)
