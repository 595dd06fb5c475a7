"""The method that climbs a ladder of ever finer models."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import error_of, estimated
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.method import SIMULATE, Facts, Method, Plan, Question
from mfqlang.query.refine.extrapolation import limit
from mfqlang.query.refine.refinement import TooFine, refinements_of

# The precision that is aimed at, and the estimated seconds that one rung may take: unasked, and with `--precision`.
PRECISION, _SECONDS, _ASKED_SECONDS = 1e-6, 5.0, 120.0
_FEWEST_RUNGS, _MOST_RUNGS = 4, 18


def finenesses() -> Iterator[int]:
    """Bulirsch's sequence, which keeps extrapolation stable and yet grows slowly."""
    yield 1
    for doublings in count():
        yield from (2 << doublings, 3 << doublings)


def rung(question: Question, k: int) -> Question:
    for refinement in refinements_of(question):
        question = refinement.rung(question, k)
    return question


class Ladder(Method):
    name = "refinement"
    scope = "Any measure of a model with general laws, timers, a clock, or rates that vary smoothly with the level."
    accuracy = "It aims at 6 digits, or at `--precision`. Each value has an error estimate."

    def concerns(self, question: Question) -> bool:
        return bool(refinements_of(question))

    def refusal(self, question: Question) -> ModelError | None:
        return next(filter(None, (each.refusal(question) for each in refinements_of(question))), None)

    def is_trifling(self, question: Question) -> bool:
        """Each rung is admitted by itself."""
        return True

    def cost(self, question: Question) -> Estimate:
        model, measure, solver = rung(question, _FEWEST_RUNGS)
        return solver.estimate(model, measure)

    def plan(self, question: Question) -> Plan:
        def check() -> None:
            model, measure, solver = rung(question, 1)
            solver.check(model, measure)

        names = " and ".join(each.name for each in refinements_of(question))
        solves = f"{_FEWEST_RUNGS} or more rungs, on a ladder of {names}"
        return Plan(solves, rung(question, 1).model.state_count, lambda: _climbed(question), check)

    def facts(self, question: Question) -> Facts:
        first = rung(question, 1)
        first.solver.facts(first.model)
        names = " and ".join(each.name for each in refinements_of(question))
        return [("solver", f"extrapolation along a ladder of {names}")]


def _climbed(question: Question) -> float:
    refinements, solver = refinements_of(question), question.solver
    for refinement in refinements:
        if (known := refinement.known_value(question)) is not None:
            return known
    powers = sorted({power for refinement in refinements for power in refinement.powers(question)})
    precision, seconds = (solver.precision, _ASKED_SECONDS) if solver.precision else (PRECISION, _SECONDS)
    steps: list[int] = []
    values: list[float] = []
    found = estimated(0.0, math.inf)
    for k in finenesses():
        try:
            model, measure, _ = rung(question, k)
        except TooFine:
            break
        if len(steps) >= _FEWEST_RUNGS and solver.estimate(model, measure).cost.seconds > seconds:
            break
        steps.append(k)
        values.append(solver(model, measure))
        found = limit(steps, values, powers)
        if len(steps) == _MOST_RUNGS or (
            len(steps) >= _FEWEST_RUNGS and error_of(found) <= precision * abs(found)
        ):
            break
    finest = rung(question, steps[-1])
    unseen = sum(each.unseen_error(question, finest, steps[-1], found) for each in refinements)
    return _in_range(estimated(found, error_of(found) + unseen), question.measure)


def _in_range(value: float, measure: Measure) -> float:
    if not error_of(value) < math.inf:
        raise measure.site.error("this value does not settle as the model is refined", SIMULATE)
    low = 0.0 if measure.kind in ("prob", "variance", "density", "frequency", "loss_ratio") else -math.inf
    high = 1.0 if measure.kind in ("prob", "loss_ratio") else math.inf
    return estimated(min(max(value, low), high), error_of(value))
