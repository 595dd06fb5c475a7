"""The states in which runs start."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model, Part
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.simulate.draws import draw
from mfqlang.simulate.samples import values_of

_MOST_REDRAWS = 5000
# A step of the uniformized chain is squared this often, which is as good as for ever.
_SQUARINGS = 80
# States with more than this chance must agree on the long run to within `_AGREEMENT`.
_POSSIBLE, _AGREEMENT = 1e-9, 1e-6


def is_fixed(model: Model) -> bool:
    """Whether every run starts in the same state."""
    is_sure = all(part.chain.initial.max() == 1 for part in model.parts)
    return is_sure and model.start_given is None and not isinstance(model.start_level, Distribution)


def _states(part: Part, law: Array, count: int, random: Generator) -> Array:
    if part.copies == 1:
        return random.choice(len(law), count, p=law)
    return random.multinomial(part.copies, law, count)


def _own_law(model: Model, part: Part, grid: Grid) -> Array:
    """The long-run law of one copy."""
    size, site = len(part.chain.states), model.sites["start sources"]
    rates = np.zeros((size, size))
    for moves in part.chain.moves:
        if isinstance(moves.rate, Term) and any(name.startswith("source ") for name in moves.rate.reads):
            raise site.error(
                "a simulation can't start sources that read each other in their long-run law",
                "use `initially`",
            )
        rate = values_of(moves.rate, grid, 1)[0] if isinstance(moves.rate, Term) else moves.rate
        np.add.at(rates, (moves.origin, moves.target), np.maximum(rate, 0))
    np.fill_diagonal(rates, 0)
    leaving = rates.sum(axis=1)
    step = np.eye(size) + (rates - np.diag(leaving)) / (2 * leaving.max() or 1)
    for _ in range(_SQUARINGS):
        step, before = step @ step, step
        step /= step.sum(axis=1, keepdims=True)
        if np.allclose(step, before, rtol=1e-14, atol=0):
            break
    law = part.chain.initial @ step
    if np.abs(step[law > _POSSIBLE] - law).max() > _AGREEMENT:
        raise site.error("the sources have no single long-run law")
    return np.asarray(law / law.sum())


class Starts:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._laws = [part.chain.initial for part in model.parts]
        if model.start_given is not None:
            grid = self._grid(
                [_states(part, part.chain.initial, 1, np.random.default_rng(0)) for part in model.parts]
            )
            self._laws = [_own_law(model, part, grid) for part in model.parts]

    def _grid(self, parts: list[Array]) -> Grid:
        """The sources read a random start level as 0."""
        model = self._model
        level = model.start_level if isinstance(model.start_level, float) else 0.0
        leaves = {variable.key: variable.initial for variable in model.variables}
        values = {**leaves, LEVEL: level, TOP: model.colors > 0 and level > 0}
        return Grid(
            {name: np.array([[float(value)]]) for name, value in values.items()}, [p[None] for p in parts]
        )

    def _levels(self, count: int, random: Generator) -> Array:
        model = self._model
        levels = draw(model.start_level, count, random)
        for _ in range(_MOST_REDRAWS):
            if not (over := np.flatnonzero(levels > model.capacity)).size:
                return levels
            levels[over] = draw(model.start_level, len(over), random)
        raise model.sites["start level"].error("this law fits the capacity too rarely to simulate")

    def _sources(self, count: int, random: Generator) -> list[Array]:
        model, batches, found = self._model, [], 0
        for _ in range(_MOST_REDRAWS):
            size = count if model.start_given is None else max(count, 1000)
            parts = [
                _states(part, law, size, random) for part, law in zip(model.parts, self._laws, strict=True)
            ]
            if model.start_given is None:
                return parts
            holds = values_of(model.start_given, self._grid(parts), size) == 1
            batches.append([part[holds] for part in parts])
            if (found := found + int(holds.sum())) >= count:
                return [np.concatenate(each)[:count] for each in zip(*batches, strict=True)]
        raise model.sites["start sources"].error(
            "the condition after `given` has probability zero, or is too rare to simulate"
        )

    def draw(self, scales: Array, looks: Array, random: Generator) -> Array:
        """A row for each scale: the level, the scale, the number of looks, and the registers of the sources and variables."""
        count = len(scales)
        variables = [np.full(count, variable.initial) for variable in self._model.variables]
        return np.column_stack(
            [self._levels(count, random), scales, looks, *self._sources(count, random), *variables]
        )
