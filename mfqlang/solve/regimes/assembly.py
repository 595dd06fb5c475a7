"""The blocks of the chain, each put together from a junction and the layers on its two sides."""

from __future__ import annotations

from functools import lru_cache, partial
from math import prod

import numpy as np

from mfqlang.solve.blocks import Array, Rates, Start
from mfqlang.solve.regimes.chain import Block
from mfqlang.solve.regimes.junction import Junction

# Blocks that take more than this many bytes in all are not kept. Each pass over the chain makes them anew.
KEPT_BLOCK_BYTES = 20e6


class ChainBlocks:
    """The chain's blocks by threshold, and `at_once`, the mass that ends at the start itself.

    The outcomes are the stopping phases of each junction in turn, and last everything that is lost.
    """

    def __init__(self, junctions: list[Junction], s: Rates, start: Start | None) -> None:
        self._junctions, self._s, self._start, self._batch = junctions, s, start, np.shape(s)
        self._firsts = np.cumsum([0] + [len(junction.stopping) for junction in junctions]).tolist()
        self._outcomes = self._firsts[-1] + 1
        is_complex = np.iscomplexobj(s) or any(junction.is_complex for junction in junctions)
        self._kind = np.dtype(complex if is_complex else float)
        self._is_timeless = not self._batch and not s and not is_complex
        # The routes of arrival at a threshold serve its own block and those next to it.
        self._arrivals = lru_cache(6)(partial(_arrivals, junctions))
        entries = sum(junction.size * (3 * junction.size + self._outcomes) for junction in junctions)
        self._keeps = entries * prod(self._batch) * self._kind.itemsize <= KEPT_BLOCK_BYTES
        self._kept: dict[int, Block] = {}
        self.at_once = self._zeros(self._outcomes)
        if start is not None:
            junction = junctions[start.threshold]
            self._source = self._zeros(junction.size)
            self._send(junction.started(start), junction, self._source, self.at_once)

    def __len__(self) -> int:
        return len(self._junctions)

    def __getitem__(self, index: int) -> Block:
        block = self._kept.get(index) or self._block(index)
        if self._keeps:
            self._kept[index] = block
        return block

    def _zeros(self, *shape: int) -> Array:
        return np.zeros(self._batch + shape, self._kind)

    def _block(self, index: int) -> Block:
        junction, is_last = self._junctions[index], index + 1 == len(self)
        below = self._junctions[index - 1].size if index else 0
        above = 0 if is_last else self._junctions[index + 1].size
        within, upward, downward, out = (
            self._zeros(junction.size, width) for width in (junction.size, above, below, self._outcomes)
        )
        is_start = self._start is not None and self._start.threshold == index
        source = self._source if is_start else self._zeros(junction.size)
        block = Block(within, upward, downward, out, source, junction.up, junction.down)
        if len(junction.staying):
            staying = np.s_[..., : junction.up.start, :]
            self._send(junction.departures(self._s), junction, within[staying], out[staying])
        rare_ends = [self._leave(block, junction, is_upward) for is_upward in (False, True)]
        for ends, exponent in filter(None, rare_ends):
            block.add_out(ends, exponent)
        return block

    def _leave(self, block: Block, junction: Junction, is_upward: bool) -> tuple[Array, int] | None:
        """Fills the rows of the ports that leave one way: a path comes back, crosses the regime, or leaks.

        Where the clock doesn't leak, a chance of crossing that underflows has its exponent apart. The rates
        out of the chain that follow such a crossing are then returned, with that exponent.
        """
        regime = junction.above if is_upward else junction.below
        if regime is None:
            return None
        rising, falling = slice(len(regime.rising)), slice(len(regime.rising), regime.layer.shape[-2])
        own, other = (rising, falling) if is_upward else (falling, rising)
        rows = np.s_[..., junction.up if is_upward else junction.down, :]
        layer, out = regime.layer[..., own, :], block.out[rows]
        returning = layer[..., other] @ self._arrivals(junction.index, is_upward)
        self._send(returning, junction, block.within[rows], out)
        out[..., -1] += layer[..., -1]
        far = junction.index + (1 if is_upward else -1)
        if far == len(self):
            # What crosses an unbounded regime has escaped.
            out[..., -1] += layer[..., own].sum(axis=-1)
            return None
        onward, arrivals = (block.up if is_upward else block.down)[rows], self._arrivals(far, not is_upward)
        rare = regime.rare_crossing(is_upward) if self._is_timeless else None
        if rare is None:
            self._send(layer[..., own] @ arrivals, self._junctions[far], onward, out)
            return None
        (crossing, exponent), ends = rare, np.zeros_like(block.out)
        self._send(crossing @ arrivals, self._junctions[far], onward, ends[rows])
        if is_upward:
            block.up_exponent = exponent
        else:
            block.down_exponent = exponent
        return ends, exponent

    def _send(self, routes: Array, to: Junction, states: Array, out: Array) -> None:
        """Adds routes of a junction to the rates into its states, and to those out of the chain."""
        states += routes[..., : to.size]
        if len(to.stopping):
            out[..., self._firsts[to.index] : self._firsts[to.index + 1]] += routes[..., to.size : -1]
        out[..., -1] += routes[..., -1]


def _arrivals(junctions: list[Junction], index: int, from_above: bool) -> Array:
    return junctions[index].arrivals(from_above)
