"""Laws as the engine's tables, and the draws that one engine asks for."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import AnyLaw
from mfqlang.ir.scalars import Array
from mfqlang.simulate.draws import draw
from mfqlang.simulate.engine import state
from mfqlang.simulate.stages import draw_within, stages_of

_LARGEST_DRAW = 1e150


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


class Supply:
    """The general laws of one engine. They have stages only if its path may be split."""

    def __init__(self, random: Generator, has_stages: bool) -> None:
        self._random, self._has_stages = random, has_stages
        self._laws: list[tuple[AnyLaw, Array, state.Law]] = []

    def table(self, law: AnyLaw) -> state.Law:
        edges, chances = stages_of(law) if self._has_stages else (np.zeros(0), np.zeros(0))
        blocks = len(chances) + 1
        made = state.Law(kind=state.GENERAL, number=len(self._laws), order=len(chances), chances=chances)
        made.set(edges=np.maximum(edges, 0), blocks=np.empty((blocks, state.DRAWS)), left=np.zeros(blocks))
        self._laws.append((law, edges, made))
        return made

    def refill(self, number: int, block: int, count: int) -> int:
        law, edges, made = self._laws[number]
        count = min(count, state.DRAWS)
        with np.errstate(all="ignore"):
            if block == made.order:
                found = draw(law, count, self._random)
            else:
                found = draw_within(law, edges[block], edges[block + 1], count, self._random)
        # A very heavy tail can overflow.
        made.array("blocks")[block, :count] = np.minimum(found, _LARGEST_DRAW)
        return count
