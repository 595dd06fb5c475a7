"""The method for the long run of a first-order queue with a very large environment."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from mfqlang import limits
from mfqlang.compile.independence import independent_groups, state_count, why_not_a_product
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.model import Chain, LevelEvent, Model
from mfqlang.ir.terms import LEVEL
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.method import Facts, Method, Plan, Question
from mfqlang.solve.cost import product_seconds

if TYPE_CHECKING:
    from mfqlang.query.sparse.answers import Answers

# Up to this many states, the layer kernel takes about a second, and keeps more digits.
KERNEL_STATES = 600
# The spectrum of one class of on/off sources is quicker up to this many.
_SPECTRUM_STATES = 12_000
_MOST_REGIMES = 12
# With more moves than this from each state, sparse LU fills in entirely.
_DENSE_MOVES = 30
_MOST_FACTOR_STATES, _MOST_STATES = 2_000_000, 10**12


class Resolvents(Method):
    name = "resolvents"
    scope = (
        f"The state in the long run, and `delay` at a constant outflow, in a first-order queue with more than"
        f" {KERNEL_STATES} states, whose environment does not depend on the level."
    )
    accuracy = (
        "At least 6 digits for values down to 1e-12, and usually 8 or more. Each value has an error estimate."
    )

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if measure.family not in ("state", "delay") or measure.time is not None:
            return False
        return KERNEL_STATES < model.state_count < _MOST_STATES and not _has_spectrum(model)

    def refusal(self, question: Question) -> ModelError | None:
        reason = why_not_a_product(question.model) or self._why_not(question)
        if reason is None:
            return None
        return question.measure.site.error(f"the method for very many states can't take it, because {reason}")

    def _why_not(self, question: Question) -> str | None:
        model, measure = question.model, question.measure
        if isinstance(measure.event, LevelEvent):
            return "it asks about an event of the level"
        if max(map(state_count, independent_groups(model))) > _MOST_FACTOR_STATES:
            return f"more than {_MOST_FACTOR_STATES:,} of its states don't split into independent parts"
        is_small = model.state_count <= limits.UNTIMED_STATES
        if is_small and any(_is_dense(part.chain) for part in model.parts):
            return "its generator is dense"
        answers = _answers(question)
        analysis = answers.analysis
        if len(analysis.widths) > _MOST_REGIMES:
            return f"it has more than {_MOST_REGIMES} regimes"
        if analysis.is_still:
            return "its level can't move in some regime"
        if model.start_level != 0 and 1 < len(analysis.widths) != len(analysis.visited):
            return "its long run may depend on where the level starts"
        is_race = any(node.op == "race" for node in terms.walk(measure.terms))
        if measure.family == "delay" and (is_race or answers.steady_outflow is None):
            return "`delay` needs a constant outflow there, and a fixed bound"
        if is_small and answers.first_cost().seconds > _kernel_seconds(model, len(analysis.widths)):
            return "the layer kernel is quicker"
        return None

    def cost(self, question: Question) -> Estimate:
        cost = _answers(question).first_cost()
        return Estimate(cost, long_run=cost.bytes)

    def plan(self, question: Question) -> Plan:
        answers, measure = _answers(question), question.measure
        answers.analysis.require_long_run()
        answers.require_meaning(measure)
        return Plan(
            "1 shared, by resolvents",
            question.model.state_count,
            lambda: answers.answer(measure),
            lambda: answers.check_form(measure),
        )

    def facts(self, question: Question) -> Facts:
        return _answers(question).facts()


def _is_dense(chain: Chain) -> bool:
    return sum(len(moves.origin) for moves in chain.moves) > _DENSE_MOVES * len(chain.states)


def _kernel_seconds(model: Model, regimes: int) -> float:
    """Roughly, from its number of matrix products. An unbounded regime needs no ladder of layers."""
    bounded = regimes - (model.capacity == math.inf)
    return float((15 + 45 * bounded) * product_seconds(model.state_count))


def _has_spectrum(model: Model) -> bool:
    is_one_class = len(model.parts) == 1 and not model.variables and len(model.parts[0].chain.states) == 2
    has_one_regime = model.capacity == math.inf and not any(LEVEL in term.reads for term in model.terms())
    return is_one_class and has_one_regime and model.state_count <= _SPECTRUM_STATES


def _answers(question: Question) -> Answers:
    # SciPy's sparse solvers take a while to import, and most models never need them.
    from mfqlang.query.sparse.answers import Answers

    model, solver = question.model, question.solver
    return solver.kept((Resolvents, model), lambda: Answers(model, solver.warn))
