"""The method for a discrete queue at a horizon, where running its chain is quicker than inverting a transform."""

from __future__ import annotations

from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.laws.explicit import SETUP_SECONDS, chains_of
from mfqlang.query.method import Question
from mfqlang.query.state.measures import StateMethod
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population


class StateByTicks(StateMethod):
    """p(t) = Σₙ Poisson(n; qt) p(0) (I + Q / q)ⁿ: see `solve/transient/uniformization.py`."""

    name = "uniformization"
    scope = (
        "The state of a discrete queue at a fixed or phase-type time, where that is quicker than inversion."
    )
    accuracy = (
        "About 11 digits, however small the value, and fewer after very many events. It has an error bound."
    )

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if not (model.is_discrete and not model.colors and measure.family == "state" and measure.time):
            return False
        inverting = super().cost(question).cost.seconds
        return inverting > SETUP_SECONDS and self.cost(question).cost.seconds < inverting

    def cost(self, question: Question) -> Estimate:
        analysis, measure = question.levels, question.measure
        if isinstance(measure.event, LevelEvent) and not measure.event.level % 1:
            analysis = analysis.refined(measure.event.level)[0]
        return Estimate(chains_of(analysis).cost(measure.horizon))

    def solves(self, measure: Measure) -> str:
        return "1 run of the chain"

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        assert isinstance(analysis, LevelAnalysis)
        return chains_of(analysis).state_at(layout, measure.horizon)
