"""Steps along which the flows or rates vary smoothly with the level or with the time of day.

The level solves dx/dt = drift(x, t), and the next move comes when the integral of the total rate reaches an exponential
number. Both are integrated by the pair of Dormand and Prince (1980), whose interpolant gives the moments of moves,
thresholds and samples. The comparisons with thresholds keep their values, so a step may look beyond its regime.
"""

from __future__ import annotations

import math

import numpy as np

from mfqlang.ir.scalars import ROUNDING
from mfqlang.simulate.engine.curve import CAME, COEFFICIENTS, HAZARD, RISE, TOTALS, WENT, time_past, total_at
from mfqlang.simulate.engine.draws import exponential, uniform
from mfqlang.simulate.engine.flows import locate, read_side, read_threshold
from mfqlang.simulate.engine.machine import fail, read
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.observe import record, wind
from mfqlang.simulate.engine.state import CHATTERS, HERE, PROBE, RUNAWAY, TIME, Engine
from mfqlang.simulate.engine.timers import show_time

STAGES = 7
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
).ravel()
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BETWEEN = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
# The usual error of a step, as a share of the level, of the fluid that flows, and of one expected move.
TOLERANCE = 1e-8
# The level's error is at most this share of its change too, so that it never passes a point of zero drift.
_OF_THE_CHANGE = 1e-4
# The level rests once a point of zero drift is within this share of it, or once it is as small as `_TINY`.
_NEAR, _TINY = 1e-9, 1e-200
# A drift that keeps more than this share of itself at half the distance from its zero gets there in a finite time.
_STEEP = 0.505
# A step that has to be cut to this share of the time since the last move is taken as it is.
_SHORTEST = 1e-8
# A clock can tell apart moments that are this share of the longest span from each other.
_FINEST_TIME = 1e-12
_MOST_SHORTEST_STEPS = 5000
# Where a variance vanishes, a step is not cut below this share of the usual Brownian one.
SHORTEST_SHARE = 5e-3
# A step holds at most this many expected moves, and this share of the capacity. It is searched in so many parts.
_MOST_MOVES, _OF_THE_CAPACITY, _PARTS = 3.0, 0.125, 8
_MOST_SAMPLES = 8


@native
def move_to(e: Engine, level: float, offset: float) -> None:
    """The terms will next be read at this level, this long after the present, and in the same regime."""
    e.registers[HERE], e.path.is_stale = level, True
    show_time(e, offset)


@native
def read_at(e: Engine, level: float, offset: float) -> float:
    """Gives the total rate. Nothing is checked, since the path may never come there."""
    move_to(e, level, offset)
    read(e, e.registers[PROBE], e.path.top)
    total = 0.0
    for place in range(e.clock_count):
        total += e.registers[e.clocks[place].rate] * e.clocks[place].factor
    return total


@native
def _drift_at(e: Engine, level: float) -> float:
    read_at(e, level, 0.0)
    drift = e.registers[e.inflow] - e.registers[e.outflow]
    return 0.0 if abs(drift) <= ROUNDING * abs(e.registers[e.inflow]) else drift


@native
def is_curved(e: Engine) -> bool:
    """Whether the next step needs integrating. A level that only nears a point for ever is brought to rest."""
    level, speed = e.path.level, e.speed
    e.is_held = e.is_discrete or (speed == 0 and level == locate(e).levels[e.path.place])
    if speed != 0 and not e.has_timed_flows:
        way, bound = math.copysign(1.0, speed), e.high if speed > 0 else e.low
        room, near = abs(bound - level), max(_NEAR * level, _TINY)
        ahead = way * _drift_at(e, level + way * near if near < room else bound)
        rests = ahead <= 0
        if rests and room <= near:
            rests = not _drift_at(e, (level + bound) / 2) / speed > _STEEP
        read_at(e, level, 0.0)
        if rests:
            e.speed = e.flow.drift = 0
        elif room <= near or room < _SHORTEST * abs(speed) * e.path.glided:
            return False
    return e.speed != 0 or e.is_timed


