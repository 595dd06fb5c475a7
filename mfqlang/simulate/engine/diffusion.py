"""Brownian steps. Between thresholds they are exact. Leaving one has an error of the order of 1e-4.

Each step sets the level `after` it, the time `elapsed`, the `highest` level, and the `push` of a reflecting end.
"""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.draws import exponential, inverse_gaussian, normal, uniform
from mfqlang.simulate.engine.flows import locate, take
from mfqlang.simulate.engine.machine import read
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.smooth_noise import smooth_end
from mfqlang.simulate.engine.state import PEAK, RESTING, Engine, Flow

# A step stays this many of its standard deviations from the farther threshold, so it meets at most one.
_CLEARANCE = 5.0
# The way off a threshold, as a share of the shortest length that matters there.
_EXIT_SHARE = 0.1
# Until a smooth step has shown what span suits the model.
_FIRST_SPAN = 1e-12


@native
def longest_step(e: Engine) -> float:
    level, variance, speed = e.path.level, e.flow.variance, abs(e.speed)
    near = level - e.low
    room = max(e.high - level, near)
    if e.follows_periods:
        # The highest point of a step that ends the period is lost, so such a step must not reach the peak.
        room = min(room, max(e.registers[PEAK], level) - e.low)
    if room == math.inf:
        room = 8 * near + min(variance / speed, 8 * near + math.sqrt(variance))
    room = min(room / _CLEARANCE, e.stride)
    return 1 / (variance / room**2 + speed / room)


@native
def diffuse(e: Engine, elapsed: float) -> None:
    """To the end of the time, or to a threshold that the bridge meets before."""
    level = e.path.level
    if e.is_smooth:
        end = smooth_end(e, elapsed)
    else:
        noise = math.sqrt(e.flow.variance * elapsed) * normal(e)
        end = level + e.speed * elapsed + noise
    spread = e.flow.variance * elapsed
    highest = (level + end + math.sqrt((end - level) ** 2 + 2 * spread * exponential(e))) / 2
    lowest = (level + end - math.sqrt((end - level) ** 2 + 2 * spread * exponential(e))) / 2
    meets_low = lowest <= e.low and (highest < e.high or level - e.low < e.high - level)
    if meets_low or highest >= e.high:
        bound = e.low if meets_low else e.high
        # The bridge's first meeting is inverse Gaussian after a change of time.
        near, far = abs(level - bound), max(abs(end - bound), 1e-300)
        odds = inverse_gaussian(e, min(max(near / far, 1e-150), 1e8), max(near**2 / spread, 1e-300))
        end, elapsed = bound, elapsed * odds / (1 + odds)
    e.after, e.elapsed, e.highest = end, elapsed, level if meets_low else min(highest, e.high)


@native
def _root_time(e: Engine, side: Flow, width: float) -> float:
    if side.variance == 0:
        return math.inf
    sigma = math.sqrt(side.variance)
    return min(3 * width / sigma, sigma / abs(side.drift), 10 * e.stride / sigma)


@native
def _scale(pull: float) -> float:
    return -math.expm1(-pull) / pull if pull != 0 else 1.0


@native
def choose_exit(e: Engine) -> None:
    """A run to a small distance on one side, with the exact chances and mean times of the scale function.

    The distances are equal in units of σ. Without drift, both are equally likely under Stratonovich's rule, and
    under Itô's the level is a martingale. The rates are then read on the chosen side.
    """
    path, below, above, level = e.path, e.below, e.above, e.path.level
    root_time = min(_root_time(e, below, level - e.low), _root_time(e, above, e.high - level))
    root_time = min(root_time, 1 / math.sqrt(e.total_rate))
    if e.is_smooth:
        root_time = min(root_time, 3 * math.sqrt(e.usual_span or _FIRST_SPAN))
    root_time = _EXIT_SHARE * (root_time if root_time < math.inf else 1.0)
    lower, upper = math.sqrt(below.variance), math.sqrt(above.variance)
    pull_down = -2 * below.drift * root_time / lower if lower > 0 else 0.0
    pull_up = 2 * above.drift * root_time / upper if upper > 0 else 0.0
    odds_down = 1 / (_scale(pull_down) * (lower if e.is_ito else 1.0)) if lower > 0 else 0.0
    odds_up = 1 / (_scale(pull_up) * (upper if e.is_ito else 1.0)) if upper > 0 else 0.0
    is_above = uniform(e) * (odds_down + odds_up) >= odds_down
    distance, pull = root_time * (upper if is_above else lower), pull_up if is_above else pull_down
    e.after, e.push = level + distance if is_above else level - distance, distance * _scale(pull)
    e.elapsed = root_time**2 * (1 - pull / 3 if abs(pull) < 1e-4 else 2 * (1 - _scale(pull)) / pull)
    if e.is_ito and 0 < level < e.capacity and (lower == 0 or upper == 0) and not path.has_rested:
        # Under Itô's rule a quiet side does not reflect at once: its drift has to supply the push.
        # That takes an exponential time, under the quiet side's rates, before each way off the threshold.
        is_above = upper == 0
        e.mode, e.elapsed = RESTING, exponential(e) * e.push / abs(above.drift if is_above else below.drift)
        e.after = np.nextafter(level, math.inf if is_above else 0.0)
    zones = locate(e)
    read(e, zones.middles[path.place if is_above else path.place - 1], path.top)
    take(e.flow, above if is_above else below)


@native
def on_the_way_off(e: Engine) -> float:
    """The level at a random moment of the way off a threshold. Its density falls linearly to 0 at the far end."""
    level = e.path.level
    return level if e.mode == RESTING else level + (e.after - level) * (1 - math.sqrt(uniform(e)))


@native
def leave(e: Engine, elapsed: float) -> None:
    """Takes the chosen way, or as much of it as fits in the time. A rest that is cut short ends on the quiet side."""
    path, is_over = e.path, e.elapsed <= elapsed
    e.push = e.push * min(elapsed / e.elapsed, 1.0) if path.level == e.capacity else 0.0
    if e.mode == RESTING:
        e.after = path.level if is_over else e.after
    elif not is_over:
        e.after = on_the_way_off(e)
    e.elapsed, e.highest = min(e.elapsed, elapsed), e.after
    path.has_rested = is_over and e.mode == RESTING
