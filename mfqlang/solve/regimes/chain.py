"""The block-tridiagonal chain on (threshold, state), solved by block GTH elimination in linear time.

The time x[k] spent in the states of block k solves

    x[k] diag(all rates out of k) = x[k] within[k] + x[k-1] up[k-1] + x[k+1] down[k+1] + source[k].

The blocks are censored out one by one, from both ends, and the times are then recovered outward. This is the
level reduction of D. P. Gaver, P. A. Jacobs and G. Latouche, "Finite birth-and-death models in randomly
changing environments", Advances in Applied Probability 16 (1984), 715-731, with the inverses of `markov.gth`.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, times
from mfqlang.solve.kernel.layer import RARE_EXPONENT
from mfqlang.solve.markov.gth import leaky_inverse, stationary

# Past this many visits before a path moves on, the mass lies behind, and a sweep turns to meet it.
_TURNING_POINT = 1e100
# Doubles span 2098 binary orders, so a larger exponent changes nothing more. The rest fit 32 bits.
_PAST_DOUBLES = 2200
# The exponent of zero, and the least that is kept.
_NOTHING = -(2**60)


@dataclass(eq=False)
class Block:
    """One threshold's rates: within it, to its neighbours, and `out` of the chain, by outcome.

    For n states, each matrix has n rows, and `source` is (n,). A batch adds a first axis. `source` is the
    mass that starts in it. Only the rows `rising` of `up`, and `falling` of `down`, are not zero.

    A rate too small for doubles may still decide where a path goes, so the true `up`,
    `down` and columns of `out` are these times 2 to the power of their exponents.
    """

    within: Array
    up: Array
    down: Array
    out: Array
    source: Array
    rising: slice
    falling: slice
    up_exponent: int = 0
    down_exponent: int = 0
    out_exponents: Array | int = 0

    def add_out(self, rates: Array, exponents: Array | int) -> None:
        """Adds rates times 2**exponents. In a batch the clock leaks, so nothing that underflows can matter."""
        total = _scaled(self.out, self.out_exponents) + _scaled(rates, exponents)
        if not (_is_plain(total) and _is_rare(total, self.out, rates).any()):
            self.out, self.out_exponents = total, 0
            return
        sizes = np.maximum(_sizes(self.out, self.out_exponents), _sizes(rates, exponents))
        apart = np.where(sizes > _NOTHING, np.minimum(sizes - RARE_EXPONENT, 0), 0)
        self.out = _scaled(self.out, self.out_exponents - apart) + _scaled(rates, exponents - apart)
        self.out_exponents = apart

    def leaving(self, onward: Array, exponent: int) -> tuple[Array, int]:
        """Each state's rate of going onward or out, and its exponent.

        Where leaving is very rare, making it rarer only lengthens the stay, and changes nothing else.
        """
        if not (exponent or np.count_nonzero(self.out_exponents)):
            return onward.sum(axis=-1) + self.out.sum(axis=-1), 0
        sizes = np.append(_sizes(onward, exponent), _sizes(self.out, self.out_exponents))
        apart = min(int(sizes.max()) - RARE_EXPONENT, 0)
        parts = _scaled(onward, exponent - apart), _scaled(self.out, self.out_exponents - apart)
        return parts[0].sum(axis=-1) + parts[1].sum(axis=-1), apart


class Blocks(Protocol):
    """The blocks by threshold. Each may be made only when it is asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Block: ...


