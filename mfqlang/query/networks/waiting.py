"""The law of a lower class's delay, when the classes above it have many states."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.query.inversion.time_law import NEVER, ZERO
from mfqlang.query.statistics.differences import combination
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import DOUBLE
from mfqlang.solve.kernel.rewards import powers
from mfqlang.solve.sparse.clearing import Clearing

# As for an ordinary queue by resolvents, the spread among the variants of the total's law is multiplied by this.
_SAFETY = 4
# Chernoff's bound puts a quantile too far out, usually by about this factor.
_OVERSHOT = 1.5


class Waiting(Law):
    """Its zones are those of a `Duration`. The start of the passage is the total, weighted by the class's inflow.

    `relative_error` is that of the states which were left out. `sought` is the tail that a search for a quantile seeks.
    """

    has_exact_windows = False

    def __init__(self, clearing: Clearing, relative_error: float) -> None:
        self._clearing, self._relative_error = clearing, relative_error
        start = clearing.passage.start
        empty, busy = start.empty.sum(axis=1), start.busy.sum(axis=1)
        self._carried = float(empty[0] + busy[0])
        self._at_once, self._waits = (
            self._share(mass[0], _SAFETY * np.abs(mass - mass[0]).max()) for mass in (empty, busy)
        )
        self._ever_waits = bool(len(start.growth))
        self._tails: dict[tuple[float, int], Measured] = {}
        self._sought: float | None = None

    @property
    def footprint(self) -> int:
        return int(self._clearing.cost.bytes / DOUBLE)

    def _share(self, value: float, error: float) -> Measured:
        error += self._relative_error * abs(value)
        return Measured(np.array([value / self._carried]), np.array([error / self._carried]))

    def seek(self, tail: float | None) -> float:
        """Prepares for a search for the time past which this chance is left, if any, and gives a guess or 0."""
        self._sought, waits = tail, float(self._waits.value[0])
        self._tails.clear()
        if tail is None or not 0 < tail < waits:
            return 0.0
        guess = math.log(waits / tail) / self._clearing.passage.decay / _OVERSHOT
        self._clearing.centre_on(guess)
        return guess

    def _remaining(self, time: float, order: int) -> Measured:
        if not self._ever_waits or time == order == 0:
            return self._waits
        if (time, order) not in self._tails:
            sought = None if self._sought is None else self._sought * self._carried
            found = self._clearing.remaining(time, order, sought)
            self._tails[time, order] = self._share(found.value, found.error)
        return self._tails[time, order]

    def _tail(self, time: float, degree: int) -> Measured:
        """E[(X - time)ᵏ; X > time]."""
        return Measured(
            *map(np.array, zip(*(self._remaining(time, k) for k in range(degree + 1)), strict=True))
        )

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone == ZERO:
            return Measured(self._at_once.value[None], self._at_once.error)
        if zone == NEVER or low == high:
            # The total has a density, so no other delay has a mass.
            return Measured(np.zeros((1, 1)))
        low, high = float(low), float(high)
        if high == math.inf:
            return self._tail(low, degree)
        origin = high if from_top else low
        shifts = [powers(degree).shift(low - origin), -powers(degree).shift(high - origin)]
        ends = zip(self._tail(low, degree), self._tail(high, degree), strict=True)
        value, error = combination(np.hstack(shifts), Measured(*map(np.vstack, ends)))
        return Measured((-1.0 if from_top else 1.0) ** np.arange(degree + 1)[:, None] * value, error)

    def density(self, zone: int, point: float, side: int) -> Measured:
        if point == 0:
            raise SolveError("the density of a time is known only above 0")
        return self._remaining(float(point), -1)
