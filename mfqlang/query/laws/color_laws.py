"""A colored queue's law along one variable: the level, or one color's amount."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from mfqlang.compile.colored import Colored
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array
from mfqlang.query.laws.levels import StateLaw, after_cancelling, by_state
from mfqlang.query.statistics.cells import Cells, column_grid
from mfqlang.query.statistics.layout import Layout, Measured
from mfqlang.solve.colored.amounts import ABSENT, PRESENT, Window
from mfqlang.solve.colored.law import ColoredLaw
from mfqlang.solve.kernel.rewards import from_the_top, powers

# The zone in which no color is on top, because the queue is empty.
EMPTY = 0
# A measure asks for the same window under each color on top, so the latest few are kept.
_KEPT_WINDOWS = 16


class ColorLayout(Layout):
    """`color` is that of the variable, or 0 for the level. `tops[zone]` is the color on top.

    The first zones are `EMPTY` and then one for each color. With an amount, the zones after the last color
    repeat those above it, for when that amount is 0.
    The columns are the cells of the other amounts, slowest, and then the states.
    """

    def __init__(
        self,
        variable: str,
        color: int,
        others: Sequence[Cells],
        grid: Grid,
        shape: tuple[int, ...],
        rate: Array | None,
    ) -> None:
        count, size = shape
        self.color, self.others, self.cells = color, others, math.prod(len(cells.low) for cells in others)
        self.tops = np.arange(count)
        if color:
            self.tops = np.append(self.tops, np.arange(color + 1, count))
        is_spread = (np.arange(len(self.tops)) < count) & (self.tops >= max(color, 1))
        grid = grid.rows(self.tops)
        if rate is not None:
            rate = np.tile(rate if len(rate) == 1 else rate[self.tops], self.cells)
        if others:
            values = {name: row.repeat(size, axis=1) for name, row in column_grid(others).leaves.items()}
            grid = grid.columns(np.tile(np.arange(size), self.cells)).having(values)
        super().__init__(
            variable, np.zeros(len(self.tops)), np.where(is_spread, np.inf, 0.0), grid, rate=rate
        )


class ColorStateLaw(StateLaw):
    def __init__(self, compiled: Colored, law: ColoredLaw, layout: ColorLayout) -> None:
        self._compiled, self._law, self._layout = compiled, law, layout
        self._size, self._batch = compiled.table.environment.size, law.occupancy[0].shape[:-1]
        self.missing_mass = law.imbalance
        self._flux = lru_cache(_KEPT_WINDOWS)(self._find_flux)

    def _by_state(self, color: int, values: Array) -> Array:
        shape = self._law.shapes[color]
        found = np.zeros((*values.shape[:-1], self._size), values.dtype)
        found[..., shape.phases[shape.clock > 0]] = values[..., shape.clock > 0]
        return found

    def _in_first_cell(self, values: Array) -> Array:
        """That is where no other amount is present."""
        return np.concatenate([values, *[0 * values] * (self._layout.cells - 1)], axis=-1)

    def _find_flux(self, asked: Window) -> Array:
        if not self._layout.color:
            return self._law.flux(lambda amounts: amounts.total(asked))
        windows = {self._layout.color: [asked]} | {
            int(cells.quantity.argument or 0): list(map(Window, cells.low.tolist(), cells.high.tolist()))
            for cells in self._layout.others
        }
        return self._law.flux(lambda amounts: amounts.joint(windows))

    def _under(self, top: int, asked: Window) -> Array:
        """What is asked, while this color is on top, of shape (..., asked.rows, columns)."""
        shape = *self._batch, asked.rows, self._layout.cells * self._size
        if top not in self._law.shapes:
            return np.zeros(shape)
        return self._by_state(top, self._law.spread(top, self._flux(asked))).reshape(shape)

    @cached_property
    def _masses(self) -> Array:
        law, layout = self._law, self._layout
        masses = np.zeros((*self._batch, len(layout.tops), layout.cells * self._size), law.occupancy[0].dtype)
        for zone, top in enumerate(layout.tops.tolist()):
            if top and layout.color:
                masses[..., zone, :] = self._under(top, PRESENT if layout.high[zone] else ABSENT)[..., 0, :]
            elif top in law.shapes:
                masses[..., zone, : self._size] = self._by_state(top, law.occupancy[top])
        return masses

    def masses(self) -> Array:
        return self._masses

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if low == high:
            return Measured(self._masses[..., zone, None, :])
        moments = self._under(zone, Window(low, high, degree))
        if not from_top:
            return Measured(moments)
        size = powers(degree).shift(high - low) @ np.abs(moments)
        return after_cancelling(from_the_top(moments, high - low), size, axes=2)

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(self._under(zone, Window(point, math.inf, -1))[..., 0, :])

    def arrivals(self, zone: int) -> Array:
        phases = self._law.shapes[0].phases - self._compiled.stack.arrival_offset
        rates = self._law.occupancy[0][..., phases >= 0]
        return self._in_first_cell(by_state(rates, self._compiled.state[phases[phases >= 0]], self._size))

    def admitted(self) -> Measured:
        total: Array = np.zeros(())
        for color, time in self._law.occupancy.items():
            shape = self._law.shapes[color]
            jumping = (shape.clock == 0) & (shape.drift > 0)
            total = total + self._by_state(color, time) @ self._compiled.flows.inflow[color] + time @ jumping
        return Measured(total)

    def lost(self) -> Measured:
        return Measured(np.zeros(self._batch))
