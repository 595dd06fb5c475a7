"""Export format 2, for colors with a capacity or thresholds and for unordered colors: its arrays and its solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfqlang.solve.api.raw import checked_number
from mfqlang.solve.blocks import THRESHOLDS, Array, SolveError, regime_zone
from mfqlang.solve.layered.descent import Descent
from mfqlang.solve.layered.integrate import Tolerance
from mfqlang.solve.layered.law import LayeredLaw
from mfqlang.solve.layered.regime import Regime
from mfqlang.solve.layered.support import LayerGraph
from mfqlang.solve.layered.unbounded import constant_returns
from mfqlang.solve.layered.zones import Layers, Openings, Zone

# The columns of its two tables.
WIDTHS = {"members": 5, "rates": 6}
# Each value is found at both tolerances, and refused unless the two agree to this share.
_TOLERANCES, _AGREEMENT = (Tolerance(1e-10, 1e-22), Tolerance(1e-12, 1e-34)), 1e-7


def layered_arrays(layers: Layers) -> dict[str, Any]:
    members, rates = [], [np.zeros((0, WIDTHS["rates"]))]
    for number, zone in enumerate(layers.zones):
        color, node = np.nonzero((zone.drift != 0) | (zone.clock != 0))
        members.append(
            np.column_stack(
                [0 * color + number, color, node, zone.drift[color, node], zone.clock[color, node]]
            )
        )
        color, origin, target = cells = np.nonzero(zone.moves)
        rates.append(
            np.column_stack([0 * color + number, color, 0 * color, origin, target, zone.moves[cells]])
        )
        under, opened, opening = zone.openings
        k, origin, target = cells = np.nonzero(opening)
        rates.append(np.column_stack([0 * k + number, under[k], opened[k], origin, target, opening[cells]]))
    return {
        "kind": "layered",
        "levels": layers.levels,
        "zone_count": len(layers.zones),
        "colors": len(layers.zones[0].drift) - 1,
        "members": np.vstack(members),
        "rates": np.vstack(rates),
    }


def layers_of(export: Mapping[str, Any]) -> Layers:
    """The inverse of `layered_arrays`."""
    count, size = export["colors"] + 1, len(export["labels"]) // 2

    def zone(number: int) -> Zone:
        nodes = size if number % 2 else 2 * size
        members, rates = (export[name][export[name][:, 0] == number, 1:] for name in ("members", "rates"))
        moves, (drift, clock) = np.zeros((count, nodes, nodes)), np.zeros((2, count, nodes))
        color, node = members[:, :2].T.astype(int)
        drift[color, node], clock[color, node] = members[:, 2:].T
        color, opened, origin, target = rates[:, :4].T.astype(int)
        stays, opens = opened == 0, opened > 0
        np.add.at(moves, (color[stays], origin[stays], target[stays]), rates[stays, 4])
        pairs, k = np.unique(color[opens] * count + opened[opens], return_inverse=True)
        opening = np.zeros((len(pairs), nodes, size))
        np.add.at(opening, (k, origin[opens], target[opens]), rates[opens, 4])
        return Zone(moves, Openings(pairs // count, pairs % count, opening), drift, clock)

    return Layers(np.asarray(export["levels"], float), tuple(map(zone, range(export["zone_count"]))))


class LayeredSolution:
    """The long-run law of an export of format 2, to 1e-7 of each value.

    SolveError is raised for a queue that is unstable, may never run empty or has several closed classes, and for a
    value that is too rare to reach that accuracy.
    """

    def __init__(self, layers: Layers, start: Array) -> None:
        graph = LayerGraph(layers)
        reachable = graph.reachable(np.flatnonzero(start))
        if graph.trap(reachable):
            raise SolveError("the queue may never run empty again")
        if not layers.is_bounded:  # an unstable color outside the closed class must be refused too
            constant_returns(layers.zones[-1], Regime(layers.zones[-1], reachable[-1]))
        classes = graph.closed_classes(reachable)
        if len(classes) > 1:
            raise SolveError("the queue has more than one closed class")
        support = graph.reachable(np.flatnonzero(classes[0]))
        self._layers, self.levels = layers, layers.levels
        self._laws = [LayeredLaw(Descent(layers, support, each), each) for each in _TOLERANCES]
        ends = [*self.levels.tolist(), np.inf]
        self._regimes = [(regime_zone(k), ends[k], ends[k + 1]) for k in range(len(layers.zones) // 2)]

    def _agreed(self, ask: Callable[[LayeredLaw], Any]) -> Array:
        coarse, fine = (np.asarray(ask(law)) for law in self._laws)
        if not np.allclose(coarse, fine, rtol=_AGREEMENT, atol=0):
            raise SolveError("this value is too rare to find from an export; run its model with `mfqc run`")
        return fine

    def _chances(self, law: LayeredLaw) -> Array:
        """By zone, color and phase."""
        zones, size = self._layers.zones, self._layers.size
        return np.array([(time * zone.clock)[:, :size] for time, zone in zip(law.times, zones, strict=True)])

    def _moments(self, law: LayeredLaw, zone: int, low: float, high: float, degree: int) -> Array:
        found = law.moments(zone, low, high, degree, False) * self._layers.zones[zone].clock
        return np.asarray(found.sum(axis=(1, 2)))

    @property
    def top(self) -> Array:
        """P(top = c, phase = j) at [c, j]; row 0 is the empty queue."""
        return self._agreed(lambda law: self._chances(law).sum(axis=0))

    def tail(self, level: float) -> float:
        """P(total level > level)."""
        level = checked_number(level, "the level")

        def ask(law: LayeredLaw) -> Any:
            above = [(zone, max(low, level), high) for zone, low, high in self._regimes if high > level]
            between = sum(self._moments(law, *stretch, 0)[0] for stretch in above)
            return between + self._chances(law)[THRESHOLDS][self.levels > level].sum()

        return float(self._agreed(ask))

    def mean(self) -> float:
        """The mean of the total level."""

        def ask(law: LayeredLaw) -> Any:
            between = sum(
                [low, 1] @ self._moments(law, zone, low, high, 1) for zone, low, high in self._regimes
            )
            return between + self.levels @ self._chances(law)[THRESHOLDS].sum(axis=(1, 2))

        return float(self._agreed(ask))
