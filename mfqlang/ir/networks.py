"""The part of a network that a measure depends on.

The things of a network are its buffers, sources and variables, each known by a key: `level 0`, `source calls`,
`var n`. A thing depends on all that its dynamics read. What a measure reads, and all that this depends on in turn,
is a Markov process of its own, so the rest can be left out exactly.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import networkx

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, Check, Event, Handler, LevelEvent, Model, Part, SourceEvent
from mfqlang.ir.shared_events import in_one_list, may_coincide
from mfqlang.ir.terms import LEVEL, Term

_OF_A_BUFFER = (LEVEL, "inflow", "outflow", "drift")


def needed_buffers(model: Model, measure: Measure) -> tuple[Buffer, ...]:
    """The buffers that the measure depends on."""
    needed = _dependence(model).needed_by(measure)
    return tuple(buffer for buffer in model.buffers if buffer.key in needed)


def needed_things(model: Model, measure: Measure) -> frozenset[str]:
    return _dependence(model).needed_by(measure)


def whole_of(measure: Measure) -> tuple[Model, Measure] | None:
    """For a measure that `projected` gave: the network, and the question as it was asked."""
    return _WHOLES.get(measure)


def projected(model: Model, measure: Measure, needed: frozenset[str] | None = None) -> tuple[Model, Measure]:
    """The same question of just the things that it depends on, renumbered. A queue comes back as it is.

    One buffer becomes an ordinary queue, and none becomes a queue of capacity 0. Measures that depend on the
    same things get the same `Model` object, and so share its solves. `needed` may name the larger part
    that another measure needs.
    """
    if not model.buffers:
        return model, measure
    dependence = _dependence(model)
    needed = needed or dependence.needed_by(measure)
    if needed not in dependence.projections:
        dependence.projections[needed] = _Projection(model, dependence, needed)
    projection = dependence.projections[needed]
    moved = projection.measure(measure)
    _WHOLES[moved] = model, measure
    return projection.model, moved


def mean_level(buffer: Buffer) -> Measure:
    return Measure("mean", buffer.site, terms.leaf(buffer.key, buffer.site, is_continuous=True))


class _Dependence:
    """A graph with an edge from each thing to what it depends on. A handler is a node too, by its place."""

    def __init__(self, model: Model) -> None:
        self._parts, self._keys = model.parts, [buffer.key for buffer in model.buffers]
        self.projections: dict[frozenset[str], _Projection] = {}
        edges: list[tuple[str, Iterable[str]]] = [
            (buffer.key, self.read_by([buffer.inflow, buffer.outflow])) for buffer in model.buffers
        ]
        for part in model.parts:
            rates = [moves.rate for moves in part.chain.moves if isinstance(moves.rate, Term)]
            edges.append((f"source {part.source}", self.read_by(rates)))
        for place, handler in enumerate(model.handlers):
            edges += self._edges_of(handler, place, model)
        self._graph: networkx.DiGraph[str] = networkx.DiGraph()
        self._graph.add_edges_from((thing, other) for thing, others in edges for other in others)
        # A condition on the start ties together all that it reads.
        self._always = self.read_by([model.start_given] if model.start_given else [])

    def _edges_of(self, handler: Handler, place: int, model: Model) -> Iterator[tuple[str, Iterable[str]]]:
        key, trigger = f"handler {place}", handler.trigger
        yield key, self.read_by([trigger]) if isinstance(trigger, Term) else self._of_event(trigger)
        yield key, self.read_by([handler.condition])
        # Only the first handler that applies runs, so an earlier one can keep this one from running.
        for before, other in enumerate(model.handlers[:place]):
            if other.owner == handler.owner and may_coincide(other.trigger, trigger, model.parts):
                yield key, [f"handler {before}"]
        for variable, value in handler.assignments:
            yield variable.key, [key, *self.read_by([value])]
        if handler.jump and handler.jump.buffer is not None:
            yield self._keys[handler.jump.buffer], [key, *self.read_by([handler.jump.size])]

    def _of_event(self, event: Event) -> list[str]:
        if isinstance(event, SourceEvent):
            return [f"source {event.source}"]
        return [] if event.buffer is None else [self._keys[event.buffer]]

    def read_by(self, used: Iterable[Term]) -> set[str]:
        found = set()
        for node in terms.walk(used, lambda node: bool(node.reads)):
            if node.op == "attribute":
                found.add(f"source {self._parts[node.data[0]].source}")
            elif node.op == "late":
                found |= self.read_by(node.data)
            elif node.op == "leaf":
                word, _, rest = node.data.partition(" ")
                if word in ("clock", "trace"):
                    found.add(f"source {self._parts[int(rest)].source}")
                elif word == "var":
                    found.add(node.data)
                elif word in _OF_A_BUFFER and rest:
                    found.add(self._keys[int(rest)])
        return found

    def needed_by(self, measure: Measure) -> frozenset[str]:
        read = self.read_by(measure.all_terms) | self._always
        read.update(self._of_event(measure.event) if measure.event else ())
        read.update([] if measure.buffer is None else [self._keys[measure.buffer]])
        layers = networkx.bfs_layers(self._graph, [thing for thing in read if thing in self._graph])
        return frozenset(read.union(*layers))


_KNOWN: WeakKeyDictionary[Model, _Dependence] = WeakKeyDictionary()
_WHOLES: WeakKeyDictionary[Measure, tuple[Model, Measure]] = WeakKeyDictionary()


def _dependence(model: Model) -> _Dependence:
    if model not in _KNOWN:
        _KNOWN[model] = _Dependence(model)
    return _KNOWN[model]


class _Projection:
    """The network with only the `needed` things, and the renumbering that takes a measure there."""

    def __init__(self, model: Model, dependence: _Dependence, needed: frozenset[str]) -> None:
        self._dependence, self._needed = dependence, needed
        self._terms: dict[Term, Term] = {}
        buffers = [buffer for buffer in model.buffers if buffer.key in needed]
        parts = [part for part in model.parts if f"source {part.source}" in needed]
        is_network = len(buffers) > 1
        self._buffers = {old.number: new if is_network else None for new, old in enumerate(buffers)}
        self._parts = {old.number: new for new, old in enumerate(parts)}
        self._leaves = {old.time_key: f"clock {new}" for new, old in enumerate(parts)}
        self._leaves |= {old.rate_key: f"trace {new}" for new, old in enumerate(parts)}
        for old, new in self._buffers.items():
            self._leaves |= {
                f"{word} {old}": f"{word} {new}" if is_network else word for word in _OF_A_BUFFER
            }
        handlers = [each for place, each in enumerate(model.handlers) if f"handler {place}" in needed]
        cut = replace(
            model,
            parts=tuple(map(self._part, parts)),
            variables=tuple(variable for variable in model.variables if variable.key in needed),
            start_given=model.start_given and self._term(model.start_given),
            handlers=tuple(map(self._handler, handlers)),
            checks=self._checks(model.checks),
            buffers=tuple(self._buffer(buffer, new) for new, buffer in enumerate(buffers)),
        )
        self.model: Model = cut if is_network else _as_queue(cut)

    def measure(self, measure: Measure) -> Measure:
        return replace(
            measure.with_each_term(self._term),
            event=measure.event and self._event(measure.event),
            buffer=self._number(measure.buffer),
        )

    def _number(self, buffer: int | None) -> int | None:
        return None if buffer is None else self._buffers.get(buffer)

    def _event(self, event: Event) -> Event:
        return LevelEvent(event.level, self._number(event.buffer)) if isinstance(event, LevelEvent) else event

    def _buffer(self, buffer: Buffer, number: int) -> Buffer:
        return replace(
            buffer, number=number, inflow=self._term(buffer.inflow), outflow=self._term(buffer.outflow)
        )

    def _is_kept(self, *used: object) -> bool:
        return self._dependence.read_by(term for term in used if isinstance(term, Term)) <= self._needed

    def _checks(self, checks: Iterable[Check]) -> tuple[Check, ...]:
        """A check is made wherever all that its condition reads is present."""

        def shown(piece: str | Term) -> str | Term:
            if isinstance(piece, str):
                return piece
            return self._term(piece) if self._is_kept(piece) else piece.site.span.text

        return tuple(
            replace(check, condition=self._term(check.condition), message=tuple(map(shown, check.message)))
            for check in checks
            if self._is_kept(check.condition)
        )

    def _part(self, part: Part) -> Part:
        chain = part.chain
        moves = [replace(m, rate=self._term(m.rate)) if isinstance(m.rate, Term) else m for m in chain.moves]
        attributes = {
            name: {state: self._term(v) if isinstance(v, Term) else v for state, v in values.items()}
            for name, values in chain.attributes.items()
            if self._is_kept(*values.values())
        }
        chain = replace(chain, moves=tuple(moves), attributes=attributes, checks=self._checks(chain.checks))
        return replace(part, number=self._parts[part.number], chain=chain)

    def _handler(self, handler: Handler) -> Handler:
        trigger, jump = handler.trigger, handler.jump
        if jump and jump.buffer in self._buffers:
            jump = replace(jump, size=self._term(jump.size), buffer=self._number(jump.buffer))
        else:
            jump = None
        return Handler(
            self._term(trigger) if isinstance(trigger, Term) else self._event(trigger),
            self._term(handler.condition),
            tuple(
                (each, self._term(value)) for each, value in handler.assignments if each.key in self._needed
            ),
            jump,
            handler.site,
            handler.owner,
        )

    def _term(self, term: Term) -> Term:
        known = self._terms
        for node in terms.walk([term], lambda node: node not in known):
            known[node] = self._node(node, tuple(known[arg] for arg in node.args))
        return known[term]

    def _node(self, node: Term, args: tuple[Term, ...]) -> Term:
        if node.op == "leaf" and node.data in self._leaves:
            return terms.leaf(self._leaves[node.data], node.site, is_continuous=bool(node.smooth))
        if node.op == "attribute":
            moved = Term(node.op, (), node.site, (self._parts[node.data[0]], node.data[1]))
            moved.reads = node.reads
            return moved
        if node.op == "late":
            late = Term(node.op, (), node.site, list(map(self._term, node.data)))
            late.reads = late.data[0].reads
            return late
        if node.op == "flow" and node.data:
            return Term(node.op, args, node.site, self._leaves.get(node.data), node.kind)
        return node if args == node.args else Term(node.op, args, node.site, node.data, node.kind)


def _as_queue(model: Model) -> Model:
    model = replace(model, handlers=in_one_list(model.handlers, model.parts))
    if not model.buffers:
        return replace(model, capacity=0.0)
    (buffer,) = model.buffers
    return replace(
        model,
        name=buffer.name,
        site=buffer.site,
        sites=model.sites | buffer.sites,
        capacity=buffer.capacity,
        slices=buffer.slices,
        inflow=buffer.inflow,
        outflow=buffer.outflow,
        start_level=buffer.start_level,
        buffers=(),
    )
