"""How the level will move next: the rules for thresholds, ends and colors."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.actions import color_in, count_instant, opens, push, run_handlers
from mfqlang.simulate.engine.flows import locate, mix, read_flow, read_side, take
from mfqlang.simulate.engine.machine import fail, read
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.observe import record
from mfqlang.simulate.engine.state import (
    BAD_VALUE,
    BROWNIAN_COLOR,
    COLOR_RAISES_ITSELF,
    DIFFUSING,
    ENDLESS,
    FLOWING,
    LEAVING,
    NONE,
    PROBE,
    ZERO,
    Engine,
    Zones,
)


@inlined
def settle(e: Engine) -> bool:
    """Sets the mode, the speed, the flow, and the levels `low` and `high` that end the step.

    It is false if the state had to change first, so that the question must be asked again.
    """
    path, flow, level = e.path, e.flow, e.path.level
    e.mode = FLOWING
    if e.is_discrete:
        read(e, level, path.top)
        return True
    if e.zoning != ZERO:
        read(e, e.registers[PROBE], path.top)
    zones = locate(e)
    place = path.place
    is_on = level == zones.levels[place]
    read_flow(e, flow, level if is_on else zones.middles[place], path.top, True)
    e.speed, e.low, e.high = flow.drift, max(zones.levels[place], path.floor), zones.levels[place + 1]
    if level == 0 and flow.drift <= 0 and not e.is_noisy:
        e.speed = 0
        return True
    if is_on or (e.colors > 0 and flow.drift > 0 and e.registers[e.flow_color] != path.top):
        return _decide(e, zones, is_on)
    if flow.variance > 0:
        e.mode = DIFFUSING
    return True


@native
def _decide(e: Engine, zones: Zones, is_on: bool) -> bool:
    """A level on a threshold, or about to start a color, goes on only if the other side agrees."""
    path, flow, below, above = e.path, e.flow, e.below, e.above
    level, top, place, here, probe = path.level, path.top, path.place, flow.drift, e.registers[PROBE]
    has_below, has_above = is_on and level > 0, level < e.capacity
    under, over, color = zones.middles[max(place - 1, 0)], zones.middles[place], top
    if e.colors and here > 0:
        read(e, over if has_above else probe, top)
        color = color_in(e, e.flow_color)
    if e.sides_differ:
        if has_below:
            read_side(e, below, under, top, here < 0)
        read_side(e, above, over, color, has_above and here > 0)
    else:
        take(below, flow)
        take(above, flow)
    rises = has_above and here > 0 and above.drift > 0
    falls = has_below and here < 0 and below.drift < 0
    is_noisy_below, is_noisy_above = has_below and below.variance > 0, has_above and above.variance > 0
    if is_noisy_below or is_noisy_above:
        if e.colors:
            fail(e, BROWNIAN_COLOR, 0)
        read(e, probe, top)
        if _meets_noise(e, is_noisy_below, is_noisy_above):
            return _scatter(e, zones, is_noisy_below, is_noisy_above)
        rises = is_noisy_below and has_above and above.drift > 0
        falls = is_noisy_above and has_below and below.drift < 0
        if e.is_ito and has_below and has_above and not (rises or falls):
            # A small variance without a drift would keep the level just inside the quiet side.
            path.level = np.nextafter(level, math.inf if is_noisy_below else 0.0)
            return False
    if rises:
        read(e, over, color)
        take(flow, above)
        if opens(e, color, top):
            if opens(e, e.registers[e.flow_color], color):
                fail(e, COLOR_RAISES_ITSELF, e.flow_color)
            push(e, color)
            e.low = level
            if e.zoning != ZERO:
                e.high = locate(e).levels[path.place + 1]
    elif falls:
        read(e, under, top)
        take(flow, below)
        e.low, e.high = max(zones.levels[place - 1], path.floor), level
    else:
        read(e, probe, top)
        if e.sides_differ:
            mix(e, has_below, has_above)
    e.speed, flow.variance = flow.drift if rises or falls else 0.0, 0
    return True


@native
def _meets_noise(e: Engine, is_noisy_below: bool, is_noisy_above: bool) -> bool:
    """Whether the level leaves this threshold into Brownian motion."""
    level = e.path.level
    if level == 0 or level == e.capacity:
        absorbs = e.absorbs_below if level == 0 else e.absorbs_above
        if e.registers[absorbs] != e.registers[absorbs]:
            fail(e, BAD_VALUE, absorbs)
        return e.registers[absorbs] != 1
    if is_noisy_below and is_noisy_above:
        return True
    return e.above.drift < 0 if is_noisy_below else e.below.drift > 0


@native
def _scatter(e: Engine, zones: Zones, is_noisy_below: bool, is_noisy_above: bool) -> bool:
    """The level comes back to this threshold at once, so its handlers run until they change nothing."""
    place = e.path.place
    if zones.stops[place] != NONE:
        stop = e.stops[zones.stops[place]]
        if run_handlers(e, stop.signal):
            count_instant(e, ENDLESS)
            return False
        stop.is_endless = True
        for k in range(stop.signal.stream_count):
            if stop.signal.streams[k].spacing > 0:
                record(e, stop.signal.streams[k].number, math.inf, stop.level)
    e.below.variance *= is_noisy_below
    e.above.variance *= is_noisy_above
    e.mode, e.low, e.speed, e.flow.variance = LEAVING, zones.levels[max(place - 1, 0)], 0, 0
    return True
