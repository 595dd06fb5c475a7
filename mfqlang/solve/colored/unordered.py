"""The long-run law of a queue with unordered colors.

It has the form of `law.py`: the rising flux at the height x is start exp(K x), and the density under the top color c
is its part of that flux times [I, Ψ_c]. But K is no longer block-triangular, since any color may open any other.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from functools import cached_property

import numpy as np

from mfqlang.solve.blocks import Array, Rates
from mfqlang.solve.colored.amounts import PRESENT, Amounts
from mfqlang.solve.colored.coupled import coupled_returns
from mfqlang.solve.colored.folding import Folded, Shape
from mfqlang.solve.colored.law import ColoredLaw


class UnorderedLaw(ColoredLaw):
    """An unstable queue raises UnstableStack. `gap` is about 1 - load. Of its `Amounts`, only `total` has a meaning."""

    def __init__(self, shapes: Mapping[int, Shape]) -> None:
        super().__init__(shapes)

    def _fold(self, s: Rates) -> dict[int, Folded]:
        folded, self._growth, self.gap = coupled_returns(self.shapes)
        return folded

    @cached_property
    def _start(self) -> Array:
        """The rising flux out of the empty queue."""
        start = np.zeros(len(self._growth))
        for lift in self.shapes[0].lifts:
            start[self._places[lift.by]] = self._empty @ lift.rates
        return start

    @cached_property
    def _amounts(self) -> list[Amounts]:
        from scipy.sparse import csr_array

        return [Amounts(self._start, csr_array(self._growth), self._places)]

    def _times(self) -> dict[int, Array]:
        if not self.colors:
            return {}
        flux = self._amounts[0].total(PRESENT)[0]
        return {color: flux[self._places[color]] @ self.folded[color].spread for color in self.colors}

    def _climb(self) -> dict[int, Array]:
        self._exponents = dict.fromkeys(self.shapes, 0)
        return {0: self._empty} | self._times()

    def weighted(self, color: int) -> UnorderedLaw:
        """The law times the amount of this color, so that its total is the mean of that amount.

        The fluid at the height y has the color in which the level last rose through y. So the weighted flux at x is
        the integral of start exp(K y) D exp(K (x - y)) over y < x, where the diagonal D picks that color's phases.
        That is a block of the exponential of [[K, 0], [D, K]].
        """
        from scipy.sparse import csr_array

        law, picks = copy(self), np.zeros(len(self._growth))
        picks[self._places[color]] = 1
        doubled = np.block([[self._growth, 0 * self._growth], [np.diag(picks), self._growth]])
        law._amounts = [Amounts(np.append(0 * self._start, self._start), csr_array(doubled), self._places)]
        times = {0: 0 * self._empty} | law._times()
        law.occupancy = {top: time * self._scales[top] for top, time in times.items()}
        return law
