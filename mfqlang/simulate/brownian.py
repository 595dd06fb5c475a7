"""Brownian steps. Between thresholds they are exact; leaving one has an error of the order of 1e-4."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfqlang.ir.scalars import Array
from mfqlang.simulate.motion import Flow

# A step seldom spans this many of its standard deviations, so it meets at most one threshold.
_CLEARANCE = 4.0
# The way off a threshold, as a share of the shortest length that matters there.
_EXIT_SHARE = 0.1


def observation_rate(drift: Array, variance: Array, room: Array, near: Array) -> Array:
    """The rate of a clock that keeps steps short of `room`, and near the scale of `near` where there is no end."""
    room = np.where(
        np.isinf(room),
        8 * near + np.minimum(variance / np.maximum(np.abs(drift), 1e-300), 8 * near + np.sqrt(variance)),
        room,
    )
    return np.asarray(_CLEARANCE**2 * variance / room**2 + 2 * _CLEARANCE * np.abs(drift) / room)


def free_step(
    level: Array, drift: Array, variance: Array, low: Array, high: Array, time: Array, random: Generator
) -> tuple[Array, Array, Array]:
    """The level, the time and the highest level, at the end of the time or on meeting a threshold before."""
    spread = variance * time
    end = level + drift * time + np.sqrt(spread) * random.standard_normal(len(level))
    highest, lowest = (
        (
            level
            + end
            + way * np.sqrt((end - level) ** 2 + 2 * spread * random.standard_exponential(len(level)))
        )
        / 2
        for way in (1, -1)
    )
    meets_low = (lowest <= low) & ((highest < high) | (level - low < high - level))
    met = np.flatnonzero(meets_low | (highest >= high))
    bound = np.where(meets_low, low, high)[met]
    # The bridge's first meeting is inverse Gaussian after a change of time.
    near, far = np.abs(level[met] - bound), np.maximum(np.abs(end[met] - bound), 1e-300)
    odds = random.wald(np.clip(near / far, 1e-150, 1e8), np.maximum(near**2 / spread[met], 1e-300))
    time = time.copy()
    time[met] *= odds / (1 + odds)
    end[met] = bound
    return end, time, np.where(meets_low, level, np.minimum(highest, high))


class Exit(NamedTuple):
    """How lanes leave a threshold: the side, the distance, its mean time, and the push of a reflecting end."""

    is_above: Array
    distance: Array
    time: Array
    push: Array


def leave_threshold(
    below: Flow, above: Flow, widths: list[Array], rate: Array, is_ito: bool, random: Generator
) -> Exit:
    """Runs to a small distance on one side, with the exact chances and mean times of the scale function.

    The distances are equal in units of σ. Without drift, both are equally likely under Stratonovich's rule, and
    under Itô's the level is a martingale.
    """
    sigmas = [np.sqrt(side.variance) for side in (below, above)]
    root_time = 1 / np.sqrt(rate)
    for side, sigma, width in zip((below, above), sigmas, widths, strict=True):
        own = np.minimum(3 * width / sigma, sigma / np.abs(side.drift))
        root_time = np.where(sigma > 0, np.minimum(root_time, own), root_time)
    root_time = _EXIT_SHARE * np.where(np.isinf(root_time), 1, root_time)
    pulls = [
        np.where(sigma > 0, 2 * way * side.drift * root_time / sigma, 0)
        for side, sigma, way in zip((below, above), sigmas, (-1, 1), strict=True)
    ]
    scales = [np.where(pull == 0, 1, -np.expm1(-pull) / pull) for pull in pulls]
    lower, upper = (
        np.where(sigma > 0, 1 / (scale * (sigma if is_ito else 1)), 0)
        for sigma, scale in zip(sigmas, scales, strict=True)
    )
    is_above = random.random(len(rate)) * (lower + upper) >= lower
    sigma, pull, scale = (np.where(is_above, pair[1], pair[0]) for pair in (sigmas, pulls, scales))
    time = root_time**2 * np.where(np.abs(pull) < 1e-4, 1 - pull / 3, 2 * (1 - scale) / pull)
    return Exit(is_above, sigma * root_time, time, sigma * root_time * scale)
