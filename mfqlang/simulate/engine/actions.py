"""What takes no time: handlers, and the jumps that they start."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.draws import exponential, gamma, next_part, next_phase, rest_of_phases
from mfqlang.simulate.engine.flows import read_threshold
from mfqlang.simulate.engine.jobs import add_work, drain
from mfqlang.simulate.engine.machine import execute, fail, is_close, read
from mfqlang.simulate.engine.native import Row, call, inlined, native
from mfqlang.simulate.engine.observe import count_signal, follow_period, record
from mfqlang.simulate.engine.service import admit
from mfqlang.simulate.engine.state import (
    BAD_VALUE,
    ENDLESS,
    GAMMA,
    GENERAL,
    HERE,
    MORE_LAYERS,
    NET,
    NONE,
    ONE_JUMP,
    TOP,
    Engine,
    Handler,
    Signal,
    Stop,
)

MOST_IN_NO_TIME = 5000
# An Erlang jump with more phases is drawn whole. One that goes phase by phase can be split on its way.
_MOST_PHASES, _MOST_SPLIT_PHASES = 2, 32
# A jump of constant size lands on a stop if it misses it by at most this share.
_LANDING = 1e-12


@inlined
def opens(e: Engine, color: float, top: float) -> bool:
    """Whether fluid of this color starts a layer on that top. Fluid of the top color merges with it."""
    return color > top or (e.is_unordered and color != top)


@native
def push(e: Engine, color: float) -> None:
    path = e.path
    if path.used + 2 > e.store_size:
        call(e.ask, MORE_LAYERS)
    if path.used + 2 > e.store_size:
        return  # the walker has refused to grow the store, and that ends the loop
    e.store[path.used], e.store[path.used + 1] = path.level, color
    path.used, path.floor, path.top = path.used + 2, path.level, color


@inlined
def pop_spent(e: Engine) -> None:
    path = e.path
    while path.top > 0 and path.level <= path.floor:
        path.used -= 2
        path.floor = e.store[path.used - 2] if path.used else 0.0
        path.top = e.store[path.used - 1] if path.used else 0.0


@native
def color_in(e: Engine, register: int) -> float:
    """The color that a register holds, which must be allowed on the present top."""
    color, top = e.registers[register], e.registers[TOP]
    lowest = 1.0 if e.is_unordered else max(top, 1.0)
    if lowest <= color <= e.colors and color == np.floor(color):
        return color
    fail(e, BAD_VALUE, register)
    return top


@native
def launch(e: Engine, handler: Handler) -> None:
    path, size = e.path, e.registers[handler.size]
    if handler.drawn != NONE:
        e.asked_law = handler.drawn
        size = call(e.ask, ONE_JUMP)
    is_whole = is_close(size, np.rint(size))
    if not 0 <= size < math.inf or (e.is_discrete and not is_whole):
        fail(e, BAD_VALUE, handler.size)
        return
    path.way, path.phase, path.left = handler.way, NONE, np.rint(size) if e.is_discrete else size
    path.stage = NONE
    if handler.is_random:
        law = e.laws[int(size)]
        if law.kind == GENERAL:
            path.law, path.left, path.stage = int(size), 0, 0
        elif law.kind == GAMMA and law.order > (_MOST_SPLIT_PHASES if e.cut_count else _MOST_PHASES):
            path.left = gamma(e, law.shape) / law.rate
        else:
            path.law, path.phase = int(size), next_phase(e, law, law.order)
        if e.is_discrete:
            fail(e, BAD_VALUE, handler.size)
    if e.colors and handler.way > 0:
        path.color = max(e.registers[TOP], 1.0) if handler.color == NONE else color_in(e, handler.color)


@inlined
def prepare(e: Engine, handler: Handler) -> bool:
    """Whether the handler holds. If so, what it will do is worked out too."""
    execute(e, handler.test)
    if e.registers[handler.condition] == 0:
        return False
    if e.registers[handler.condition] != 1:
        fail(e, BAD_VALUE, handler.condition)
    execute(e, handler.act)
    return True


@inlined
def assign(e: Engine, handler: Handler) -> bool:
    """Says whether a variable changed."""
    registers, has_changed = e.registers, False
    for k in range(handler.assignments):
        value = registers[handler.values[k]]
        if not (is_close(value, np.rint(value)) and handler.lows[k] <= np.rint(value) <= handler.highs[k]):
            fail(e, BAD_VALUE, handler.values[k])
    for k in range(handler.assignments):
        value = np.rint(registers[handler.values[k]])
        if registers[handler.variables[k]] != value:
            registers[handler.variables[k]] = value
            has_changed = e.path.is_stale = True
    return has_changed


@native
def run_handlers(e: Engine, signal: Signal) -> bool:
    """Runs the first that holds, in the state that was last read. Says whether anything changed."""
    e.registers[HERE] = e.path.level
    for place in range(signal.handler_count):
        handler = signal.handlers[place]
        if prepare(e, handler):
            if handler.way != 0:
                launch(e, handler)
                e.path.kinds, e.path.has_joined = signal.kinds, False
            return assign(e, handler) or handler.way != 0
    return False


@native
def reach_goal(e: Engine) -> None:
    record(e, e.arrival_stream, 1.0, e.path.level)
    e.path.is_over = True


@native
def arrive(e: Engine, stop: Stop) -> None:
    if stop.is_goal:
        reach_goal(e)
        return
    if e.is_smooth:
        e.registers[HERE], e.path.is_stale = stop.level, True
    if stop.signal.stream_count:
        read_threshold(e)
        count_signal(e, stop.signal, stop.level)
    if stop.signal.handler_count:
        read(e, stop.level, e.path.top)
        if run_handlers(e, stop.signal):
            count_instant(e, ENDLESS)


@native
def count_instant(e: Engine, fault: int) -> None:
    e.path.instants += 1
    if e.path.instants > MOST_IN_NO_TIME + e.stop_count + 4 * e.most_deadlines:
        fail(e, fault, 0)


@inlined
def stop_ahead(e: Engine, stops: Row[Stop], count: int) -> int:
    """The next stop in the jump's direction. At an end of the buffer, it is that end."""
    level, is_up, low, high = e.path.level, e.path.way > 0, 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if stops[middle].level < level or (is_up and stops[middle].level == level):
            low = middle
        else:
            high = middle
    return high if is_up else low


