"""The block-tridiagonal chain on (threshold, state), solved by block GTH elimination in linear time."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, times
from mfqlang.solve.gth import leaky_inverse, stationary

# Past this many visits before a path moves on, the mass lies behind, and a sweep turns to meet it.
_TURNING_POINT = 1e100
_PAST_DOUBLES = 2200


@dataclass(eq=False)
class Block:
    """One threshold's rates: within it, to its neighbours, and `out` of the chain, by outcome.

    `source` is the mass that starts in it. In the long run, a rate too small for doubles may still decide where
    the mass lies, so the true `up` and `down` are these times 2 to the power of their exponents.
    """

    within: Array
    up: Array
    down: Array
    out: Array
    source: Array
    up_exponent: int = 0
    down_exponent: int = 0


class Chain:
    """Folds the blocks into one, the `meeting` block."""

    def __init__(self, blocks: list[Block], meeting: int | None = None) -> None:
        self._blocks = list(map(copy, blocks))
        self._folded: dict[int, tuple[Array, int, Array]] = {}
        self.ended_early: Array = np.zeros(blocks[0].out.shape[-1])
        last = len(blocks) - 1
        self.meeting = 0
        while self.meeting < (last if meeting is None else meeting):
            if not self._fold(self.meeting, 1, _TURNING_POINT if meeting is None else np.inf):
                if meeting is not None:
                    raise SolveError("the chance of moving between two levels is too small for doubles")
                break
            self.meeting += 1
        for index in range(last, self.meeting, -1):
            if not self._fold(index, -1, np.inf):
                raise SolveError("two groups of levels never reach each other, or too rarely for doubles")

    @property
    def censored(self) -> Block:
        """The chain, watched only in the meeting block."""
        return self._blocks[self.meeting]

    def stationary(self) -> list[Array]:
        """Each block's time keeps its own exponent until the largest is known."""
        block = self.censored
        # A port that no path takes may lead nowhere but out.
        kept = np.flatnonzero(block.within.any(axis=1) | ~block.out.any(axis=1))
        time = np.zeros(len(block.within))
        time[kept] = stationary(block.within[np.ix_(kept, kept)])
        spent = [_normalised(time, 0)] * len(self._blocks)
        for index, neighbour in self._outward():
            (time, exponent), (visits, gain, _) = spent[neighbour], self._folded[index]
            spent[index] = _normalised(time @ visits, exponent + gain)
        largest = max((exponent for time, exponent in spent if time.any()), default=0)
        return [_scaled(time, exponent - largest) for time, exponent in spent]

    def occupancy(self) -> tuple[list[Array], Array]:
        """The time in each state before the path ends, and the mass that ends by each outcome."""
        block = self.censored
        time = times(block.source, leaky_inverse(block.within, block.out.sum(axis=-1)))
        return self._unfolded(time), self.ended_early + times(time, block.out)

    def _fold(self, index: int, way: int, most: float) -> bool:
        block, neighbour = self._blocks[index], self._blocks[index + way]
        onward, back = (block.up, neighbour.down) if way > 0 else (block.down, neighbour.up)
        onward_exponent, back_exponent = (
            (block.up_exponent, neighbour.down_exponent)
            if way > 0
            else (block.down_exponent, neighbour.up_exponent)
        )
        # Where leaving is very rare, making it rarer only stretches the stay.
        stay = leaky_inverse(block.within, onward.sum(axis=-1) + block.out.sum(axis=-1))
        if not np.abs(stay).max(initial=0) < most:
            return False
        visits, own = back @ stay, times(block.source, stay)
        neighbour.within = neighbour.within + _scaled(visits @ onward, back_exponent)
        neighbour.out = neighbour.out + visits @ block.out
        neighbour.source = neighbour.source + times(own, onward)
        self.ended_early = self.ended_early + times(own, block.out)
        self._folded[index] = visits, back_exponent - onward_exponent, own
        return True

    def _outward(self) -> list[tuple[int, int]]:
        """Each folded block and the neighbour that it was folded into, from the meeting block outward."""
        below = [(index, index + 1) for index in range(self.meeting - 1, -1, -1)]
        return below + [(index, index - 1) for index in range(self.meeting + 1, len(self._blocks))]

    def _unfolded(self, at_meeting: Array) -> list[Array]:
        spent = [at_meeting] * len(self._blocks)
        for index, neighbour in self._outward():
            visits, _, own = self._folded[index]
            spent[index] = times(spent[neighbour], visits) + own
        return spent


def _scaled(values: Array, exponent: int) -> Array:
    return np.ldexp(values, min(max(exponent, -_PAST_DOUBLES), _PAST_DOUBLES)) if exponent else values


def _normalised(values: Array, exponent: int) -> tuple[Array, int]:
    """The same values times 2**exponent, with the largest near 1."""
    shift = math.frexp(np.abs(values).max(initial=0))[1]
    return _scaled(values, -shift), exponent + shift


def imbalance(blocks: list[Block], spent: list[Array]) -> float:
    """How far the flows into and out of the states are from equal, relatively."""
    missing, flow = 0.0, 0.0
    for index, (block, time) in enumerate(zip(blocks, spent, strict=True)):
        leaving = time * sum(part.sum(axis=-1) for part in (block.within, block.up, block.down, block.out))
        entering = times(time, block.within) + block.source
        if index:
            entering = entering + times(spent[index - 1], blocks[index - 1].up)
        if index + 1 < len(blocks):
            entering = entering + times(spent[index + 1], blocks[index + 1].down)
        missing, flow = missing + np.abs(entering - leaving).sum(), flow + np.abs(leaving).sum()
    return missing / flow if flow else missing
