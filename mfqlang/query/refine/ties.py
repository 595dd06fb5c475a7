"""Fixed times put point masses on the level and on durations, and stages spread each one to both sides of its place."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Passage
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.paths import goals_of
from mfqlang.query.refine.refinement import NUDGE

_COUNTS = ("busy.peaks", "busy.overflows")
# Bounds move against the time, and by another share, so that a moving point mass does not keep pace with them.
_BOUND_NUDGE = -NUDGE / math.sqrt(2)


def _comparisons(question: Question) -> list[tuple[Term, Term]]:
    """Those of something that may have such a point mass, each with its constant bound."""
    model, measure = question.model, question.measure
    keys = {quantity.key for quantity in measure.quantities if quantity.name not in _COUNTS}
    if not model.is_discrete and (isinstance(measure.time, float | Passage) or measure.event):
        keys.add(LEVEL)
    return [
        (node, bound)
        for node in terms.walk(measure.terms)
        if node.op == "compare" and any(keys & side.smooth for side in node.args)
        for bound in node.args
        if bound.op == "constant"
        and 0 < abs(bound.data) < math.inf
        and not (bound.data == model.capacity and node.reads <= {LEVEL, "quantity busy.peak"})
    ]


def _goal_bounds(question: Question) -> list[Term]:
    """The levels in goals that a fixed time may just reach. Those that the model itself names must stay."""
    model = question.model
    if model.is_discrete:
        return []

    def bounds(used: Iterable[Term]) -> list[Term]:
        nodes = [node for node in terms.walk(used) if node.op == "compare" and LEVEL in node.reads]
        return [arg for node in nodes for arg in node.args if arg.op == "constant"]

    named = [0.0, model.capacity, model.start_level, *(bound.data for bound in bounds(model.terms()))]
    named += [handler.trigger.level for handler in model.handlers if isinstance(handler.trigger, LevelEvent)]
    return [bound for bound in bounds(goals_of(question.measure)) if bound.data not in named]


def refuse_equality(question: Question) -> ModelError | None:
    for node, _ in _comparisons(question):
        if node.data in ("==", "!="):
            return node.site.error(
                "with timers or a clock, the chance of exactly this value can't be found",
                f"ask for a narrow range around it; {SIMULATE} as it is",
            )
    return None


def nudged(question: Question, moves_time: bool) -> Question | None:
    """The question with its bounds a little lower and, if `moves_time`, its time a little later."""
    model, measure = question.model, question.measure
    bounds = {
        bound: terms.constant(float(bound.data) * (1 + _BOUND_NUDGE), bound.site)
        for bound in [*(bound for _, bound in _comparisons(question)), *_goal_bounds(question)]
    }
    moved = measure.with_replaced(bounds) if bounds else measure
    only_level = all(term.reads == term.smooth == {LEVEL} for term in measure.terms) and measure.terms
    is_continuous = only_level and not any(handler.jump for handler in model.handlers)
    moves_time &= measure.kind != "integral"  # a total has no jump in time
    if moves_time and isinstance(measure.time, float) and measure.time and not is_continuous:
        moved = replace(moved, time=measure.time * (1 + NUDGE))
    return None if moved is measure else question._replace(measure=moved)
