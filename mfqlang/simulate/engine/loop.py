"""One step of a path, and the loop of steps."""

from __future__ import annotations

import math
from collections.abc import Callable

from mfqlang.simulate.engine.actions import arrive, fly, pop_spent, push, reach_goal
from mfqlang.simulate.engine.clocks import add_rates, expire, next_wait, ring, turn_traces
from mfqlang.simulate.engine.coupling import longest_common_step
from mfqlang.simulate.engine.cruise import cruise
from mfqlang.simulate.engine.curve import HAZARD, total_at
from mfqlang.simulate.engine.diffusion import choose_exit, diffuse, leave, longest_step, on_the_way_off
from mfqlang.simulate.engine.dispatch import ADVANCE, BEGIN, COME_BACK, next_task
from mfqlang.simulate.engine.draws import uniform
from mfqlang.simulate.engine.flows import locate, read_side, read_threshold
from mfqlang.simulate.engine.goals import passes_ahead, passes_here, remember
from mfqlang.simulate.engine.jobs import age_jobs, drain
from mfqlang.simulate.engine.machine import fail, is_close, read
from mfqlang.simulate.engine.motion import settle
from mfqlang.simulate.engine.native import at_address, entry_point, inlined, native, version_of
from mfqlang.simulate.engine.observe import (
    end_period,
    follow_delays,
    follow_period,
    record,
    sample_along,
    wind,
)
from mfqlang.simulate.engine.service import admit, meet_deadline, serve
from mfqlang.simulate.engine.smooth import glide, is_curved, move_to
from mfqlang.simulate.engine.smooth_noise import choose_span
from mfqlang.simulate.engine.state import (
    BROKEN_CHECK,
    DIFFUSING,
    FIXED_REGISTERS,
    FLOWING,
    HERE,
    LEAVING,
    NET,
    NONE,
    PROBE,
    RUNNING,
    SPILL,
    TIME,
    Engine,
)
from mfqlang.simulate.engine.timers import next_due, pass_time, show_time

# A path on which nothing will ever happen still has to let time pass.
_IDLE_STEP = 1.0
_engine_at = at_address(Engine)


@native
def _begin(e: Engine) -> None:
    """A new run from the next start."""
    path, registers, first = e.path, e.registers, e.next_start * e.start_width
    for place in range(e.path_size):
        e.path_words[place] = 0
    path.scale, path.weight, path.is_stale = e.starts[first + 1], 1, True
    registers[PROBE], registers[TIME], registers[NET] = math.nan, 0, 0
    for place in range(3, e.start_width):
        registers[FIXED_REGISTERS + place - 3] = e.starts[first + place]
    level, path.last_look = e.starts[first], int(e.starts[first + 2])
    if e.colors and level > 0:
        push(e, 1.0)
    path.level, path.is_busy = level, level > 0
    registers[HERE] = level
    read(e, level, path.top)
    if e.has_service:
        admit(e, level)
    if e.goal_count:
        remember(e)
        for place in range(e.goal_count):
            registers[e.passages[place]] = math.inf
    e.next_start, e.runs, e.events = e.next_start + (not e.has_one_start), e.runs + 1, e.events + 1
    for place in range(e.stop_count):
        if e.stops[place].is_goal and is_close(e.stops[place].level, level):
            reach_goal(e)


@native
def _look(e: Engine) -> None:
    """The run has come to one of its times."""
    path = e.path
    e.registers[SPILL] = max(e.flow.drift, 0.0) if path.level == e.capacity and e.speed == 0 else 0.0
    record(e, e.first_time_stream + path.looks, 1.0, path.level)
    path.looks += 1
    path.is_over = path.looks == path.last_look


@native
def _brownian_step(e: Engine, longest: float) -> None:
    """A free step ends where the next sample is due, since its level is known only at its ends."""
    states, sample, start = e.states, 0.0, e.registers[TIME]
    e.saw_noise = True
    if e.mode == DIFFUSING:
        e.path.has_rested, e.push = False, 0
        diffuse(e, min(longest, longest_step(e), states.countdown))
        sample = e.after
    else:
        sample = on_the_way_off(e)
        leave(e, longest)
    states.countdown -= e.elapsed
    show_time(e, e.elapsed)
    e.registers[TIME] = start + e.elapsed
    while states.countdown <= 0:
        record(e, states.number, states.spacing, sample)
        # Samples end steps, and their spacing follows the steps. That must not keep both short for ever.
        if states.spacing < e.usual_span / 2:
            states.spacing = e.usual_span
        wind(e, states)
    e.registers[TIME] = start


