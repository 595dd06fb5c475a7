"""The law of `time_to(x)` in a discrete queue, where running its chain is quicker than inverting a transform."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Horizon, Measure
from mfqlang.ir.terms import walk
from mfqlang.query.costs.estimate import RATES, Estimate, duration_rates, rate_count
from mfqlang.query.inversion.time_law import BETWEEN, Duration
from mfqlang.query.laws.explicit import SETUP_SECONDS, Chains, chains_of
from mfqlang.query.method import Plan, Question
from mfqlang.query.passage.time_to import FirstPassage, goal_of, passage_plan
from mfqlang.query.statistics.differences import SOLVE_ROUNDING, surer
from mfqlang.query.statistics.layout import Measured

# A quantile's time is not known beforehand, so its cost is taken at this many ticks.
_TYPICAL_TICKS = 1e4


@dataclass(eq=False, kw_only=True)
class _Ticked(Duration):
    """Chances and densities come from the chain, unless a horizon is so far that inversion is quicker.

    One solve at a rate takes `seconds`. The total and the moments are the kernel's.
    """

    chains: Chains
    seconds: float

    def _is_near(self, horizon: Horizon) -> bool:
        return self.chains.cost(horizon).seconds < self.seconds * rate_count(horizon)

    def before(self, horizon: Horizon) -> Measured:
        if not self._is_near(horizon):
            return super().before(horizon)
        (ended, _, _), share = self.chains.passage_at(horizon)
        return Measured(np.array([ended]), np.array([share * ended]))

    def after(self, horizon: Horizon) -> Measured:
        if not self._is_near(horizon):
            return super().after(horizon)
        (ended, going, _), share = self.chains.passage_at(horizon)
        positive, error = self._times.positive
        share += SOLVE_ROUNDING
        value, error = surer(
            Measured(np.array([going - self.never]), np.array([share * going])),
            Measured(positive - ended, error + share * positive),
        )
        return Measured(np.maximum(value, 0), error)

    def _head(self, time: float, degree: int) -> Measured:
        if degree or not time:
            return super()._head(time, degree)
        return Measured(*map(np.atleast_2d, self.before(time)))

    def _tail(self, time: float, degree: int) -> Measured:
        if degree or not time:
            return super()._tail(time, degree)
        return Measured(*map(np.atleast_2d, self.after(time)))

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone == BETWEEN and low == high:  # a Markov chain makes no move at a set time
            return Measured(np.zeros((1, 1)))
        return super().moments(zone, low, high, degree, from_top)

    def density(self, zone: int, point: float, side: int) -> Measured:
        if not point or not self._is_near(float(point)):
            return super().density(zone, point, side)
        (_, _, density), share = self.chains.passage_at(float(point))
        return Measured(np.array([density]), np.array([share * density]))


def _horizons(measure: Measure) -> list[Horizon]:
    """Those that the measure's form shows."""
    key = measure.quantities[0].key
    bounds = [
        arg.data
        for node in walk(measure.terms)
        if node.op in ("compare", "race") and key in node.reads
        for arg in node.args
        if arg.op == "constant"
    ]
    if measure.kind == "density":
        bounds.append(measure.argument)
    laws = [bound for bound in bounds if isinstance(bound, Distribution | Concentrated)]
    return [*laws, *(float(bound) for bound in bounds if isinstance(bound, float) and 0 < bound < math.inf)]


class PassageByTicks(FirstPassage):
    """The chain stops at x, and P(X <= t) is the mass that has stopped: see `solve/transient/uniformization.py`."""

    name = "passage by uniformization"
    scope = "Chances, quantiles and densities of `time_to(x)` in a discrete queue, where that is quicker than inversion."
    accuracy = "As for uniformization. A time that is too far for it is left to inversion."

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if not (model.is_discrete and not model.colors and super().concerns(question)):
            return False
        level = measure.quantities[0].argument
        if level is None or not 0 <= level <= model.capacity or math.isinf(level):
            return False
        if measure.kind not in ("prob", "quantile", "density"):
            return False
        inverting = super().cost(question).cost.seconds
        return inverting > SETUP_SECONDS and self._seconds(question) < inverting / 2

    def _chains(self, question: Question) -> Chains:
        return chains_of(question.levels, int(goal_of(question.model, question.measure)))

    def _seconds(self, question: Question) -> float:
        chains, horizons = self._chains(question), _horizons(question.measure)
        if question.measure.kind == "quantile" and chains.rate:
            horizons.append(_TYPICAL_TICKS / chains.rate)
        return max((chains.cost(horizon).seconds for horizon in horizons), default=math.inf)

    def _each_rate(self, question: Question) -> float:
        measure = question.measure
        rates = duration_rates(measure, measure.quantities[0].key) or RATES
        return super().cost(question).cost.seconds / rates

    def cost(self, question: Question) -> Estimate:
        """The kernel still finds the chance of never, and may be needed for a far time."""
        found = super().cost(question)
        seconds = self._seconds(question) + self._each_rate(question)
        return found._replace(cost=found.cost._replace(seconds=seconds))

    def plan(self, question: Question) -> Plan:
        def ticked(law: Duration) -> Duration:
            parts = {part.name: getattr(law, part.name) for part in fields(law) if part.init}
            return _Ticked(**parts, chains=self._chains(question), seconds=self._each_rate(question))

        return passage_plan(question.levels, question.measure, ticked)._replace(solves="1 run of the chain")