class ThresholdChain:
    """Folds the blocks into one, the `meeting` block.

    If none is named, the sweep from below goes on until the mass lies behind it, so that no time overflows.
    A block that can't be left, within the range of doubles, raises `SolveError`.
    Of a folded block, only the visits to it from the ports of its neighbour are kept.
    """

    def __init__(self, blocks: Blocks, meeting: int | None = None) -> None:
        self._blocks = blocks
        self._open: dict[int, Block] = {}
        self._folded: dict[int, tuple[slice, Array, int, Array]] = {}
        self.ended_early: Array = np.zeros(self._block(0).out.shape[-1])
        last = len(blocks) - 1
        farthest, most_visits = (last, _TURNING_POINT) if meeting is None else (meeting, np.inf)
        self.meeting = 0
        while self.meeting < farthest and self._fold(self.meeting, 1, most_visits):
            self.meeting += 1
        if meeting is not None and self.meeting < meeting:
            raise SolveError("the chance of moving between two levels is too small for doubles")
        for index in range(last, self.meeting, -1):
            if not self._fold(index, -1, np.inf):
                raise SolveError("two groups of levels never reach each other, or too rarely for doubles")

    def _block(self, index: int) -> Block:
        """A block, with what has been folded into it."""
        if index not in self._open:
            self._open[index] = copy(self._blocks[index])
        return self._open[index]

    @property
    def censored(self) -> Block:
        """The chain, watched only in the meeting block."""
        block = self._block(self.meeting)
        return replace(block, out=_scaled(block.out, block.out_exponents), out_exponents=0)

    def stationary(self) -> list[Array]:
        """The long-run time in each state, up to a factor. Each block keeps its own exponent until the last."""
        block = self.censored
        # A port that no path takes may lead nowhere but out.
        kept = np.flatnonzero(block.within.any(axis=1) | ~block.out.any(axis=1))
        time = np.zeros(len(block.within))
        time[kept] = stationary(block.within[np.ix_(kept, kept)])
        spent = [_normalised(time, 0)] * len(self._blocks)
        for index, neighbour in self._outward():
            time, exponent = spent[neighbour]
            rows, visits, gain, _ = self._folded[index]
            spent[index] = _normalised(time[rows] @ visits, exponent + gain)
        largest = max((exponent for time, exponent in spent if time.any()), default=0)
        return [_scaled(time, exponent - largest) for time, exponent in spent]

    def occupancy(self) -> tuple[list[Array], Array]:
        """The time in each state before the path ends, and the mass that ends by each outcome."""
        block = self._block(self.meeting)
        leaving, apart = block.leaving(block.out[..., :0], 0)
        time = times(block.source, leaky_inverse(block.within, leaving))
        ended = times(time, _scaled(block.out, block.out_exponents - apart))
        return self._unfolded(_scaled(time, -apart)), self.ended_early + ended

    def _fold(self, index: int, way: int, most: float) -> bool:
        """Censors a block out, into its neighbour above (`way` 1) or below (-1), unless a stay in it reaches `most`."""
        block, neighbour = self._block(index), self._block(index + way)
        if way > 0:
            ports, onward, onward_exponent = block.rising, block.up, block.up_exponent
            rows, back, back_exponent = neighbour.falling, neighbour.down, neighbour.down_exponent
        else:
            ports, onward, onward_exponent = block.falling, block.down, block.down_exponent
            rows, back, back_exponent = neighbour.rising, neighbour.up, neighbour.up_exponent
        leaving, apart = block.leaving(onward, onward_exponent)
        stay = leaky_inverse(block.within, leaving)
        if not np.abs(stay).max(initial=0) < most:
            return False
        visits, own, gain = back[..., rows, :] @ stay, times(block.source, stay), back_exponent - apart
        returning = visits[..., ports] @ onward[..., ports, :]
        neighbour.within = neighbour.within.copy()
        neighbour.within[..., rows, :] += _scaled(returning, gain + onward_exponent)
        neighbour.source = neighbour.source + _scaled(times(own, onward), onward_exponent - apart)
        if block.out.any():
            # With its columns near 1, a product of two small chances can't underflow.
            sizes = _column_exponents(block.out) if _is_plain(block.out) else 0
            ends = np.zeros_like(neighbour.out)
            ends[..., rows, :] = visits @ _scaled(block.out, -sizes)
            neighbour.add_out(ends, gain + block.out_exponents + sizes)
            self.ended_early = self.ended_early + _scaled(times(own, block.out), block.out_exponents - apart)
        self._folded[index] = rows, visits, gain, _scaled(own, -apart)
        del self._open[index]
        return True

    def _outward(self) -> list[tuple[int, int]]:
        """Each folded block and the neighbour that it was folded into, from the meeting block outward."""
        below = [(index, index + 1) for index in range(self.meeting - 1, -1, -1)]
        return below + [(index, index - 1) for index in range(self.meeting + 1, len(self._blocks))]

    def _unfolded(self, at_meeting: Array) -> list[Array]:
        spent = [at_meeting] * len(self._blocks)
        for index, neighbour in self._outward():
            rows, visits, gain, own = self._folded[index]
            spent[index] = _scaled(times(spent[neighbour][..., rows], visits), gain) + own
        return spent


def _scaled(values: Array, exponents: Array | int) -> Array:
    """values * 2**exponents."""
    if isinstance(exponents, int) and not exponents:
        return values
    return np.asarray(
        np.ldexp(values, np.intc(np.minimum(np.maximum(exponents, -_PAST_DOUBLES), _PAST_DOUBLES)))
    )


def _is_plain(rates: Array) -> bool:
    """Real, and not a batch."""
    return rates.ndim == 2 and rates.dtype.kind != "c"


def _column_exponents(rates: Array) -> Array:
    return np.asarray(np.frexp(np.abs(rates).max(axis=0, initial=0))[1], np.int64)


def _sizes(rates: Array, exponents: Array | int) -> Array:
    """The exponent of each column's largest entry, in rates times 2**exponents."""
    return np.where(rates.any(axis=0), _column_exponents(rates) + exponents, _NOTHING)


def _is_rare(total: Array, first: Array, second: Array) -> Array:
    """By column: whether this sum of two parts is near underflow, or past it."""
    is_small = np.abs(total).max(axis=0, initial=0) < math.ldexp(1, RARE_EXPONENT)
    return np.asarray(is_small & (first.any(axis=0) | second.any(axis=0)))


def _normalised(values: Array, exponent: int) -> tuple[Array, int]:
    """The same values times 2**exponent, with the largest near 1."""
    shift = math.frexp(np.abs(values).max(initial=0))[1]
    return _scaled(values, -shift), exponent + shift


def imbalance(blocks: Blocks, spent: list[Array]) -> float:
    """How far the flows into and out of the states are from equal, relatively."""
    surplus, flow = [np.zeros_like(time) for time in spent], 0.0
    for index, time in enumerate(spent):
        block = blocks[index]
        up, down = _scaled(block.up, block.up_exponent), _scaled(block.down, block.down_exponent)
        parts = block.within, up, down, _scaled(block.out, block.out_exponents)
        leaving = time * np.concatenate(parts, axis=-1).sum(axis=-1)
        surplus[index] += times(time, block.within) + block.source - leaving
        if index:
            surplus[index - 1] += _scaled(times(time, block.down), block.down_exponent)
        if index + 1 < len(spent):
            surplus[index + 1] += _scaled(times(time, block.up), block.up_exponent)
        flow += np.abs(leaving).sum()
    missing = float(np.abs(np.concatenate(surplus, axis=-1)).sum())
    return missing / flow if flow else missing
