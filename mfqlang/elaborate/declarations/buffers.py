"""A network's buffers as expressions see them: `a.level`, `a.output`, `a.empty`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from mfqlang.diagnostics import ModelError, did_you_mean
from mfqlang.elaborate.declarations.handles import is_level_event, level_event, source_events
from mfqlang.elaborate.eval.callables import Family, Namespace
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Lazy, Scope
from mfqlang.elaborate.eval.values import Shareable, Value, arithmetic, expect_whole, indexed_by_all
from mfqlang.ir import terms
from mfqlang.ir.model import Event, Label, LevelEvent
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.ir.vocabulary import BUFFER_WORDS
from mfqlang.syntax import tree

STATE_WORDS = (LEVEL, "inflow", "outflow", "drift")
MEASURE_WORDS = ("throughput", "loss_ratio", "decay_rate", "delay", "busy", "idle", "wait", "sojourn")
# Under this key, a query's context has the function that gives a buffer's measure words.
MEASURES_OF = "measures of a buffer"


class Body(Protocol):
    """What is declared inside a buffer."""

    @property
    def names(self) -> Mapping[str, Value]: ...

    @property
    def capacity(self) -> float: ...

    def flow(self, key: str, site: Site) -> Term: ...


class BufferHandle(Namespace, Shareable):
    """The name of a buffer. Its body is declared only when it is needed, so buffers can name each other."""

    def __init__(self, name: str, number: int, body: Lazy) -> None:
        self.name, self.number, self._body = name, number, body
        self.description = f"a buffer; name what you want of it, as in `{name}.level` or `{name}.output`"

    def body(self, site: Site) -> Body:
        body: Body = self._body.get(site)
        return body

    def state(self, word: str, site: Site) -> Term:
        if word == LEVEL:
            return terms.leaf(f"{LEVEL} {self.number}", site, is_continuous=True)
        if word == "drift":
            return Term("-", (self.state("inflow", site), self.state("outflow", site)), site)
        return Term("flow", (self.body(site).flow(word, site),), site, f"{word} {self.number}")

    def _limit(self, end: float, flow: str, site: Site) -> Term:
        """The flow while the level is at that end, and no limit elsewhere."""
        unlimited = terms.constant(math.inf, site)
        if end == math.inf:
            return unlimited
        is_there = Term("compare", (self.state(LEVEL, site), terms.constant(end, site)), site, "==", "truth")
        return terms.where(is_there, self.state(flow, site), unlimited, site)

    def supply(self, site: Site) -> Term:
        return self._limit(0.0, "inflow", site)

    def room(self, site: Site) -> Term:
        return self._limit(self.body(site).capacity, "outflow", site)

    def output(self, site: Site) -> Term:
        least: Term = arithmetic("min", [self.state("outflow", site), self.supply(site)], site)
        return least

    def member_in(self, scope: Scope, name: str, indices: Sequence[Value], site: Site) -> Value:
        if name not in MEASURE_WORDS or name in self.body(site).names:
            return self.member(name, indices, site)
        if MEASURES_OF not in scope.context:
            raise site.error(f"`{self.name}.{name}` belongs to a measure, so it can stand only in a query")
        return indexed_by_all(scope.context[MEASURES_OF](self.number, name, site), indices, site)

    def member(self, name: str, indices: Sequence[Value], site: Site) -> Value:
        if name != LEVEL and name in (own := self.body(site).names):
            return _own(own[name], indices, site)
        if name in STATE_WORDS:
            return indexed_by_all(self.state(name, site), indices, site)
        limits = {"supply": self.supply, "room": self.room, "output": self.output, "rate": self.output}
        if name in limits:
            return indexed_by_all(limits[name](site), indices, site)
        if name in ("empty", "full"):
            end = "0" if name == "empty" else "its capacity"
            raise site.error(
                f"`{self.name}.{name}` is an event, not a value",
                f"use it after `on` or `seen by`, or in `frequency`; for the state, compare `{self.name}.level` with {end}",
            )
        known = [*self.body(site).names, *STATE_WORDS, *BUFFER_WORDS, *MEASURE_WORDS]
        hint = did_you_mean(name, known) or f"it has {', '.join(known)}"
        if name == "time_to":
            hint = f"write a condition, as in `time_to({self.name}.level >= x)`"
        raise site.error(f"buffer `{self.name}` has no `{name}`", hint)


def _own(found: Value, indices: Sequence[Value], site: Site) -> Value:
    if isinstance(found, Family):
        label = Label(found.name, tuple(expect_whole(index, "an index", site) for index in indices))
        if label.indices not in found.members:
            raise site.error(f"there is no regime `{label}`")
        return found.members[label.indices]
    return indexed_by_all(found.get(site) if isinstance(found, Lazy) else found, indices, site)


def ambiguous(word: str, names: Sequence[str], site: Site) -> ModelError:
    """The error for a word such as `level` that could be that of several buffers."""
    shown = names if len(names) <= 4 else [*names[:2], "...", names[-1]]
    example = {"reach": f"{names[0]}.reach(x)", "time_to(x)": f"time_to({names[0]}.level >= x)"}
    return site.error(
        f"`{word}` could mean several buffers here: {', '.join(shown)}",
        f"say which, as in `{example.get(word, f'{names[0]}.{word}')}`",
    )


def network_events(
    evaluator: Evaluator, node: tree.Expr, scope: Scope, meant: Callable[[str, Site], tuple[int, float]]
) -> Sequence[Event]:
    """The events that a trigger stands for. `meant` gives the number and capacity of the buffer of a bare `empty`."""
    site = evaluator.site(node)
    if is_level_event(node):
        number, capacity = meant(node.id if isinstance(node, tree.Name) else "reach", site)
        return [LevelEvent(level_event(evaluator, node, scope, capacity).level, number)]
    member = node.function if isinstance(node, tree.Call) else node
    if isinstance(member, tree.Attribute) and isinstance(
        buffer := evaluator.value(member.base, scope), BufferHandle
    ):
        bare: tree.Expr = member.name if member is node else node
        if isinstance(node, tree.Call) and member.name.id == "reach" and len(node.arguments) == 1:
            bare = tree.Reach(node.span, node.arguments[0].value)
        if not is_level_event(bare):
            name = buffer.name
            raise site.error(
                f"buffer `{name}` has no such event",
                f"it has `{name}.empty`, `{name}.full` and `{name}.reach(x)`",
            )
        return [
            LevelEvent(level_event(evaluator, bare, scope, buffer.body(site).capacity).level, buffer.number)
        ]
    events = source_events(evaluator, node, scope)
    if len(set(events)) < len(events):
        raise site.error("this sum has one source twice, so each of its events would happen twice at once")
    return events
