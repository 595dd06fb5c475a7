"""The borders of the slices: equal steps in a variable t, of which the level is a smooth function.

So a rung's error is a series in the step, even though the slices shrink toward singular points and widen
toward infinity.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.refine.landmarks import SAME, Landmark, distinct

# On the first rung, the slices between two graded landmarks, and about the most that such spans share.
_SLICES, _SHARED_SLICES, _FEWEST_SLICES = 8, 32, 2
# A buffer with this many times the level's own scale is sliced like an infinite one.
_WIDE = 16
_HALVINGS = 60


class _Span(NamedTuple):
    """The levels between two landmarks. With a `scale`, t = 1 stands for infinity."""

    low: Landmark
    high: Landmark
    scale: float | None

    def level(self, t: Array) -> Array:
        p, q = self.low.grading, self.high.grading
        if self.scale:
            with np.errstate(divide="ignore"):
                return np.asarray(self.low.level + self.scale * t**p / (1 - t) ** 2)
        # The incomplete beta function, which is flat to the orders p and q at its ends.
        share = sum(math.comb(p + q - 1, j) * t**j * (1 - t) ** (p + q - 1 - j) for j in range(p, p + q))
        return np.asarray(self.low.level + (self.high.level - self.low.level) * share)

    def places(self, levels: Array) -> Array:
        low, high = np.zeros(len(levels)), np.ones(len(levels))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_below = self.level(middle) < levels
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return high


def borders(
    landmarks: Sequence[Landmark], asked: Sequence[float], top: float, scale: float, k: int
) -> list[float]:
    """From 0 to the capacity `top`, or to the last finite one. Every landmark and asked level is among them."""
    fixed = [mark.level for mark in landmarks]
    fixed += distinct(asked, fixed)
    anchors = [mark for mark in landmarks if mark.grading > 1 or mark.level in (0, top)]
    anchors += [Landmark(top, 1)] if top == math.inf else []
    slices = max(_FEWEST_SLICES, min(_SLICES, _SHARED_SLICES // (len(anchors) - 1)))
    found = set(fixed)
    for low, high in pairwise(anchors):
        is_open = high.level == top > _WIDE * max(scale, low.level) and high.grading == 1
        span = _Span(low, high, max(scale - low.level, scale / 4) if is_open else None)
        ends = [low.level, *sorted(x for x in fixed if low.level < x < high.level), high.level]
        places = [0.0, *span.places(np.array(ends[1:])).tolist()]
        if not is_open or top == math.inf:
            places[-1] = 1.0
        for (start, end), (bottom, roof) in zip(pairwise(places), pairwise(ends), strict=True):
            count = k * max(1, math.ceil(slices * (end - start)))
            inner = span.level(np.linspace(start, end, count + 1)[1:-1])
            found.update(inner[(inner > bottom * (1 + SAME)) & (inner < roof * (1 - SAME))].tolist())
    return sorted(found)
