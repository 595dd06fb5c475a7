"""A discrete queue whose rates vary at every level, as the limit of queues whose rates stop varying at a cut.

Above the cut the rates keep their values there, so no customer is lost, and an overload still shows.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfqlang import limits
from mfqlang.compile.environment import Environment
from mfqlang.compile.levels import level_terms
from mfqlang.compile.long_run import Unstable, top_loads
from mfqlang.compile.servers import HELD
from mfqlang.compile.uncolored import compile_uncolored
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, polynomial
from mfqlang.ir.scalars import bound_of, error_of, estimated, rounding_of
from mfqlang.ir.slicing import with_terms
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.landmarks import measure_levels, state_grid
from mfqlang.query.refine.paths import has_no_deadline
from mfqlang.query.refine.refinement import Refinement, refinements_of
from mfqlang.query.refine.smooth import coarsest

# What still varies at this level varies without end.
_FAR = 1e12
# The levels at which the mean drift is looked at.
_PROBES = [2.0**power for power in (*range(4, 17), 20, 24, 30)]
_LOWEST_CUT, _GROWTH = 16, 1.5
# Two cuts agree if their values differ by this share, and a further cut may take this many seconds.
_AGREEMENT, _SECONDS = 1e-11, 20.0
# Beside other refinements, the cut is where the coarsest rung agrees to this share.
_ROUGH_AGREEMENT = 1e-9


def _endless_terms(model: Model) -> list[Term]:
    used = [term for term in level_terms(model) if LEVEL in term.smooth]
    if not used:
        return []
    grid = state_grid(model).having({LEVEL: np.array([[_FAR]])})
    return [term for term in used if polynomial(term, LEVEL, grid).varies.any()]


def _cut_at(question: Question, cut: float) -> Question:
    model, site = question.model, question.model.site

    def made() -> Model:
        sides = (terms.leaf(LEVEL, site, is_continuous=True), terms.constant(float(cut), site))
        held = terms.where(Term("compare", sides, site, "<=", "truth"), *sides, site)

        def with_held(term: Term) -> Term:
            leaves = terms.walk([term], lambda node: LEVEL in node.smooth)
            return terms.substituted(term, {node: held for node in leaves if node.op == "leaf"})

        return with_terms(model, with_held)

    return question._replace(model=question.solver.kept(("cut", model, cut), made))


def _falls_at(question: Question, level: float) -> bool | None:
    """Whether the queue would be stable with the rates of this level everywhere. None if that can't be told."""
    model, site = question.model, question.model.site
    fixed = terms.constant(level, site)

    def frozen(term: Term) -> Term:
        leaves = [node for node in terms.walk([term]) if node.op == "leaf" and node.data == LEVEL]
        return terms.substituted(term, dict.fromkeys(leaves, fixed))

    if any(h.jump and LEVEL in h.jump.size.smooth for h in model.handlers):
        return None
    timed = tuple(handler for handler in model.handlers if not isinstance(handler.trigger, LevelEvent))
    plain = with_terms(replace(model, handlers=timed, checks=(), start_level=0.0), frozen)
    try:
        rough = coarsest(
            Question(plain, Measure("mean", site, terms.leaf(LEVEL, site, True)), question.solver)
        )
        compiled = compile_uncolored(Environment(rough.model), (), lambda _: None)
        return all(load.sign < 0 for load in top_loads(compiled))
    except ModelError:
        return None


def _last_turn(question: Question) -> float:
    """The level from which the mean drift keeps its sign."""
    signs = [(level, falls) for level in _PROBES if (falls := _falls_at(question, level)) is not None]
    turns = [level for (_, before), (level, after) in pairwise(signs) if before != after]
    return max(turns, default=0.0)


