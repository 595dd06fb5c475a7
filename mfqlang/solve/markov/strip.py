"""Exact reachability in a long run of equal discrete levels, by doubling matrices of truth values.

A phase may be tied to the level, as to its parity, so it can't be taken to occur at all levels of a regime.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges

# With more phases than this, those that reach each other within one level are first made one group.
_MOST_UNGROUPED = 48


def _then(first: Array, second: Array) -> Array:
    """The product of two matrices of truth values. It is taken in floats, since BLAS has none for booleans."""
    return np.asarray(first.astype(np.float32) @ second.astype(np.float32) > 0)


def transitive(steps: Array) -> Array:
    """Which node leads to which, in any number of steps or none.

    This is for all pairs of a small dense matrix, where a few squarings beat a search from each node.
    """
    leads: Array = steps | np.eye(len(steps), dtype=bool)
    while True:
        further = _then(leads, leads)
        if np.array_equal(further, leads):
            return leads
        leads = further


class Strip(NamedTuple):
    """Where a path can get without leaving some levels. Rows are the groups at the first level, then at the last.

    `ends` has the same columns. `visits` marks the groups that occur at any level, and `traps` those that
    occur at a level from which neither end can be reached.
    """

    ends: Array
    visits: Array
    traps: Array


class Strips:
    """The strips of one regime's dynamics. `group` numbers each phase's group, and `leader` is one phase of each group."""

    def __init__(self, dynamics: Dynamics) -> None:
        size = len(dynamics.clock)
        self.group = self.leader = np.arange(size)
        if size > _MOST_UNGROUPED:
            from scipy.sparse import csr_array
            from scipy.sparse.csgraph import connected_components

            origin, target, _ = dynamics.rates
            moves = csr_array((np.ones(len(origin)), (origin, target)), shape=(size, size))
            components = connected_components(moves, connection="strong")[1]
            _, self.leader, self.group = np.unique(components, return_index=True, return_inverse=True)
        self._up, self._down = self._between_groups(dynamics.up), self._between_groups(dynamics.down)
        level = transitive(self._between_groups(dynamics.rates))
        visits = np.tile(level, (2, 1))
        self._strips = [Strip(np.tile(level, (2, 2)), visits, np.zeros_like(visits))]
        self._has_settled = False

    def _between_groups(self, edges: Edges) -> Array:
        matrix = np.zeros((len(self.leader),) * 2, bool)
        matrix[self.group[edges.origin], self.group[edges.target]] = True
        return matrix

    def of_width(self, width: float) -> Strip:
        """For a power of two of levels. An endless strip has no last level."""
        if width < np.inf:
            return self._at(int(width).bit_length() - 1)
        # With n groups, a path that can come back need not climb more than n² levels to do so.
        count = len(self.leader)
        strip = self._doubled(self._at((count**2).bit_length() + 1), is_endless=True)
        for matrix in strip:
            matrix[count:] = False
        return strip

    def _at(self, height: int) -> Strip:
        while len(self._strips) <= height and not self._has_settled:
            self._strips.append(self._doubled(self._strips[-1]))
            narrower, wider = self._strips[-2:]
            self._has_settled = all(map(np.array_equal, narrower, wider))
        return self._strips[min(height, len(self._strips) - 1)]

    def _doubled(self, strip: Strip, is_endless: bool = False) -> Strip:
        """The joint is the lower half's last level, and then the upper half's first."""
        count, ends = len(self.leader), strip.ends
        first, last = slice(count), slice(count, None)
        joint, inward, outward, within = np.zeros((4, *ends.shape), bool)
        joint[first, first], joint[first, last] = ends[last, last], self._up
        joint[last, first], joint[last, last] = self._down, ends[first, first]
        joint = transitive(joint)
        inward[first, first], inward[last, last] = ends[first, last], ends[last, first]
        outward[first, first], within[first, first] = ends[last, first], ends[first, first]
        if not is_endless:
            outward[last, last], within[last, last] = ends[first, last], ends[last, last]
        reached = _then(inward, joint)
        stuck = reached & ~_then(joint, outward.any(axis=1))
        swapped = np.roll(np.arange(2 * count), count)
        return Strip(
            within | _then(reached, outward),
            strip.visits | _then(reached, strip.visits[swapped]),
            strip.traps | _then(reached, strip.traps[swapped]) | stuck[:, first] | stuck[:, last],
        )
