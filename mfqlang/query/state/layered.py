"""The method for the long run of colors with a capacity or thresholds."""

from __future__ import annotations

import math
from collections.abc import Callable

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, quantities_in
from mfqlang.ir.model import LevelEvent, SourceEvent
from mfqlang.ir.scalars import error_of, estimated, on_numbers
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import Estimate, counted, phases_text
from mfqlang.query.laws.layered import TOLERANCES, LayeredAnalysis, LayeredStateLaw
from mfqlang.query.method import SIMULATE, Method, Plan, Question
from mfqlang.query.state.measures import refuse_negative_flows, state_measure
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Population
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import DOUBLE, Cost
from mfqlang.solve.layered.integrate import KEPT_PER_STEP

# A value is settled once its error is this share of it. The least error is for what no tolerance shows.
_AIM, _LEAST_ERROR = 5e-8, 2e-11
# The error is this many times the change from the tolerance before.
_SAFETY = 2
# A value below this many absolute tolerances may gain from a smaller one.
_RARE = 1e14
# The tolerances up to this one are ever smaller in their relative part.
_FINEST = 2
# For the estimate of cost: the steps in a regime, over all passes, and the time of a step and of an operation.
_STEPS, _STEP_SECONDS, _OPERATION_SECONDS = 1200, 2e-4, 2e-10
# Besides its products, a step goes over its matrices at about the cost of this many more columns.
_PASSES = 20


class LayeredLongRun(Method):
    """The first-return matrices Ψ_c(y) are integrated down the level, and then the flux is integrated up it.

    `solve/layered/regime.py` has the equations. They extend Van Houdt, "Colored Markov Modulated Fluid Queues".
    """

    name = "layered colors"
    scope = "The state in the long run, for colors with a capacity or thresholds, ordered or not."
    accuracy = "It aims at 7 digits or more, for rare values too. Each value has an error estimate."
    has_last_word = True
    knows = frozenset({"customer", "unordered"})

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if not model.colors or measure.family not in ("state", "busy", "idle", "customer"):
            return False
        return _event_level(measure) > 0 or isinstance(question.analysis, LayeredAnalysis)

    def refusal(self, question: Question) -> ModelError | None:
        measure = question.measure
        kind = "colors with a capacity or thresholds"
        if measure.family != "state":
            return measure.site.error(f"for {kind}, `{measure.quantities[0]}` has no exact method", SIMULATE)
        if measure.time is not None:
            return measure.site.error(f"for {kind}, `at time` has no exact method", SIMULATE)
        is_linear = measure.kind == "mean" and measure.subject and _is_linear(measure.subject)
        if measure.quantities and (quantities_in(measure.given) or not is_linear):
            return measure.site.error(
                f"for {kind}, only the mean of an `amount` has an exact method",
                "`mfqc simulate` can estimate the rest" if not question.model.is_unordered else None,
            )
        return None

    def cost(self, question: Question) -> Estimate:
        analysis = _analysis(question)
        layers, colors = analysis.compiled.layers, analysis.count
        seconds = memory = 0.0
        for number in range(1, len(layers.zones), 2):
            zone, active = layers.zones[number], analysis.compiled.reachable[number]
            up, down = (int((active & (way * zone.drift > 0)).sum(axis=1).max()) for way in (1, -1))
            phases = int(active.sum(axis=1).max())
            work = (
                (colors + len(zone.openings.under)) * phases**2 * (phases - up + _PASSES) * _OPERATION_SECONDS
            )
            if layers.width(number) < math.inf:
                seconds += _STEPS * (_STEP_SECONDS + work)
                memory += _STEPS / 2 * KEPT_PER_STEP * DOUBLE * colors * up * (down + 1)
            else:
                seconds += work + (colors * up) ** 3 * _OPERATION_SECONDS
                memory += 4 * DOUBLE * (colors * up) ** 2
        cause = phases_text(question.states, layers.size - question.states, 1)
        return Estimate(
            Cost(memory, seconds, f"{cause} in each of {counted(colors - 1, 'color')}"), memory / 2
        )

    def plan(self, question: Question) -> Plan:
        analysis, measure, event = _analysis(question), question.measure, question.measure.event
        if measure.kind in ("loss_ratio", "throughput"):
            refuse_negative_flows(analysis, measure.kind, measure.site)
        table, arriving = analysis.table, None
        rate = table.environment.event_rates(event, table.grid) if isinstance(event, SourceEvent) else None
        layout = analysis.layout(measure, rate)
        if isinstance(event, LevelEvent):
            arriving = analysis.zone_at(event.level)
            rows = slice(arriving * analysis.count, (arriving + 1) * analysis.count)
            layout = Layout(LEVEL, layout.low[rows], layout.high[rows], layout.grid.rows(rows))
        analysis.require_long_run()

        def answer() -> float:
            subject = measure.subject
            if subject and subject.op == "leaf" and measure.quantities and not (event or measure.given):
                color = int(measure.quantities[0].argument or 0)
                if (found := _mean_amount(analysis, color)) is not None:
                    return found
            population = _Settled(analysis, layout, arriving)
            if event:
                population.is_normalised = False
                population.why_empty = (
                    "the event never happens" if arriving is None else "the level never arrives there"
                )
            return state_measure(population, measure)

        def check() -> None:
            if arriving is None:
                check_form(measure.with_each_term(lambda term: _with_amounts(term, None)), layout)

        return Plan(
            "2 or more, shared" if analysis.is_integrated else "1 shared", question.states, answer, check
        )


