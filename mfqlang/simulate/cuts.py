"""Learns where to split: cuts of the score, each passed half as often as the one before.

Each round sees a few cuts further than the last, with the help of those that are known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.crew import PATHS, Crew, Look, Overrun
from mfqlang.simulate.samples import PATH, STATES, Samples, weighted_quantiles

# Past this many cuts, a probability is below 1e-60.
_MOST_CUTS = 200
# Each round takes this share of the work, and all of them at most the second.
_ROUND, _ALL_ROUNDS = 0.02, 0.5
_FEWEST_EVENTS = 4_000
# A round that takes this many times its work has cuts that lie too close.
OVERRUN = 4
# The rounds end once this many in a row have found no further cut.
_MOST_IDLE_ROUNDS = 3
_WELL_PAST, _CAUTION = 4, 1.15

# For a look, and a score that it came well past: the score up to which splitting helps.
# That is None if the rare event has not been seen enough.
Depth = Callable[[Look, float], float | None]


def _cuts_of(states: Samples) -> Array:
    """As far as half of the paths have come, since one path's record may be luck."""
    scores, weights = states.columns["score"], states.weights
    usable = np.isfinite(scores)
    if not usable.any():
        return np.zeros(0)
    reach = np.sort(
        [scores[usable & (states.columns[PATH] == path)].max(initial=-np.inf) for path in range(PATHS)]
    )
    values, which = np.unique(scores[usable], return_inverse=True)
    tails = np.cumsum(np.bincount(which, weights[usable])[::-1])[::-1] / weights[usable].sum()
    # Cut k is the lowest score whose tail is nearer to 2⁻ᵏ than to twice that.
    places = np.searchsorted(-tails, -math.sqrt(2) * 0.5 ** np.arange(1, _MOST_CUTS + 1))
    cuts = values[places[places < len(values)]]
    return np.asarray(cuts[cuts <= reach[PATHS // 2]])


def _extended(cuts: Array) -> Array:
    """With a guess at some more, a little further apart than the last ones, since cuts that lie too close are costly."""
    count = min(len(cuts) // 3, _MOST_CUTS - len(cuts))
    if count < 3 or cuts[-1] == cuts[-1 - count]:
        return cuts
    return np.append(
        cuts, cuts[-1] + _CAUTION * (cuts[-1] - cuts[-1 - count]) / count * np.arange(1, count + 1)
    )


def _stride(states: Samples, cuts: Array, movement: float) -> float:
    """How far the level moves from one cut to the next. Steps much shorter than usual would be wasted."""
    rungs, levels = cuts.searchsorted(states.columns["score"], "right"), states.columns[LEVEL]
    upper = rungs >= rungs.max() // 2
    slope = np.polyfit(rungs[upper], levels[upper], 1)[0] if np.ptp(rungs[upper]) else 0.0
    return float(max(abs(slope), movement)) or math.inf


def learn(
    crew: Crew, streams: Collection[int], depth: Depth, movement: float, meter: Meter
) -> tuple[Look | None, float]:
    """Leaves the crew splitting. Gives the last look, and the probability of the highest cut.

    `movement` is the shortest stride that is worth its steps, or inf if the score does not read the level.
    """
    cuts, stride, idle, last, effort = np.zeros(0), math.inf, 0, None, 1
    known = 0
    crew.advance(_FEWEST_EVENTS // 4, meter, lambda *_: None)
    while idle < _MOST_IDLE_ROUNDS and (last is None or meter.spent < _ALL_ROUNDS):
        events = max(meter.events_in(_ROUND), _FEWEST_EVENTS) * effort
        crew.sample({STATES, *streams}, max(2, events / 200_000))
        try:
            look = crew.look(events, meter, OVERRUN * events if len(cuts) else math.inf)
        except Overrun:
            cuts, idle = cuts[: len(cuts) * 3 // 4], idle + 1
            crew.restart()
            crew.split_at(cuts, stride)
            continue
        last, states = look, look.samples[STATES]
        found = _cuts_of(states)
        enough = depth(look, found[-min(len(found), _WELL_PAST)] if len(found) else -math.inf)
        idle, effort = (0, effort) if len(found) > known else (idle + 1, 2 * effort)
        known = max(known, len(found))
        if len(found) and enough is not None:
            cuts = found[found <= enough]
        elif len(found):
            cuts = _extended(found)
        stride = _stride(states, cuts, movement) if len(cuts) else math.inf
        crew.split_at(cuts, stride)
        if enough is not None:
            break
    return last, 0.5 ** min(known, len(cuts))


def usual_score(stakes: Array, samples: Samples, rest: float) -> float | None:
    """The score above which only the share `rest` of the stakes lies, if enough paths have seen the event."""
    seen = stakes > 0
    if len(np.unique(samples.columns[PATH][seen])) < PATHS - 2 or seen.sum() < 40:
        return None
    # No few samples may carry most of it, or the samples that matter are yet to be seen.
    if np.sort(stakes)[-3:].sum() > 0.3 * stakes.sum():
        return None
    return float(weighted_quantiles(samples.columns["score"][seen], stakes[seen], np.array([rest]))[0])
