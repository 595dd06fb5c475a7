"""Answers the measures of one large queue, and solves it more finely until each value is good enough."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mfqlang import limits
from mfqlang.compile.product import Warn
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model, SourceEvent
from mfqlang.ir.scalars import ROUNDING, Array, error_of, on_numbers, show
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import Declined, Facts
from mfqlang.query.sparse.analysis import ProductAnalysis
from mfqlang.query.sparse.laws import Columns, SparsePopulation
from mfqlang.query.sparse.solution import EFFORTS, Solution, Truncation
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.population import clipped, statistic
from mfqlang.solve.blocks import SolveError, regime_zone, threshold_zone
from mfqlang.solve.cost import Cost
from mfqlang.solve.memory import available
from mfqlang.solve.threads import one_blas_thread

# Each value is owed this relative error, unless it is smaller than `_SMALLEST_OWED`.
_OWED, _SMALLEST_OWED = 1e-6, 1e-12
# A finer solve is made unasked if it takes at most `_FREE_SECONDS`, until the error is `_AIM` of the value.
_AIM, _FREE_SECONDS = 1e-9, 1.0
# For a value smaller than is owed, a finer solve may take this long.
_RARE_SECONDS = 20.0
# Up to this many states the layer kernel takes a few seconds, so it gets any value that misses the aim.
_QUICK_KERNEL_STATES = 1_200
# Up to this many it gets any value that misses what is owed.
_KERNEL_STATES = 5_000


class Answers:
    def __init__(self, model: Model, warn: Warn) -> None:
        self._model, self.analysis = model, ProductAnalysis(model, warn)
        self._truncations: dict[int, Truncation] = {}
        # The finest solve so far, and its place in `EFFORTS`.
        self._solution: Solution | None = None
        self._place = 0

    @property
    def footprint(self) -> int:
        return int(self._solution.truncation.cost.bytes / 8) if self._solution else 0

    def _truncation(self, place: int) -> Truncation:
        if place not in self._truncations:
            self._truncations[place] = Truncation(self.analysis, EFFORTS[place])
        return self._truncations[place]

    def first_cost(self) -> Cost:
        return self._truncation(0).cost

    @cached_property
    def steady_outflow(self) -> float | None:
        """The outflow, if it is the same positive number wherever the level is above 0."""
        least, most = (ends[1:] for ends in self.analysis.product.extremes(self.analysis.product.outflows))
        return float(most[0]) if 0 <= most.max() - least.min() <= ROUNDING * most[0] > 0 else None

    def require_meaning(self, measure: Measure) -> None:
        if measure.kind not in ("loss_ratio", "throughput") and measure.family != "delay":
            return
        product, visited = self.analysis.product, self.analysis.visited
        zones = slice(threshold_zone(visited.start), regime_zone(visited.stop))
        for name, shares in (("inflow", product.inflows), ("outflow", product.outflows)):
            least, most = (ends[zones] for ends in product.extremes(shares))
            if (least < -ROUNDING * len(shares) * np.abs(most)).any():
                what = "delay" if measure.family == "delay" else measure.kind
                message = f"`{what}` has no meaning with a negative {name}: {show(least.min())}"
                raise measure.site.error(message, "move the negative part to the other flow")

    def check_form(self, measure: Measure) -> None:
        measure = self._of_level(measure)
        if measure.kind in ("density", "quantile") or any(term.curved for term in measure.terms):
            check_form(measure, Columns(self._truncation(0), measure.terms).layout)

    def answer(self, measure: Measure) -> float:
        found: float | ModelError | SolveError = SolveError("it does not fit in memory")
        with one_blas_thread():
            for place in self._places():
                if (
                    place > self._place
                    and not isinstance(found, Exception)
                    and self._is_enough(found, measure, place)
                ):
                    break
                try:
                    found = self._value(self._solved(place), measure)
                except (ModelError, SolveError) as problem:
                    # A finer solve may still find a condition's tiny probability.
                    is_last = (
                        place + 1 == len(EFFORTS) or self._truncation(place + 1).cost.seconds > _RARE_SECONDS
                    )
                    if isinstance(found, Exception):
                        found = problem
                    if is_last:
                        break
        return self._vouched(found)

    def _places(self) -> Iterator[int]:
        if self._solution is None and self.first_cost().seconds < _FREE_SECONDS / 3:
            self._place = int(self._truncation(1).cost.seconds < _FREE_SECONDS)
        for place in range(self._place, len(EFFORTS)):
            if place > self._place:
                truncation = self._truncation(place)
                entries = truncation.size * (2 * len(self.analysis.widths) + 1)
                if truncation.cost.bytes > available().bytes or entries > limits.ZONE_ENTRIES:
                    return
            yield place

    def _is_enough(self, value: float, measure: Measure, next_place: int) -> bool:
        share = _relative_error(value)
        if share <= _AIM:
            return True
        seconds = self._truncation(next_place).cost.seconds
        if share <= _OWED:
            return seconds > _FREE_SECONDS
        if measure.kind == "mean" and measure.reads_state and abs(value) <= error_of(value):
            # It may cancel to exactly 0, as the mean drift does.
            return seconds > _FREE_SECONDS
        return abs(value) + error_of(value) < _SMALLEST_OWED and seconds > _RARE_SECONDS

    def _vouched(self, found: float | ModelError | SolveError) -> float:
        """Leaves to the layer kernel what that can do better in a bearable time."""
        states = self._model.state_count
        if isinstance(found, Exception):
            if states <= _KERNEL_STATES:
                raise Declined
            raise found
        share, is_owed = _relative_error(found), abs(found) + error_of(found) >= _SMALLEST_OWED
        if (states <= _QUICK_KERNEL_STATES and share > _AIM) or (
            states <= _KERNEL_STATES and is_owed and share > _OWED
        ):
            raise Declined
        return found

    def _solved(self, place: int) -> Solution:
        if self._solution is None or place != self._place:
            self._solution, self._place = Solution(self._truncation(place)), place
        return self._solution

    def _of_level(self, measure: Measure) -> Measure:
        """At a constant outflow, a unit's delay is the level that it finds, over that outflow."""
        if measure.family != "delay":
            return measure
        site = measure.site
        wait = Term(
            "/",
            (terms.leaf(LEVEL, site, is_continuous=True), terms.constant(self.steady_outflow, site)),
            site,
        )
        return measure.with_replaced({node: wait for node in terms.walk(measure.terms) if node.op == "leaf"})

    def _value(self, solution: Solution, measure: Measure) -> float:
        is_delay, measure, site = measure.family == "delay", self._of_level(measure), measure.site
        columns = Columns(solution.truncation, measure.terms)

        def total(rate: Array) -> float:
            condition = measure.given or terms.constant(True, site)
            return clipped(
                SparsePopulation(solution, columns, rate).expect(condition, site), 0.0, math.inf, site
            )

        if measure.kind in ("loss_ratio", "throughput"):
            admitted = total(self._admitted(solution))
            if measure.kind == "throughput":
                return admitted
            if not admitted > 0 and not solution.flows.inflow.any():
                raise site.error("no fluid is offered, so there is no `loss_ratio`")
            if self._model.capacity == math.inf:
                return 0.0
            lost = self._lost(solution, columns, measure)
            return on_numbers("/", (lost, on_numbers("+", (lost, admitted), site)), site)
        rate = self._admitted(solution) if is_delay else None
        if isinstance(measure.event, SourceEvent):
            rate = solution.states.event_rates(measure.event, solution.states.grid)
        if measure.kind == "frequency":
            assert rate is not None
            return total(rate)
        population = SparsePopulation(solution, columns, rate)
        if rate is not None:
            population.is_normalised = False
            population.why_empty = "no fluid is admitted" if is_delay else "the event never happens"
        return statistic(population, measure)

    def _admitted(self, solution: Solution) -> Array:
        admitted = solution.flows.inflow.copy()
        if self._model.capacity < math.inf:
            admitted[-1] = np.minimum(admitted[-1], solution.flows.outflow[-1])
        return admitted

    def _lost(self, solution: Solution, columns: Columns, measure: Measure) -> float:
        site = measure.site
        population = SparsePopulation(solution, columns, np.maximum(solution.flows.drift[-1:], 0))
        capacity = terms.constant(self._model.capacity, site)
        is_full = Term(
            "compare", (terms.leaf(LEVEL, site, is_continuous=True), capacity), site, ">=", "truth"
        )
        return clipped(population.expect(is_full, site), 0.0, math.inf, site)

    def facts(self) -> Facts:
        analysis, product = self.analysis, self.analysis.product
        load, count = product.load(regime_zone(len(analysis.widths) - 1)), len(analysis.widths)
        facts = [
            ("level", "first order"),
            ("regimes", str(count)),
            ("thresholds", ", ".join(map(show, product.levels))),
            (
                "factors",
                " x ".join(f"{factor.size:,}" for factor in product.factors)
                + " states, which are independent",
            ),
            ("load", load.text(" in the top regime" if count > 1 else "")),
        ]
        try:
            analysis.require_long_run()
        except ModelError as problem:
            return [*facts, ("long run", problem.diagnostic.message)]
        stable = "stable" if self._model.capacity == math.inf else "stable: the buffer is finite"
        return [*facts, ("long run", stable), ("solver", f"resolvents on {self.first_cost().cause}")]


def _relative_error(value: float) -> float:
    if not error_of(value):
        return 0.0
    return error_of(value) / abs(value) if value else math.inf
