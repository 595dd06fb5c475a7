"""One step of a network's path, and the loop of steps. A step goes to the next move, or until any gauge meets a threshold."""

from __future__ import annotations

import math
from collections.abc import Callable

from mfqlang.simulate.engine.actions import reach_goal
from mfqlang.simulate.engine.clocks import add_rates, next_wait, turn_traces
from mfqlang.simulate.engine.coupling import longest_common_step
from mfqlang.simulate.engine.dispatch import ADVANCE, BEGIN, COME_BACK, next_task
from mfqlang.simulate.engine.draws import uniform
from mfqlang.simulate.engine.goals import remember
from mfqlang.simulate.engine.machine import fail, is_close
from mfqlang.simulate.engine.native import at_address, entry_point, inlined, native, version_of
from mfqlang.simulate.engine.observe import (
    MOST_SAMPLES_A_STEP,
    end_period,
    follow_delays,
    follow_period,
    record,
    wind,
)
from mfqlang.simulate.engine.state import (
    BROKEN_CHECK,
    CHATTERS,
    FIXED_REGISTERS,
    NET,
    NONE,
    RUNNING,
    SPILL,
    TIME,
)
from mfqlang.simulate.engine.timers import next_due, pass_time, show_time
from mfqlang.simulate.network.engine.actions import add_fluid, arrive, expire, fly, ring
from mfqlang.simulate.network.engine.goals import passes_ahead, passes_here
from mfqlang.simulate.network.engine.motion import settle, zones_of
from mfqlang.simulate.network.engine.state import DRIFT, EXCESS, INFLOW, OUTFLOW, WAY, Network

# A path on which nothing will ever happen still has to let time pass.
_IDLE_STEP = 1.0
# Levels meet their thresholds together if their times differ by at most this share of the step.
_TOGETHER = 1e-13
# Levels chatter if so many steps in a row are shorter than this share of the time since the last move.
_MOST_SHORT_STEPS, _SHORT = 5000, 1e-9
_network_at = at_address(Network)


@native
def _begin(net: Network) -> None:
    """A new run from the next start."""
    e, focus = net.engine, net.focus
    path, registers, first = e.path, e.registers, e.next_start * e.start_width
    for place in range(e.path_size):
        e.path_words[place] = 0
    path.scale, path.weight, path.last_look = e.starts[first + 1], 1, int(e.starts[first + 2])
    registers[TIME] = registers[NET] = 0
    for place in range(3, e.start_width):
        registers[FIXED_REGISTERS + place - 3] = e.starts[first + place]
    for number in range(net.buffer_count):
        registers[net.gauges[number].first + WAY] = registers[net.gauges[number].first + EXCESS] = 0
    path.level, path.is_busy = registers[focus.level], registers[focus.level] > 0
    if e.goal_count:
        remember(e)
        for place in range(e.goal_count):
            registers[e.passages[place]] = math.inf
    e.next_start, e.runs, e.events = e.next_start + (not e.has_one_start), e.runs + 1, e.events + 1
    for place in range(focus.stop_count):
        if focus.stops[place].is_goal and is_close(focus.stops[place].level, path.level):
            reach_goal(e)


@native
def _look(net: Network) -> None:
    """The run has come to one of its times."""
    e, path = net.engine, net.engine.path
    e.registers[SPILL] = max(e.flow.drift, 0.0) if net.focus.speed == 0 else 0.0
    record(e, e.first_time_stream + path.looks, 1.0, path.level)
    path.looks += 1
    path.is_over = path.looks == path.last_look


@native
def _sample(net: Network, offset: float, weight: float) -> None:
    e, registers, start = net.engine, net.engine.registers, net.engine.registers[TIME]
    for number in range(net.buffer_count):
        buffer = net.gauges[number]
        registers[buffer.level] = min(max(buffer.before + buffer.speed * offset, 0.0), buffer.capacity)
    registers[TIME] = start + offset
    show_time(e, offset)
    record(e, e.states.number, weight, registers[net.focus.level])
    registers[TIME] = start


@native
def _sample_along(net: Network, elapsed: float) -> None:
    e, states = net.engine, net.engine.states
    if e.node_count:
        for node in range(e.node_count):
            _sample(net, e.nodes[node] * elapsed, elapsed)
        return
    if elapsed > MOST_SAMPLES_A_STEP * states.spacing:
        states.countdown += elapsed
        for part in range(MOST_SAMPLES_A_STEP):
            _sample(net, (part + uniform(e)) * elapsed / MOST_SAMPLES_A_STEP, elapsed / MOST_SAMPLES_A_STEP)
    while states.countdown <= 0:
        _sample(net, elapsed + states.countdown, states.spacing)
        wind(e, states)


