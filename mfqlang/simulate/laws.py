"""Laws as the engine's tables, and the draws that one engine asks for."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw, Capped, Empirical, Named, Scaled
from mfqlang.ir.scalars import Array
from mfqlang.simulate.draws import draw
from mfqlang.simulate.engine import dice, state
from mfqlang.simulate.stages import draw_within, stages_of

_LARGEST_DRAW = 1e150
_FAMILIES = {
    "lognorm": dice.LOGNORMAL,
    "gamma": dice.GAMMA_FAMILY,
    "weibull_min": dice.WEIBULL,
    "lomax": dice.PARETO,
    "uniform": dice.UNIFORM,
}


def move_table(rows: Array, rates: Array, count: int) -> tuple[Array, Array, Array]:
    """An order that sorts moves by row, where each row starts, and the chances summed along each row."""
    order = np.argsort(rows, kind="stable")
    first = rows[order].searchsorted(np.arange(count + 1))
    sums = [np.cumsum(row) / row.sum() for row in np.split(rates[order], first[1:-1]) if len(row)]
    return order, first, np.concatenate([np.zeros(0), *sums])


def phase_table(law: Distribution) -> state.Law:
    size, rates = len(law.alpha), -law.A.diagonal()
    steps = np.block([[np.maximum(law.A, 0), law.exits[:, None]], [law.alpha, 0]])
    rows, targets = np.nonzero(steps)
    _, first, chances = move_table(rows, steps[rows, targets], size + 1)
    is_erlang = np.array_equal(targets, [*range(1, size + 1), 0]) and (rates == rates[0]).all()
    made = state.Law(kind=state.GAMMA if is_erlang else state.PHASE_TYPE, order=size, rates=rates)
    made.set(first=first, chances=chances, targets=targets, shape=size, rate=rates[0])
    return made


def _recipe(law: AnyLaw, table: state.Law) -> dice.Recipe:
    """How the loop can draw from the law by itself. What that needs of the `table` is filled in."""
    if isinstance(law, Scaled):
        made = _recipe(law.law, table)
        made.set(location=law.factor * made.location, scale=law.factor * made.scale)
        made.cap = min(law.factor * made.cap, _LARGEST_DRAW)
        return made
    if isinstance(law, Capped):
        made = _recipe(law.law, table)
        made.cap = min(made.cap, law.cap)
        return made
    made = dice.Recipe(scale=1.0, cap=_LARGEST_DRAW)
    if isinstance(law, float | Empirical):
        values, chances = ([law], [1.0]) if isinstance(law, float) else (law.values, law.chances)
        made.set(family=dice.LISTED, values=values)
        table.set(first=[0, len(values)], chances=np.cumsum(chances))
    elif isinstance(law, Distribution):
        made.family, phases = dice.PHASES, phase_table(law)
        table.set(
            **{name: getattr(phases, name) for name in ("order", "rates", "first", "chances", "targets")}
        )
    elif isinstance(law, Named) and law.name in _FAMILIES:
        made.set(family=_FAMILIES[law.name], shape=sum(law.shapes), location=law.location, scale=law.scale)
    return made


class Supply:
    """The general laws of one engine. They have stages only if its path may be split."""

    def __init__(self, random: Generator, has_stages: bool) -> None:
        self._random, self._has_stages = random, has_stages
        self._laws: list[tuple[AnyLaw, Array, state.Law]] = []
        # Under common random numbers, each law that the loop can't draw from has a generator of its own.
        self._seed: int | None = None
        self._own: list[Generator] = []

    def make_common(self, seed: int) -> None:
        self._seed = seed
        for law, _, made in self._laws[len(self._own) :]:
            made.recipe = _recipe(law, made)
            self._own.append(np.random.default_rng([seed, made.number]))

    def table(self, law: AnyLaw) -> state.Law:
        edges, chances = stages_of(law) if self._has_stages else (np.zeros(0), np.zeros(0))
        blocks = len(chances) + 1
        made = state.Law(kind=state.GENERAL, number=len(self._laws), order=len(chances), chances=chances)
        made.set(edges=np.maximum(edges, 0), blocks=np.empty((blocks, state.DRAWS)), left=np.zeros(blocks))
        self._laws.append((law, edges, made))
        if self._seed is not None:
            self.make_common(self._seed)
        return made

    def refill(self, number: int, block: int, count: int) -> int:
        law, edges, made = self._laws[number]
        count, random = min(count, state.DRAWS), self._random
        if self._own:
            count, random = state.DRAWS, self._own[number]
        with np.errstate(all="ignore"):
            if block == made.order:
                found = draw(law, count, random)
            else:
                found = draw_within(law, edges[block], edges[block + 1], count, random)
        # A very heavy tail can overflow.
        made.array("blocks")[block, :count] = np.minimum(found, _LARGEST_DRAW)
        return count
