"""The backward recursion over the colors.

From the top color down, each excursion to a higher color l is folded into the generator as
T̃ = T + Σ T^(c,l) Ψ_l. Let G be T̃ with its resting phases censored and its rows divided by the speeds. Then Ψ_c,
of rising by falling phases, is the least non-negative solution of G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ = 0.
This is section 4 of Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfqlang.solve.blocks import Array, Edges, Rates, SolveError, accumulate, diagonal, for_each
from mfqlang.solve.colored.stack import ColorBlock, Stack
from mfqlang.solve.kernel.censored import Censored, first_order
from mfqlang.solve.kernel.exponential import whole_integral
from mfqlang.solve.kernel.riccati import first_return
from mfqlang.solve.markov.classes import class_laws, drift_sign
from mfqlang.solve.markov.digraph import Graph


class UnstableColor(SolveError):
    """`time[i]` is the share of `phases[i]` while this color is on top and grows. None if it is stuck."""

    def __init__(self, color: int, phases: Array, time: Array | None) -> None:
        super().__init__(f"color {color} never runs out")
        self.color, self.phases, self.time = color, phases, time


@dataclass(frozen=True, eq=False)
class Lift:
    """Rates into the rising phases of the color `by` above, and where its falling phases land."""

    by: int
    rates: Array
    landing: Array


@dataclass(frozen=True, eq=False)
class Shape:
    """A block on the phases that can occur, as dense matrices."""

    phases: Array
    drift: Array
    clock: Array
    moves: Array
    lifts: tuple[Lift, ...]

    def excursions(self, returns: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        """The rates of moving, and of leaking, by way of higher colors, given Ψ and the leak of each lift's color."""
        batch = returns[0][1].shape[:-1] if returns else ()
        moves = np.zeros((*batch, *self.moves.shape), np.result_type(float, *(psi for psi, _ in returns)))
        leak = np.zeros(len(self.moves))
        for lift, (psi, leaked) in zip(self.lifts, returns, strict=True):
            kept = lift.landing >= 0
            moves[..., lift.landing[kept]] += lift.rates @ psi[..., kept]
            leak = leak + leaked @ lift.rates.T
        return moves, leak

    def folded(self, returns: Sequence[tuple[Array, Array]], s: Rates) -> tuple[Array, Array]:
        moves, leak = self.excursions(returns)
        moves += self.moves
        diagonal(moves)[:] = 0
        return moves, leak + np.multiply.outer(s, self.clock)

    def censored(self, returns: Sequence[tuple[Array, Array]], s: Rates) -> Censored:
        return first_order(*self.folded(returns, s), self.drift, np.zeros(len(self.drift)))


def _dense(edges: Edges, rows: Array, columns: Array) -> Array:
    row, column = places_among(rows, edges.origin), places_among(columns, edges.target)
    kept = (row >= 0) & (column >= 0)
    cells = row[kept] * len(columns) + column[kept]
    return accumulate(cells, edges.weight[kept], len(rows) * len(columns)).reshape(len(rows), len(columns))


def places_among(members: Array, wanted: Array) -> Array:
    """The place of each wanted number among the sorted members, or -1."""
    place = members.searchsorted(wanted)
    return np.where(np.append(members, -1)[place] == wanted, place, -1)


def build_shapes(stack: Stack, support: Mapping[int, Array]) -> dict[int, Shape]:
    """By color, from the top down. Equal colors share one."""
    shapes: dict[int, Shape] = {}
    known: dict[tuple[object, ...], Shape] = {}
    keys: dict[int, tuple[ColorBlock, bytes]] = {
        c: (stack.blocks[c], mask.tobytes()) for c, mask in support.items()
    }
    for color in sorted(support, reverse=True):
        block, active = stack.blocks[color], support[color]
        key = keys[color], color == 0, *(keys.get(color + by) for by in block.lifts)
        if key not in known:
            phases, lifts = block.phases[active], []
            for by, edges in block.lifts.items():
                if color + by in support:
                    above, occurs = stack.blocks[color + by], support[color + by]
                    rates = _dense(edges, phases, above.phases[occurs & (above.drift > 0)])
                    falling = above.phases[occurs & (above.drift < 0)]
                    lifts.append(Lift(by, rates, places_among(phases, stack.landing(color, falling))))
            moves = _dense(block.rates, phases, phases)
            known[key] = Shape(phases, block.drift[active], block.clock[active], moves, tuple(lifts))
        shapes[color] = known[key]
    return shapes


@dataclass(frozen=True, eq=False)
class Folded:
    """One color, solved. `psi` is rising by falling, and `leaked` is each rising phase's chance of leaking first."""

    censored: Censored
    psi: Array
    leaked: Array

    @cached_property
    def growth(self) -> Array:
        """K of equation (5): the rising flux at height x within the color is the entering flux times exp(K x)."""
        up, generator = self.censored.rising, self.censored.generator
        growth: Array = generator[..., :up, :up] + self.psi @ generator[..., up:, :up]
        return growth

    @cached_property
    def visits(self) -> Array:
        return whole_integral(self.growth)

    @cached_property
    def spread(self) -> Array:
        """Rising flux as density in each phase: [I, Ψ], over the speeds."""
        rising = for_each(self.psi.shape[:-2], np.eye(self.censored.rising), float)
        return self.censored.occupancy(np.concatenate([rising, self.psi], axis=-1))


def returns_of(shape: Shape, color: int, folded: Mapping[int, Folded]) -> list[tuple[Array, Array]]:
    return [(folded[color + lift.by].psi, folded[color + lift.by].leaked) for lift in shape.lifts]


def fold_colors(
    shapes: Mapping[int, Shape],
    s: Rates = 0.0,
    returning: Callable[[Censored], tuple[Array, Array]] = first_return,
) -> dict[int, Folded]:
    """Every color above the empty queue. Once Ψ repeats exactly, equal colors cost no more.

    `shapes` must run from the top color down. At s = 0, a color that may never run out raises UnstableColor.
    """
    folded: dict[int, Folded] = {}
    known: dict[tuple[object, ...], Folded] = {}
    for color, shape in shapes.items():
        if color == 0:
            continue
        returns = returns_of(shape, color, folded)
        key = shape, *(psi.tobytes() for psi, _ in returns)
        if key not in known:
            censored = shape.censored(returns, s)
            if not np.any(s):
                _require_stable(color, shape, censored)
            known[key] = Folded(censored, *returning(censored))
        folded[color] = known[key]
    return folded


def _require_stable(color: int, shape: Shape, censored: Censored) -> None:
    up, generator = censored.rising, censored.generator
    if not np.isfinite(generator).all():
        raise UnstableColor(color, shape.phases, None)
    # Where nothing rises again within the color, it is enough that each rise can end.
    if not generator[up:, :up].any() and _every_rise_ends(generator, up):
        return
    is_rising = (np.arange(len(censored.generator)) < censored.rising) * 1.0
    for law in class_laws(censored.generator - np.diag(censored.generator.diagonal())):
        if drift_sign(law, is_rising, 1 - is_rising) >= 0:
            raise UnstableColor(color, shape.phases, censored.occupancy(law))


def _every_rise_ends(generator: Array, rising: int) -> bool:
    """Whether each of the first `rising` phases leads to a falling one."""
    ends_at_once = generator[:rising, rising:].any(axis=1)
    if ends_at_once.all():
        return True
    origin, target = np.nonzero(generator[:rising, :rising])
    return bool(Graph(origin, target, rising).reachable(np.flatnonzero(ends_at_once), backward=True).all())
