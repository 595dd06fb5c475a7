"""Reachability and closed classes in a directed graph."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array

# Within this many edge visits, spreading a mask is quicker than importing a graph library.
_MOST_VISITS = 1_000_000


def sparse_cells(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Indices for a sparse array. It keeps their type, and before SciPy 1.15 `dijkstra` takes only 32 bits."""
    return rows.astype(np.int32), columns.astype(np.int32)


class Graph:
    """Its nodes are 0..size-1. The usual small graph with one closed class is settled by NumPy alone.

    Any other is shrunk to its strongly connected components by SciPy, so that networkx sees a handful of nodes
    however many rates there are.
    """

    def __init__(self, origin: Array, target: Array, size: int) -> None:
        self.size, self._origin, self._target = size, origin, target

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array(
            (np.ones(len(self._origin)), sparse_cells(self._origin, self._target)),
            shape=(self.size, self.size),
        )

    def reachable(self, seeds: Array, backward: bool = False) -> Array:
        """The mask of the nodes that these nodes lead to, or that lead to them."""
        origin, target = (self._target, self._origin) if backward else (self._origin, self._target)
        reached = np.zeros(self.size, bool)
        reached[seeds] = True
        for _ in range(_MOST_VISITS // (len(origin) + 2000)):
            before = np.count_nonzero(reached)
            reached[target[reached[origin]]] = True
            if np.count_nonzero(reached) == before:
                return reached
        from scipy.sparse.csgraph import dijkstra

        matrix = self._matrix.T.tocsr() if backward else self._matrix
        return (
            np.isfinite(dijkstra(matrix, indices=seeds, min_only=True, unweighted=True))
            if len(seeds)
            else reached
        )

    def closed_classes(self, within: Array) -> list[Array]:
        """The masks of the closed classes in a set of nodes that no edge leaves."""
        if len(self._origin) < _MOST_VISITS // 50 and within.any():
            last = np.flatnonzero(within)[-1:]
            if self.reachable(last, backward=True)[within].all():
                return [self.reachable(last)]
        from scipy.sparse.csgraph import connected_components

        component = connected_components(self._matrix, connection="strong")[1]
        closed = np.unique(component[within])
        if len(closed) > 1:
            import networkx

            origin, target = component[self._origin], component[self._target]
            between = within[self._origin] & (origin != target)
            condensed: networkx.DiGraph[int] = networkx.DiGraph()
            condensed.add_nodes_from(closed.tolist())
            condensed.add_edges_from(
                set(zip(origin[between].tolist(), target[between].tolist(), strict=True))
            )
            closed = np.array([node for node, degree in condensed.out_degree() if degree == 0])
        return sorted((component == number for number in closed), key=np.argmax)
