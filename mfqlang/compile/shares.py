"""A queue as a sum of independent queues, each with its share of the flows and jumps at every level.

Copies of a source that add up by themselves are one such share, and a count. So no joint states are built but those of
sources that read each other, or that a flow combines in some other way than by a sum.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import networkx

from mfqlang.compile.independence import Unit
from mfqlang.compile.revision import Revision, attribute
from mfqlang.ir import terms
from mfqlang.ir.model import Handler, LevelEvent, Model, Part, SourceEvent
from mfqlang.ir.terms import Term

# A group goes by one of its units. None is the group of all that reads no unit.
_Group = Unit | None


class Share(NamedTuple):
    """Independent `copies` of `model`. Its terms still read each clock by its key in the whole model."""

    copies: int
    model: Model


def rates_of(part: Part) -> list[Term]:
    return [moves.rate for moves in part.chain.moves if isinstance(moves.rate, Term)]


def _reads_state(term: Term) -> bool:
    """The level and the time are the same for all shares, so they tie nothing together."""
    return any(key.startswith(("source ", "var ")) for key in term.reads)


def _linear_places(term: Term) -> range | None:
    """The places of the arguments of which the term is a linear combination, if all others are free of the state."""
    count, reading = len(term.args), [place for place, arg in enumerate(term.args) if _reads_state(arg)]
    if term.op == "*":
        return range(reading[0], reading[0] + 1) if len(reading) == 1 else None
    places = {
        **dict.fromkeys(("+", "-", "negate", "flow"), range(count)),
        **dict.fromkeys(("where", "select"), range(1, count)),
        "/": range(1),
        "cases": range(0, count, 2),
    }.get(term.op)
    return places if places and all(place in places for place in reading) else None


def _unguarded(term: Term) -> Term:
    """An attribute that is a term is summed as `if n > 0 then n * value else 0`, which is linear in the count n."""
    found = {}
    for node in terms.walk([term], _reads_state):
        if node.op == "where" and node.args[0].op == "compare" and node.args[1].op == "*":
            (count, bound), (factor, value), otherwise = node.args[0].args, node.args[1].args, node.args[2]
            is_zero = all(each.op == "constant" and each.data == 0 for each in (bound, otherwise))
            is_count = count is factor and count.op == "attribute" and count.data[1].min() >= 0
            if is_count and is_zero and node.args[0].data == ">" and not _reads_state(value):
                found[node] = node.args[1]
    return terms.substituted(term, found)


def _summands(term: Term) -> Iterator[Term]:
    waiting, seen = [term], set()
    while waiting:
        node = waiting.pop()
        if node not in seen and _reads_state(node):
            seen.add(node)
            if _linear_places(node):
                waiting += node.args
            else:
                yield node


def _split(term: Term, group_of: Callable[[Term], _Group]) -> dict[_Group, Term]:
    """Terms that add up to this one, each of which reads one group."""
    found: dict[Term, dict[_Group, Term]] = {}
    zero = terms.constant(0.0, term.site)

    def of(node: Term) -> dict[_Group, Term]:
        if node in found:
            return found[node]
        return {group_of(node) if _reads_state(node) else None: node}

    for node in terms.walk([term], lambda node: _reads_state(node) and bool(_linear_places(node))):
        split = {place: of(node.args[place]) for place in _linear_places(node) or ()}
        # A long sum grows by one group at a time, and its other groups stay as they are.
        found[node] = dict(split[0]) if node.op == "+" else {}
        for group in split[1] if node.op == "+" else {g: None for each in split.values() for g in each}:
            args = [split[k].get(group, zero) if k in split else arg for k, arg in enumerate(node.args)]
            found[node][group] = Term(node.op, tuple(args), node.site, node.data, node.kind)
    return of(term)


class Splitter:
    """With `splits_rates`, Poisson jumps at a sum of rates become a stream for each summand. One may be negative."""

    def __init__(self, model: Model, splits_rates: bool = True) -> None:
        self._model, self._splits_rates = model, splits_rates
        self._parts = {part.number: part for part in model.parts}
        self._variables = {variable.key: variable for variable in model.variables}
        self._sets = networkx.utils.UnionFind([None, *model.parts, *model.variables])
        # Parts whose copies must be counted together.
        self._joint: set[Unit] = set()

    def units(self, used: Iterable[Term]) -> list[Unit]:
        """The sources and variables that these terms read."""
        found: list[Unit] = []
        for node in terms.walk(used, _reads_state):
            if node.op == "attribute":
                found.append(self._parts[node.data[0]])
            elif node.op == "leaf":
                found.append(self._variables[node.data])
            elif node.op == "late":
                found += self.units(node.data)
        return found

    def _touched(self, handler: Handler) -> list[Unit]:
        return [*self.units(handler.terms()), *(variable for variable, _ in handler.assignments)]

    def _tie(self, units: list[Unit]) -> None:
        self._sets.union(*units)
        self._joint.update(units)

    def _group(self, units: list[Unit]) -> _Group:
        group: _Group = self._sets[units[0]] if units else None
        return group

    def _is_a_stream(self, handler: Handler) -> bool:
        trigger, *others = handler.terms()
        is_plain = trigger is handler.trigger and not handler.assignments and not self.units(others)
        return self._splits_rates and is_plain

    def shares(self) -> list[Share]:
        model = self._model
        flows = [_unguarded(term) for term in (model.inflow, model.outflow, model.variance)]
        streams = {h: _unguarded(next(h.terms())) for h in model.handlers if self._is_a_stream(h)}
        for term in (*flows, *streams.values()):
            for summand in _summands(term):
                if summand.op != "attribute":
                    self._tie(self.units([summand]))
        owners = self._tie_moves([handler for handler in model.handlers if handler not in streams])

        def split(term: Term) -> dict[_Group, Term]:
            return _split(term, lambda summand: self._group(self.units([summand])))

        handlers: dict[_Group, list[Handler]] = defaultdict(list)
        for handler in model.handlers:
            if handler in streams:
                for group, rate in split(streams[handler]).items():
                    handlers[group].append(replace(handler, trigger=rate))
            else:
                for group in {self._group(units) for units in owners[handler]}:
                    handlers[group].append(handler)
        members: dict[_Group, list[Unit]] = {None: []}
        every: list[Unit] = [*self._parts.values(), *self._variables.values()]
        for unit in every:
            members.setdefault(self._sets[unit], []).append(unit)
        shared, zero = list(map(split, flows)), terms.constant(0.0, model.site)
        found = [
            self._share(units, [each.get(group, zero) for each in shared], handlers[group])
            for group, units in members.items()
        ]
        return [share for share in found if share.copies]

    def _tie_moves(self, handlers: list[Handler]) -> dict[Handler, list[list[Unit]]]:
        """Ties what moves together, and gives the units in whose groups each handler runs."""
        touched = {handler: self._touched(handler) for handler in handlers}
        owners: dict[Handler, list[list[Unit]]] = {handler: [] for handler in handlers}
        for part in self._parts.values():
            read = self.units(rates_of(part))
            for handler in handlers:
                if isinstance(event := handler.trigger, SourceEvent) and event.matches(
                    part, part.chain.events
                ):
                    owners[handler].append([part])
                    read += touched[handler]
            if read:
                self._tie([part, *read])
        # Only the first handler that applies runs, so those of the level stay together.
        of_level = [unit for h in handlers if isinstance(h.trigger, LevelEvent) for unit in touched[h]]
        for handler in handlers:
            if not isinstance(handler.trigger, SourceEvent):
                owners[handler] = [of_level if isinstance(handler.trigger, LevelEvent) else touched[handler]]
                self._tie(owners[handler][0])
        return owners

    def _share(self, units: list[Unit], flows: list[Term], handlers: list[Handler]) -> Share:
        old = [unit for unit in units if isinstance(unit, Part)]
        is_apart = len(old) == 1 and old[0] not in self._joint
        new = {
            part.number: replace(
                part,
                number=number,
                copies=1 if is_apart else part.copies,
                chain=replace(part.chain, checks=()),
            )
            for number, part in enumerate(old)
        }

        def reading(term: Term) -> Term:
            if term.op != "attribute":
                return term
            return terms.relocated(attribute(new[term.data[0]], term.data[1]), term.site)

        no = terms.constant(False, self._model.site)
        own = replace(
            self._model,
            variables=tuple(unit for unit in units if not isinstance(unit, Part)),
            inflow=flows[0],
            outflow=flows[1],
            variance=flows[2],
            handlers=tuple(handlers),
            absorbs_below=no,
            start_level=0.0,
            start_given=None,
            checks=(),
            service=None,
        )
        return Share(old[0].copies if is_apart else 1, Revision(own, list(new.values()), reading).model)
