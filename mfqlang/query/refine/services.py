"""A `service` time of any law gets a phase-type stand-in, for as long as the counts of servers by phase are few."""

from __future__ import annotations

import math
from dataclasses import replace

from mfqlang.compile.servers import from_one_phase, server_range, spread_count
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, moment_of
from mfqlang.ir.model import Model
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine import ties
from mfqlang.query.refine.atoms import has_atoms, without_zero
from mfqlang.query.refine.clocks import Clocks
from mfqlang.query.refine.phases import law_powers, phase_type
from mfqlang.query.refine.refinement import Refinement, TooFine, Twin
from mfqlang.query.refine.timers import degree_of

# The servers may have so many states on a rung, and an error estimate needs so many rungs.
_MOST_STATES, _FEWEST_RUNGS = 1500, 3
# A stand-in follows its law's tail at least this many means out.
_LEAST_REACH = 10.0
# One server's constant time gets this many stages for each step of fineness. More servers can afford only one.
_STAGES_ALONE = 4
_HIGHEST_ORDER = 32


class Services(Refinement):
    name = "the phases of a service"
    keeps_load = True

    def concerns(self, question: Question) -> bool:
        service = question.model.service
        return service is not None and not isinstance(service.law.data, Distribution)

    def refusal(self, question: Question) -> ModelError | None:
        model, measure, _ = question
        assert model.service
        law, site = _law(model), model.service.law.site
        if without_zero(law)[0] < 1:
            return site.error("a `service` time that can be exactly 0 has no phase-type stand-in", SIMULATE)
        if moment_of(law, 1) == math.inf:
            return site.error("this `service` time has an infinite mean", "cap it with `min`")
        if not moment_of(law, _order_needed(question)) < math.inf:
            return measure.site.error(
                "this moment may be infinite, because the `service` time has so heavy a tail",
                "ask for a `prob` or a `quantile`, or cap the time with `min`",
            )
        try:
            _stand_in(question, _FEWEST_RUNGS)
        except TooFine:
            return site.error(
                "this time is not phase-type, and its stand-ins have too many phases to count the servers in each",
                f"use a law with few phases, such as `Fit(mean, scv)`; {SIMULATE} as it is",
            )
        return ties.refuse_equality(question) if has_atoms(law) else None

    def nudged(self, question: Question) -> Twin | None:
        twin = ties.nudged(question, moves_time=True) if has_atoms(_law(question.model)) else None
        return twin and Twin(twin, _stages_each(question))

    def powers(self, question: Question) -> tuple[float, ...]:
        return law_powers(_law(question.model))

    def rung(self, question: Question, k: int) -> Question:
        model, service = question.model, question.model.service
        assert service

        def made() -> Model:
            law = terms.constant(_stand_in(question, k), service.law.site)
            return replace(model, service=replace(service, law=law))

        return question._replace(model=question.solver.kept((Services, model, k, _reach(question)), made))


def _law(model: Model) -> AnyLaw:
    assert model.service
    law: AnyLaw = model.service.law.data
    return law


def _most_servers(question: Question) -> float:
    def found() -> float:
        """A clock's time has values only on its stages."""
        staged = Clocks().rung(question, 1) if Clocks().concerns(question) else question
        return server_range(staged.model)[1]

    return question.solver.kept((server_range, question.model), found)


def _stages_each(question: Question) -> int:
    return _STAGES_ALONE if _most_servers(question) <= 1 else 1


def _stand_in(question: Question, k: int) -> Distribution:
    law = phase_type(_law(question.model), k, _reach(question), _stages_each(question))
    if spread_count(_most_servers(question), len(from_one_phase(law)[1])) > _MOST_STATES:
        raise TooFine
    return law


def _reach(question: Question) -> float:
    """Past the longest time that the measure asks about, by a power of ten, so that measures share rungs."""
    measure, mean = question.measure, moment_of(_law(question.model), 1)
    sizes = [measure.time, measure.argument * (measure.kind == "density")]
    sizes += [quantity.argument and quantity.argument * mean for quantity in measure.quantities]
    for node in terms.walk(measure.all_terms):
        if node.op == "compare":
            unit = mean if terms.LEVEL in node.reads else 1.0
            sizes += [arg.data * unit for arg in node.args if arg.op == "constant"]
    longest = max([_LEAST_REACH * mean, *(x for x in sizes if isinstance(x, float) and x < math.inf)])
    return float(mean * 10.0 ** math.ceil(math.log10(longest / mean) - 1e-9))


def _order_needed(question: Question) -> int:
    """The moment of the service that makes the measure finite. What is left of a service costs one order more."""
    model, measure, _ = question
    if measure.kind not in ("mean", "variance", "integral") or measure.subject is None:
        return 1
    orders = [1.0]
    for key in measure.subject.smooth:
        degree = degree_of(measure.subject, key) * (2 if measure.kind == "variance" else 1)
        if key == terms.LEVEL:
            orders.append((degree + 1) * (model.capacity == math.inf and not isinstance(measure.time, float)))
        elif key.startswith("quantity "):
            orders.append(degree + (measure.family == "customer" and model.capacity == math.inf))
    return min(math.ceil(max(orders)), _HIGHEST_ORDER)
