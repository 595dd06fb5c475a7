"""What is recorded along a path: samples of the state and of events, busy and idle periods, and delays."""

from __future__ import annotations

import math

from mfqlang.simulate.engine.curve import CAME, RISE, WENT, time_past, total_at
from mfqlang.simulate.engine.dice import mixed, share_of
from mfqlang.simulate.engine.draws import exponential, uniform
from mfqlang.simulate.engine.machine import execute
from mfqlang.simulate.engine.native import inlined, native
from mfqlang.simulate.engine.state import (
    BUFFER_FULL,
    DELAY,
    DRIFT,
    DURATION,
    FULL_TIME,
    IDLE,
    INFLOW,
    LOST,
    OUTFLOW,
    OVERFLOWS,
    PEAK,
    PEAKS,
    RUNNING,
    SEEN,
    STREAM,
    TIME,
    VALLEY,
    WEIGHT,
    Engine,
    Signal,
    Stream,
)
from mfqlang.simulate.engine.timers import show_time

# A step that is long for its stream gives this many samples, with larger weights.
MOST_SAMPLES_A_STEP = 8
# A marked unit of fluid is (the outflow so far at which it leaves, the time that it came, its weight).
MARK, MOST_MARKS = 3, 256
# The loop comes back while the buffer still has room for all that one step can record.
SPARE_SAMPLES = 2 * MOST_MARKS
# A marked unit has left if it is within this share of a step's outflow from leaving.
_DRAINED = 1 + 1e-9


@native
def record(e: Engine, stream: int, weight: float, level: float) -> None:
    """One sample, with the flows of the step under way."""
    registers, flow = e.registers, e.flow
    registers[STREAM], registers[WEIGHT], registers[SEEN] = stream, weight * e.path.weight, level
    registers[INFLOW], registers[OUTFLOW], registers[DRIFT] = flow.inflow, flow.outflow, flow.drift
    execute(e, e.on_sample)
    if e.samples < e.buffer_size:
        for column in range(e.column_count):
            e.buffer[column * e.buffer_size + e.samples] = registers[e.columns[column]]
        e.samples += 1
    if e.samples > e.buffer_size - SPARE_SAMPLES and e.status == RUNNING:
        e.status = BUFFER_FULL


@native
def _common_gap(e: Engine, stream: Stream) -> float:
    """All designs are sampled at the same times. A run's samples begin afresh, so then the gaps have no memory."""
    stream.turns += 1
    share = share_of(mixed(mixed(e.dice.key, -4 - stream.number), stream.turns))
    return -math.log(share) if e.time_count else 0.5 + share


@inlined
def wind(e: Engine, stream: Stream) -> None:
    """Nearly even gaps give less noise. But copies of a path share the countdown, so then it must have no memory."""
    if e.is_common:
        stream.countdown += stream.spacing * _common_gap(e, stream)
    else:
        stream.countdown += stream.spacing * (exponential(e) if e.cut_count else 0.5 + uniform(e))


@native
def count(e: Engine, stream: Stream, level: float) -> None:
    stream.seen += 1
    if stream.spacing == 1:
        record(e, stream.number, 1.0, level)
    elif stream.spacing > 0:
        stream.countdown -= 1
        while stream.countdown <= 0:
            record(e, stream.number, stream.spacing, level)
            wind(e, stream)


@native
def count_signal(e: Engine, signal: Signal, level: float) -> None:
    for place in range(signal.stream_count):
        count(e, signal.streams[place], level)


@native
def _sample(e: Engine, before: float, offset: float, weight: float) -> None:
    start = e.registers[TIME]
    e.registers[TIME] = start + offset
    show_time(e, offset)
    record(e, e.states.number, weight, max(before + e.speed * offset, 0.0))
    e.registers[TIME] = start


@native
def sample_along(e: Engine, before: float, elapsed: float) -> None:
    """The samples that fall within a step at constant speed. The countdown has already gone past 0."""
    states = e.states
    if e.node_count:
        for node in range(e.node_count):
            _sample(e, before, e.nodes[node] * elapsed, elapsed)
        return
    if elapsed > MOST_SAMPLES_A_STEP * states.spacing:
        states.countdown += elapsed
        for part in range(MOST_SAMPLES_A_STEP):
            offset = (part + uniform(e)) * elapsed / MOST_SAMPLES_A_STEP
            _sample(e, before, offset, elapsed / MOST_SAMPLES_A_STEP)
    while states.countdown <= 0:
        _sample(e, before, elapsed + states.countdown, states.spacing)
        wind(e, states)


