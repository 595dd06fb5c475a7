"""The ordinary queue that stands for two buffers, when one of them takes only the levels of a mesh.

That level steps to a neighbour at the rate of its drift over the distance. So its mean drift is the true one, and
the steps add a variance in proportion to their length. This is the upwind scheme, read as a Markov chain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, Handler, LevelEvent, Variable
from mfqlang.ir.scalars import Array, is_close
from mfqlang.ir.slicing import with_terms
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.refine.pair.algebra import all_of, applied, at_level, compared, negated, rebinding
from mfqlang.query.refine.pair.coupling import Coupling

_Trigger = TypeVar("_Trigger")


def _unnumbered(event: _Trigger) -> _Trigger | LevelEvent:
    return LevelEvent(event.level) if isinstance(event, LevelEvent) else event


class Meshed:
    """`model` is the queue of the `exact` buffer. The other buffer is at one of the rising `levels`."""

    def __init__(self, coupling: Coupling, exact: Buffer, levels: Array) -> None:
        self._coupling, self._levels = coupling, levels
        network, other = coupling.model, coupling.other(exact)
        self._other, self._site = other, other.site
        start = other.start_level if isinstance(other.start_level, float) else 0.0
        first = int(np.abs(levels - start).argmin()) + 1
        self._cell = Variable(f"cell of {other.name}", 1, len(levels), first, other.site)
        self._place = terms.leaf(self._cell.key, other.site)
        level = terms.leaf(LEVEL, exact.site, is_continuous=True)
        self._read = read = rebinding({exact.key: level, other.key: self._by_cell(levels)})
        handlers = [
            replace(h, trigger=_unnumbered(h.trigger), jump=h.jump and replace(h.jump, buffer=None))
            for h in [*(h for h in network.handlers if self._awaited(h) is None), *self._steps()]
        ]
        queue = replace(
            network,
            name=exact.name,
            site=exact.site,
            buffers=(),
            variables=(*network.variables, self._cell),
            handlers=tuple(handlers),
            capacity=exact.capacity,
            slices=exact.slices,
            inflow=coupling.flows.inflows[exact.number],
            outflow=coupling.flows.outflows[exact.number],
            start_level=exact.start_level,
            start_given=network.start_given and read(network.start_given),
            checks=tuple(
                replace(c, message=tuple(part if isinstance(part, str) else read(part) for part in c.message))
                for c in network.checks
            ),
        )
        self.model = with_terms(queue, read)

    def measure(self, measure: Measure) -> Measure:
        measure = measure.with_each_term(flows_spelt_out(self._coupling)).with_each_term(self._read)
        return replace(measure, event=_unnumbered(measure.event), buffer=None)

    def _by_cell(self, values: Array) -> Term:
        return Term("gather", (self._place,), self._site, values)

    def _awaited(self, handler: Handler) -> int | None:
        """The cell whose reaching the handler waits for, if any. It is 0 for a level that is not in the mesh."""
        event = handler.trigger
        if not isinstance(event, LevelEvent) or event.buffer != self._other.number:
            return None
        cell = int(np.abs(self._levels - event.level).argmin())
        return cell + 1 if is_close(self._levels[cell], event.level) else 0

    def _steps(self) -> Iterator[Handler]:
        """A step onto a level also runs the first of that level's handlers whose condition holds."""
        flows, other, site = self._coupling.flows, self._other, self._site
        closeness = 1 / np.diff(self._levels)
        for way, per_length in ((1, np.append(closeness, 0.0)), (-1, np.append(0.0, closeness))):
            rate = applied("*", flows.drift(other), self._by_cell(way * per_length))
            target = applied("+", self._place, float(way))
            is_open = flows.moves(other, way)
            for handler in self._coupling.model.handlers:
                if cell := self._awaited(handler):
                    there = at_level(other, self._levels[cell - 1])
                    runs = all_of(compared(target, "==", float(cell)), there(handler.condition))
                    changes = [(variable, there(value)) for variable, value in handler.assignments]
                    jump = handler.jump and replace(handler.jump, size=there(handler.jump.size))
                    yield Handler(
                        rate, all_of(is_open, runs), (*changes, (self._cell, target)), jump, handler.site
                    )
                    is_open = all_of(is_open, negated(runs))
            if len(self._levels) > 1:
                yield Handler(rate, is_open, ((self._cell, target),), None, site)


def flows_spelt_out(coupling: Coupling) -> Callable[[Term], Term]:
    """Puts each flow's term in the place of the leaf by which a measure reads it."""
    flows, values = coupling.flows, {}
    for buffer in coupling.model.buffers:
        values[buffer.flow_key("inflow")] = flows.inflows[buffer.number]
        values[buffer.flow_key("outflow")] = flows.outflows[buffer.number]
        values[buffer.flow_key("drift")] = flows.drift(buffer)
    return rebinding(values)
