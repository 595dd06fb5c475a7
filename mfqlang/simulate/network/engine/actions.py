"""What takes no time in a network: handlers, the jumps that they start, and the sources' moves."""

from __future__ import annotations

from mfqlang.simulate.engine.actions import (
    assign,
    count_instant,
    jump_toward,
    launch,
    prepare,
    reach_goal,
    stop_ahead,
)
from mfqlang.simulate.engine.clocks import choose_move, end_stage, make_move, signal_due
from mfqlang.simulate.engine.coupling import key_deadline
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.observe import count_signal, follow_period
from mfqlang.simulate.engine.state import ENDLESS, NET, NONE, Engine
from mfqlang.simulate.network.engine.motion import settle
from mfqlang.simulate.network.engine.state import (
    EXCESS,
    LAW,
    LEFT,
    PHASE,
    STAGE,
    WAY,
    Gauge,
    Network,
    Reaction,
)


@inlined
def _keep_jump(e: Engine, buffer: Gauge) -> None:
    """The shared code works on the path's own jump."""
    path, registers, first = e.path, e.registers, buffer.first
    registers[first + WAY], registers[first + LEFT], registers[first + LAW] = path.way, path.left, path.law
    registers[first + PHASE], registers[first + STAGE], path.way = path.phase, path.stage, 0


@native
def _react(net: Network, reaction: Reaction, has_flows: bool) -> bool:
    """Records the event, and runs the first handler of each owner that holds. They all read the state before it.

    Says whether anything changed.
    """
    e, signal, served, has_changed = net.engine, reaction.signal, NONE, False
    if signal.stream_count and (has_flows or settle(net)):
        count_signal(e, signal, e.path.level)
    for place in range(signal.handler_count):
        handler = signal.handlers[place]
        reaction.are_chosen[place] = reaction.owners[place] != served and prepare(e, handler)
        if reaction.are_chosen[place]:
            served = reaction.owners[place]
            if handler.way != 0:
                launch(e, handler)
                _keep_jump(e, net.gauges[reaction.buffers[place]])
                has_changed = True
    for place in range(signal.handler_count):
        if reaction.are_chosen[place]:
            has_changed |= assign(e, signal.handlers[place])
    return has_changed


@native
def arrive(net: Network, buffer: Gauge, stop: int) -> None:
    if buffer.stops[stop].is_goal:
        reach_goal(net.engine)
    elif _react(net, buffer.reactions[stop], False):
        count_instant(net.engine, ENDLESS)


@native
def ring(net: Network, total: float) -> None:
    clock, move = choose_move(net.engine, total)
    if clock.signals[move] != NONE:
        _react(net, net.reactions[clock.signals[move]], True)
    make_move(net.engine, clock, move)


@native
def expire(net: Network) -> None:
    e = net.engine
    e.events += 1
    if e.is_common:
        key_deadline(e)
    if signal_due(e) != NONE:
        _react(net, net.reactions[signal_due(e)], False)
    end_stage(e)


@inlined
def add_fluid(net: Network, number: int, offered: float, lost: float) -> None:
    weight = net.engine.path.weight
    net.offered[number] += weight * offered
    net.lost[number] += weight * lost
    net.losses[number] += lost > 0


@native
def fly(net: Network) -> bool:
    """The next part of the first jump that is under way. Says whether there was one."""
    e, path, registers, number = net.engine, net.engine.path, net.engine.registers, 0
    while registers[net.gauges[number].first + WAY] == 0:
        number += 1
        if number == net.buffer_count:
            return False
    buffer = net.gauges[number]
    first, before, way = buffer.first, registers[buffer.level], registers[buffer.first + WAY]
    path.level, path.way, path.left, path.law = (
        before,
        way,
        registers[first + LEFT],
        int(registers[first + LAW]),
    )
    path.phase, path.stage = int(registers[first + PHASE]), int(registers[first + STAGE])
    stop = stop_ahead(e, buffer.stops, buffer.stop_count)
    cut_off, halts = jump_toward(e, buffer.stops[stop])
    after, lost = path.level, cut_off if way > 0 else 0.0
    _keep_jump(e, buffer)
    registers[buffer.level], registers[first + EXCESS] = after, way * cut_off
    path.level = registers[net.focus.level]
    add_fluid(net, number, max(after - before, 0.0) + lost, lost)
    if first == net.focus.first:
        registers[NET] += after - before + way * cut_off
        if e.follows_periods:
            follow_period(e, before, after, after, 0.0, lost)
    if halts:
        arrive(net, buffer, stop)
    return True
