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
        amounts = self._amounts * asks_amounts
        if measure.time is None:
            return in_turn(self.long_run, Estimate(Cost(amounts, amounts * 2e-9, cause)))
        work = least._replace(held=least.held + amounts, arithmetic=most.arithmetic, overhead=most.overhead)
        return at_rates(work, cause, rate_count(measure.time), keeps_laws=True)

    def period(self, measure: Measure) -> Estimate:
        most, least, cause = self._work()
        found, quantity = self.long_run, measure.quantities[0]
        if quantity.name == "busy.peak":
            # The ODE keeps about a hundred steps, of eight matrices for each color.
            return in_turn(found, Estimate(Cost(50 * most.held, 300 * most.seconds, cause), 40 * most.held))
        if quantity.name != "busy.duration":
            return found
        if degree := moment_order(measure, quantity.key):
            found = in_turn(found, self._solved(degree + 1))
        return in_turn(found, at_rates(least, cause, duration_rates(measure, quantity.key), keeps_laws=False))
