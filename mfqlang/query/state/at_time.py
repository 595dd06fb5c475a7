"""The methods for the state at a time. All but the first add up laws at exponential times.

See Akar, Gursoy, Horváth and Telek, "Transient and first passage time distributions of first- and second-order
multi-regime Markov fluid queues via ME-fication".
"""

from __future__ import annotations

from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Horizon, Measure
from mfqlang.query.costs.estimate import RATES, rate_count
from mfqlang.query.laws.analysis import Analysis
from mfqlang.query.laws.timed import Timed
from mfqlang.query.method import Question
from mfqlang.query.state.measures import StateMethod
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population, Single


class AtTheStart(StateMethod):
    name = "the start"
    scope = "The state at time 0."
    accuracy = "About 12 digits."

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "state" and question.measure.time == 0

    def solves(self, measure: Measure) -> str:
        return "1"

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        return Single(layout, analysis.weights(analysis.at_start, layout))


class _AtHorizon(StateMethod):
    horizon: type[Horizon]

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "state" and isinstance(question.measure.time, self.horizon)

    def solves(self, measure: Measure) -> str:
        assert measure.time is not None
        return str(rate_count(measure.time))

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        assert measure.time is not None
        return Timed(analysis, layout, measure.time)


class AtFixedTime(_AtHorizon):
    name = "Laplace inversion"
    scope = "The state at a fixed time."
    accuracy = "About 9 digits where the law is smooth in time. Each value has an error estimate."
    horizon = float

    def solves(self, measure: Measure) -> str:
        return f"{RATES} or more"


class AtPhaseTypeTime(_AtHorizon):
    name = "phase-type horizon"
    scope = "The state at a random time with a phase-type law."
    accuracy = "About 12 digits at an exponential time, and otherwise 10 or more, with an error estimate."
    horizon = Distribution


class AtConcentratedTime(_AtHorizon):
    name = "ME-fication"
    scope = "The state at a `CME` horizon."
    accuracy = "The horizon's weights cancel more as its order grows. Each value has an error estimate."
    horizon = Concentrated
