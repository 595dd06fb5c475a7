"""Moves: the sources' transitions, at a rate or at a deadline, and the handlers with clocks of their own."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.actions import count_instant, run_handlers
from mfqlang.simulate.engine.coupling import common_wait, key_deadline, key_move
from mfqlang.simulate.engine.draws import exponential, pick, uniform
from mfqlang.simulate.engine.flows import locate, read_side, read_threshold
from mfqlang.simulate.engine.machine import fail, read
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.observe import count_signal
from mfqlang.simulate.engine.state import BAD_VALUE, ENDLESS_TIMERS, NONE, TIME, Clock, Engine
from mfqlang.simulate.engine.timers import change_timers, remove, start_stage


@inlined
def add_rates(e: Engine) -> float:
    """The total rate. The sums on the way to it are kept for `ring`."""
    total, registers, sums = 0.0, e.registers, e.rates
    for place in range(e.clock_count):
        clock = e.clocks[place]
        rate = registers[clock.rate] * clock.factor
        if not 0 <= rate < math.inf:
            fail(e, BAD_VALUE, clock.rate)
            rate = 0.0
        total += rate
        sums[place] = total
    return total


@inlined
def next_wait(e: Engine, total: float) -> float:
    if e.is_common:
        return common_wait(e, total)
    return exponential(e) / total if total > 0 else math.inf


@inlined
def choose_move(e: Engine, total: float) -> tuple[Clock, int]:
    if e.is_common:
        key_move(e)
    share, chosen = uniform(e) * total, 0
    for place in range(e.clock_count - 1):
        chosen += share >= e.rates[place]
    clock: Clock = e.clocks[e.dice.ringing if e.is_common and not e.is_smooth else chosen]
    registers, clock.rings = e.registers, clock.rings + 1
    return clock, pick(
        e, clock.first, clock.chances, int(registers[clock.state]) if clock.origin == NONE else 0
    )


@inlined
def make_move(e: Engine, clock: Clock, move: int) -> None:
    registers = e.registers
    if clock.has_timers:
        origin = clock.origin if clock.is_counted else int(registers[clock.state])
        change_timers(e, clock.timers, origin, clock.targets[move])
    if clock.is_counted:
        registers[clock.state + clock.origin] -= 1
        registers[clock.state + clock.targets[move]] += 1
        e.path.is_stale = True
    elif clock.state != NONE:
        registers[clock.state] = clock.targets[move]
        e.path.is_stale = True


@inlined
def ring(e: Engine, total: float) -> None:
    clock, move = choose_move(e, total)
    if clock.signals[move] != NONE:
        signal = e.signals[clock.signals[move]]
        if signal.stream_count:
            count_signal(e, signal, e.path.level)
        run_handlers(e, signal)
    make_move(e, clock, move)


@inlined
def signal_due(e: Engine) -> int:
    """What the earliest deadline of the heap `e.due` emits, or NONE."""
    stage, number = int(e.registers[e.due + 2]), int(e.registers[e.due + 3])
    return e.timers[number].signal if stage == NONE else NONE


@native
def expire(e: Engine) -> None:
    """The earliest deadline of the heap `e.due` has come."""
    path, e.events = e.path, e.events + 1
    if e.is_common:
        key_deadline(e)
    if signal_due(e) != NONE:
        signal = e.signals[signal_due(e)]
        read(e, path.level, path.top)
        if signal.stream_count:
            if path.level == locate(e).levels[path.place]:
                read_threshold(e)
            else:
                read_side(e, e.flow, path.level, path.top, False)
            count_signal(e, signal, path.level)
        run_handlers(e, signal)
    end_stage(e)


@native
def end_stage(e: Engine) -> None:
    """The timer that is due begins its next stage, or else makes its move."""
    path, registers, heap = e.path, e.registers, e.due
    stage, number = int(registers[heap + 2]), int(registers[heap + 3])
    timer = e.timers[number]
    remove(e, heap, 0)
    if stage != NONE:
        start_stage(e, number, stage)
        return
    if timer.is_counted:
        registers[timer.state + timer.origin] -= 1
        registers[timer.state + timer.target] += 1
    else:
        registers[timer.state] = timer.target
    path.is_stale, path.glided, timer.rings = True, 0, timer.rings + 1
    if timer.then != NONE:
        start_stage(e, timer.then, 0)
    count_instant(e, ENDLESS_TIMERS)


@native
def turn_traces(e: Engine) -> bool:
    """The traces that are due take their next values together. Says whether they have all just begun again."""
    registers, was_under_way = e.registers, e.registers[e.cycle] != 0
    for place in range(e.trace_count):
        e.due = e.heaps[place]
        if registers[e.due + 1] - e.path.now <= e.tie:
            # Traces start at the time 0, so this takes the rounding of a long sum out of the time.
            step = e.timers[int(registers[e.due + 3])].step
            registers[TIME] = step * np.rint(registers[TIME] / step)
            end_stage(e)
    return was_under_way and registers[e.cycle] == 0
