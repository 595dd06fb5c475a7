"""A network as the tables that its loop reads."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import interior, merged
from mfqlang.ir.terms import Term
from mfqlang.simulate.blueprint import Blueprint, Role
from mfqlang.simulate.engine import machine as op
from mfqlang.simulate.engine import state
from mfqlang.simulate.instructions import Assembler, Listing
from mfqlang.simulate.network.engine import state as net
from mfqlang.simulate.network.focus import focused
from mfqlang.simulate.network.gauges import Gauge, Gauges
from mfqlang.simulate.network.holding import Holding
from mfqlang.simulate.watch import Watch, recording

_PROBES = {
    "probe": net.PROBE,
    "back": net.BACK,
    "ahead": net.AHEAD,
    "share": net.SHARE,
    "trial": net.TRIAL,
    "inside": net.INSIDE,
}
_FLOWS = {"inflow": net.INFLOW, "outflow": net.OUTFLOW, "drift": net.DRIFT}


class NetworkBlueprint(Blueprint):
    """`gauges` has the fields of each gauge, and `network` those of the whole.

    `zonings` are the sets of thresholds found so far, which all its engines share.
    """

    continuum: Gauges

    def __init__(self, model: Model, watch: Watch) -> None:
        super().__init__(focused(model, watch.buffer), watch)

    def _prepare(self) -> tuple[Gauges, Assembler]:
        along = Gauges(self.model, self._goals)
        assembler = Assembler(self.model, along.leaves, net.GAUGE_REGISTERS * len(along.gauges))
        self._firsts = range(assembler.first_spare, assembler.state_end, net.GAUGE_REGISTERS)
        for gauge, first in zip(along.gauges, self._firsts, strict=True):
            assembler.leaves |= {gauge.key(role): first + place for role, place in _PROBES.items()}
        return along, assembler

    def _fields(self) -> dict[str, Any]:
        model, assembler, watch = self.model, self.assembler, self.watch
        self.zoning_question, self.zonings = state.NONE, list[state.Zones]()
        self.stops_of = [self._stops_of(gauge) for gauge in self.continuum.gauges]
        holding = Holding(model, self.continuum)
        flows, zoning = Listing(assembler, state.PROBE), Listing(assembler, state.PROBE)
        self.gauges = [self._gauge(gauge, holding, flows, zoning) for gauge in self.continuum.gauges]
        self.network = {
            "gauge_count": len(self.gauges),
            "buffer_count": len(model.buffers),
            "on_zoning": zoning.program(),
            "on_rates": self._main.program(),
            "has_jumps": any(handler.jump for handler in model.handlers),
        }
        named = {
            buffer.flow_key(flow): self._firsts[buffer.number] + place
            for buffer in model.buffers
            for flow, place in _FLOWS.items()
        }
        named |= {buffer.key: assembler.leaves[buffer.key] for buffer in model.buffers}
        fields = self._common_fields() | self._timing() | self._passing()
        return fields | recording(watch, assembler, named)

    def _stops_of(self, gauge: Gauge) -> list[float]:
        events = [event for event in self._triggers() if isinstance(event, LevelEvent)]
        named = [event.level for event in events if event.buffer == gauge.number]
        named += [self.watch.goal] if self.watch.goal and gauge.number == self.watch.buffer else []
        stops: list[float] = merged(named, [gauge.bottom, gauge.capacity]).tolist()
        return stops

    def _gauge(self, gauge: Gauge, holding: Holding, flows: Listing, zoning: Listing) -> dict[str, Any]:
        assembler, start, own = self.assembler, len(flows), holding.flows[gauge.number]
        first, is_a_sum = self._firsts[gauge.number], gauge.number >= len(self.model.buffers)
        inflow, outflow = (flows.own(flows(term)) for term in own)
        if not is_a_sum:
            buffer = self.model.buffers[gauge.number]
            for register, name, term in (
                (inflow, "inflow", buffer.inflow),
                (outflow, "outflow", buffer.outflow),
            ):
                self.roles[register] = Role(term, f"the {name} of `{buffer.name}` must be finite, not {{}}")
        size = state.ZERO
        for term in own:
            if any(node.op == "-" for node in terms.walk([term], lambda node: node.op not in ("min", "max"))):
                size = flows.emit(op.MAX, size, flows.size(term))
        if operands := gauge.operands():
            zones = zoning.ask(partial(self._add_zoning, gauge), list(map(zoning, operands)))
        else:
            zones = assembler.constant(self._add_zoning(gauge, []))
        mixing = {first + net.BACK, first + net.AHEAD, first + net.SHARE}
        members = [assembler.leaves[self.model.buffers[number].key] for number in gauge.weights]
        return {
            "level": assembler.leaves[gauge.key("level")],
            "first": first,
            "zoning": zones,
            "inflow": inflow,
            "outflow": outflow,
            "size": size,
            "bottom": gauge.bottom,
            "capacity": gauge.capacity,
            "members": members,
            "weights": list(gauge.weights.values()),
            "member_count": len(members) if is_a_sum else 0,
            "on_flows": flows.since(start),
            "on_itself": flows.between(mixing if gauge in holding.held else set(), {inflow, outflow, size}),
            "can_be_held": gauge in holding.held,
            "is_in_a_goal": any(gauge.key("level") in goal.reads for goal in self._goals),
        }

    def _add_zoning(self, gauge: Gauge, operands: list[float]) -> float:
        stops = self.stops_of[gauge.number]
        levels = merged(gauge.thresholds(operands).tolist(), stops)
        uppers = np.append(levels, levels[-1])
        with np.errstate(invalid="ignore"):
            middles = interior(levels, uppers[1:])
        if gauge.bottom == -math.inf:
            inner = levels[1:-1] if len(levels) > 2 else np.zeros(1)
            middles[0], middles[-2] = inner[0] - 1 - abs(inner[0]), inner[-1] + 1 + abs(inner[-1])
        is_heard = np.isin(levels, [stop for stop in stops if self._is_heard(LevelEvent(stop, gauge.number))])
        places = np.where(is_heard, np.searchsorted(stops, levels), state.NONE)
        self.zonings.append(state.Zones(count=len(levels), levels=uppers, middles=middles, stops=places))
        return len(self.zonings) - 1.0

    def _is_heard(self, stop: LevelEvent) -> bool:
        is_the_goal = self.watch.goal is not None and stop.buffer == self.watch.buffer
        return is_the_goal or any(
            isinstance(e, LevelEvent) and e.buffer == stop.buffer for e in self._triggers()
        )

    def _condition(self, listing: Listing, goal: Term) -> int:
        """Its `==` must not see a level beyond its end, since that is how `supply` and `room` are written."""
        probed, trials = self.continuum(goal), {}
        for node in terms.walk([probed]):
            if node.op == "leaf" and node.data.startswith("probe "):
                trials[node] = terms.leaf(node.data.replace("probe", "trial"), node.site, True)
            elif node.op == "compare" and node.data in ("==", "!=") and node.args[0] in trials:
                inside = terms.leaf(node.args[0].data.replace("probe", "inside"), node.site, True)
                trials[node] = Term(node.op, (inside, node.args[1]), node.site, node.data, node.kind)
        ahead = listing(terms.substituted(probed, trials))
        if not self.continuum.is_timed(goal):
            return ahead
        # A comparison of a clock may hold in the piece that begins, or at just this moment.
        return listing.emit(op.MAX, ahead, listing(goal))
