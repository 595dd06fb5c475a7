"""Reachability and closed classes in a directed graph."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import networkx
import numpy as np

from mfqlang.solve.blocks import Array

# Up to this many edges, networkx takes the graph as it is, in less time than the import of SciPy's graph
# routines.
_SMALL_GRAPH = 2_000


def sparse_cells(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Indices for a sparse array. It keeps their type, and before SciPy 1.15 `dijkstra` takes only 32 bits."""
    return rows.astype(np.int32), columns.astype(np.int32)


class Graph:
    """Its nodes are 0..size-1. networkx finds the closed classes, and so decides whether a model is irreducible.

    A large graph is first shrunk to its strongly connected components by SciPy, so that networkx sees a
    handful of nodes however many rates there are.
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

    @cached_property
    def _whole(self) -> networkx.DiGraph[int]:
        return _digraph(self._origin, self._target)

    def reachable(self, seeds: Array, backward: bool = False) -> Array:
        """The mask of the nodes that these nodes lead to, or that lead to them."""
        reached = np.zeros(self.size, bool)
        reached[seeds] = True
        if not len(seeds):
            return reached
        if len(self._origin) <= _SMALL_GRAPH:
            graph = self._whole.reverse(copy=False) if backward else self._whole
            for layer in networkx.bfs_layers(graph, [seed for seed in seeds.tolist() if seed in graph]):
                reached[layer] = True
            return reached
        from scipy.sparse.csgraph import dijkstra

        matrix = self._matrix.T.tocsr() if backward else self._matrix
        return np.asarray(np.isfinite(dijkstra(matrix, indices=seeds, min_only=True, unweighted=True)))

    def components(self, within: Array) -> list[Array]:
        """The nodes of each strongly connected component, in a set of nodes that no edge leaves."""
        component: Array = np.arange(self.size)
        if len(self._origin) > _SMALL_GRAPH:
            from scipy.sparse.csgraph import connected_components

            component = connected_components(self._matrix, connection="strong")[1]
        else:
            for members in networkx.strongly_connected_components(self._whole):
                component[list(members)] = min(members)
        nodes = np.flatnonzero(within)
        nodes = nodes[np.argsort(component[nodes], kind="stable")]
        return np.split(nodes, np.flatnonzero(np.diff(component[nodes])) + 1) if len(nodes) else []

    def closed_classes(self, within: Array) -> list[Array]:
        """The masks of the closed classes in a set of nodes that no edge leaves."""
        component: Array = np.arange(self.size)
        if len(self._origin) > _SMALL_GRAPH:
            from scipy.sparse.csgraph import connected_components

            component = connected_components(self._matrix, connection="strong")[1]
        origin, target = component[self._origin], component[self._target]
        between = within[self._origin] & (origin != target)
        graph = _digraph(origin[between], target[between])
        graph.add_nodes_from(np.unique(component[within]).tolist())
        # A closed class is a strongly connected component that no edge leaves.
        classes = []
        for members in networkx.strongly_connected_components(graph):
            if all(members.issuperset(graph.successors(node)) for node in members):
                classes.append(np.isin(component, list(members)))
        return sorted(classes, key=np.argmax)


def _digraph(origin: Array, target: Array) -> networkx.DiGraph[int]:
    graph: networkx.DiGraph[int] = networkx.DiGraph()
    graph.add_edges_from(set(zip(origin.tolist(), target.tolist(), strict=True)))
    return graph
