"""How much fluid a colored queue holds: in all, and of each color.

The rising flux at height x is start exp(K x), for one block-triangular K over the rising phases of all colors.
Results are integrals of that flux. This is equation (6) of
Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.kernel.exponential import whole_integral, window


class Window(NamedTuple):
    """Stands for the rows E[(x - low)ᵏ; low < x < high] for k = 0..degree; with degree -1, the density at `low`."""

    low: float
    high: float
    degree: int = 0

    @property
    def rows(self) -> int:
        return max(self.degree, 0) + 1


ABSENT = Window(0.0, 0.0)
PRESENT = Window(0.0, np.inf)


class Amounts:
    """`start` is (n,), and `growth` is K, as a sparse (n, n) matrix. `places[color]` are that color's rising phases in it."""

    def __init__(self, start: Array, growth: Any, places: Mapping[int, slice]) -> None:
        self._start, self._growth, self._places = start, growth, places

    @cached_property
    def _integrate(self) -> Any:
        """Multiplies a row by inv(-K).

        At a real rate, -K is an M-matrix. Without pivoting its factors keep their signs, so the two triangular
        solves only add terms of one sign. The pivots themselves are found by subtraction.
        """
        from scipy.sparse.linalg import splu

        return splu(-self._growth.T, permc_spec="NATURAL", diag_pivot_thresh=0).solve

    def total(self, asked: Window) -> Array:
        return window(self._start, self._growth, self._integrate, *asked)

    def joint(self, windows: Mapping[int, Sequence[Window]]) -> Array:
        """An axis for each of these colors, in the mapping's order, with the rows of its windows one after another."""
        paths = [(np.zeros_like(self._start), self._start)]
        for color in sorted(windows):
            paths = [found for path in paths for found in self._past(color, windows[color], *path)]
        rows = np.array([flux + self._integrate(feeding) for flux, feeding in paths])
        counts = [sum(asked.rows for asked in windows[color]) for color in sorted(windows)]
        order = np.argsort(np.argsort(list(windows)))
        return rows.reshape(*counts, -1).transpose(*order, len(order))

    def _past(
        self, color: int, windows: Sequence[Window], flux: Array, feeding: Array
    ) -> list[tuple[Array, Array]]:
        """A path is the flux in the colors passed so far, and what they feed into the colors above them."""
        nothing = np.zeros_like(flux)
        if (own := self._places.get(color)) is None:
            return [
                (flux, feeding) if asked == ABSENT else (nothing, nothing)
                for asked in windows
                for _ in range(asked.rows)
            ]
        position = np.arange(len(flux))
        below = self._integrate(feeding) * (position < own.start)
        feeding, is_above = feeding + below @ self._growth, position >= own.stop
        block, paths = self._growth[own, own].toarray(), []
        visits = whole_integral(block)
        for asked in windows:
            if asked == ABSENT:
                paths.append((flux + below, feeding * is_above))
                continue
            for row in window(feeding[own], block, lambda row: row @ visits, *asked):
                inside = nothing.copy()
                inside[own] = row
                paths.append((inside, inside @ self._growth * is_above))
        return paths
