"""One event that several buffers answer.

Each buffer runs the first of its own handlers that applies, and so does the network itself. A model runs just one
handler, so each pair that can run together becomes a handler of its own, ahead of the two.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from mfqlang import limits
from mfqlang.diagnostics import ModelError, Note
from mfqlang.ir import terms
from mfqlang.ir.model import Event, Handler, LevelEvent, Part, SourceEvent
from mfqlang.ir.terms import Term


def may_coincide(first: Event | Term, second: Event | Term, parts: Iterable[Part]) -> bool:
    """Whether one happening can set off both triggers."""
    if isinstance(first, SourceEvent) and isinstance(second, SourceEvent):
        own = [part for part in parts if part.source == first.source == second.source]
        emitted = ((part, each.events) for part in own for each in (*part.chain.moves, *part.chain.timers))
        return any(first.matches(*each) and second.matches(*each) for each in emitted)
    return isinstance(first, LevelEvent) and first == second


def in_one_list(handlers: Sequence[Handler], parts: Sequence[Part]) -> tuple[Handler, ...]:
    """Handlers without owners, of which the first that applies does all that is to be done."""
    merged: list[Handler] = []
    for owner in dict.fromkeys(handler.owner for handler in handlers):
        own = [replace(handler, owner=None) for handler in handlers if handler.owner == owner]
        pairs = [_together(a, b) for a in merged for b in own if may_coincide(a.trigger, b.trigger, parts)]
        if len(pairs) > limits.JOINT_HANDLERS:
            raise pairs[-1].site.error(
                f"the buffers answer this event in more ways than the limit of {limits.JOINT_HANDLERS:,}",
                "answer it in one handler of the network, which sets the network's own variables",
            )
        merged = [*pairs, *merged, *own]
    return tuple(merged)


def _together(first: Handler, second: Handler) -> Handler:
    def refusal(message: str, hint: str) -> ModelError:
        problem = second.site.error(message, hint).diagnostic
        return ModelError(problem.noting(Note(first.site.span, "the other is here")))

    if first.jump and second.jump:
        raise refusal(
            "one event makes two buffers jump, so no query can depend on both",
            "ask about each buffer by itself, or give each its own event",
        )
    for variable in dict(first.assignments).keys() & dict(second.assignments).keys():
        raise refusal(f"two handlers set `{variable.name}` at one event", "set it in only one of them")
    trigger, other = first.trigger, second.trigger
    if isinstance(trigger, SourceEvent) and isinstance(other, SourceEvent):
        if trigger.label.covers(other.label):
            trigger = other
        elif not other.label.covers(trigger.label):
            raise refusal("two handlers answer one move by different names", "use one name in both")
    condition = terms.both(first.condition, second.condition)
    return Handler(
        trigger, condition, first.assignments + second.assignments, first.jump or second.jump, second.site
    )
