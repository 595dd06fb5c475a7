"""The queues that judge a fit, and what they lose when the data feed them, repeated for ever.

A drain above the mean loses fluid at a full buffer, and a drain below it goes unmet at an empty one. The second is the
mirror image of the first, so both are the overflow of a queue whose drift is `side * (rate - drain)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, log2

import numpy as np

from mfqlang.fitting.rates import compiled
from mfqlang.progress import tracked
from mfqlang.solve.blocks import Array

LOSS, UNMET = 1, -1
# A fit is judged where the data's share lies between these.
LEAST_JUDGED, MOST_JUDGED = 1e-3, 1e-1
# Drains, as parts of the way from the mean to the drain that needs no buffer.
_WAYS = (0.03, 0.06, 0.11, 0.18, 0.27, 0.38, 0.51, 0.65, 0.79, 0.92)
# More drains go where these shares are lost without a buffer, since in noisy data they can all lie between two ways.
_UNBUFFERED_SHARES, _LEAST_GAP = (0.002, 0.005, 0.012, 0.025), 0.015
# A share is confirmed if this many busy periods of the usual size add up to it.
_FEWEST_EPISODES = 3
# The smallest buffer holds this part of what an average rising step brings.
_SMALLEST_BUFFER = 0.125
_BISECTIONS = 40


@dataclass(frozen=True, eq=False)
class Replayed:
    """One drain with several buffers. `noise` is each share's relative standard error."""

    side: int
    drain: float
    buffers: Array
    shares: Array
    noise: Array
    floors: Array

    @property
    def whole(self) -> float:
        """The rate of which `shares` are parts: what is offered, or what is asked for."""
        return 1.0 if self.side == LOSS else self.drain

    @property
    def is_judged(self) -> Array:
        return (self.shares >= LEAST_JUDGED) & (self.shares <= MOST_JUDGED)

    def only(self, chosen: Array) -> Replayed:
        parts = (self.buffers, self.shares, self.noise, self.floors)
        return Replayed(self.side, self.drain, *(part[chosen] for part in parts))


def replayed(values: Array, side: int, drain: float, buffers: Array) -> Replayed:
    """The mean drift is negative, so one pass from 0 ends at the level that repeats."""
    drift, level = side * (values - drain), np.zeros(len(buffers))
    for _ in range(2):
        lost, squares = np.zeros(len(buffers)), np.zeros(len(buffers))
        compiled.replay(drift, buffers, level, lost, squares)
    total = len(values) * (1.0 if side == LOSS else drain)
    episode = np.divide(squares, lost, out=np.zeros(len(lost)), where=lost > 0)
    noise = np.sqrt(np.divide(episode, lost, out=np.ones(len(lost)), where=lost > 0))
    # A buffer that only just overflows says little about the size of an episode, so smaller buffers have a say.
    usual = np.maximum(np.maximum.accumulate(episode), drift.max())
    return Replayed(
        side, drain, buffers, lost / total, noise, np.minimum(_FEWEST_EPISODES * usual / total, 1)
    )


def unbuffered_drain(values: Array, side: int, wanted: float = LEAST_JUDGED) -> float:
    """The drain at which the share without a buffer is the one wanted, and at most a tenth of that at the mean."""

    def share(drain: float) -> float:
        return float(np.maximum(side * (values - drain), 0).mean()) / (1.0 if side == LOSS else drain)

    wanted = min(wanted, share(1.0) / 10)
    near, far = 1.0, float(values.max() if side == LOSS else values.min())
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        near, far = (middle, far) if share(middle) > wanted else (near, middle)
    return near


def doubling_buffers(values: Array, side: int, drain: float, parts: int = 1, shift: float = 0.0) -> Array:
    """From a buffer that hardly helps to one that never fills, with `parts` buffers to each doubling."""
    drift = side * (values - drain)
    sums = np.cumsum(np.tile(drift, 2))
    enough = float((sums - np.minimum.accumulate(np.minimum(sums, 0))).max())
    least = min(_SMALLEST_BUFFER * float(drift[drift > 0].mean()), enough / 4)
    return np.asarray(least * 2 ** (shift + np.arange(parts * (ceil(log2(enough / least)) + 1)) / parts))


def _drains(values: Array, side: int, parts: int) -> Array:
    ways = np.interp(np.arange(parts * (len(_WAYS) - 1) + 1) / parts, np.arange(len(_WAYS)), _WAYS)
    reach = unbuffered_drain(values, side) - 1
    for share in _UNBUFFERED_SHARES:
        way = (unbuffered_drain(values, side, share) - 1) / reach
        if np.abs(np.append(ways, 1) - way).min() > _LEAST_GAP:
            ways = np.append(ways, way)
    return np.asarray(1 + np.sort(ways) * reach)


def telling_queues(values: Array, parts: int) -> list[Replayed]:
    """Drains on both sides of the mean, each with the buffers whose shares lie in or near the judged range.

    With more `parts`, drains and buffers lie closer together.
    """
    queues = []
    plans = [(side, float(drain)) for side in (LOSS, UNMET) for drain in _drains(values, side, parts)]
    for place, (side, drain) in enumerate(tracked(plans, len(plans), "replays")):
        # Neighbouring drains take turns, so that together they leave smaller gaps between buffers.
        buffers = doubling_buffers(values, side, drain, parts, place % 2 / (2 * parts))
        queue = replayed(values, side, drain, buffers)
        shares = queue.shares
        has_fallen = np.append(shares[1:], 0) < min(2 * MOST_JUDGED, 0.9 * shares[0])
        was_telling = np.insert(shares[:-1], 0, np.inf) > min(LEAST_JUDGED, shares[0] / 10) / 2
        # The smallest buffer always stays, since it holds the model to the law of the rate itself.
        queues.append(queue.only((has_fallen & was_telling) | (buffers == buffers[0])))
    return queues
