"""Moves under common random numbers.

A clock's chances are a fixed scatter of points over time and height, with density 1. It rings at the points that lie
under its rate. So it rings at the same times in any two designs for as long as its rate is the same in both, whatever
happened before. This is the coupling by Poisson random measures. All that an event then draws, such as a repair time,
is keyed by its point.

Where rates vary smoothly, a move comes when the total hazard has reached the next of a fixed row of numbers.
"""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.dice import mixed, roll_exponential, share_of
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.observe import MOST_SAMPLES_A_STEP
from mfqlang.simulate.engine.state import TIME, Clock, Engine

# Past this many cells, a time has too few digits to place a point within one.
_MOST_CELLS = 2.0**40


@native
def begin_run(e: Engine) -> None:
    """Each run has numbers of its own, however many the runs before it used."""
    dice = e.dice
    dice.key = dice.state = mixed(dice.seed, e.runs)
    dice.hazard, dice.moves = 0.0, 0
    for place in range(e.clock_count):
        e.clocks[place].planned_rate, e.clocks[place].last = math.nan, 0.0
    for place in range(dice.timer_count):
        e.timers[place].turns = 0
    if e.time_count and e.states.spacing > 0:
        e.states.turns, e.states.countdown = 0, e.states.spacing * roll_exponential(dice)


@native
def _plan(e: Engine, clock: Clock, rate: float) -> None:
    """Finds the next point under the rate. Each power of two has a scatter of its own, in cells of area 1."""
    clock.planned_rate, clock.next = rate, math.inf
    if not 0 < rate < math.inf:
        return
    power, after = np.ceil(np.log2(rate)), max(e.registers[TIME], clock.last)
    height = 2.0**power
    if after * height > _MOST_CELLS:
        clock.next = after + roll_exponential(e.dice) / rate
        clock.point = mixed(e.dice.state, 1)
        return
    scatter, cell = mixed(mixed(e.dice.key, clock.key), int(power)), int(after * height)
    while True:
        point = mixed(scatter, cell)
        offset = -math.log(share_of(point))
        while offset < 1:
            time = (cell + offset) / height
            if time > after and share_of(mixed(point, 1)) * height < rate:
                clock.next, clock.point = time, mixed(point, 2)
                return
            point = mixed(point, 0)
            offset -= math.log(share_of(point))
        cell += 1


@native
def common_wait(e: Engine, total: float) -> float:
    """The time to the next move, if the rates stay as they are."""
    dice, soonest = e.dice, math.inf
    if e.is_smooth:
        if not dice.hazard > 0:
            dice.moves += 1
            dice.hazard = -math.log(share_of(mixed(mixed(dice.key, -2), dice.moves)))
        return dice.hazard / total if total > 0 else math.inf
    for place in range(e.clock_count):
        clock = e.clocks[place]
        rate = e.registers[clock.rate] * clock.factor
        if rate != clock.planned_rate:
            _plan(e, clock, rate)
        if clock.next < soonest:
            soonest, dice.ringing = clock.next, place
    return max(soonest - e.registers[TIME], 0.0)


@native
def key_move(e: Engine) -> None:
    """The move that `common_wait` foretold has come."""
    dice = e.dice
    if e.is_smooth:
        dice.state = mixed(mixed(dice.key, -3), dice.moves)
        return
    clock = e.clocks[dice.ringing]
    dice.state, clock.last, clock.planned_rate = clock.point, clock.next, math.nan


@native
def key_deadline(e: Engine) -> None:
    """The earliest deadline of the heap `e.due` has come."""
    timer = e.timers[int(e.registers[e.due + 3])]
    timer.turns += 1
    e.dice.state = mixed(mixed(e.dice.key, timer.key), timer.turns)


@native
def longest_common_step(e: Engine) -> float:
    """To the end of the batch. A longer step would also take its samples at times of its own."""
    longest = MOST_SAMPLES_A_STEP * e.states.spacing if e.states.spacing > 0 else math.inf
    return longest if e.time_count else min(longest, e.dice.end - e.registers[TIME])
