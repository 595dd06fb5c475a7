"""`slices`: the level outside comparisons stands for the midpoint of its slice."""

from __future__ import annotations

import math
from dataclasses import replace

from mfqlang.ir import terms
from mfqlang.ir.model import Handler, Model, Part
from mfqlang.ir.terms import LEVEL, Term


def sliced(model: Model) -> Model:
    """The model with rates that are constant on each slice. One without `slices` comes back as it is."""
    if not model.slices:
        return model
    site = model.sites["slices"]
    if model.capacity == math.inf:
        raise site.error("`slices` needs a finite `capacity` to cut up")
    if model.capacity == 0:
        return replace(model, slices=0)
    width = terms.constant(model.capacity / model.slices, site)
    place = Term("/", (terms.leaf(LEVEL, site), width), site)
    # On a border floor and ceil agree, so the level is read exactly there.
    ends = Term("+", (Term("floor", (place,), site), Term("ceil", (place,), site)), site)
    midpoint = Term("*", (ends, terms.constant(width.data / 2, site)), site)

    def cut(term: Term) -> Term:
        return terms.with_level_replaced(term, midpoint)

    def cut_part(part: Part) -> Part:
        moves = [replace(m, rate=cut(m.rate)) if isinstance(m.rate, Term) else m for m in part.chain.moves]
        return replace(part, chain=replace(part.chain, moves=tuple(moves)))

    def cut_handler(handler: Handler) -> Handler:
        jump = handler.jump
        return replace(
            handler,
            trigger=cut(handler.trigger) if isinstance(handler.trigger, Term) else handler.trigger,
            condition=cut(handler.condition),
            assignments=tuple((variable, cut(value)) for variable, value in handler.assignments),
            jump=jump and replace(jump, size=cut(jump.size), color=jump.color and cut(jump.color)),
        )

    return replace(
        model,
        inflow=cut(model.inflow),
        outflow=cut(model.outflow),
        variance=cut(model.variance),
        flow_color=cut(model.flow_color),
        parts=tuple(map(cut_part, model.parts)),
        handlers=tuple(map(cut_handler, model.handlers)),
        checks=tuple(replace(check, condition=cut(check.condition)) for check in model.checks),
    )