@inlined
def _step(e: Engine) -> None:
    path, registers, flow = e.path, e.registers, e.flow
    before, due = path.level, math.inf
    if e.trace_count and turn_traces(e):
        return
    if e.is_smooth:
        registers[HERE], path.is_stale = before, True
    if e.goal_count and passes_here(e):
        return
    if e.has_service:
        due = serve(e)
        if due <= e.tie:
            meet_deadline(e)
            return
    if e.heap_count:
        due = min(due, next_due(e))
        if due == 0:
            expire(e)
            return
    if e.follows_periods and before == 0 and path.is_busy:
        end_period(e)
    if not settle(e) or (e.goal_count and passes_ahead(e)):
        return
    until = math.inf
    if e.time_count:
        until = path.scale * e.times[path.looks] - registers[TIME]
        if until <= e.tie:
            _look(e)
            return
    total = add_rates(e)
    if e.mode == LEAVING:
        e.total_rate = total
        choose_exit(e)
        total = add_rates(e)
    for place in range(e.check_count):
        if registers[e.checks[place]] != 1:
            fail(e, BROKEN_CHECK, e.checks[place])
    longest = min(until, due, e.time_stride) if path.first else min(until, due)
    if e.is_common:
        longest = min(longest, longest_common_step(e))
    if e.is_smooth:
        e.is_curved = e.mode == FLOWING and is_curved(e)
        if e.mode == DIFFUSING:
            total = choose_span(e, longest_step(e), total)
            longest = min(longest, e.span)
    wait = next_wait(e, total)

    if e.is_curved:
        rings = glide(e, total, longest)
        after, elapsed, highest, lost = e.after, e.elapsed, e.highest, e.push
        wait = elapsed if rings else math.inf
    elif e.mode == FLOWING:
        speed = e.speed
        bound = e.high if speed > 0 else e.low
        travel = (bound - before) / speed if speed != 0 else math.inf
        if abs(travel - longest) < e.tie:
            travel = longest
        elapsed = min(wait, travel, longest)
        if e.cut_count:
            elapsed = min(elapsed, e.stride / abs(speed))
        if elapsed == math.inf:
            elapsed = _IDLE_STEP
        after = bound if elapsed == travel else before + speed * elapsed
        if speed != 0:
            after = min(max(after, e.low), e.high)
        highest = after
        lost = max(flow.drift, 0.0) * elapsed if before == e.capacity and speed == 0 else 0.0
        path.has_rested = False
        e.states.countdown -= elapsed
        if e.states.countdown <= 0:
            sample_along(e, before, elapsed)
    else:
        _brownian_step(e, min(wait, longest))
        after, elapsed, highest, lost = e.after, e.elapsed, e.highest, e.push

    offered = flow.inflow * elapsed
    e.time += path.weight * elapsed
    e.offered += path.weight * offered
    e.lost += path.weight * lost
    e.losses += lost > 0
    e.states.seen += elapsed
    if min(flow.inflow, flow.outflow) < 0:
        e.saw_negative_inflow |= flow.inflow < 0
        e.saw_negative_outflow |= flow.outflow < 0
    if e.follows_periods:
        follow_period(e, before, after, highest, elapsed, lost)
    if e.follows_delays:
        follow_delays(e, before, after, elapsed, offered - lost)
    if path.first:
        if not e.is_discrete:
            drain(e, before, after, flow.outflow * elapsed, elapsed)
        elif path.waiting and not e.has_service:
            drain(e, before, after, 0.0, 0.0)
        age_jobs(e, elapsed)
    registers[NET] += flow.drift * elapsed
    registers[TIME] = path.scale * e.times[path.looks] if elapsed == until else registers[TIME] + elapsed
    path.level, e.events = after, e.events + 1
    if elapsed > 0:
        path.instants = 0

    if e.heap_count:
        pass_time(e, elapsed)
    if e.goal_count:
        remember(e)

    if e.is_common and e.is_smooth:
        _spend_hazard(e, total, elapsed == wait, elapsed)
    if elapsed == wait:
        if e.is_smooth and (e.is_curved or e.mode == DIFFUSING):
            total = _rate_at_the_end(e, total)
        if total > 0:
            ring(e, total)
    elif after != before and (after == e.low or after == e.high):
        _meet_threshold(e)


@native
def _spend_hazard(e: Engine, total: float, rings: bool, elapsed: float) -> None:
    spent = total_at(e, HAZARD, elapsed) if e.is_curved else total * elapsed
    e.dice.hazard = 0.0 if rings else e.dice.hazard - spent


@native
def _rate_at_the_end(e: Engine, bound: float) -> float:
    """Of a smooth step. It is 0 if a Brownian step's move, which came at the rate `bound`, is thinned out."""
    move_to(e, e.path.level, 0.0)
    if e.is_curved and e.is_held:
        read_threshold(e)
    else:
        read_side(e, e.flow, e.registers[PROBE], e.path.top, False)
    total = add_rates(e)
    return total if e.is_curved or uniform(e) * bound < total else 0.0


@native
def _meet_threshold(e: Engine) -> None:
    zones, e.path.glided = locate(e), 0
    pop_spent(e)
    if e.goal_count and passes_here(e):
        return
    if e.path.level == zones.levels[e.path.place] and zones.stops[e.path.place] != NONE:
        arrive(e, e.stops[zones.stops[e.path.place]])


@native
def _run(e: Engine) -> None:
    path = e.path
    e.status = RUNNING
    while e.status == RUNNING:
        task = next_task(e)
        if task == ADVANCE:
            if e.can_cruise and path.way == 0 and not e.is_scored:
                cruise(e)
            if path.way != 0:
                fly(e)
            else:
                _step(e)
        elif task == BEGIN:
            _begin(e)
        if task == COME_BACK or e.is_traced:
            return


def _compiled() -> Callable[[int], int]:
    version = version_of(__file__)

    def run(address: int) -> int:
        _run(_engine_at(address))
        return version

    return entry_point(run)


run = _compiled()
