"""How all the levels will move next.

Each gauge on a threshold stays, leaves, or is held by a mix of two sides, by the rules for one queue. Its choice can
change the flows of others, so the gauges are swept in turn until no choice changes. That usually takes one or two sweeps.
"""

from __future__ import annotations

import math

from mfqlang.ir.scalars import ROUNDING
from mfqlang.simulate.engine.machine import execute, execute_here, fail
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.state import BAD_VALUE, CHATTERS, FAULTY, Engine, Zones
from mfqlang.simulate.network.engine.state import (
    AHEAD,
    BACK,
    DRIFT,
    INFLOW,
    OUTFLOW,
    PROBE,
    SHARE,
    Gauge,
    Network,
)

# A sum is on a threshold if it misses it by at most this share of its terms.
_ON_THE_THRESHOLD = 1e-12
# Shares of a mix that differ by less than the first number are the same. A mix may keep the second of its flows as drift.
_SAME_SHARE, _UNBALANCED = 1e-14, 1e-9
_MOST_TRIALS, _MOST_SWEEPS = 100, 500


@inlined
def zones_of(e: Engine, gauge: Gauge) -> Zones:
    return e.zonings[int(e.registers[gauge.zoning])]


@native
def locate(net: Network) -> bool:
    """Finds each gauge among its thresholds. It is false after a fault."""
    e, registers = net.engine, net.engine.registers
    execute(e, net.on_zoning)
    if e.status >= FAULTY:
        return False
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        level, slack, zones = 0.0 if gauge.member_count else registers[gauge.level], 0.0, zones_of(e, gauge)
        for k in range(gauge.member_count):
            part = gauge.weights[k] * registers[gauge.members[k]]
            level, slack = level + part, slack + _ON_THE_THRESHOLD * abs(part)
        place = min(gauge.place, zones.count - 1)
        while level + slack < zones.levels[place]:
            place -= 1
        while place + 1 < zones.count and level + slack >= zones.levels[place + 1]:
            place += 1
        gauge.place, gauge.is_on = place, level - slack <= zones.levels[place]
        gauge.under, gauge.over = zones.middles[max(place - 1, 0)], zones.middles[place]
        registers[gauge.level] = zones.levels[place] if gauge.is_on else level
    return True


@inlined
def _rounding(e: Engine, gauge: Gauge) -> float:
    return ROUNDING * max(abs(e.registers[gauge.inflow]), e.registers[gauge.size])


@inlined
def _drift(e: Engine, gauge: Gauge) -> float:
    """It is 0 if it is within rounding of that, or invalid."""
    drift = e.registers[gauge.inflow] - e.registers[gauge.outflow]
    return drift if _rounding(e, gauge) < abs(drift) < math.inf else 0.0


@inlined
def _can_leave(gauge: Gauge, level: float, drift: float) -> bool:
    return (drift > 0 and level < gauge.capacity) or (drift < 0 and level > gauge.bottom)


@native
def _drift_of_mix(e: Engine, gauge: Gauge, back: float, ahead: float, share: float) -> float:
    registers, first = e.registers, gauge.first
    registers[first + BACK], registers[first + AHEAD], registers[first + SHARE] = back, ahead, share
    execute(e, gauge.on_itself)
    return _drift(e, gauge)


@native
def _balance(e: Engine, gauge: Gauge, back: float, ahead: float, at_back: float, at_ahead: float) -> None:
    """Finds the mix without a drift, by the Illinois method. One trial does it unless the flows have corners."""
    low, high, last = 0.0, 1.0, 0
    for _ in range(_MOST_TRIALS):
        share = low + (high - low) * at_back / (at_back - at_ahead) if at_back else low
        drift = _drift_of_mix(e, gauge, back, ahead, share)
        if drift == 0:
            return
        if (drift > 0) == (at_back > 0):
            low, at_back, at_ahead, last = share, drift, at_ahead / 2 if last < 0 else at_ahead, -1
        else:
            high, at_ahead, at_back, last = share, drift, at_back / 2 if last > 0 else at_back, 1


