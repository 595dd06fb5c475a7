"""`effective_bandwidth`: Λ(θ) / θ for a source's rate. See Kelly, "Notes on effective bandwidths" (1996)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfqlang.compile.clocks import clocks_of
from mfqlang.compile.inputs import Clocked, Zoned, reads_level, reads_time
from mfqlang.compile.shares import Splitter, rates_of
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Handler, Model, Part, SourceEvent
from mfqlang.ir.scalars import is_close
from mfqlang.ir.shared_events import may_coincide
from mfqlang.ir.terms import TOP, Term
from mfqlang.query.tails.inputs import Chain, net, refuse_traces
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.tails.periodic import Periodic

# Past these products of θ and a burst, θ times a rate may underflow, or the rarest states may.
_LEAST_TILT, _GREATEST_TILT = 1e-200, 1e60


def effective_bandwidth(model: Model, measure: Measure) -> tuple[float, int]:
    """The value, and the states of the largest chain that it needed."""
    site, clocks = measure.site, clocks_of(model)
    assert measure.subject
    source, tilt = _fed_by(model, measure.subject), measure.argument
    refuse_traces(source)
    read = {key for term in source.terms() for key in term.reads}
    if model.buffers or reads_level(source) or read & {TOP, "inflow", "outflow", "drift"}:
        raise site.error(
            "this source depends on a buffer's level, so it has no effective bandwidth by itself",
            "ask for the buffer's `decay_rate`, or name a source that nothing feeds back on",
        )
    values, states = [], 1
    for count, share in Splitter(source).shares():
        value, size = _of_share(share, clocks, tilt, measure)
        values.append(count * value)
        states = max(states, size)
    return net(values), states


def _of_share(share: Model, clocks: list[Part], tilt: float, measure: Measure) -> tuple[float, int]:
    if reads_time(share):
        clocked = Clocked(share)
        value = _bandwidth(clocked.compile(clocks), tilt)
        size, may_differ = clocked.environment.size, clocked.has_transient_states and tilt != 0
    else:
        zoned = Zoned(share)
        zoned.compile(np.zeros(1))
        chain, size = zoned.chains[0], zoned.environment.size
        value = _bandwidth(chain.within(np.flatnonzero(zoned.occupied[0])), tilt)
        passing = [each for each in map(chain.within, chain.classes(zoned.reached[0])) if not each.is_closed]
        others = [_bandwidth(each, tilt) for each in passing if tilt]
        may_differ = any((other - value) * tilt > 0 and not is_close(other, value) for other in others)
    if may_differ:
        raise measure.site.error(
            "at this θ, the effective bandwidth depends on states in which the source starts, and never returns to",
            "start it, with `initially`, in a state of its long run",
        )
    return value, size


def _fed_by(model: Model, rate: Term) -> Model:
    """The model with only this inflow, and only the sources, variables and handlers that it depends on."""
    splitter = Splitter(model)
    needed, waiting = set(), splitter.units([rate])
    handlers = [replace(handler, jump=None) for handler in model.handlers]
    kept: set[Handler] = set()
    while waiting:
        if (unit := waiting.pop()) in needed:
            continue
        needed.add(unit)
        if isinstance(unit, Part):
            waiting += splitter.units(rates_of(unit))
            continue
        setting = [each for each in handlers if any(unit is variable for variable, _ in each.assignments)]
        # An earlier handler of the same event can keep one from running.
        kept |= {
            h for h in handlers for s in setting if h is s or may_coincide(h.trigger, s.trigger, model.parts)
        }
        for handler in kept:
            waiting += [*splitter.units(handler.terms()), *(variable for variable, _ in handler.assignments)]
            if isinstance(event := handler.trigger, SourceEvent):
                waiting += [part for part in model.parts if event.matches(part, part.chain.events)]
    zero = terms.constant(0.0, model.site)
    return replace(
        model,
        parts=tuple(part for part in model.parts if part in needed or part.rate_key in rate.reads),
        variables=tuple(variable for variable in model.variables if variable in needed),
        handlers=tuple(handler for handler in handlers if handler in kept),
        inflow=rate,
        outflow=zero,
        variance=zero,
        flow_color=zero,
        colors=0,
        is_discrete=False,
        capacity=math.inf,
        slices=0,
        service=None,
    )


def _bandwidth(chain: Chain, tilt: float) -> float:
    if math.isinf(tilt):
        if isinstance(chain, Periodic) and not chain.is_always_irreducible:
            raise SolveError("its peak rate is not known, since some of its moves stop at some times")
        return chain.peak if tilt > 0 else -chain.mirrored().peak
    if tilt == 0:
        return chain.mean_flows[0]
    tilt = math.copysign(max(abs(tilt), _LEAST_TILT / (chain.burst or 1.0)), tilt)
    if abs(tilt) * chain.burst > _GREATEST_TILT or (growth := chain.growth(tilt)) == math.inf:
        raise SolveError(
            "θ is too large for a number to hold its growth rate; for its limit, write `inf` or `-inf`"
        )
    return growth / tilt
