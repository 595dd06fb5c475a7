"""What a heavy tail makes infinite. Every stand-in has all its moments, so the rungs can't show this."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.laws import AnyLaw, GeneralLaw, Mixture, Named, Scaled, Sum
from mfqlang.ir.measure import Passage
from mfqlang.ir.scalars import bound_of
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import Question
from mfqlang.query.refine.paths import has_no_deadline, is_passage_time, without_before
from mfqlang.query.refine.refinement import Refinement, refinements_of
from mfqlang.query.refine.sizes import Role, sampled_grid, uses_of

# A subject's growth is read between these two values of what it reads.
_FAR = np.array([1e8, 1e9])
# Stands for the order of a tail that has every moment, and for the growth of a subject that outruns every power.
_BEYOND_POWERS = 100.0
# A value rests on the far tail if it moves by the first share when that is followed so much farther.
# It is free of it if it moves by less than the second.
_FINENESS, _FARTHER, _MOVED, _STILL = 4, 1e6, 1e-3, 1e-7
# A finite moment that is closer than this to an infinite one may settle too slowly for its error to be trusted.
_MARGIN = 0.5
_WAY_FORWARD = "ask for a `prob` or a `quantile`, or cap the law with `min`"


def tail_order(law: AnyLaw) -> float:
    """The moments from this order on are infinite. It is inf if the tail falls exponentially or faster."""
    if isinstance(law, Scaled):
        return tail_order(law.law)
    if isinstance(law, Sum | Mixture):
        return min(map(tail_order, (law.first, law.second) if isinstance(law, Sum) else law.laws))
    if not isinstance(law, Named) or law.support[1] < math.inf:
        return math.inf
    if law.name in ("gamma", "expon") or (law.name == "weibull_min" and law.shapes[0] >= 1):
        return math.inf
    return min(law.tail_index, _BEYOND_POWERS)


def _needs_long_run(question: Question) -> bool:
    return question.measure.time is None and not is_passage_time(question.measure)


def infinite_inflow(question: Question) -> ModelError | None:
    model, measure, _ = question
    if not _needs_long_run(question):
        return None
    uses = [use for use in uses_of(question) if isinstance(use.law, GeneralLaw) and use.law.mean == math.inf]
    rising = [use for use in uses if use.role == "jump"]
    if not rising:
        return None
    if model.capacity < math.inf:
        if measure.kind != "loss_ratio":
            return None
        return rising[0].site.error(
            "these jumps have an infinite mean, so the fluid that is offered and lost is infinite",
            "ask for `throughput`, or cap the law with `min`",
        )
    if any(use.role == "jump down" for use in uses) or _varies_smoothly(question):
        return rising[0].site.error(
            "these jumps have an infinite mean, so `run` can't tell whether there is a long run",
            "give the queue a `capacity`, or cap the law with `min`",
        )
    message = f"`{model.name}` is unstable: these jumps have an infinite mean, so its mean inflow is infinite"
    hint = "give it a `capacity`, cap the law with `min`, or ask about a time with `at time`"
    return Unstable(rising[0].site.error(message, hint).diagnostic)


def _varies_smoothly(question: Question) -> bool:
    return any(LEVEL in term.smooth for term in question.model.terms())


def _growth_along_a_path(question: Question, role: Role) -> float:
    """As `_growth`, for what a long draw in this role does to a total, or to the end of a passage."""
    model, measure, _ = question
    if measure.kind == "integral":
        is_bounded = model.capacity < math.inf
        lasts = has_no_deadline(measure) or (role == "horizon" and not measure.argument)
        return (0.0 if is_bounded else _growth(question)) + lasts
    if role == "jump down":
        # The level ends far below 0, while the one before may have been far above.
        nodes = list(terms.walk(measure.terms))
        levels = [node for node in nodes if node.op == "leaf" and node.data == LEVEL]
        changes = {node: Term("negate", (node,), node.site) for node in levels}
        measure = measure.with_replaced(changes | {node: node for node in nodes if node.op == "before"})
    return _growth(question._replace(measure=without_before(measure)))


def _growth(question: Question) -> float:
    """The power of an unbounded quantity whose mean the measure needs."""
    measure = question.measure
    subject = measure.subject
    if subject is None or measure.kind not in ("mean", "variance", "integral") or not subject.smooth:
        return 0.0
    if measure.given:
        zero = Term("constant", (), subject.site, 0.0)
        bounded = _power(question, Term("where", (measure.given, subject, zero), subject.site), _FAR)
        # Two quantities need not be large together, so only one can be said to be bounded by the condition.
        if not bounded and len((subject.reads | measure.given.reads) - {LEVEL}) < 2 - (
            LEVEL in subject.reads
        ):
            return 0.0
    return _power(question, subject, _FAR) * (2 if measure.kind == "variance" else 1)


def _power(question: Question, term: Term, sizes: np.ndarray) -> float:
    values = np.abs(sampled_grid(question.model, term, sizes)(term))
    if len(values) == 1:
        return 0.0
    near, far = (np.nan_to_num(values[start::2], nan=math.inf).max() for start in (0, 1))
    if far == math.inf:
        return _BEYOND_POWERS
    return max(round(math.log10(far / near), 3), 0.0) if near > 0 and far > 0 else 0.0


def _first_infinite(question: Question, role: Role, order: float) -> float:
    """The lowest power of the measure's quantity that a tail of this order can make infinite.

    A random moment falls into the aftermath of a jump in proportion to its size, which costs one order. So does
    ruin, given that it comes: a late one needs one claim that is as large as the reserve has grown.
    """
    model, measure, _ = question
    if order == math.inf or role == "rival":
        return math.inf
    names = [quantity.name for quantity in measure.quantities]
    is_at_passage = isinstance(measure.time, Passage) and measure.kind != "integral"
    if model.capacity < math.inf:
        is_uncut = ("busy.lost" in names and role == "jump") or (is_at_passage and role.startswith("jump"))
        return order if is_uncut or (measure.kind == "integral" and role == "horizon") else math.inf
    if role == "jump down":
        return order - 1 if is_passage_time(measure) or has_no_deadline(measure) else math.inf
    if not _needs_long_run(question):
        return order
    if role != "jump" or measure.family == "idle":
        return math.inf
    # A colored job is served at once, so its stay is a busy period of its own.
    is_period = measure.family == "busy" or (measure.family == "customer" and model.colors > 0)
    return order if is_period else order - 1


def infinite_moment(
    question: Question, rung: Callable[[Question, int, float], Question], own: Refinement
) -> float | None:
    """inf or -inf if the measure is surely that, and None if the ladder can be trusted. Else it is refused.

    The orders of the tails say what can be infinite. Whether it is, in this model, shows in how the value moves
    when `rung` follows the tails much farther.
    """
    measure = question.measure
    if measure.kind not in ("mean", "variance", "integral"):
        return None
    orders = [(_first_infinite(question, role, tail_order(law)), role) for law, role, _ in uses_of(question)]
    is_along_a_path = measure.kind == "integral" or isinstance(measure.time, Passage)
    suspects = [
        (order - growth, order, growth, role)
        for order, role in orders
        if order < math.inf
        and (growth := _growth_along_a_path(question, role) if is_along_a_path else _growth(question))
    ]
    if not suspects or min(suspects)[0] >= _MARGIN:
        return None
    _, order, growth, role = min(suspects)
    doubt = measure.site.error(
        f"this moment may be infinite, since a {role} has so heavy a tail", _WAY_FORWARD
    )
    if growth >= _BEYOND_POWERS:
        raise doubt
    coarse = question
    for refinement in refinements_of(question):
        coarse = coarse if refinement is own else refinement.rung(coarse, 2)
    near, far = (question.solver(*rung(coarse, _FINENESS, farther)[:2]) for farther in (1.0, _FARTHER))
    if math.isinf(near) and near == far:
        return near
    moved = abs(far - near) - bound_of(far) - bound_of(near)
    is_surely_finite = growth < order
    if moved <= (_MOVED * _MOVED if is_surely_finite else _STILL) * abs(near):
        return None
    if is_surely_finite:
        raise measure.site.error(
            "this moment is so close to being infinite, by a heavy tail, that it does not settle",
            _WAY_FORWARD,
        )
    if moved > _MOVED * abs(near) and role != "horizon" and not _varies_smoothly(question):
        return math.copysign(math.inf, far - near)
    raise doubt