def only_sheds_faster(model: Model) -> bool:
    """Whether all that varies without end is a rate of departure that grows linearly, as with `patience`.

    Then the mean drift turns only once, and downward.
    """
    departures = {
        handler.trigger
        for handler in model.handlers
        if handler.jump and handler.jump.is_down and all(v.name == HELD for v, _ in handler.assignments)
    }
    for term in _endless_terms(model):
        shape = polynomial(term, LEVEL, state_grid(model).having({LEVEL: np.array([[_FAR]])}))
        if term not in departures or shape.is_curved.any() or len(shape.coefficients) != 2:
            return False
        if not (shape.coefficients[1] > 0).all():
            return False
    return True


def highest_named(model: Model, measure: Measure) -> float:
    grid = state_grid(model)
    named = [*breakpoints(level_terms(model), LEVEL, grid).tolist(), *measure_levels(model, measure, grid)]
    named += [h.trigger.level for h in model.handlers if isinstance(h.trigger, LevelEvent)]
    named += [model.start_level] if isinstance(model.start_level, float) else []
    return max(named, default=0.0)


def first_cut(question: Question) -> float:
    model, measure, solver = question
    highest, turns_once = highest_named(model, measure), only_sheds_faster(model)
    if (measure.time is None or has_no_deadline(measure)) and not turns_once:
        highest = max(highest, solver.kept(("last turn", model), lambda: _last_turn(question)))

    def is_too_low(cut: int) -> bool:
        if cut <= highest or measure.time is not None or not turns_once or cut > limits.REGIMES:
            return cut <= highest
        return solver.kept((_falls_at, model, cut), lambda: _falls_at(question, float(cut))) is False

    # Cuts come from one sequence, so that measures share their solves.
    cut = _LOWEST_CUT
    while is_too_low(cut):
        cut = math.ceil(_GROWTH * cut)
    return cut


def _settled(question: Question, agreement: float) -> tuple[float, float]:
    """A cut beyond which the value no longer changes, and that value."""
    solver, cut, before = question.solver, first_cut(question), None
    while cut <= limits.REGIMES:
        model, measure, _ = coarsest(_cut_at(question, cut))
        if before is not None and solver.estimate(model, measure).cost.seconds > _SECONDS:
            break
        value = solver(model, measure)
        if before is not None:
            change = 0.0 if value == before else abs(value - before)
            if change < math.inf and change <= agreement * abs(value) + bound_of(value) + bound_of(before):
                error = error_of(value) + change if error_of(value) else 0.0
                return cut, estimated(value, error, rounding_of(value) + (0.0 if error else change))
        before, cut = value, math.ceil(_GROWTH * cut)
    raise question.measure.site.error(
        f"this value does not settle on fewer than {cut:,} levels: it may be infinite, or the queue unstable",
        "give the queue a `capacity`, or bound the dependence, as in `min(level, 50)`",
    )


class Cuts(Refinement):
    name = "ever higher cuts of the level"

    def concerns(self, question: Question) -> bool:
        model = question.model
        if not model.is_discrete or model.capacity < math.inf:
            return False
        return bool(question.solver.kept(("endless terms", model), lambda: _endless_terms(model)))

    def refusal(self, question: Question) -> ModelError | None:
        for node in terms.walk(_endless_terms(question.model), lambda node: LEVEL in node.smooth):
            if node.op in ("mod", "sin", "cos"):
                return node.site.error(
                    "this repeats with `level` without end", f"give the queue a `capacity`; or {SIMULATE}"
                )
        return None

    def known_value(self, question: Question) -> float | None:
        """The error falls faster than any power, so by itself this needs no extrapolation, and keeps more digits."""
        return _settled(question, _AGREEMENT)[1] if len(refinements_of(question)) == 1 else None

    def powers(self, question: Question) -> tuple[float, ...]:
        return ()

    def rung(self, question: Question, k: int) -> Question:
        model, measure, solver = question

        def cut() -> float:
            if len(refinements_of(question)) > 1:
                # An unstable queue is so on every rung, and is refused there if the measure needs a long run.
                with suppress(Unstable):
                    return _settled(question, _ROUGH_AGREEMENT)[0]
            return first_cut(question)

        return _cut_at(question, solver.kept(("cut for", model, measure), cut))
