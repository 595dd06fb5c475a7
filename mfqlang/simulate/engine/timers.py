"""Moves that come after a time, and the time of day.

The deadlines are kept among the registers, in heaps. A source with one copy has one heap. With several copies it has
one for each state with a timer. A heap is its size, and then its entries, with the earliest first.

An entry is a deadline, a stage and a timer's number. If the stage is NONE, the timer's move is due at the deadline.
Otherwise that stage of its time begins then: the next piece of a clock's period, the next value of a trace, or the
next part of a random time.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine.draws import next_part, uniform
from mfqlang.simulate.engine.native import Row, inlined, native
from mfqlang.simulate.engine.state import ENTRY, NONE, Engine


@native
def _place(e: Engine, heap: int, place: int, deadline: float, stage: float, number: float) -> None:
    """Puts an entry in this place, and lets it rise or sink to where it belongs."""
    words, first, size = e.registers, heap + 1, int(e.registers[heap])
    while True:
        other = (place - 1) // 2
        if place == 0 or words[first + ENTRY * other] <= deadline:
            other = 2 * place + 1
            if other + 1 < size and words[first + ENTRY * (other + 1)] < words[first + ENTRY * other]:
                other += 1
            if other >= size or words[first + ENTRY * other] >= deadline:
                break
        for word in range(ENTRY):
            words[first + ENTRY * place + word] = words[first + ENTRY * other + word]
        place = other
    at = first + ENTRY * place
    words[at], words[at + 1], words[at + 2] = deadline, stage, number


@native
def remove(e: Engine, heap: int, place: int) -> None:
    words = e.registers
    words[heap] -= 1
    if place < words[heap]:
        last = heap + 1 + ENTRY * int(words[heap])
        _place(e, heap, place, words[last], words[last + 1], words[last + 2])


@native
def start_stage(e: Engine, number: int, stage: int) -> None:
    timer, words = e.timers[number], e.registers
    if timer.piece_count:
        length = timer.step if timer.value_count else timer.marks[stage + 1] - timer.marks[stage]
        e.stage = stage + 1 if stage + 1 < timer.piece_count else NONE
        if timer.value_count:
            place = stage if stage < timer.value_count else stage % timer.value_count
            words[timer.rate], words[timer.time], e.path.is_stale = timer.values[place], stage, True
        elif timer.piece != NONE:
            words[timer.piece], words[timer.time], e.path.is_stale = stage, timer.marks[stage], True
    else:
        length = next_part(e, timer.law, stage)
    words[timer.heap] += 1
    _place(e, timer.heap, int(words[timer.heap]) - 1, e.path.now + length, float(e.stage), float(number))


@native
def change_timers(e: Engine, timers: Row[int], origin: int, target: int) -> None:
    """A copy moves at a rate. All the copies in its state were equally likely to be the one."""
    if origin == target:
        return
    if timers[origin] != NONE:
        heap = e.timers[timers[origin]].heap
        remove(e, heap, int(uniform(e) * e.registers[heap]))
    if timers[target] != NONE:
        start_stage(e, timers[target], 0)


@native
def next_due(e: Engine) -> float:
    """The time to the next deadline, whose heap is left in `e.due`. It is 0 for the first heap that is due now."""
    soonest = math.inf
    for place in range(e.heap_count):
        heap = e.heaps[place]
        left = e.registers[heap + 1] - e.path.now
        if e.registers[heap] > 0 and left < soonest:
            soonest, e.due = left, heap
            if left <= e.tie:
                return 0.0
    return soonest


@inlined
def show_time(e: Engine, offset: float) -> None:
    """Sets the clocks' times to this long after the present."""
    words = e.registers
    for place in range(e.dial_count):
        dial = e.timers[e.dials[place]]
        piece = int(words[dial.piece])
        left = words[dial.heap + 1] - e.path.now - offset
        words[dial.time] = max(dial.marks[piece + 1] - max(left, 0.0), dial.marks[piece])


@native
def pass_time(e: Engine, elapsed: float) -> None:
    """Now and then, the deadlines are counted from the present again, so that they keep their digits."""
    path, words = e.path, e.registers
    path.now, path.steps = path.now + elapsed, path.steps + 1
    if e.trace_count:
        words[e.cycle] = 1
    if path.steps >= e.most_deadlines:
        for place in range(e.heap_count):
            heap = e.heaps[place]
            for entry in range(int(words[heap])):
                words[heap + 1 + ENTRY * entry] -= path.now
        path.now, path.steps = 0, 0
    show_time(e, 0.0)