@native
def _move_jobs(e: Engine, before: float, after: float) -> None:
    if e.has_service:
        admit(e, after - before)
    elif after > before:
        add_work(e, before, after)
    else:
        drain(e, before, after, before - after, 0.0)


@inlined
def jump_toward(e: Engine, stop: Stop) -> tuple[float, bool]:
    """To the end of the jump's phase, to the stop, or as far as splitting allows.

    Gives what was cut off, and whether the level has come to the stop.
    """
    path = e.path
    before, way = path.level, path.way
    room, cut_off, halts = abs(stop.level - before), 0.0, False
    if room == 0:
        cut_off = path.left if path.phase == NONE else rest_of_phases(e, e.laws[path.law], path.phase)
        while path.stage != NONE:
            cut_off += next_part(e, e.laws[path.law], path.stage)
            path.stage = e.stage
        path.way, path.excess = 0, way * cut_off
    elif path.phase == NONE:
        if path.left == 0 and path.stage != NONE:
            path.left = next_part(e, e.laws[path.law], path.stage)
            path.stage = e.stage
        halts = path.left >= room - _LANDING * path.left
        path.level = stop.level if halts else before + way * path.left
        path.left -= room
        if path.left <= _LANDING * room:
            path.left, path.way = 0, 0.0 if path.stage == NONE else way
    else:
        law = e.laws[path.law]
        length = exponential(e) / law.rates[path.phase]
        halts = room <= min(length, e.stride)
        path.level = stop.level if halts else before + way * min(length, e.stride)
        if not halts and length <= e.stride:
            path.phase = next_phase(e, law, path.phase)
            path.way = way if path.phase < law.order else 0.0
    return cut_off, halts


@native
def fly(e: Engine) -> None:
    """A jump's next part."""
    path = e.path
    before, way, stop = path.level, path.way, e.stops[stop_ahead(e, e.stops, e.stop_count)]
    cut_off, halts = jump_toward(e, stop)
    after, lost = path.level, cut_off if way > 0 else 0.0
    if e.colors:
        path.level = before
        if after > before and opens(e, path.color, path.top):
            push(e, path.color)
        path.level = after
        pop_spent(e)
    e.registers[NET] += after - before + way * cut_off
    e.offered += path.weight * (max(after - before, 0.0) + lost)
    e.lost += path.weight * lost
    e.losses += lost > 0
    if e.follows_periods:
        follow_period(e, before, after, after, 0.0, lost)
    if e.has_jobs and after != before:
        _move_jobs(e, before, after)
    if halts:
        arrive(e, stop)
