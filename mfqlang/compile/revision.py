"""A model with other chains in some of its parts, and with its terms rewritten to read them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.model import Buffer, Chain, Check, Handler, Jump, Model, Moves, Part, Service, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term

_HOLDERS = (Model, Buffer, Measure, Part, Chain, Moves, Handler, Jump, Check, Passage, Service)


def attribute(part: Part, weights: Array) -> Term:
    """The weight of the part's state, summed over its copies."""
    term = Term("attribute", (), part.site, (part.number, weights))
    term.reads = frozenset([f"source {part.source}"])
    return term


class Revision:
    """`reading` gives what stands for a term without arguments, which is that term if nothing changes."""

    def __init__(
        self,
        model: Model,
        parts: Sequence[Part],
        reading: Callable[[Term], Term],
        events: Mapping[SourceEvent, SourceEvent] | None = None,
    ) -> None:
        self._reading, self._events = reading, events or {}
        self._terms: dict[Term, Term] = {}
        self.model: Model = self._rewritten(replace(model, parts=tuple(parts)))

    def measure(self, measure: Measure) -> Measure:
        found: Measure = self._rewritten(measure)
        return found

    def _rewritten(self, item: Any) -> Any:
        if isinstance(item, Term):
            return self._term(item)
        if isinstance(item, SourceEvent):
            return self._events.get(item, item)
        if type(item) is tuple:
            return tuple(map(self._rewritten, item))
        if is_dataclass(item) and isinstance(item, _HOLDERS):
            return replace(item, **{f.name: self._rewritten(getattr(item, f.name)) for f in fields(item)})
        return item

    def _term(self, term: Term) -> Term:
        known = self._terms
        for node in terms.walk([term], lambda node: node not in known):
            args = tuple(known[arg] for arg in node.args)
            if node.op == "late":
                known[node] = Term("late", (), node.site, list(map(self._term, node.data)))
                known[node].reads = node.reads
            elif not args:
                known[node] = self._reading(node)
            else:
                known[node] = (
                    node if args == node.args else Term(node.op, args, node.site, node.data, node.kind)
                )
        return known[term]
