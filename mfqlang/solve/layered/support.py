"""Which nodes of a colored queue with thresholds can occur: reachability, as in a pushdown automaton."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, is_regime
from mfqlang.solve.layered.zones import Layers, Zone
from mfqlang.solve.markov.digraph import Graph

# For each zone, a mask of colors by nodes.
Support = list[Array]


def _product(first: Array, second: Array) -> Array:
    return np.asarray(first.astype(np.float32) @ second.astype(np.float32) > 0)


def _closure(steps: Array) -> Array:
    leads = steps | np.eye(steps.shape[-1], dtype=bool)
    while ((longer := _product(leads, leads)) != leads).any():
        leads = longer
    return np.asarray(leads)


class LayerGraph:
    """`leads[zone][color]` says which node leads to which, with all that happens above it folded in."""

    def __init__(self, layers: Layers) -> None:
        self._layers, size = layers, layers.size
        self.leads: dict[int, Array] = {}
        returns = np.zeros((len(layers.zones[0].drift), size, size), bool)
        for number, zone in reversed(list(enumerate(layers.zones))):
            if is_regime(number):
                self.leads[number], returns = self._regime(zone, returns)
                continue
            steps, (under, opened, rates) = zone.moves > 0, zone.openings
            np.logical_or.at(steps[:, :, size:], under, _product(rates > 0, returns[opened]))
            self.leads[number] = _closure(steps)
            returns = self.leads[number][:, size:, :size] & (zone.drift[:, None, :size] < 0)

    def _regime(self, zone: Zone, from_above: Array) -> tuple[Array, Array]:
        is_rising, (under, opened, rates) = zone.drift[:, :, None] > 0, zone.openings
        turns = is_rising & (zone.drift[:, None, :] < 0)
        leads = (zone.moves > 0) | (from_above & is_rising)
        returns = np.zeros_like(leads)
        waiting = set(range(1, len(leads)))
        while waiting:
            waiting.remove(color := max(waiting))
            own = under == color
            leads[color] = _closure(leads[color] | _product(rates[own] > 0, returns[opened[own]]).any(axis=0))
            if ((found := leads[color] & turns[color]) != returns[color]).any():
                returns[color] = found
                waiting.update(under[opened == color].tolist())
        return leads, returns

    def reachable(self, seeds: Array) -> Support:
        """From these nodes of the empty queue."""
        size, support = self._layers.size, []
        entries = np.zeros(self._layers.zones[0].drift.shape, bool)
        entries[0, seeds] = True
        for number, zone in enumerate(self._layers.zones):
            leads, (under, opened, rates) = self.leads[number], zone.openings
            if is_regime(number):
                active = self._spread(zone, leads, entries)
                entries = np.pad(active & (zone.drift > 0), ((0, 0), (size, 0)))
            else:
                active = _product(entries[:, None], leads)[:, 0]
                entries = np.zeros((len(active), size), bool)
                np.logical_or.at(entries, opened, _product(active[under, None], rates > 0)[:, 0])
            support.append(active)
        return support

    def _spread(self, zone: Zone, leads: Array, entries: Array) -> Array:
        active, (under, opened, rates) = entries.copy(), zone.openings
        waiting = set(np.flatnonzero(entries.any(axis=1)).tolist())
        while waiting:
            waiting.remove(color := min(waiting))
            active[color] = leads[color, active[color]].any(axis=0)
            for k in np.flatnonzero(under == color):
                if (new := rates[k, active[color]].any(axis=0) & ~active[opened[k]]).any():
                    active[opened[k]] |= new
                    waiting.add(int(opened[k]))
        return active

    def trap(self, support: Support) -> tuple[int, int, int] | None:
        """The zone, the color and a node from which the level never falls again, if there is one."""
        for number in range(len(support) - 1, 0, -1):
            falls = self._layers.zones[number].drift[:, None, :] < 0
            stuck = np.argwhere(support[number] & ~(self.leads[number] & falls).any(axis=2))
            if len(stuck):
                return number, int(stuck[0, 0]), int(stuck[0, 1])
        return None

    def closed_classes(self, support: Support) -> list[Array]:
        """The closed classes of the queue watched only while empty, as masks."""
        leads = self.leads[0][0]
        origin, target = np.nonzero(leads)
        return Graph(origin, target, len(leads)).closed_classes(support[0][0])
