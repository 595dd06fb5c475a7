"""Brownian steps whose drift, variance or rates vary smoothly with the level or with the time of day.

The step is Platen's explicit scheme of weak order 2: Kloeden and Platen, "Numerical Solution of Stochastic
Differential Equations" (1992), section 15.1. Moves are found by thinning, from a bound on the rates nearby.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine.draws import normal
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.smooth import SHORTEST_SHARE, read_at
from mfqlang.simulate.engine.state import PROBE, Engine

# Over one step's reach, the drift's change moves the level by at most this share of it, and σ changes by at most this.
_DRIFT_CHANGE, _SIGMA_CHANGE = 0.03, 0.06
# The first idea of the usual span counts as this many steps.
_FIRST_WEIGHT = 10.0
# The rates are bounded by this multiple of the highest within so many reaches.
_RATE_MARGIN, _REACHES = 1.5, 4.0
# The variance's slope is taken over this share of a step's reach.
_NUDGE = 1e-3
_MOST_HALVINGS = 200


@native
def _read(e: Engine, level: float, offset: float) -> float:
    """Gives the total rate. Beyond the regime the terms are read too, if they have a meaning there."""
    total, registers = read_at(e, level, offset), e.registers
    if not (
        abs(registers[e.inflow] - registers[e.outflow] + total) < math.inf and registers[e.variance] >= 0
    ):
        total = read_at(e, min(max(level, e.low), e.high), offset)
    return total


@native
def _sigma(e: Engine, level: float, offset: float) -> float:
    _read(e, level, offset)
    return math.sqrt(e.registers[e.variance]) if e.registers[e.variance] > 0 else 0.0


@native
def _drift(e: Engine, level: float, offset: float, reach: float) -> float:
    """In Itô's sense. Stratonovich's rule adds a quarter of the variance's slope."""
    extra = 0.0
    if not e.is_ito and e.has_smooth_variance:
        nudge = _NUDGE * reach
        extra = (_sigma(e, level + nudge, offset) ** 2 - _sigma(e, level - nudge, offset) ** 2) / (8 * nudge)
    _read(e, level, offset)
    drift = e.registers[e.inflow] - e.registers[e.outflow] + extra
    return drift if abs(drift) < math.inf else e.speed


@native
def _short_enough(e: Engine, level: float, span: float) -> float:
    """The span, halved until the drift and the variance change little within a step's reach of this level."""
    registers, sigma = e.registers, _sigma(e, level, 0.0)
    drift = registers[e.inflow] - registers[e.outflow]
    for _ in range(_MOST_HALVINGS):
        reach, is_short = sigma * math.sqrt(span) + abs(drift) * span, True
        for way in (-1.0, 1.0):
            is_short &= abs(_sigma(e, level + way * reach, span) - sigma) <= _SIGMA_CHANGE * sigma
            change = abs(registers[e.inflow] - registers[e.outflow] - drift)
            is_short &= change * span <= _DRIFT_CHANGE * reach
        if is_short or span <= SHORTEST_SHARE * e.usual_span:
            break
        span /= 2
    return span


@native
def choose_span(e: Engine, longest: float, total: float) -> float:
    """Sets the longest span of the next step, and gives a bound on the total rate during it."""
    path, level, middle = e.path, e.path.level, e.registers[PROBE]
    if e.usual_span == 0 and _sigma(e, middle, 0.0) > 0:
        # The path may start where the variance vanishes, so the middle of the regime gives the first idea.
        span = min(((middle - e.low) / _sigma(e, middle, 0.0)) ** 2, e.longest_span)
        e.usual_span = _short_enough(e, middle, span)
        e.spanned = _FIRST_WEIGHT * e.usual_span
    wanted = max(1.25 * path.span or math.inf, SHORTEST_SHARE * e.usual_span)
    span = _short_enough(e, level, min(longest, e.longest_span / 8, wanted))
    reach = math.sqrt(e.flow.variance * span) + abs(e.speed) * span
    e.span, path.span, path.short_steps = span, span, 0
    # The mean of the spans so far, each weighted by itself.
    e.spanned += span
    e.usual_span += (span - e.usual_span) * span / e.spanned
    highest = total
    for way in (-1.0, 1.0):
        highest = max(highest, _read(e, min(max(level + way * _REACHES * reach, e.low), e.high), span))
    return _RATE_MARGIN * highest


@native
def smooth_end(e: Engine, elapsed: float) -> float:
    """Where the level would be after this time, without thresholds. Leaves the step's mean flows in `e.flow`."""
    level, flow, root = e.path.level, e.flow, math.sqrt(elapsed)
    if elapsed == 0:
        return level
    sigma, noise = math.sqrt(flow.variance), root * normal(e)
    reach = sigma * math.sqrt(e.span) + abs(e.speed) * e.span
    drift = _drift(e, level, 0.0, reach)
    centre = level + drift * elapsed
    upper, lower = _sigma(e, centre + sigma * root, elapsed), _sigma(e, centre - sigma * root, elapsed)
    end = level + (drift + _drift(e, centre + sigma * noise, elapsed, reach)) * elapsed / 2
    end += (upper + lower + 2 * sigma) * noise / 4 + (upper - lower) * (noise**2 - elapsed) / (4 * root)
    # The bridge decides whether a threshold is met, so it takes the variance halfway to the nearer one.
    nearer = e.low if level - e.low < e.high - level else e.high
    middle = (level + end) / 4 + min(max(nearer, level - 3 * reach), level + 3 * reach) / 2
    flow.variance = _sigma(e, middle, elapsed / 2) ** 2
    _read(e, min(max((level + end) / 2, e.low), e.high), elapsed / 2)
    flow.inflow, flow.outflow = e.registers[e.inflow], e.registers[e.outflow]
    flow.drift = flow.inflow - flow.outflow
    return end