@native
def _leave_or_hold(e: Engine, gauge: Gauge) -> float:
    """For a gauge on a threshold whose flows read it. Gives its probe."""
    level = e.registers[gauge.level]
    here = _drift_of_mix(e, gauge, level, level, 0.0)
    if not _can_leave(gauge, level, here):
        return level
    ahead, back = (gauge.over, gauge.under) if here > 0 else (gauge.under, gauge.over)
    at_ahead = _drift_of_mix(e, gauge, ahead, ahead, 0.0)
    if at_ahead * here > 0 or not abs(e.registers[gauge.inflow] - e.registers[gauge.outflow]) < math.inf:
        return ahead
    # The threshold's own flows stand in for a side that does not push back.
    at_back = _drift_of_mix(e, gauge, back, back, 0.0) if _can_leave(gauge, level, -here) else -here
    if at_back * here < 0:
        back, at_back = level, here
    _balance(e, gauge, back, ahead, at_back, at_ahead)
    return level


@inlined
def _sweep(net: Network) -> int:
    """Gives one more than the number of the last gauge whose choice changed."""
    e, registers, changed = net.engine, net.engine.registers, 0
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        execute_here(e, gauge.on_flows)
        if not gauge.is_on:
            continue
        first, probe = gauge.first, registers[gauge.level]
        if gauge.can_be_held:
            back, ahead, share = registers[first + BACK], registers[first + AHEAD], registers[first + SHARE]
            probe = _leave_or_hold(e, gauge)
            is_same = back == registers[first + BACK] and ahead == registers[first + AHEAD]
            if not (is_same and abs(share - registers[first + SHARE]) <= _SAME_SHARE):
                changed = number + 1
        else:
            drift = _drift(e, gauge)
            if _can_leave(gauge, probe, drift):
                probe = gauge.over if drift > 0 else gauge.under
        if probe != registers[first + PROBE]:
            registers[first + PROBE], changed = probe, number + 1
    return changed


@inlined
def _set_off(e: Engine, gauge: Gauge, number: int) -> None:
    """Keeps the flows, and finds the speed and the next threshold."""
    registers, first, level = e.registers, gauge.first, e.registers[gauge.level]
    inflow, outflow, drift = registers[gauge.inflow], registers[gauge.outflow], _drift(e, gauge)
    if not abs(inflow - outflow) < math.inf:
        fail(e, BAD_VALUE, gauge.outflow if abs(inflow) < math.inf else gauge.inflow)
    speed = drift
    if gauge.is_on and registers[first + PROBE] == level:
        speed = 0.0
        if _can_leave(gauge, level, drift):
            if abs(drift) > _UNBALANCED * abs(inflow):
                fail(e, CHATTERS, number)
            drift = 0.0
    rounding = _rounding(e, gauge)
    inflow, outflow = inflow if abs(inflow) > rounding else 0.0, outflow if abs(outflow) > rounding else 0.0
    registers[first + INFLOW], registers[first + DRIFT] = inflow, drift
    registers[first + OUTFLOW] = outflow if drift else inflow
    gauge.speed, gauge.before, gauge.travel = speed, level, math.inf
    if speed != 0:
        place = gauge.place + 1 if speed > 0 else gauge.place - 1 if gauge.is_on else gauge.place
        gauge.bound = zones_of(e, gauge).levels[place]
        gauge.travel = (gauge.bound - level) / speed


@native
def settle(net: Network) -> bool:
    """Sets each gauge's flows and speed, and brings the rates up to date. It is false after a fault."""
    e, registers = net.engine, net.engine.registers
    if not locate(net):
        return False
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        first, probe = gauge.first, registers[gauge.level] if gauge.is_on else gauge.over
        registers[first + PROBE] = registers[first + BACK] = registers[first + AHEAD] = probe
        registers[first + SHARE] = 0
    changed = 0
    for _ in range(_MOST_SWEEPS + 2 * net.gauge_count):
        changed = _sweep(net)
        if not changed:
            break
    if changed:
        fail(e, CHATTERS, changed - 1)
    for number in range(net.gauge_count):
        _set_off(e, net.gauges[number], number)
    execute(e, net.on_rates)
    flow, first = e.flow, net.focus.first
    flow.inflow, flow.outflow = registers[first + INFLOW], registers[first + OUTFLOW]
    flow.drift = registers[first + DRIFT]
    return e.status < FAULTY