@native
def _slopes(e: Engine, stage: int, level: float, offset: float) -> float:
    """Keeps the totals' slopes. Gives a number that changes where they, or the rules of motion, change at a stroke."""
    registers, slopes, at = e.registers, e.slopes, TOTALS * stage
    slopes[at + HAZARD] = read_at(e, level, offset)
    inflow, outflow, pattern = registers[e.inflow], registers[e.outflow], registers[e.switches]
    pattern += 0.5 * (registers[e.variance] > 0)
    is_still = e.is_held or (e.speed == 0 and not e.has_timed_flows)
    if e.is_held and not e.is_discrete:
        read_threshold(e)
        inflow, outflow = e.flow.inflow, e.flow.outflow
        pattern += 0.25 * (e.flow.drift > 0) + 0.125 * (e.flow.drift < 0)
        if e.sides_differ:
            pattern += 0.0625 * (e.above.drift > 0) + 0.03125 * (e.below.drift < 0)
    elif e.has_timed_flows and (e.follows_periods or e.colors > 0):
        pattern += 0.25 * (inflow > outflow)
    slopes[at + RISE], slopes[at + CAME], slopes[at + WENT] = (
        0.0 if is_still else inflow - outflow,
        inflow,
        outflow,
    )
    return pattern


@native
def _attempt(e: Engine, span: float, pattern: float, is_forced: bool) -> float:
    """Fits the curve. Gives its error as a multiple of what is allowed, or inf if the pattern changes on the way."""
    level, slopes, curve, worst = e.path.level, e.slopes, e.curve, 0.0
    for stage in range(1, STAGES):
        rise = 0.0
        for k in range(stage):
            rise += _WEIGHTS[(STAGES - 1) * stage + k] * slopes[TOTALS * k + RISE]
        there = min(max(level + span * rise, e.low), e.high) if is_forced and rise else level + span * rise
        if _slopes(e, stage, there, span * _NODES[stage]) != pattern and not is_forced:
            return math.inf
    for total in range(TOTALS):
        change = error = between = 0.0
        for k in range(STAGES):
            slope = span * slopes[TOTALS * k + total]
            change += _WEIGHTS[(STAGES - 1) ** 2 + k] * slope if k < STAGES - 1 else 0.0
            error, between = error + _ERRORS[k] * slope, between + _BETWEEN[k] * slope
        at, first, last = (
            COEFFICIENTS * total,
            span * slopes[total],
            span * slopes[TOTALS * (STAGES - 1) + total],
        )
        curve[at], curve[at + 1], curve[at + 2], curve[at + 3] = (
            change,
            first - change,
            2 * change - first - last,
            between,
        )
        allowed = e.tolerance * (1.0 if total == HAZARD else level + abs(change))
        if total == RISE and not e.has_timed_flows:
            allowed = min(allowed, _OF_THE_CHANGE * abs(change) + _NEAR * _OF_THE_CHANGE * level)
        if not abs(error) < math.inf:
            return math.inf
        worst = max(worst, abs(error) / (allowed + _TINY))
    return worst


