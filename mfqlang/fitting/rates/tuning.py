"""Moves a model's numbers until its queues lose what the data's do, by Levenberg and Marquardt's method."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mfqlang.fitting.rates.replay import LEAST_JUDGED, MOST_JUDGED, Replayed
from mfqlang.solve.blocks import Array

# From the knobs, which are 0 at the start, to all the shares in a row, and their derivatives by each knob.
Response = Callable[[Array], tuple[Array, Array]]

# Shares are compared with this added, so that those far below the judged range count for little.
_NEGLIGIBLE_SHARE = LEAST_JUDGED / 4
# Past this miss, on a log scale, one large miss counts for more than several small ones.
_TOLERATED_MISS = 0.25
# Turning a knob by 1 costs as much as a miss of this size. It keeps what no queue sees near the data's own estimate.
_STIFFNESS = 0.15
# Tuning ends when a step gains less than this part of the cost.
_LEAST_GAIN = 0.01
_LONGEST_STEP, _FIRST_DAMPING = 0.7, 1.0
_WEIGHT_ABOVE_THE_RANGE = 0.5


class Misfit:
    """How far a model's shares lie from the data's. A share that rests on few busy periods weighs less."""

    def __init__(self, queues: Sequence[Replayed]) -> None:
        self._shares = np.concatenate([queue.shares for queue in queues])
        noise = np.concatenate([queue.noise for queue in queues])
        self._weights = np.where(self._shares > MOST_JUDGED, _WEIGHT_ABOVE_THE_RANGE, 1) / (1 + noise**2 / 3)
        # Where the data lose next to nothing, they allow any share that they are too few to confirm.
        floors = np.concatenate([queue.floors for queue in queues])
        self._negligible = np.maximum(_NEGLIGIBLE_SHARE, floors * (self._shares < LEAST_JUDGED))

    def residuals(self, shares: Array) -> tuple[Array, Array]:
        """And the derivative of each by its share."""
        miss = self._weights * np.log((shares + self._negligible) / (self._shares + self._negligible))
        excess = (miss / _TOLERATED_MISS) ** 2
        stretch = (1 + excess) ** 0.25
        slope = stretch * (1 + excess / (2 + 2 * excess)) * self._weights / (shares + self._negligible)
        return miss * stretch, slope

    def size(self, shares: Array) -> float:
        """About the log of the usual factor between the two."""
        return float(np.sqrt(np.mean(self.residuals(shares)[0] ** 2)))


def tuned(respond: Response, count: int, misfit: Misfit, most_steps: int) -> tuple[Array, Array]:
    """The best knobs that were found, and their shares."""

    def cost(knobs: Array, shares: Array) -> float:
        return float(np.sum(misfit.residuals(shares)[0] ** 2) + _STIFFNESS**2 * knobs @ knobs)

    knobs, damping = np.zeros(count), _FIRST_DAMPING
    shares, slopes = respond(knobs)
    for _ in range(most_steps):
        residuals, by_share = misfit.residuals(shares)
        jacobian = by_share[:, None] * slopes
        curvature = jacobian.T @ jacobian + (_STIFFNESS**2 + damping) * np.eye(count)
        step = -np.linalg.solve(curvature, jacobian.T @ residuals + _STIFFNESS**2 * knobs)
        tried = knobs + step / max(1, np.abs(step).max() / _LONGEST_STEP)
        response = respond(tried)
        gain = 1 - cost(tried, response[0]) / cost(knobs, shares)
        if not (gain > 0 and np.isfinite(response[1]).all()):
            damping *= 8
            continue
        knobs, (shares, slopes) = tried, response
        if gain < _LEAST_GAIN and damping <= _FIRST_DAMPING:
            break
        damping /= 3
    return knobs, shares


def turned_rates(rates: Array, knobs: Array, spread: float) -> Array:
    """A knob moves its rate by about the data's spread, but never below 0."""
    return np.asarray(rates * np.exp(knobs * spread / np.maximum(rates, spread)))
