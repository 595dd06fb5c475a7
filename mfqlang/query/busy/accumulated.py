"""The laws of what adds up in a period: idle time, and loss, time and spells at the capacity.

Each is a reward that a Markov chain accumulates until it ends, on the zones of `positive_layout`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.transforms import at_horizon
from mfqlang.query.statistics.cells import Cells, kind_of
from mfqlang.query.statistics.differences import SOLVE_ROUNDING
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.solve.busy.accumulation import Accumulation
from mfqlang.solve.busy.spells import Spells

# From an accumulation and its start to moments or a density, of shape (rows, ends).
Ask = Callable[[Accumulation, Array], Array]


class Split:
    """An accumulation's ends, split by the cells of a second quantity, if there is one. That grows by `gain`."""

    def __init__(
        self, accumulation: Accumulation, cells: Cells | None = None, gain: Array | None = None
    ) -> None:
        self._accumulation, self.cells = accumulation, cells
        if gain is not None:
            self._without = accumulation.avoiding(gain > 0)
            self._with, old_states = accumulation.meeting(gain > 0)
            self._damped = Solves(partial(self._with.damped, gain[old_states]), len(old_states))
            self._copies = len(old_states) - len(gain)

    def take(self, ask: Ask, start: Array) -> Measured:
        """The shape is (rows, cells, ends)."""
        if self.cells is None:
            total = ask(self._accumulation, start)[:, None]
            return Measured(total, np.zeros(total.shape))
        none, start = ask(self._without, start), np.pad(start, (0, self._copies))
        some, nothing = ask(self._with, start), np.zeros(none.shape)

        def transform(rates: Array) -> Array:
            damped = np.concatenate([ask(accumulation, start) for accumulation in self._damped.each(rates)])
            return np.reshape(damped, (len(rates), -1))

        # The mass above 0, up to each cell's end. A mass at a cut shows in the errors of its neighbours.
        up_to = [Measured(nothing, nothing)]
        # The cells are points and intervals in turn, so every second one after that of 0 is a cut.
        for cut in self.cells.low[2::2].tolist():
            value, error = (
                np.reshape(part, none.shape)
                for part in at_horizon(transform, cut, lambda _: 0.0, self._damped)
            )
            up_to += [Measured(value, error + SOLVE_ROUNDING * np.abs(value))] * 2
        steps = list(pairwise([*up_to, Measured(some, nothing)]))
        values = [np.maximum(high.value - low.value, 0) for low, high in steps]
        errors = [nothing if low is high else low.error + high.error for low, high in steps]
        return Measured(np.stack([none, *values], axis=1), np.stack([nothing, *errors], axis=1))


def split(spells: Spells, accumulation: Accumulation, second: Cells | None) -> Split:
    return Split(accumulation, second, spells.gains[kind_of(second.quantity)] if second else None)


class AccumulatedLaw(Law):
    """`missed` has the value 0, and the rest has `offset` plus the total."""

    def __init__(self, total: Split, start: Array, missed: Array, offset: int = 0) -> None:
        self._total, self._start, self._missed, self._offset = total, start, missed, offset

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        ends = low - self._offset, high - self._offset
        value, error = self._total.take(
            lambda accumulation, start: accumulation.moments(start, *ends, degree, from_top), self._start
        )
        if high == 0:
            value[:, 0] += self._missed
        return Measured(value.reshape(len(value), -1), np.reshape(error, (len(value), -1)))

    def density(self, zone: int, point: float, side: int) -> Measured:
        value, error = self._total.take(
            lambda accumulation, start: accumulation.density(start, point), self._start
        )
        return Measured(np.ravel(value), np.ravel(error))


class SpellLaw(Law):
    """One spell's quantity. Columns are the cells of the other quantities of spells, and then the outcomes."""

    def __init__(self, spells: Spells, spell: int, name: str, others: Sequence[Cells]) -> None:
        self._spells, self._spell = spells, spell
        asked: dict[int, list[Cells]] = {spell: []}
        for cells in others:
            asked.setdefault(int(cells.quantity.argument or 0), []).append(cells)
        beside = asked.pop(spell)
        self._splits = {spell: split(spells, spells.single(name), beside[0] if beside else None)}
        self._cells = {number: first for number, (first, *_) in asked.items()}
        for number, (first, *second) in asked.items():
            self._splits[number] = split(
                spells, spells.single(kind_of(first.quantity)), second[0] if second else None
            )

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        return self._bounded(
            lambda accumulation, start: accumulation.moments(start, low, high, degree, from_top), high == 0
        )

    def density(self, zone: int, point: float, side: int) -> Measured:
        value, error = self._bounded(lambda accumulation, start: accumulation.density(start, point), False)
        return Measured(np.ravel(value), np.ravel(error))

    def _bounded(self, ask: Ask, is_zero: bool) -> Measured:
        value = self._through(ask, is_zero, lean=0)
        is_exact = not any(part.cells for part in self._splits.values())
        if is_exact:
            return Measured(value, 0 * value)
        return Measured(value, np.abs(self._through(ask, is_zero, lean=1) - value))

    def _through(self, own: Ask, is_zero: bool, lean: int) -> Array:
        """The joint law of the spells, with `lean` times each error added.

        It is a product with a matrix for each spell: Theorems 17 and 18 of Guillemin, Remiche and Sericola,
        "Busy period, congestion analysis and loss probability in fluid queues".
        Each spell that is asked about adds two axes; a spell that never comes has the value 0.
        """
        spells, size = self._spells, len(self._spells.start)
        mass, done = np.concatenate([spells.start, spells.missed]), 0
        skipping = np.vstack([spells.passing, np.eye(len(mass))[size:]])
        order = sorted(self._splits)
        for spell in order:
            mass = mass @ np.linalg.matrix_power(skipping, spell - done - 1)
            ask = own if spell == self._spell else partial(_by_cell, self._cells[spell])
            rows = []
            for row in mass.reshape(math.prod(mass.shape[:-1]), -1):
                value, error = self._splits[spell].take(ask, row[:size])
                if is_zero or spell != self._spell:
                    value[0, 0, size:] += row[size:]
                rows.append(value + lean * error)
            mass, done = np.reshape(rows, (*mass.shape[:-1], *rows[0].shape)), spell
        ended = np.moveaxis(
            mass[..., size:] + mass[..., :size] @ spells.ending, 2 * order.index(self._spell), 0
        )
        return np.reshape(ended, (len(ended), -1))


def _by_cell(cells: Cells, accumulation: Accumulation, start: Array) -> Array:
    return np.concatenate(
        [accumulation.moments(start, *ends) for ends in zip(cells.low, cells.high, strict=True)], axis=-2
    )
