"""A number with the deviations of its batches. Designs share their batches, so common noise cancels in a difference."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.simulate import intervals


class Noisy(NamedTuple):
    """`deviations` are by path and batch, and sum to 0. `loose` is a further error, which no other design shares."""

    value: float
    deviations: Array | float = 0.0
    loose: float = 0.0

    def __sub__(self, other: Noisy) -> Noisy:
        gap = self.value - other.value if self.value != other.value else 0.0
        return Noisy(gap, self.deviations - other.deviations, math.hypot(self.loose, other.loose))

    @property
    def is_exact(self) -> bool:
        return isinstance(self.deviations, float) and not self.loose

    @property
    def error(self) -> float:
        """The half-width of a 95% interval. It is wider if the batches have a trend."""
        if isinstance(self.deviations, float):
            return self.loose
        means, weights = self.deviations * self.deviations.size, np.ones(self.deviations.shape)
        return intervals.ratio(means, weights).error + 2 * intervals.trend(means, weights) + self.loose


def of_ratio(above: Array, below: Array) -> Noisy:
    """Σ above / Σ below, by the delta method."""
    value = float(above.sum() / below.sum())
    return Noisy(value, (above - value * below) / below.sum())
