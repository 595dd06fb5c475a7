"""A queue's sources as expressions see them: `calls.rate`, `calls.on`, `calls.hangup`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.eval.callables import Namespace
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Lazy, Scope
from mfqlang.elaborate.eval.values import Shareable, Value, deferred, expect_whole, terms_in
from mfqlang.ir import terms
from mfqlang.ir.model import Event, Label, LevelEvent, Part, SourceEvent
from mfqlang.ir.scalars import Array, is_close, show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.syntax import tree


class Pieces(NamedTuple):
    """What a source's name stands for: parts of its own, and in a network other sources and buffers."""

    parts: list[Part]
    shared: tuple[Shareable, ...]
    site: Site


class SourceHandle(Namespace, Shareable):
    """The name of a source inside a queue. Its members are terms, summed over the source's copies."""

    description = "a queue's source; name one of its attributes or states, as in `calls.rate`"

    def __init__(self, name: str, pieces: Lazy, evaluator: Evaluator, is_shared: bool) -> None:
        self.name, self._pieces, self._evaluator, self.is_shared = name, pieces, evaluator, is_shared
        self._waiting: list[tuple[Term, Callable[[], Term]]] = []
        self._members: dict[Label, Term] = {}

    def own_parts(self, site: Site) -> list[Part]:
        parts: list[Part] = self._pieces.get(site).parts
        return parts

    def _members_of_sum(self, site: Site, above: tuple[SourceHandle, ...] = ()) -> Iterator[Value]:
        """Itself, and each source and buffer that it takes in. One that is still being made is not looked into."""
        if self in above:
            raise self._pieces.get(site).site.error(f"`{self.name}` is defined in terms of itself")
        yield self
        for other in () if self._pieces.is_running else self._pieces.get(site).shared:
            yield from (
                other._members_of_sum(site, (*above, self)) if isinstance(other, SourceHandle) else [other]
            )

    def _sources(self, site: Site) -> list[SourceHandle]:
        return [each for each in self._members_of_sum(site) if isinstance(each, SourceHandle)]

    def _buffers(self, site: Site) -> list[Value]:
        return [each for each in self._members_of_sum(site) if not isinstance(each, SourceHandle)]

    def parts(self, site: Site) -> list[Part]:
        return [part for source in self._sources(site) for part in source.own_parts(site)]

    def member(self, name: str, indices: Sequence[Value], site: Site) -> Term:
        if not any(source._pieces.is_running for source in self._sources(site)):
            return self._member(name, indices, site)
        # The source's own arguments read it, directly or through another source.
        late = Term("late", (), site, [])
        late.reads = frozenset([f"source {self.name}"])
        self._waiting.append((late, lambda: self._member(name, indices, site)))
        return late

    def resolve_feedback(self, site: Site) -> None:
        self._sources(site)  # refuses a sum that takes in itself, even if nothing reads it
        for late, compute in self._waiting:
            term = compute()
            varies = any(key.partition(" ")[0] in (LEVEL, TOP, "clock", "trace") for key in term.reads)
            if varies or any(node.op == "late" for node in terms.walk([term])):
                raise late.site.error(
                    "sources that read each other may read only states, or attributes with fixed values"
                )
            late.data.append(term)

    def _member(self, name: str, indices: Sequence[Value], site: Site) -> Term:
        if terms_in(tuple(indices)):
            return self._count_by_state(name, indices, site)
        label = Label(name, tuple(expect_whole(index, "an index", site) for index in indices))
        if label not in self._members:
            self._members[label] = self._sum_over_parts(label, site)
        return self._members[label]

    def _sum_over_parts(self, label: Label, site: Site) -> Term:
        parts, summands, lacking = self.parts(site), [], []
        for part in parts:
            chain = part.chain
            is_attribute = not label.indices and label.name in chain.attributes
            if is_attribute and label in chain.states:
                raise site.error(
                    f"`{label}` is both a state and an attribute of `{chain.name}`", "rename one of them"
                )
            if chain.is_clock and label == Label("time"):
                summands.append(self._time(part, parts, site))
            elif chain.trace and label == Label("rate"):
                summands.append(terms.leaf(part.rate_key, site))
            elif is_attribute:
                summands += self._weighted(part, chain.attributes[label.name], site)
            elif label in chain.states:
                summands += self._weighted(part, {chain.states.index(label): 1.0}, site)
            elif covered := {place: 1.0 for place, state in enumerate(chain.states) if label.covers(state)}:
                summands += self._weighted(part, dict(covered), site)
            else:
                lacking.append(chain.name)
        buffers = self._buffers(site)
        if label == Label("rate"):
            summands += [buffer.output(site) for buffer in buffers]
        else:
            lacking += [buffer.name for buffer in buffers]
        if not summands:
            raise self._unknown(label, parts, site)
        having = [part.chain for part in parts if label.name in part.chain.attributes]
        having += [part.chain for part in parts if part.chain.trace and label == Label("rate")]
        is_phase_number = label.name == "index" and any(chain.site.span.file.is_standard for chain in having)
        if is_phase_number and sum(part.copies for part in parts) > 1:
            raise site.error(
                f"`{self.name}.index` has no meaning over several copies",
                f"`{self.name}.s[i]` counts the copies in state i",
            )
        if lacking and (having or (buffers and label == Label("rate"))):
            message = f"`{lacking[0]}`, a part of `{self.name}`, has no attribute `{label}`, so it adds 0"
            self._evaluator.warn(
                site.warning(message, f"set `{label} = 0` in one of its states if that is meant")
            )
        return reduce(lambda total, term: Term("+", (total, term), site), summands)

    def _time(self, clock: Part, parts: list[Part], site: Site) -> Term:
        if any(part.chain.is_clock or "time" in part.chain.attributes for part in parts if part is not clock):
            raise site.error(
                f"`{self.name}.time` is ambiguous: several parts of `{self.name}` have a time",
                "give the clock a name of its own, as in `source day = Clock(24)`",
            )
        return terms.leaf(clock.time_key, site, is_continuous=True)

    def _weighted(self, part: Part, by_state: dict[int, float | Term], site: Site) -> list[Term]:
        def attribute(weights: Array) -> Term:
            term = Term("attribute", (), site, (part.number, weights))
            term.reads = frozenset([f"source {part.source}"])
            return term

        size, zero = len(part.chain.states), terms.constant(0.0, site)
        fixed, varying = np.zeros(size), []
        for state, value in by_state.items():
            if isinstance(value, float) and np.isfinite(value):
                fixed[state] = value
                continue
            count = attribute(np.eye(1, size, state)[0])
            is_occupied = Term("compare", (count, zero), site, ">", "truth")
            varying.append(
                terms.where(is_occupied, Term("*", (count, terms.constant(value, site)), site), zero, site)
            )
        return [attribute(fixed), *varying]

    def _count_by_state(self, name: str, indices: Sequence[Value], site: Site) -> Term:
        labels = sorted({s for part in self.parts(site) for s in part.chain.states if s.name == name})

        def place(*values: float) -> float:
            label = Label(name, tuple(expect_whole(value, "an index", site) for value in values))
            if label not in labels:
                raise site.fault(f"`{self.name}` has no state `{label}`")
            return labels.index(label) + 1.0

        counts = (self._member(name, [float(index) for index in label.indices], site) for label in labels)
        return Term("select", (deferred(place, indices, "number", site), *counts), site)

    def _unknown(self, label: Label, parts: list[Part], site: Site) -> Exception:
        if any(label.covers(event) for part in parts for event in part.chain.events):
            return site.error(
                f"`{self.name}.{label}` is an event, not a value",
                "use it after `on` or `seen by`, or in `frequency`",
            )
        known = [str(name) for part in parts for name in (*part.chain.attributes, *part.chain.states[:200])]
        known = ["time"] * any(part.chain.is_clock for part in parts) + known
        known = (
            ["rate"] * any(part.chain.trace for part in parts) + known + ["rate"] * bool(self._buffers(site))
        )
        listed = ", ".join(list(dict.fromkeys(known))[:8])
        hint = did_you_mean(str(label), known) or f"it has {listed}"
        return site.error(f"`{self.name}` has no attribute or state `{label}`", hint)

    def events(self, label: Label, site: Site) -> list[SourceEvent]:
        """One for each of the model's sources that this name takes in, and that emits the event."""
        events = {event for part in self.parts(site) for event in part.chain.events}
        if not any(map(label.covers, events)):
            known = sorted(map(str, events))
            hint = (
                f"it emits {', '.join(known[:8])}" if known else "add `emit name` to one of its transitions"
            )
            raise site.error(
                f"`{self.name}` emits no event `{label}`", did_you_mean(str(label), known) or hint
            )
        return [
            SourceEvent(source.name, label)
            for source in self._sources(site)
            if any(label.covers(event) for part in source.own_parts(site) for event in part.chain.events)
        ]