@native
def _fit(e: Engine, total: float, longest: float) -> None:
    """Chooses the step's span. It must not depend on the exponential number, which is drawn anew for each step."""
    path, speed = e.path, abs(e.speed)
    room = e.high - path.level if e.speed > 0 else path.level - e.low
    longest = min(longest, _MOST_MOVES / total, e.longest_span)
    if speed:
        longest = min(longest, min(1.5 * room, _OF_THE_CAPACITY * e.capacity, e.stride) / speed)
    wanted, pattern = path.span or 1.0, _slopes(e, 0, path.level, 0.0)
    span = min(wanted, longest)
    shortest = _SHORTEST * min(max(path.glided, _SHORTEST * span), e.longest_span)
    if e.is_timed:
        shortest = max(shortest, _FINEST_TIME * e.longest_span)
    if e.has_smooth_variance:
        shortest = max(shortest, SHORTEST_SHARE * e.usual_span)
    while True:
        is_forced = span <= shortest
        error = _attempt(e, span, pattern, is_forced)
        if error <= 1 or is_forced:
            break
        span = wanted = max(span * max(0.9 * error**-0.2, 0.25), shortest)
    e.span, path.span = span, max(wanted, span * min(0.9 * error**-0.2, 5.0))
    if error == math.inf:
        # A value is invalid just ahead. A straight step takes the path there, where that is reported.
        for place in range(TOTALS * COEFFICIENTS):
            e.curve[place] = 0.0 if place % COEFFICIENTS else span * e.slopes[place // COEFFICIENTS]
    if is_forced:
        path.span = 4 * shortest
    path.short_steps = path.short_steps + 1 if wanted <= min(span, 1000 * shortest) else 0
    if path.short_steps > _MOST_SHORTEST_STEPS:
        fail(e, CHATTERS if e.switches else RUNAWAY, 0)


@native
def _sample(e: Engine, offset: float, weight: float, start: float) -> None:
    level = max(e.path.level + total_at(e, RISE, offset), e.low) if not e.is_held else e.path.level
    e.registers[TIME] = start + offset
    move_to(e, level, offset)
    if e.is_held:
        read_threshold(e)
    else:
        read_side(e, e.flow, e.registers[PROBE], e.path.top, False)
    record(e, e.states.number, weight, level)


@native
def glide(e: Engine, total: float, longest: float) -> bool:
    """One step, which leaves its mean flows in `e.flow`. Says whether it ends with a move."""
    path, states, flow, level, start = e.path, e.states, e.flow, e.path.level, e.registers[TIME]
    _fit(e, total, longest)
    elapsed, hazard, meets = e.span, e.dice.hazard if e.is_common else exponential(e), False
    if not e.is_held:
        for part in range(1 if e.has_timed_flows else _PARTS, _PARTS + 1):
            if not e.low - level <= total_at(e, RISE, e.span * part / _PARTS) <= e.high - level:
                elapsed, meets = (
                    time_past(e, RISE, e.low - level, e.high - level, e.span * part / _PARTS),
                    True,
                )
                break
    rings = total_at(e, HAZARD, elapsed) > hazard
    if rings:
        elapsed = time_past(e, HAZARD, -math.inf, hazard, elapsed)
    after = level + total_at(e, RISE, elapsed)
    if meets and not rings:
        after = e.low if after - e.low < e.high - after else e.high
    elif after != level:
        after = min(max(after, e.low, _TINY), e.high)

    for node in range(e.node_count):
        _sample(e, e.nodes[node] * elapsed, elapsed, start)
    states.countdown -= elapsed
    # In a step that is long for the stream, the samples are fewer and heavier.
    thinning = max(elapsed / (_MOST_SAMPLES * states.spacing), 1.0)
    while states.countdown <= 0 and not e.node_count:
        if thinning > 1:
            states.countdown += elapsed
            for part in range(_MOST_SAMPLES):
                _sample(e, (part + uniform(e)) * elapsed / _MOST_SAMPLES, thinning * states.spacing, start)
            break
        _sample(e, elapsed + states.countdown, states.spacing, start)
        wind(e, states)
    e.registers[TIME] = start
    flow.inflow, flow.outflow = total_at(e, CAME, elapsed) / elapsed, total_at(e, WENT, elapsed) / elapsed
    flow.drift = flow.inflow - flow.outflow
    e.after, e.elapsed, e.highest = after, elapsed, after
    e.push = max(flow.drift, 0.0) * elapsed if e.is_held and level == e.capacity else 0.0
    path.glided, path.has_rested = 0.0 if rings or meets else path.glided + elapsed, False
    return rings
