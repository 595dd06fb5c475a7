"""The methods for the law of one class's level or delay, under priorities."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import error_of, estimated, rounding_of
from mfqlang.ir.terms import LEVEL
from mfqlang.query.costs.estimate import (
    Estimate,
    at_rates,
    counted,
    duration_rates,
    in_turn,
    moment_order,
    once,
)
from mfqlang.query.inversion.durations import check_duration, duration_layout, duration_statistic, races_in
from mfqlang.query.method import Declined, Method, Plan, Question
from mfqlang.query.networks.means import mean_level, require_stable
from mfqlang.query.networks.structure import Structure, structure_of
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import dense_work
from mfqlang.solve.memory import available

if TYPE_CHECKING:
    from mfqlang.query.networks.lower_class import LowerClass
    from mfqlang.query.networks.waiting import Waiting

# The spread among the variants of a law by resolvents is multiplied by this, as for an ordinary queue.
_SAFETY = 4
# Up to this many states of the higher classes, the transforms of a delay take about a second, and keep more digits.
FEW_ABOVE = 60
# Up to this many they take under a minute, so they get a value that misses `_OWED`, unless it is below `_SMALLEST_OWED`.
_BEARABLE_ABOVE, _OWED, _SMALLEST_OWED = 300, 1e-4, 1e-12
# The relative error that is aimed at: the first up to `_QUICK_ABOVE` states, and the second beyond.
_FINE_AIM, _AIM, _QUICK_ABOVE = 1e-6, 1e-4, 500


class Priorities(Method):
    """To one class, all those above it are a single upper class. `solve/priority.py` has the transforms."""

    name = "priorities"
    scope = "One class's level or `delay` in the long run, under priorities with infinite buffers."
    accuracy = "About 11 digits for moments. What needs an inversion has an error estimate."
    knows = frozenset({"network"})

    def concerns(self, question: Question) -> bool:
        return _of_one_class(question) is not None

    def cost(self, question: Question) -> Estimate:
        structure, rank, measure = _required(question)
        total = structure.totals[rank]
        if not rank:
            return question.solver.estimate(total, measure)
        lower, variable = _lower_class(question, structure, rank), _variable(measure)
        lumped, long_run = lower.view(measure).size, Estimate(lower.total.cost)
        transforms = at_rates(
            dense_work(lumped, 0, 12, 50), counted(lumped, "state"), duration_rates(measure, variable), False
        )
        staged = dense_work(lumped * (moment_order(measure, variable) + 1), 0, 12, 100)
        return in_turn(long_run, in_turn(once(staged, counted(lumped, "state")), transforms))

    def plan(self, question: Question) -> Plan:
        structure, rank, measure = _required(question)
        require_stable(question, structure)
        solver, total = question.solver, structure.totals[rank]
        if not rank:

            def check() -> None:
                solver.check(total, measure)

            return Plan("1 shared", total.state_count, lambda: solver(total, measure), check)
        lower = _lower_class(question, structure, rank)
        view, variable = lower.view(measure), _variable(measure)

        def answer() -> float:
            _require_fluid(lower, measure)
            best, *others = (
                duration_statistic(law, variable, view.columns, measure) for law in lower.laws(view)
            )
            if not others or math.isinf(best):
                return best
            spread = _SAFETY * max(abs(other - best) for other in others) + lower.total.relative_error * abs(
                best
            )
            return estimated(best, error_of(best) + spread, rounding_of(best))

        rates = duration_rates(measure, variable)
        solves = f"1 shared + {rates} or more transforms" if rates else "1 shared"
        return Plan(
            solves, total.state_count, answer, lambda: check_duration(measure, variable, view.columns)
        )


class DelayBelowMany(Method):
    """Follows the work that is ahead of a unit in time, with sparse solves alone. See `solve/sparse/clearing.py`."""

    name = "clearing"
    scope = (
        "Probabilities, quantiles, densities and moments of a class's `delay`, under priorities with infinite buffers,"
        f" when the higher classes have more than {FEW_ABOVE} states."
    )
    accuracy = "Usually 4 to 7 digits, for values down to 1e-12. Each value has an error estimate."
    knows = frozenset({"network"})

    def concerns(self, question: Question) -> bool:
        measure = question.measure
        if measure.family != "delay" or question.model.state_count <= FEW_ABOVE:
            return False
        found = _of_one_class(question)
        return found is not None and found[1] > 0

    def refusal(self, question: Question) -> ModelError | None:
        structure, rank, measure = _required(question)
        if races_in(measure) or any(term.curved for term in measure.terms):
            reason = "it takes only polynomials of the delay, and comparisons with fixed times"
        elif _lower_class(question, structure, rank).view(measure).size <= FEW_ABOVE:
            reason = "the higher classes have few states"
        else:
            return None
        return measure.site.error(f"the method for many states above a class can't take it, because {reason}")

    def cost(self, question: Question) -> Estimate:
        from mfqlang.solve.sparse.clearing import clearing_cost

        structure, rank, measure = _required(question)
        lower = _lower_class(question, structure, rank)
        size, total = lower.view(measure).size, lower.total.cost
        own = clearing_cost(size)._replace(cause=f"the {counted(size, 'state')} of the higher classes")
        return in_turn(Estimate(total, long_run=total.bytes), Estimate(own))

    def plan(self, question: Question) -> Plan:
        structure, rank, measure = _required(question)
        lower = _lower_class(question, structure, rank)
        view, variable = lower.view(measure), _variable(measure)

        def waiting() -> Waiting:
            from mfqlang.query.networks.waiting import Waiting
            from mfqlang.solve.sparse.clearing import Clearing

            aim = question.solver.precision or (_FINE_AIM if view.size <= _QUICK_ABOVE else _AIM)
            return Waiting(Clearing(lower.passage(view), aim, available().bytes), lower.total.relative_error)

        def answer() -> float:
            _require_fluid(lower, measure)
            is_bearable = view.size <= _BEARABLE_ABOVE
            try:
                law = question.solver.kept((DelayBelowMany, view), waiting)
                population = Single(duration_layout(variable, view.columns), law)
                is_plain = measure.subject is not None and measure.subject.op == "leaf" and not measure.given
                population.guess = law.seek(
                    1 - measure.argument if measure.kind == "quantile" and is_plain else None
                )
                value = statistic(population, measure)
            except (SolveError, ModelError):
                if is_bearable:
                    raise Declined from None
                raise
            error, owed = error_of(value), max(_OWED, question.solver.precision or 0)
            if is_bearable and error > owed * abs(value) and abs(value) + error >= _SMALLEST_OWED:
                raise Declined
            return value

        return Plan(
            f"1 shared + a passage on {counted(view.size, 'state')}",
            structure.totals[rank].state_count,
            answer,
            lambda: check_duration(measure, variable, view.columns),
        )


def _require_fluid(lower: LowerClass, measure: Measure) -> None:
    if measure.family == "delay" and not lower.is_fed:
        raise measure.site.error("no fluid is admitted, so there is no `delay`")


def _variable(measure: Measure) -> str:
    return measure.quantities[0].key if measure.family == "delay" else LEVEL


def _lower_class(question: Question, structure: Structure, rank: int) -> LowerClass:
    def make() -> LowerClass:
        # SciPy's sparse matrices take a while to import, and only a lower class needs them.
        from mfqlang.query.networks.lower_class import LowerClass
        from mfqlang.query.networks.total import total_queue

        require_stable(question, structure)
        total = total_queue(Question(structure.totals[rank], mean_level(question), question.solver))
        return LowerClass(total, structure.totals[rank - 1].inflow, structure.offered[rank])

    return question.solver.kept((Priorities, structure.totals[rank]), make)


def _required(question: Question) -> tuple[Structure, int, Measure]:
    found = _of_one_class(question)
    assert found is not None
    return found


def _of_one_class(question: Question) -> tuple[Structure, int, Measure] | None:
    """The rank of the one class that the measure is about, and the measure as if that class were a queue."""
    measure = question.measure
    if measure.time is not None or measure.event or not measure.subject:
        return None
    structure = structure_of(question) if measure.family in ("state", "delay") else None
    if not structure or not structure.is_priority:
        return None
    inflows = {
        b.flow_key("inflow"): flow for b, flow in zip(structure.buffers, structure.offered, strict=True)
    }
    leaves = [node for node in terms.walk(measure.terms) if node.op == "leaf"]
    measure = measure.with_replaced({node: inflows[node.data] for node in leaves if node.data in inflows})
    reads = {key for term in measure.terms for key in term.reads}
    read = [b for b in structure.buffers if b.key in reads]
    if any(b.flow_key(flow) in reads for b in structure.buffers for flow in ("inflow", "outflow", "drift")):
        return None
    if measure.family == "delay":
        assert measure.buffer is not None
        return (
            None
            if measure.reads_state
            else (structure, structure.rank(measure.buffer), replace(measure, buffer=None))
        )
    if len(read) > 1:
        return None
    own = {
        node: terms.leaf(LEVEL, node.site, is_continuous=True)
        for node in leaves
        if read and node.data == read[0].key
    }
    return (
        structure,
        structure.rank(read[0].number) if read else 0,
        replace(measure.with_replaced(own), buffer=None),
    )
