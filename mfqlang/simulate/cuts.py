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

# For a look: the score up to which splitting helps, or None if the rare event has not been seen enough.
Depth = Callable[[Look], float | None]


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


def _stride(states: Samples, cuts: Array, movement: float) -> float:
    """How far the level moves from one cut to the next. Steps much shorter than usual would be wasted."""
    rungs, levels = cuts.searchsorted(states.columns["score"], "right"), states.columns[LEVEL]
    ends = [levels[rungs >= rung] for rung in (len(cuts) // 2, len(cuts))]
    spacing = (
        abs(np.median(ends[1]) - np.median(levels[rungs == rungs[rungs >= len(cuts) // 2].min()]))
        if len(ends[1])
        else 0
    )
    return float(max(spacing / (len(cuts) - len(cuts) // 2), movement)) or math.inf


def learn(
    crew: Crew, streams: Collection[int], depth: Depth, movement: float, meter: Meter
) -> tuple[Look | None, float]:
    """Leaves the crew splitting. Gives the last look, and the probability of the highest cut.

    `movement` is the shortest stride that is worth its steps, or inf if the score does not read the level.
    """
    cuts, stride, idle, last, effort = np.zeros(0), math.inf, 0, None, 1
    crew.advance(_FEWEST_EVENTS // 4, meter, lambda *_: None)
    while idle < _MOST_IDLE_ROUNDS and (last is None or meter.spent < _ALL_ROUNDS):
        events = max(meter.events_in(_ROUND), _FEWEST_EVENTS) * effort
        crew.sample({STATES, *streams}, max(2, events / 200_000))
        try:
            look = crew.look(events, meter, OVERRUN * events if len(cuts) else math.inf)
        except Overrun:
            cuts, idle = cuts[: len(cuts) * 3 // 4], idle + 1
            crew.split_at(cuts, stride)
            continue
        last, states = look, look.samples[STATES]
        found, enough = _cuts_of(states), depth(look)
        idle, effort = (0, effort) if len(found) > len(cuts) else (idle + 1, 2 * effort)
        if len(found) and enough is not None:
            cuts = found[found <= enough]
        elif len(found):
            cuts = np.concatenate([found, cuts[len(found) :][cuts[len(found) :] >= found[-1]]])
        stride = _stride(states, cuts, movement) if len(cuts) else math.inf
        crew.split_at(cuts, stride)
        if enough is not None:
            break
    return last, 0.5 ** len(cuts)


def usual_score(stakes: Array, samples: Samples) -> float | None:
    """The score at which the rare event usually happens, if enough paths have seen it."""
    seen = stakes > 0
    if len(np.unique(samples.columns[PATH][seen])) < PATHS - 2 or seen.sum() < 40:
        return None
    # No few samples may carry most of it, or the samples that matter are yet to be seen.
    if np.sort(stakes)[-3:].sum() > 0.3 * stakes.sum():
        return None
    return float(weighted_quantiles(samples.columns["score"][seen], stakes[seen], np.array([0.5]))[0])
