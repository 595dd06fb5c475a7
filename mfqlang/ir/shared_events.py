"""One event that several buffers answer.

Each buffer runs the first of its own handlers that applies, and so does the network itself. A queue runs just one
handler, so there each pair that can run together becomes a handler of its own, ahead of the two.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from mfqlang import limits
from mfqlang.diagnostics import ModelError, Note
from mfqlang.ir import terms
from mfqlang.ir.model import Event, Handler, LevelEvent, Part, SourceEvent
from mfqlang.ir.terms import Term


def may_coincide(first: Event | Term, second: Event | Term, parts: Iterable[Part]) -> bool:
    """Whether one happening can set off both triggers."""
    if isinstance(first, SourceEvent) and isinstance(second, SourceEvent):
        own = [part for part in parts if part.source == first.source == second.source]
        emitted = [(part, moves.events) for part in own for moves in part.chain.moves]
        emitted += [(part, timer.events) for part in own for timer in part.chain.timers]
        return any(first.matches(*each) and second.matches(*each) for each in emitted)
    return isinstance(first, LevelEvent) and first == second


def answering_together(
    handlers: Sequence[Handler], parts: Sequence[Part]
) -> Iterator[tuple[Handler, Handler]]:
    """The pairs of different owners that one event can set off."""
    for first, second in combinations(handlers, 2):
        if first.owner != second.owner and may_coincide(first.trigger, second.trigger, parts):
            yield first, second


def refuse_conflicts(handlers: Sequence[Handler], parts: Sequence[Part]) -> None:
    for first, second in answering_together([each for each in handlers if each.assignments], parts):
        for variable in dict(first.assignments).keys() & dict(second.assignments).keys():
            raise _refusal(
                first,
                second,
                f"two handlers set `{variable.name}` at one event",
                "set it in only one of them",
            )


def _refusal(first: Handler, second: Handler, message: str, hint: str) -> ModelError:
    problem = second.site.error(message, hint).diagnostic
    return ModelError(problem.noting(Note(first.site.span, "the other is here")))


def in_one_list(handlers: Sequence[Handler], parts: Sequence[Part]) -> tuple[Handler, ...]:
    """For a single buffer: handlers without owners, of which the first that applies does all that is to be done."""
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
    trigger, other = first.trigger, second.trigger
    if isinstance(trigger, SourceEvent) and isinstance(other, SourceEvent):
        if trigger.label.covers(other.label):
            trigger = other
        elif not other.label.covers(trigger.label):
            raise _refusal(
                first, second, "two handlers answer one move by different names", "use one name in both"
            )
    return Handler(
        trigger,
        terms.both(first.condition, second.condition),
        first.assignments + second.assignments,
        first.jump or second.jump,
        second.site,
        joined=(first.site, *first.joined),
    )
