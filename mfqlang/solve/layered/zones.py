"""A colored queue with thresholds, as arrays over zones, colors and phases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, index_of


class Openings(NamedTuple):
    """While the color `under[k]` is on top, `rates[k]` leads from its nodes into rising phases of `opened[k]`."""

    under: Array
    opened: Array
    rates: Array


@dataclass(frozen=True, eq=False)
class Zone:
    """One threshold or regime. Each array has the color on top as its first axis, with 0 for the empty queue.

    In a regime the nodes are the n phases, and an opening starts a layer of another color. A state whose flow
    does that has the drift 0, the clock 0 and an opening of rate 1.

    A threshold has 2n nodes: j is at the threshold in phase j, and n + j has just arrived in it, so that its moves
    are the `on reach` routing. Every way up is an opening into the regime above, even in the same color. A node
    with the drift -1 leaves downward, and all others have the drift 0.
    """

    moves: Array
    openings: Openings
    drift: Array
    clock: Array


@dataclass(frozen=True, eq=False)
class Layers:
    """`zones` are numbered as in `solve/blocks.py`, so that zone 2k is the threshold at `levels[k]`."""

    levels: Array
    zones: tuple[Zone, ...]

    @property
    def size(self) -> int:
        """The number of phases."""
        return int(self.zones[0].drift.shape[1]) // 2

    @property
    def is_bounded(self) -> bool:
        return len(self.zones) % 2 == 1

    def width(self, zone: int) -> float:
        """Of a regime."""
        return float(np.diff(self.levels, append=np.inf)[index_of(zone)])


def summed(values: Array, colors: Array, count: int) -> Array:
    """Adds up the entries along the first axis by their colors, of which there are `count`."""
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(sums, colors, values)
    return sums
