"""The methods for the state at a time. All but the first add up laws at exponential times.

The law at an exponential time of rate s is L(s) = s ∫ exp(-st) law(t) dt. It takes one solve, and s may be complex.
A horizon with the density Σ wₖ sₖ exp(-sₖ t) then has the law Σ wₖ L(sₖ).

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
    """The model's own start, found by one solve in which nothing moves after it."""

    name = "the start"
    scope = "The state at time 0."
    accuracy = "About 11 digits."

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "state" and question.measure.time == 0

    def solves(self, measure: Measure) -> str:
        return "1"

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        return Single(layout, analysis.state_law(analysis.at_start, layout))


class _AtHorizon(StateMethod):
    horizon: type[Horizon]

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "state" and isinstance(question.measure.time, self.horizon)

    def solves(self, measure: Measure) -> str:
        return str(rate_count(measure.horizon))

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        return Timed(analysis, layout, measure.horizon)


class AtFixedTime(_AtHorizon):
    """Bromwich's integral of exp(st) L(s) / s, as a sum along a vertical line: see `solve/transient/bromwich.py`."""

    name = "Laplace inversion"
    scope = "The state at a fixed time."
    accuracy = (
        "It aims at 8 digits, and gets fewer near a jump or a kink in time. Each value has an error estimate."
    )
    horizon = float

    def solves(self, measure: Measure) -> str:
        return f"{RATES} or more"


class AtPhaseTypeTime(_AtHorizon):
    """∫ law(t) α exp(At) a dt for the horizon (α, A), with a = -A 1. `solve/transient/horizon.py` finds the sum."""

    name = "phase-type horizon"
    scope = "The state at a random time with a phase-type law."
    accuracy = (
        "About 11 digits at an exponential time. Otherwise it aims at 10, and reports an error if it misses."
    )
    horizon = Distribution


class AtConcentratedTime(_AtHorizon):
    """The sum over the rates and weights of a concentrated matrix-exponential law, scaled to the horizon's mean."""

    name = "ME-fication"
    scope = "The state at a `CME` horizon."
    accuracy = "The horizon's weights cancel more as its order grows. An error is reported once it shows in 10 digits."
    horizon = Concentrated
