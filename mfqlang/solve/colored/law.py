"""The law of a colored queue: Theorem 1 of Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.

With colors c₁ < ... < cₙ present in amounts x₁, ..., xₙ, the density is

    p T^(0,c₁) exp(K_c₁ x₁) (T₊₊ + Ψ T₋₊)^(c₁,c₂) ... exp(K_cₙ xₙ) [I, Ψ_cₙ].

Integrating it color by color is the linear-time recursion of section 5.1, here with skipping allowed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, times
from mfqlang.solve.colored.amounts import Amounts, Window
from mfqlang.solve.colored.folding import Folded, Shape, fold_colors, returns_of
from mfqlang.solve.kernel.exponential import flow
from mfqlang.solve.markov.digraph import Graph, sparse_cells
from mfqlang.solve.markov.gth import leaky_inverse, stationary
from mfqlang.solve.regimes.law import WORST_IMBALANCE
from mfqlang.solve.threads import numerics

# A power of two overflows from 2**1024 on, so no rescaling goes past this exponent.
_LARGEST_EXPONENT = 1000


class ColoredLaw:
    """The long-run law, or with `start` (over the empty queue's phases) that at an exponential time of rate s.

    A vector for a color is over `shapes[color].phases`. Each color's fluxes are kept with an exponent of
    their own, because a thousand overloaded colors span more than doubles do.

    The empty queue must have one closed class. A color that never runs out raises UnstableColor, and a solution
    whose flows don't balance raises SolveError.
    """

    def __init__(self, shapes: Mapping[int, Shape], start: Array | None = None, s: Rates = 0.0) -> None:
        self.shapes, self.colors = shapes, sorted(shapes)[1:]
        with numerics(max(len(shape.phases) for shape in shapes.values())):
            self.folded = self._fold(s)
            moves, leak = shapes[0].folded(returns_of(shapes[0], 0, self.folded), s)
            self._empty = stationary(moves) if start is None else start @ leaky_inverse(moves, leak)
            self._exponents = {0: 0}
            self._fluxes: dict[int, Array] = {}
            occupancy = self._climb()
            highest = max(self._exponents.values())
            scales = {color: 2.0 ** (exponent - highest) for color, exponent in self._exponents.items()}
            total = np.asarray(
                sum(scales[color] * (time @ shapes[color].clock) for color, time in occupancy.items())
            )
            self._scales = {color: scale / total[..., None] for color, scale in scales.items()}
            self.occupancy = {color: time * self._scales[color] for color, time in occupancy.items()}
            if start is None:
                flows = np.concatenate([time * shapes[color].drift for color, time in self.occupancy.items()])
                self.imbalance = abs(flows.sum()) / (np.abs(flows).sum() or 1)
            else:
                self.imbalance = np.abs(s * total * 2.0**highest - start.sum()).max()
        if not self.imbalance < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of flow balance")

    def _fold(self, s: Rates) -> dict[int, Folded]:
        return fold_colors(self.shapes, s)

    def _climb(self) -> dict[int, Array]:
        """The time in each color and phase, from the empty queue up, in units of 2 to the color's exponent."""
        occupancy = {}
        waiting: dict[int, list[tuple[Array, int]]] = {color: [] for color in self.colors}
        for color in (0, *self.colors):
            time = self._empty
            if color:
                arrivals = waiting.pop(color)
                exponent = max(
                    (e + math.frexp(np.abs(flux).max())[1] for flux, e in arrivals if flux.any()), default=0
                )
                self._exponents[color] = exponent
                entering = reduce(
                    add, [flux * 2.0 ** min(e - exponent, _LARGEST_EXPONENT) for flux, e in arrivals]
                )
                self._fluxes[color] = times(entering, self.folded[color].visits)
                time = times(self._fluxes[color], self.folded[color].spread)
            occupancy[color] = time
            for lift in self.shapes[color].lifts:
                waiting[color + lift.by].append((time @ lift.rates, self._exponents[color]))
        return occupancy

    def decay_rate(self) -> float:
        """Of the level's tail. The level is the sum of the amounts, so the slowest mode of any K_c sets it."""
        slowest = -math.inf
        for color, flux in self._fluxes.items():
            growth = self.folded[color].growth
            origin, target = np.nonzero(growth > 0)
            for phases in Graph(origin, target, len(growth)).components(flux > 0):
                slowest = max(slowest, np.linalg.eigvals(growth[np.ix_(phases, phases)]).real.max())
        return float(-slowest)

    def joint_density(self, amounts: Sequence[float]) -> Array:
        """Theorem 1. `amounts[c - 1]` is the fluid of color c; with none at all, this is the mass at 0."""
        color, density = 0, self.occupancy[0]
        for above, amount in enumerate(amounts, 1):
            if amount < 0:
                raise ValueError("an amount of fluid can't be negative")
            if amount > 0:
                lifts = [lift for lift in self.shapes[color].lifts if color + lift.by == above]
                if not lifts:
                    top = max(c for c, x in enumerate(amounts, 1) if x > 0)
                    return np.zeros(len(self.shapes[top].phases) if top in self.shapes else 0)
                folded = self.folded[above]
                rising = flow(density @ lifts[0].rates, folded.growth, amount)[0]
                color, density = above, rising @ folded.spread
        return np.asarray(density)

    @cached_property
    def _places(self) -> dict[int, slice]:
        ends = np.cumsum([0, *(self.folded[color].censored.rising for color in self.colors)]).tolist()
        return {color: slice(ends[place], ends[place + 1]) for place, color in enumerate(self.colors)}

    @cached_property
    def _amounts(self) -> list[Amounts]:
        """For each member of the batch, with every color's flux rescaled."""
        from scipy.sparse import csr_array

        size, batch = self._places[self.colors[-1]].stop, self._empty.shape[:-1]
        start = np.zeros((*batch, size), self._empty.dtype)
        rows, columns, entries = [], [], []
        for color in (0, *self.colors):
            density = self.folded[color].spread if color else self._empty
            blocks = [(color, self.folded[color].growth)] if color else []
            for lift in self.shapes[color].lifts:
                rise = self._exponents[color] - self._exponents[color + lift.by]
                blocks.append((color + lift.by, density @ lift.rates * 2.0 ** min(rise, _LARGEST_EXPONENT)))
            for above, block in blocks:
                if color == 0:
                    start[..., self._places[above]] = block
                    continue
                row, column = np.nonzero(block.any(axis=0) if batch else block)
                rows.append(row + self._places[color].start)
                columns.append(column + self._places[above].start)
                entries.append(block[..., row, column])
        cells = sparse_cells(np.concatenate(rows), np.concatenate(columns))
        values = np.concatenate(entries, axis=-1)
        return [
            Amounts(start[member], csr_array((values[member], cells), (size, size)), self._places)
            for member in np.ndindex(batch)
        ]

    def flux(self, ask: Callable[[Amounts], Array]) -> Array:
        """Rows of rising flux, which `spread` turns into densities."""
        found = np.array([ask(amounts) for amounts in self._amounts])
        return found.reshape(*self._empty.shape[:-1], -1, found.shape[-1])

    def spread(self, color: int, flux: Array) -> Array:
        """Rows of flux, as rows over one top color's phases."""
        density: Array = flux[..., self._places[color]] @ self.folded[color].spread
        return np.asarray(density * self._scales[color][..., None])

    def level_moments(self, low: float, degree: int) -> Array:
        """E[(level - low)ᵏ; level > low] for k = 0..degree."""
        if not self.colors:
            return np.zeros(degree + 1)
        flux = self.flux(lambda amounts: amounts.total(Window(low, math.inf, degree)))
        return np.asarray(sum(self.spread(color, flux) @ self.shapes[color].clock for color in self.colors))