def level_event(evaluator: Evaluator, node: tree.Expr, scope: Scope, capacity: float) -> LevelEvent:
    """`reach x`, `empty` or `full`."""
    site = evaluator.site(node)
    if isinstance(node, tree.Reach):
        level = evaluator.fixed(node.level, scope, "number", "the level after `reach`")
        level = capacity if is_close(level, capacity) else level
        if not 0 <= level <= capacity or level == np.inf:
            raise site.error(
                f"the level never reaches {show(level)}: it stays between 0 and {show(capacity)}"
            )
        return LevelEvent(float(level))
    is_full = isinstance(node, tree.Name) and node.id == "full"
    if is_full and capacity == np.inf:
        raise site.error("a queue without a `capacity` is never full")
    return LevelEvent(capacity if is_full else 0.0)


def is_level_event(node: tree.Expr) -> bool:
    return isinstance(node, tree.Reach) or (isinstance(node, tree.Name) and node.id in ("empty", "full"))


def source_events(evaluator: Evaluator, node: tree.Expr, scope: Scope) -> list[SourceEvent]:
    site = evaluator.site(node)
    root, indices = evaluator.split_indices(node, scope)
    if isinstance(root, tree.Attribute) and isinstance(
        source := evaluator.value(root.base, scope), SourceHandle
    ):
        return source.events(
            Label(root.name.id, tuple(expect_whole(i, "an index", site) for i in indices)), site
        )
    raise site.error("this is not an event", "an event is `source.name`, `empty`, `full` or `reach x`")


def read_event(evaluator: Evaluator, node: tree.Expr, scope: Scope, capacity: float) -> Event:
    """What follows `on` or `seen by` in a queue, or stands in `frequency`."""
    if is_level_event(node):
        return level_event(evaluator, node, scope, capacity)
    return source_events(evaluator, node, scope)[0]
