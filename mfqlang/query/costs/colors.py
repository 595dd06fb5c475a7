"""What each measure of a colored queue will take."""

from __future__ import annotations

from functools import cached_property

from mfqlang.compile.colored import Colored
from mfqlang.ir.measure import Measure
from mfqlang.ir.terms import LEVEL
from mfqlang.query.costs.estimate import (
    Estimate,
    at_rates,
    counted,
    duration_rates,
    in_turn,
    moment_order,
    phases_text,
    rate_count,
)
from mfqlang.query.laws.analysis import Analysis
from mfqlang.query.laws.colors import ColorAnalysis
from mfqlang.solve.cost import Cost, Work, amounts_bytes, colored_work

# The time to fill one byte of the amounts' matrices.
_SECONDS_PER_BYTE = 2e-9
# The ODE of the peak keeps about a hundred steps, of eight matrices for each color. As multiples of one solve:
# the most memory that it takes, the part of that which it may not need, and its time.
_ODE_MEMORY, _ODE_OPTIONAL, _ODE_TIME = 50, 40, 300


def color_costs(analysis: Analysis) -> ColorCosts:
    assert isinstance(analysis, ColorAnalysis)
    return analysis.kept("costs", lambda: ColorCosts(analysis.compiled))


class ColorCosts:
    """Equal colors may or may not come to share their solution, so that part is optional."""

    def __init__(self, compiled: Colored) -> None:
        self._compiled = compiled
        self._works: dict[int, tuple[Work, Work, str]] = {}

    def _work(self, tags: int = 1) -> tuple[Work, Work, str]:
        """The most and the least."""
        if tags not in self._works:
            stack, support = self._compiled.stack, self._compiled.reachable
            most, least = (colored_work(stack, support, tags, repeats) for repeats in (False, True))
            states = int(self._compiled.occupied.sum(axis=1).max())
            cause = phases_text(states, most.phases - states, tags)
            self._works[tags] = most, least, f"{cause} in each of {counted(len(support) - 1, 'color')}"
        return self._works[tags]

    def _solved(self, tags: int = 1) -> Estimate:
        most, least, cause = self._work(tags)
        return Estimate(Cost(most.peak, most.seconds, cause), most.peak - least.peak)

    @cached_property
    def long_run(self) -> Estimate:
        found = self._solved()
        return found._replace(long_run=self._work()[1].held, checks=found.cost.seconds)

    @cached_property
    def _amounts(self) -> float:
        return amounts_bytes(self._compiled.stack, self._compiled.reachable)

    def state(self, measure: Measure) -> Estimate:
        most, least, cause = self._work()
        asks_amounts = bool(measure.quantities) or any(LEVEL in term.reads for term in measure.terms)
        amounts = self._amounts if asks_amounts else 0.0
        if measure.time is None:
            return in_turn(self.long_run, Estimate(Cost(amounts, amounts * _SECONDS_PER_BYTE, cause)))
        work = least._replace(held=least.held + amounts, arithmetic=most.arithmetic, overhead=most.overhead)
        return at_rates(work, cause, rate_count(measure.horizon), keeps_laws=True)

    def period(self, measure: Measure) -> Estimate:
        most, _, cause = self._work()
        found, quantity = self.long_run, measure.quantities[0]
        if quantity.name == "busy.peak":
            ode = Cost(_ODE_MEMORY * most.held, _ODE_TIME * most.seconds, cause)
            return in_turn(found, Estimate(ode, _ODE_OPTIONAL * most.held))
        if quantity.name != "busy.duration":
            return found
        return self.duration(measure)

    def duration(self, measure: Measure) -> Estimate:
        """A time whose transform takes one recursion over the colors."""
        _, least, cause = self._work()
        found, quantity = self.long_run, measure.quantities[0]
        if degree := moment_order(measure, quantity.key):
            found = in_turn(found, self._solved(degree + 1))
        return in_turn(found, at_rates(least, cause, duration_rates(measure, quantity.key), keeps_laws=False))