@native
def follow_period(
    e: Engine, before: float, after: float, highest: float, elapsed: float, lost: float
) -> None:
    path, totals = e.path, e.registers
    if not path.is_busy and highest > 0:
        if path.is_whole:
            count(e, e.idle, 0.0)
        for register in range(DURATION, FULL_TIME + 1):
            totals[register] = 0
        for spell in range(e.spell_count):
            totals[e.spells[3 * spell]] = 0
        totals[VALLEY], path.last_way = math.inf, 0
        path.is_busy = path.is_whole = True
    totals[IDLE] += elapsed
    totals[DURATION] += elapsed
    totals[PEAK] = max(totals[PEAK], highest)
    if after < before:
        totals[PEAKS] += path.last_way > 0
        path.last_way = -1
    elif after > before:
        if path.last_way < 0:
            totals[VALLEY] = min(totals[VALLEY], before)
        path.last_way = 1
    is_full = after == e.capacity
    totals[OVERFLOWS] += is_full and not path.is_full
    path.is_full = is_full
    full_time = elapsed if is_full and before == after else 0.0
    totals[LOST] += lost
    totals[FULL_TIME] += full_time
    for spell in range(e.spell_count):
        # Each is (its register, the total that it is a part of, its number).
        if totals[OVERFLOWS] == e.spells[3 * spell + 2]:
            totals[e.spells[3 * spell]] += lost if e.spells[3 * spell + 1] == LOST else full_time


@native
def end_period(e: Engine) -> None:
    """Time is about to pass at the level 0."""
    path, totals = e.path, e.registers
    if path.is_whole:
        if totals[VALLEY] == math.inf:
            totals[VALLEY] = 0
        count(e, e.busy, 0.0)
    path.is_busy, path.is_whole, totals[IDLE] = False, True, 0


@native
def _mark(e: Engine, share: float, before: float, after: float, elapsed: float, weight: float) -> None:
    """The unit that comes after this share of what the step admits."""
    path, store = e.path, e.store
    offset, found = share * elapsed, before + share * (after - before)
    drained = e.flow.outflow * offset
    if e.is_curved:
        admitted = WENT if e.push > 0 else CAME
        offset = time_past(e, admitted, -math.inf, share * total_at(e, admitted, elapsed), elapsed)
        found, drained = before + total_at(e, RISE, offset), total_at(e, WENT, offset)
    if found <= 0:
        e.registers[DELAY] = 0
        record(e, e.delays.number, weight, 0.0)
        return
    while path.used + MARK > e.store_size:
        # Half of the marks are dropped at random, and the others count double.
        kept = 0
        for place in range(0, path.used, MARK):
            if uniform(e) < 0.5:
                store[kept], store[kept + 1], store[kept + 2] = (
                    store[place],
                    store[place + 1],
                    2 * store[place + 2],
                )
                kept += MARK
        path.used = kept
    store[path.used] = path.drained + drained + found
    store[path.used + 1], store[path.used + 2] = e.registers[TIME] + offset, weight
    path.used += MARK


@native
def follow_delays(e: Engine, before: float, after: float, elapsed: float, admitted: float) -> None:
    """A marked unit waits until the fluid that it found has flowed out."""
    path, store, delays, outflow = e.path, e.store, e.delays, e.flow.outflow
    delays.seen += max(admitted, 0.0)
    if admitted > MOST_SAMPLES_A_STEP * delays.spacing > 0:
        for part in range(MOST_SAMPLES_A_STEP):
            share = (part + uniform(e)) / MOST_SAMPLES_A_STEP
            _mark(e, share, before, after, elapsed, admitted / MOST_SAMPLES_A_STEP)
    elif admitted > 0 and delays.spacing > 0:
        delays.countdown -= admitted
        while delays.countdown <= 0:
            share = 1 + delays.countdown / admitted
            _mark(e, share, before, after, elapsed, delays.spacing)
            wind(e, delays)
    gone, path.ahead = 0, path.ahead - outflow * elapsed if after > 0 else 0.0
    while gone < path.used and (after == 0 or store[gone] - path.drained <= outflow * elapsed * _DRAINED):
        offset = min((store[gone] - path.drained) / outflow, elapsed) if outflow > 0 else 0.0
        if e.is_curved:
            offset = time_past(e, WENT, -math.inf, store[gone] - path.drained, elapsed)
        e.registers[DELAY] = max(e.registers[TIME] - store[gone + 1] + offset, 0.0)
        record(e, delays.number, store[gone + 2], 0.0)
        gone += MARK
    if gone:
        for place in range(gone, path.used):
            store[place - gone] = store[place]
        path.used -= gone
    path.drained = path.drained + outflow * elapsed if path.used else 0.0
