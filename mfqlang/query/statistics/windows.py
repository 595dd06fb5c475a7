"""A polynomial's expectation window by window, with windows cut until their sums no longer cancel.

Σ cₖ E[yᵏ] cancels when y is measured from a point far from the mass. So a window is cut at its mean, and
each half is expanded about the cut.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.blocks import SolveError

# A sum may be this many times smaller than its terms.
_MOST_CANCELLATION = 100
# Each cut costs two more windows' moments. What still cancels after these is reported as rounding.
_MOST_CUTS = 400
# A complex law also cancels by oscillating, which no cut mends.
_MOST_COMPLEX_CUTS = 12
# A cut this far from the last is put at a whole number, where whole coefficients stay exact.
_FAR = 64
# A cut is given up if it makes the error this many times larger.
_MOST_ERROR_GROWTH = 4


class Window(NamedTuple):
    """An open interval within the piece `row`, with powers taken from one of its ends."""

    row: int
    low: float
    high: float
    from_top: bool

    def origin(self, is_whole: bool) -> float:
        return self.high - is_whole if self.from_top else self.low + is_whole

    def halves(self, distance: float, is_whole: bool) -> list[Window]:
        """The windows on each side of a point at this distance from the origin."""
        cut = self.origin(is_whole) + (-distance if self.from_top else distance)
        if is_whole or distance > _FAR:
            cut = float(np.rint(cut))
        cut = min(max(cut, self.low), self.high - is_whole)
        halves = [Window(self.row, self.low, cut + is_whole, True), Window(self.row, cut, self.high, False)]
        return [half for half in halves if half.high - half.low > is_whole]


@dataclass(frozen=True, eq=False)
class Part:
    """One share of an expectation.

    `size` adds up the magnitudes of its terms, and `net` those of its columns' sums. `error` comes from
    the law. The column that cancels most has its mean at `distance` from the window's origin. `window` is None
    if the part is not worth cutting.
    """

    # The relative accuracy of one term: a solve's moment times a coefficient.
    ROUNDING: ClassVar[float] = 1e-13

    value: Array
    error: float
    size: float
    net: float
    coefficient_rounding: float = 0.0
    window: Window | None = None
    distance: float = 0.0

    @property
    def rounding(self) -> float:
        return self.ROUNDING * self.size + self.coefficient_rounding


def part_of(
    value: Array, coefficients: Array, roundings: Array, moments: Measured, window: Window | None = None
) -> Part:
    """The coefficients and their roundings have the shape (powers, columns), and the moments (..., powers, columns)."""
    coefficients = np.where(np.isfinite(coefficients), coefficients, 0.0)
    found = np.where(np.isfinite(moments.value), moments.value, 0.0)
    error = float(np.sum(np.abs(coefficients) * moments.error)) if np.any(moments.error) else 0.0
    products = coefficients * found
    sizes, nets = np.abs(products).sum(axis=-2), np.abs(products.sum(axis=-2))
    size, net = float(sizes.sum(axis=-1).max()), float(nets.sum(axis=-1).max())
    coefficient_rounding = float((roundings * np.abs(found)).sum(axis=(-2, -1)).max())
    if window is None or len(coefficients) < 2 or size <= 2 * net:
        return Part(value, error, size, net, coefficient_rounding)
    worst = np.unravel_index((sizes - nets).argmax(), sizes.shape)
    mass, first = (np.broadcast_to(found[..., power, :], sizes.shape)[worst] for power in (0, 1))
    return Part(
        value, error, size, net, coefficient_rounding, window, float(abs(first / mass)) if mass else 0.0
    )


def recentred(parts: list[Part], expand: Callable[[Window], Part], is_whole: bool) -> list[Part]:
    """The same sum, with the parts that cancel cut up."""
    parts = list(parts)
    is_complex = any(np.iscomplexobj(part.value) for part in parts)
    for _ in range(_MOST_COMPLEX_CUTS if is_complex else _MOST_CUTS):
        cancelling = [part for part in parts if part.window]
        size, net = sum(part.size for part in cancelling), sum(part.net for part in parts)
        if not _MOST_CANCELLATION * net < size < math.inf:
            break
        worst = max(cancelling, key=lambda part: part.size - part.net)
        parts.remove(worst)
        parts += _cut(worst, expand, is_whole) or [replace(worst, window=None)]
    return parts


def _cut(part: Part, expand: Callable[[Window], Part], is_whole: bool) -> list[Part]:
    """Nothing if the law can't be cut there, or loses more by the cut than the sum gains."""
    assert part.window is not None
    windows = part.window.halves(part.distance, is_whole)
    if part.window in windows:
        return []
    try:
        halves = [expand(window) for window in windows]
    except SolveError:
        return []
    is_worse = sum(half.error for half in halves) > _MOST_ERROR_GROWTH * (part.error + part.rounding)
    return [] if is_worse else halves
