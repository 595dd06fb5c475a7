"""Reads the measures of a network, and has each answered from just the buffers that it depends on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from mfqlang.elaborate.declarations.buffers import (
    MEASURE_WORDS,
    MEASURES_OF,
    STATE_WORDS,
    ambiguous,
    network_events,
)
from mfqlang.elaborate.declarations.customers import CUSTOMER_WORDS, check_customers, customer_leaf
from mfqlang.elaborate.declarations.measures import MeasureReader, Period
from mfqlang.elaborate.declarations.passages import PassageReader
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import AtItsUse, Scope, Yielding
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir import terms
from mfqlang.ir.measure import Answerer, Measure, Quantity
from mfqlang.ir.model import Buffer, Event, Model
from mfqlang.ir.networks import mean_level, needed_buffers, projected
from mfqlang.ir.scalars import on_numbers
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.ir.vocabulary import members_of
from mfqlang.syntax import tree


class _OwnedKey(str):
    """The key of a quantity's leaf, which remembers its buffer until the measure is made."""

    buffer: int


def _owned(leaf: Term, buffer: int) -> Term:
    leaf.data = _OwnedKey(leaf.data)
    leaf.data.buffer = buffer
    return leaf


class _BuffersPeriod(Period):
    def __init__(self, name: str, buffer: int) -> None:
        super().__init__(name, members_of(name))
        self._buffer = buffer

    def member(self, name: str, indices: Sequence[Value], site: Site) -> Term:
        return _owned(super().member(name, indices, site), self._buffer)


class NetworkMeasureReader(MeasureReader):
    """A bare `level` or `delay` is allowed only in a network of one buffer."""

    def __init__(
        self, evaluator: Evaluator, query: tree.Query, model: Callable[[Site], Model], answer: Answerer
    ):
        super().__init__(evaluator, query, model, lambda model, measure: answer(*projected(model, measure)))
        self._passages = PassageReader(self._only_queue)

    def names(self) -> dict[str, Value]:
        words = [word for word in (*STATE_WORDS, *MEASURE_WORDS) if word not in CUSTOMER_WORDS]
        is_ambiguous = len(self._model(self._evaluator.site(self._query)).buffers) > 1
        lazy = Yielding if is_ambiguous else AtItsUse
        bare = {word: lazy(partial(self._bare, word)) for word in words}
        bare["decay_rate"] = Yielding(partial(self._bare, "decay_rate"))
        return super().names() | bare | {MEASURES_OF: self._of_buffer}

    def _only(self, word: str, site: Site) -> Buffer:
        buffers = self._model(site).buffers
        if len(buffers) > 1:
            raise ambiguous(word, [buffer.name for buffer in buffers], site)
        return buffers[0]

    def _only_queue(self, site: Site) -> Model:
        return projected(self._model(site), mean_level(self._only("time_to(x)", site)))[0]

    def _bare(self, word: str, site: Site) -> Value:
        buffer = self._only(word, site)
        if word in STATE_WORDS:
            return terms.leaf(f"{word} {buffer.number}", site, is_continuous=word == LEVEL)
        return self._of_buffer(buffer.number, word, site)

    def _customer(self, name: str, site: Site) -> Term:
        if name not in MEASURE_WORDS:
            return super()._customer(name, site)
        leaf: Term = self._bare(name, site)
        return leaf

    def _of_buffer(self, number: int, word: str, site: Site) -> Value:
        model = self._model(site)
        if word in ("throughput", "loss_ratio"):
            return self._flow_measure(word, site, model.buffers[number])
        if word == "decay_rate":
            return self._decay_rate(site, number)
        if word in ("busy", "idle"):
            return _BuffersPeriod(word, number)
        if word == "delay":
            return _owned(terms.leaf(Quantity(word).key, site, is_continuous=True), number)
        return _owned(customer_leaf(word, _with_own_handlers(model, number), site), number)

    def _event(self, node: tree.Expr, scope: Scope, model: Model) -> Event:
        def meant(word: str, site: Site) -> tuple[int, float]:
            buffer = self._only(word, site)
            return buffer.number, buffer.capacity

        first, *others = network_events(self._evaluator, node, scope, meant)
        if others:
            raise self._evaluator.site(node).error(
                "several of the network's sources emit this event, and a measure can follow only one",
                "name one of those sources",
            )
        return first

    def _at_its_time(self, measure: Measure) -> Measure:
        """At `time_to(x)` the level is cut off at the ends, and it is found there by a queue's name for it."""
        first, *others = self._model(measure.site).buffers
        if not others:
            levels = [
                node for node in terms.walk(measure.terms) if node.op == "leaf" and node.data == first.key
            ]
            measure = measure.with_replaced({node: terms.leaf(LEVEL, node.site, True) for node in levels})
        return super()._at_its_time(measure)

    def _answered(self, model: Model, measure: Measure) -> float:
        measure = _with_flows_as_leaves(_with_its_buffer(measure, model), model)
        if measure.family == "customer" and measure.buffer is not None:
            check_customers(_with_own_handlers(model, measure.buffer), measure)
        if measure.subject and (parts := _smaller_means(model, measure)):
            return on_numbers(
                measure.subject.op, [self._answered(model, part) for part in parts], measure.site
            )
        return super()._answered(model, measure)


def _with_own_handlers(model: Model, number: int) -> Model:
    own = tuple(handler for handler in model.handlers if handler.owner == number)
    return replace(model, name=model.buffers[number].name, handlers=own)


def _smaller_means(model: Model, measure: Measure) -> list[Measure]:
    """The means of the two sides of a sum, if each needs fewer buffers than the sum does."""
    subject = measure.subject
    if measure.kind != "mean" or subject is None or subject.op not in ("+", "-") or measure.quantities:
        return []
    parts = [replace(measure, subject=side) for side in subject.args]
    whole = len(needed_buffers(model, measure))
    return parts if all(len(needed_buffers(model, part)) < whole for part in parts) else []


def _with_its_buffer(measure: Measure, model: Model) -> Measure:
    owned = [node for node in terms.walk(measure.terms) if isinstance(node.data, _OwnedKey)]
    owners = sorted({node.data.buffer for node in owned})
    if len(owners) > 1:
        first, second = (model.buffers[owner].name for owner in owners[:2])
        raise measure.site.error(
            f"the delays and periods of `{first}` and `{second}` have no joint law here",
            f"ask about each in its own measure, as in `mean({first}.delay) + mean({second}.delay)`",
        )
    if owners:
        plain = {node: terms.leaf(str(node.data), node.site, is_continuous=True) for node in owned}
        return replace(measure.with_replaced(plain), buffer=owners[0])
    # `time_to(x)` is of the only buffer, and does not say so.
    is_bare = any(q.name == "time_to" for q in measure.quantities) or any(
        LEVEL in t.reads for t in measure.all_terms
    )
    return replace(measure, buffer=0) if is_bare else measure


def _with_flows_as_leaves(measure: Measure, model: Model) -> Measure:
    """Where a threshold holds a level, a flow that reads it is a mix of its values on the two sides.

    Only a solver knows that mix. Any other flow stays a term, so its buffer need not be solved for it.
    """
    levels = {buffer.key for buffer in model.buffers}
    flows = [node for node in terms.walk(measure.all_terms) if node.op == "flow" and node.data]
    leaves = {
        node: terms.leaf(node.data, node.site) if node.reads & levels else node.args[0] for node in flows
    }
    return measure.with_replaced(leaves) if leaves else measure
