"""`slices`: the level outside comparisons stands for the midpoint of its slice."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from mfqlang.ir import terms
from mfqlang.ir.model import Handler, Model, Part, Service
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term

# A drift vanishes at least linearly if, at this share of the distance, it is at most this much above that share.
_PROBE, _LINEAR = 0.01, 1.05


def sliced(model: Model) -> Model:
    """The model with rates that are constant on each slice. One without `slices` comes back as it is."""
    for buffer in model.buffers:
        if buffer.slices:
            model = _at_midpoints(model, buffer.key, buffer.capacity, buffer.slices, buffer.sites["slices"])
    if not model.slices:
        return model
    if model.capacity == 0:
        return replace(model, slices=0)
    return _at_midpoints(model, LEVEL, model.capacity, model.slices, model.sites["slices"])


def _at_midpoints(model: Model, key: str, capacity: float, slices: int, site: Site) -> Model:
    if capacity == math.inf:
        raise site.error("`slices` needs a finite `capacity` to cut up")
    width = terms.constant(capacity / slices, site)
    place = Term("/", (terms.leaf(key, site), width), site)
    # On a border floor and ceil agree, so the level is read exactly there.
    ends = Term("+", (Term("floor", (place,), site), Term("ceil", (place,), site)), site)
    midpoint = Term("*", (ends, terms.constant(width.data / 2, site)), site)

    return with_terms(model, lambda term: terms.with_level_replaced(term, midpoint, key))


def sliced_at(model: Model, borders: Sequence[float], singular: Collection[float]) -> Model:
    """The model sliced at rising borders, from 0 to the capacity. An infinite buffer's last slice has no end.

    A drift that vanishes at one of the `singular` borders, as fast as the distance or faster, never gets
    the level there. So in such a state the slice beside it reads that border itself, and the level stops short.
    """
    site = model.site

    def reading(pull: float) -> Term:
        """The midpoint; beside a singular border, its distance from there is multiplied by `pull`."""

        def read(level: float) -> float:
            above = bisect_left(borders, level)
            if above == len(borders):
                return 2 * borders[-1]
            is_border = borders[above] == level
            point = level if is_border else (borders[above - 1] + borders[above]) / 2
            if is_border and level in singular:
                return level
            for end in borders[max(above - 1, 0) : above + 1 + is_border]:
                if end in singular:
                    return end + pull * (point - end)
            return point

        return Term("deferred", (terms.leaf(LEVEL, site),), site, read)

    def size(term: Term, at: Term) -> Term:
        return Term("abs", (terms.with_level_replaced(term, at),), site)

    def at_most(left: Term, right: Term) -> Term:
        return Term("compare", (left, right), site, "<=", "truth")

    point = middle = reading(1.0)
    if singular:
        drift = Term("-", (model.inflow, model.outflow), site)
        bound = Term("*", (size(drift, middle), terms.constant(_PROBE * _LINEAR, site)), site)
        is_quiet = at_most(size(model.variance, middle), terms.constant(0.0, site))
        stops_short = terms.both(is_quiet, at_most(size(drift, reading(_PROBE)), bound))
        point = terms.where(stops_short, reading(0.0), middle, site)
    cut = with_terms(model, lambda term: terms.with_level_replaced(term, point))
    return replace(cut, slices=len(borders), borders=tuple(borders))


def with_terms(model: Model, cut: Callable[[Term], Term]) -> Model:
    """The model with each term of its dynamics and its checks rewritten."""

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

    service = model.service
    return replace(
        model,
        inflow=cut(model.inflow),
        outflow=cut(model.outflow),
        variance=cut(model.variance),
        flow_color=cut(model.flow_color),
        parts=tuple(map(cut_part, model.parts)),
        buffers=tuple(replace(b, inflow=cut(b.inflow), outflow=cut(b.outflow)) for b in model.buffers),
        handlers=tuple(map(cut_handler, model.handlers)),
        checks=tuple(replace(check, condition=cut(check.condition)) for check in model.checks),
        service=service
        and Service(cut(service.law), cut(service.servers), cut(service.patience), service.site),
    )