@inlined
def _flow_for(net: Network, elapsed: float, slack: float) -> bool:
    """Moves the levels, and adds up their fluid. Says whether one has come to a stop."""
    e, registers, halts = net.engine, net.engine.registers, False
    for number in range(net.buffer_count):
        buffer = net.gauges[number]
        first, speed, after = buffer.first, buffer.speed, buffer.before + buffer.speed * elapsed
        buffer.has_arrived = speed != 0 and (
            buffer.travel <= elapsed + slack or (buffer.bound - after) * speed <= 0
        )
        if buffer.has_arrived:
            after = buffer.bound
            zones = zones_of(e, buffer)
            buffer.place += 1 if speed > 0 else -1 if buffer.is_on else 0
            buffer.has_arrived = zones.stops[buffer.place] != NONE
            halts |= buffer.has_arrived
        registers[buffer.level] = after
        lost = max(registers[first + DRIFT], 0.0) * elapsed if speed == 0 else 0.0
        add_fluid(net, number, registers[first + INFLOW] * elapsed, lost)
        if min(registers[first + INFLOW], registers[first + OUTFLOW]) < 0:
            net.negative_inflows[number] |= registers[first + INFLOW] < 0
            net.negative_outflows[number] |= registers[first + OUTFLOW] < 0
    return halts


@inlined
def _follow_focus(net: Network, elapsed: float) -> None:
    e, flow, before = net.engine, net.engine.flow, net.engine.path.level
    after, lost = (
        e.registers[net.focus.level],
        max(flow.drift, 0.0) * elapsed if net.focus.speed == 0 else 0.0,
    )
    if e.follows_periods:
        follow_period(e, before, after, after, elapsed, lost)
    if e.follows_delays:
        follow_delays(e, before, after, elapsed, flow.inflow * elapsed - lost)
    e.registers[NET] += flow.drift * elapsed
    e.path.level = after


@native
def _meet_stops(net: Network) -> None:
    e = net.engine
    if e.goal_count and passes_here(net):
        return
    for number in range(net.buffer_count):
        buffer = net.gauges[number]
        for stop in range(buffer.stop_count if buffer.has_arrived else 0):
            if buffer.stops[stop].level == e.registers[buffer.level] and not e.path.is_over:
                arrive(net, buffer, stop)


@native
def _step(net: Network) -> None:
    e, path, registers = net.engine, net.engine.path, net.engine.registers
    if (e.trace_count and turn_traces(e)) or (e.goal_count and passes_here(net)):
        return
    due = next_due(e)
    if due == 0:
        expire(net)
        return
    if e.follows_periods and path.level == 0 and path.is_busy:
        end_period(e)
    if not settle(net) or (e.goal_count and passes_ahead(net)):
        return
    until = path.scale * e.times[path.looks] - registers[TIME] if e.time_count else math.inf
    if until <= e.tie:
        _look(net)
        return
    total = add_rates(e)
    for place in range(e.check_count):
        if registers[e.checks[place]] != 1:
            fail(e, BROKEN_CHECK, e.checks[place])

    wait, longest = next_wait(e, total), min(until, due)
    if e.is_common:
        longest = min(longest, longest_common_step(e))
    travel, fastest, soonest = math.inf, 0.0, 0
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        fastest = max(fastest, abs(gauge.speed))
        if gauge.travel < travel:
            travel, soonest = gauge.travel, number
    elapsed = min(wait, longest if travel > longest - e.tie else travel)
    if e.cut_count:
        elapsed = min(elapsed, e.stride / fastest)
    if elapsed == math.inf:
        elapsed = _IDLE_STEP

    e.states.countdown -= elapsed
    if e.states.countdown <= 0:
        _sample_along(net, elapsed)
    halts = _flow_for(net, elapsed, _TOGETHER * elapsed + (e.tie if elapsed == longest else 0.0))
    _follow_focus(net, elapsed)
    e.time, e.states.seen, e.events = e.time + path.weight * elapsed, e.states.seen + elapsed, e.events + 1
    registers[TIME] = path.scale * e.times[path.looks] if elapsed == until else registers[TIME] + elapsed
    path.short_steps = path.short_steps + 1 if elapsed == travel <= _SHORT * path.glided else 0
    path.glided = 0.0 if elapsed == wait else path.glided + elapsed
    if path.short_steps > _MOST_SHORT_STEPS:
        fail(e, CHATTERS, soonest)
    if elapsed > 0:
        path.instants = 0
    if e.heap_count:
        pass_time(e, elapsed)
    if e.goal_count:
        remember(e)
    if elapsed == wait:
        ring(net, total)
    if halts:
        _meet_stops(net)


@native
def _run(net: Network) -> None:
    e = net.engine
    e.status = RUNNING
    while e.status == RUNNING:
        task = next_task(e)
        if task == BEGIN:
            _begin(net)
        elif task == ADVANCE and not (net.has_jumps and fly(net)):
            _step(net)
        if task == COME_BACK or e.is_traced:
            return


def _compiled() -> Callable[[int], int]:
    version = version_of(__file__)

    def run(address: int) -> int:
        _run(_network_at(address))
        return version

    return entry_point(run)


run = _compiled()
