"""The arrays of export format 2: colors with a capacity or thresholds, and unordered colors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfqlang.solve.layered.zones import Layers, Openings, Zone

# The columns of its two tables.
WIDTHS = {"members": 5, "rates": 6}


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
