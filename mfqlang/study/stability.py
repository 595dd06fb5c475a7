"""Which infinite buffers of a network grow without bound, found without solving the network.

While a buffer is very high, nothing feels its level move. So the others form a smaller network, in which its mean
flows decide whether it comes back (the induced chain of Fayolle, Malyshev and Menshikov, 1995). Those means are
exact where they depend on at most one buffer, or follow from the balance of flows: a stable infinite buffer passes
on all that it gets. Elsewhere the load stays unknown.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from mfqlang.compile.long_run import Load, Unstable, unstable
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, LevelEvent, Model
from mfqlang.ir.networks import mean_level, needed_buffers, projected
from mfqlang.ir.scalars import reported_error
from mfqlang.ir.slicing import with_terms
from mfqlang.ir.terms import Term
from mfqlang.query.exact import ExactSolver

# A level above every threshold.
_VERY_HIGH = 1e30
# Mean flows within this share of each other are equal, which is unstable.
_SAME_FLOW = 1e-11
# A mean that would take longer than this stays unknown.
_MOST_SECONDS = 0.5
_High = frozenset[Buffer]


class _Unknown(Exception):
    """A mean flow that only the whole network's solution would give."""


class Loads:
    """The loads of one network's buffers. `high` is always the set of buffers that are taken to be very high."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._solver = ExactSolver(lambda _: None, None)
        self._means: dict[tuple[Term, _High], float] = {}
        self._without: dict[_High, Model] = {}
        self._free = frozenset(filter(self._moves_only_by_flows, model.buffers))

    def _moves_only_by_flows(self, buffer: Buffer) -> bool:
        """The environment must not remember the level either, or its state up there would be unknown."""
        model = self._model
        for handler in model.handlers:
            watches = isinstance(handler.trigger, LevelEvent) and handler.trigger.buffer == buffer.number
            if watches or (handler.jump and handler.jump.buffer == buffer.number):
                return False
        is_read = any(buffer.key in term.reads for term in replace(model, buffers=()).terms())
        return buffer.capacity == math.inf and not is_read

    def of(self, buffer: Buffer) -> Load | None:
        """None if the buffer is finite, or if its load is unknown."""
        if buffer not in self._free:
            return None
        with suppress(_Unknown):
            return self._load(buffer, frozenset())
        # It may still be one of several that grow together.
        high = self._free.intersection(needed_buffers(self._model, mean_level(buffer)))
        with suppress(_Unknown):
            while buffer in high:
                growing = frozenset(each for each in high if self._load(each, high).sign >= 0)
                if growing == high:
                    return self._load(buffer, high)
                high = growing
        return None

    def require_stable(self) -> None:
        """Names the first buffer that is known to be unstable."""
        for buffer in self._model.buffers:
            queue, measure = projected(self._model, mean_level(buffer))
            if not queue.buffers and buffer.capacity == math.inf:
                try:
                    self._solver.check(queue, measure)
                except Unstable as problem:
                    raise problem from None
                except ModelError:
                    continue
            elif problem_found := self.instability(buffer):
                raise problem_found from None

    def instability(self, buffer: Buffer) -> Unstable | None:
        load = self.of(buffer)
        if load is None or load.sign < 0:
            return None
        return unstable(replace(self._model, name=buffer.name, site=buffer.site), load, "")

    def _load(self, buffer: Buffer, high: _High) -> Load:
        inflow, outflow = (self._mean(flow, high | {buffer}) for flow in (buffer.inflow, buffer.outflow))
        if inflow == 0:
            return Load(0.0, outflow, -1)
        return Load(inflow, outflow, 1 if inflow >= outflow * (1 - _SAME_FLOW) else -1)

    def _mean(self, term: Term, high: _High) -> float:
        high = high.intersection(needed_buffers(self._model, Measure("mean", term.site, term)))
        if (term, high) not in self._means:
            self._means[term, high] = self._new_mean(term, high)
        return self._means[term, high]

    def _new_mean(self, term: Term, high: _High) -> float:
        if term.op == "constant":
            return float(term.data)
        if term.op == "flow":
            return self._mean(term.args[0], high)
        if term.op in ("+", "-"):
            first, second = (self._mean(side, high) for side in term.args)
            return first + second if term.op == "+" else first - second
        if term.op == "*" and any(side.op == "constant" for side in term.args):
            return math.prod(self._mean(side, high) for side in term.args)
        if giver := next((buffer for buffer in self._free if _is_output(term, buffer)), None):
            if giver in high or self._load(giver, high).sign >= 0:
                return self._mean(giver.outflow, high | {giver})
            return self._mean(giver.inflow, high)
        return self._solved(term, high)

    def _solved(self, term: Term, high: _High) -> float:
        if high not in self._without:
            self._without[high] = with_terms(
                replace(self._model, checks=()), lambda each: _raised(each, high)
            )
        model, asked = self._without[high], Measure("mean", term.site, _raised(term, high))
        queue, measure = projected(model, asked)
        try:
            if queue.buffers or self._solver.estimate(queue, measure).cost.seconds > _MOST_SECONDS:
                raise _Unknown
            mean = self._solver(queue, measure)
        except Unstable:
            growing = {self._model.buffers[buffer.number] for buffer in needed_buffers(model, asked)}
            if growing and growing <= self._free:
                return self._mean(term, high | growing)
            raise _Unknown from None
        except ModelError:
            raise _Unknown from None
        if not math.isfinite(mean + (reported_error(mean) or 0)):
            raise _Unknown
        return float(mean)


def _raised(term: Term, high: _High) -> Term:
    keys = {buffer.key for buffer in high}
    levels = [node for node in terms.walk([term], lambda node: bool(node.reads & keys)) if node.op == "leaf"]
    return terms.substituted(term, {node: terms.constant(_VERY_HIGH, node.site) for node in levels})


def _is_output(term: Term, buffer: Buffer) -> bool:
    """Whether it is `min(a.outflow, a.supply)`, as `a.output` is written out."""
    site = term.site
    sides = terms.leaf(buffer.key, site), terms.constant(0.0, site)
    inflow = Term("flow", (buffer.inflow,), site, buffer.flow_key("inflow"))
    outflow = Term("flow", (buffer.outflow,), site, buffer.flow_key("outflow"))
    supply = terms.where(Term("compare", sides, site, "=="), inflow, terms.constant(math.inf, site), site)
    return terms.alike(term, Term("min", (outflow, supply), site))
