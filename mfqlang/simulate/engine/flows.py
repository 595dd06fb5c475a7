"""The flows at a level, and their mix on a threshold that holds the level."""

from __future__ import annotations

import math

from mfqlang.ir.scalars import ROUNDING
from mfqlang.simulate.engine.machine import fail, read
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.state import BAD_VALUE, Engine, Flow, Zones


@inlined
def read_flow(e: Engine, flow: Flow, probe: float, top: float, is_needed: bool) -> None:
    """An invalid flow counts as 0, unless it is needed."""
    read(e, probe, top)
    inflow, outflow, variance = e.registers[e.inflow], e.registers[e.outflow], e.registers[e.variance]
    drift = inflow - outflow
    if not (abs(drift) + variance < math.inf and variance >= 0):
        if is_needed:
            culprit = (
                e.variance if abs(drift) < math.inf else e.outflow if abs(inflow) < math.inf else e.inflow
            )
            fail(e, BAD_VALUE, culprit)
        inflow = outflow = drift = variance = 0.0
    flow.inflow, flow.outflow, flow.variance = inflow, outflow, variance
    flow.drift = drift if abs(drift) > ROUNDING * abs(inflow) else 0.0


@native
def read_side(e: Engine, side: Flow, probe: float, top: float, is_needed: bool) -> None:
    read_flow(e, side, probe, top, is_needed)


@inlined
def take(flow: Flow, other: Flow) -> None:
    flow.inflow, flow.outflow, flow.drift, flow.variance = (
        other.inflow,
        other.outflow,
        other.drift,
        other.variance,
    )


@inlined
def locate(e: Engine) -> Zones:
    """Finds the threshold at or below the level, and gives the thresholds."""
    path, level = e.path, e.path.level
    zones = e.zonings[int(e.registers[e.zoning])]
    place = min(path.place, zones.count - 1)
    while level < zones.levels[place]:
        place -= 1
    while place + 1 < zones.count and level >= zones.levels[place + 1]:
        place += 1
    path.place = place
    return zones


@native
def mix(e: Engine, has_below: bool, has_above: bool) -> None:
    """For a level that stays against its own drift. Its own flow stands in for a side that does not push back."""
    flow, below, above = e.flow, e.below, e.above
    is_noisy_below = has_below and has_above and below.variance > 0
    is_noisy_above = has_below and has_above and above.variance > 0
    pushes_up = has_below and (is_noisy_below or below.drift >= 0)
    pushes_down = has_above and (is_noisy_above or above.drift <= 0)
    if not ((flow.drift > 0 and pushes_down) or (flow.drift < 0 and pushes_up)):
        return
    rising, falling = below if pushes_up else flow, above if pushes_down else flow
    rise, fall = 1.0 if is_noisy_below else rising.drift, 1.0 if is_noisy_above else -falling.drift
    share = fall / (rise + fall) if rise + fall > 0 else 1.0
    flow.inflow = flow.outflow = share * rising.inflow + (1 - share) * falling.inflow
    flow.drift = 0


@native
def read_threshold(e: Engine) -> None:
    """The flows that a measure reads when the level arrives at a threshold."""
    path = e.path
    read_side(e, e.flow, path.level, path.top, False)
    if e.sides_differ and not e.is_discrete:
        zones, color = locate(e), 0.0
        if e.colors:
            # A flow that leaves upward takes the color that holds just above.
            read(e, zones.middles[path.place] if path.level < e.capacity else path.level, path.top)
            color = max(e.registers[e.flow_color], 1.0 if e.is_unordered else path.top)
        read_side(e, e.below, zones.middles[max(path.place - 1, 0)], path.top, False)
        read_side(e, e.above, zones.middles[path.place], color, False)
        if e.below.variance == 0 and e.above.variance == 0:
            mix(e, path.level > 0, path.level < e.capacity)
        read(e, path.level, path.top)
