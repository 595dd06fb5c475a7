"""Many independent copies of a queue, one in each lane of a set of arrays."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from mfqlang.ir.grid import DistributionTable, Grid
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, show
from mfqlang.ir.terms import LEVEL, TOP, Term

ALL = slice(None)
Chosen = Array | slice


class Lanes:
    """`parts[p]` holds part p's state, or its counts. Layer d of a color stack starts at the level `bases[:, d]`."""

    def __init__(self, model: Model, parts: list[Array], level: Array) -> None:
        self.model, self.parts, self.level = model, parts, level
        self.count = len(level)
        self.variables = {
            variable.key: np.full(self.count, float(variable.initial)) for variable in model.variables
        }
        self.table = DistributionTable()
        self.top, self.floor, self.depth = (
            np.zeros(self.count),
            np.zeros(self.count),
            np.zeros(self.count, int),
        )
        self.bases, self.colors = np.zeros((self.count, 4)), np.zeros((self.count, 4))
        if model.colors:
            filled = np.flatnonzero(level > 0)
            self.push(filled, np.ones(len(filled)), np.zeros(len(filled)))

    def view(self, chosen: Chosen, level: Array, top: Array | None = None) -> View:
        """These lanes' states, as expressions see them at this level."""
        leaves = {key: values[chosen][None] for key, values in self.variables.items()}
        leaves[LEVEL], leaves[TOP] = level[None], (self.top[chosen] if top is None else top)[None]
        return View(Grid(leaves, [part[chosen][None] for part in self.parts], self.table), len(level))

    def push(self, chosen: Array, color: Array, base: Array) -> None:
        depth = self.depth[chosen] = self.depth[chosen] + 1
        if depth.max(initial=0) >= self.bases.shape[1]:
            self.bases, self.colors = (
                np.hstack([array, np.zeros_like(array)]) for array in (self.bases, self.colors)
            )
        self.bases[chosen, depth] = self.floor[chosen] = base
        self.colors[chosen, depth] = self.top[chosen] = color

    def pop_spent(self) -> None:
        while (spent := np.flatnonzero((self.level <= self.floor) & (self.depth > 0))).size:
            depth = self.depth[spent] = self.depth[spent] - 1
            self.floor[spent], self.top[spent] = self.bases[spent, depth], self.colors[spent, depth]

    def amount(self, color: float, chosen: Chosen, level: Array) -> Array:
        depth, bases = self.depth[chosen], self.bases[chosen]
        is_it = (self.colors[chosen] == color) & (np.arange(bases.shape[1]) <= depth[:, None])
        layer, lane = is_it.argmax(axis=1), np.arange(len(level))
        upper = np.where(layer == depth, level, bases[lane, np.minimum(layer + 1, bases.shape[1] - 1)])
        return np.where(is_it.any(axis=1), upper - bases[lane, layer], 0)


class View:
    """Terms on some lanes. A value that is invalid where it is needed is an error."""

    def __init__(self, grid: Grid, count: int) -> None:
        self.grid, self.count = grid, count

    def __call__(self, term: Term, needed: Array | None = None) -> Array:
        values: Array = self.grid(term)[0]
        if len(values) != self.count:
            values = values.repeat(self.count)
        if np.isnan(values.min(initial=0)):
            for lane in np.flatnonzero(np.isnan(values) if needed is None else np.isnan(values) & needed)[:1]:
                self.grid.explain(term, 0, lane, ", in a state that the simulation reached")
            values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
        return values

    def refuse(self, term: Term, is_wrong: Array, message: str) -> NoReturn:
        """`{}` in the message stands for the term's value."""
        raise term.site.error(message.replace("{}", show(self(term, is_wrong)[is_wrong][0])))

    def rate(self, term: Term, needed: Array) -> Array:
        rate = np.where(needed, self(term, needed), 0)
        if rate.min(initial=0) < 0:
            self.refuse(term, rate < 0, "this rate is negative: {}")
        if rate.max(initial=0) == np.inf:
            self.refuse(term, rate == np.inf, "this rate must be finite, not {}")
        return rate