def _event_level(measure: Measure) -> float:
    return measure.event.level if isinstance(measure.event, LevelEvent) else 0.0


def _analysis(question: Question) -> LayeredAnalysis:
    """The model's own, or one with a threshold added at the level of the measure's event."""
    analysis, level = question.analysis, _event_level(question.measure)
    if isinstance(analysis, LayeredAnalysis) and level in analysis.compiled.layers.levels:
        return analysis
    environment = analysis.table.environment
    return analysis.kept(("threshold", level), lambda: LayeredAnalysis(environment, lambda _: None, (level,)))


def _is_linear(term: Term) -> bool:
    """Whether the amounts stand only in sums, with factors that read none of them."""
    for node in terms.walk([term], lambda node: bool(quantities_in(node))):
        reading = [place for place, arg in enumerate(node.args) if quantities_in(arg)]
        is_sum = node.op in ("leaf", "+", "-", "negate")
        is_scaled = (node.op == "*" and len(reading) == 1) or (node.op == "/" and reading == [0])
        if not (is_sum or is_scaled or (node.op in ("where", "select") and 0 not in reading)):
            return False
    return True


def _with_amounts(term: Term, key: str | None) -> Term:
    """With 1 for the amount that has this key, and 0 for the others."""
    leaves = [node for node in terms.walk([term]) if node.op == "leaf" and quantities_in(node)]
    return terms.substituted(
        term, {leaf: terms.constant(float(leaf.data == key), leaf.site) for leaf in leaves}
    )


def _settle(analysis: LayeredAnalysis, value_at: Callable[[int], float], last: int) -> float:
    """The value at ever smaller tolerances, up to the `last`, with its last change as the error."""
    value, error = value_at(0), math.inf
    if not analysis.is_integrated:
        return value
    for rung in range(1, last + 1):
        try:
            finer = value_at(rung)
        except SolveError:
            if rung == 1:
                raise
            break
        value, error = finer, _SAFETY * abs(finer - value) + _LEAST_ERROR * abs(finer)
        may_gain = rung < _FINEST or abs(value) < _RARE * TOLERANCES[rung].absolute
        if error <= _AIM * abs(value) or not may_gain:
            break
    return estimated(value, error)


def _mean_amount(analysis: LayeredAnalysis, color: int) -> float | None:
    """By the one pass that serves all colors, if that settles."""
    found = _settle(analysis, lambda rung: float(analysis.amounts(rung)[color]), _FINEST)
    return found if 0 < found < math.inf and error_of(found) <= _AIM * found else None


class _Settled(Population):
    """The long run, weighted by the amount of `color` if that is not 0. `arriving` is as in `LayeredStateLaw`."""

    def __init__(
        self, analysis: LayeredAnalysis, layout: Layout, arriving: int | None, color: int = 0
    ) -> None:
        self._analysis, self.layout, self._arriving, self._color = analysis, layout, arriving, color
        self.has_exact_windows = analysis.compiled.layers.is_bounded

    def take(self, functional: Callable[[Law], Measured]) -> float:
        analysis, errors = self._analysis, []

        def value_at(rung: int) -> float:
            found = functional(LayeredStateLaw(analysis, analysis.law(rung, self._color), self._arriving))
            errors.append(float(found.error))
            return float(found.value)

        value = _settle(analysis, value_at, len(TOLERANCES) - 1)
        return estimated(float(value), error_of(value) + errors[-1])

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        """E[a + Σ b_c amount(c)] = E[a] + Σ E_c[b_c], where E_c is weighted by that amount."""
        rest = _with_amounts(term, None)
        total = super().expect(rest, site, centre)
        for quantity in quantities_in(term):
            factor = Term("-", (_with_amounts(term, quantity.key), rest), site)
            weighted = _Settled(self._analysis, self.layout, self._arriving, int(quantity.argument or 0))
            total = on_numbers("+", (total, weighted.expect(factor, site, centre)), site)
        return total
