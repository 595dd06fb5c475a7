"""Itô's rule where the variance is 0 on one side of a threshold: the limit of small variances there.

With a small variance ε and a drift d that points back, the quiet side holds a layer of depth ε / 2|d| and of mass
σ² f / 2|d|, which does not shrink with ε. The limit is sticky Brownian motion. So such a threshold gets a regime
beside it that is one double wide, with the quiet side's rates and a variance small enough for the layer to fit.
That is the limit to within rounding, in ordinary blocks. Measures read a layer as the threshold itself.
"""

from __future__ import annotations

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.flows import Flows, evaluate_flows
from mfqlang.compile.levels import level_table
from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.solve.blocks import index_of, threshold_zone

# The density falls by exp(-40) across a layer, which is less than rounding.
_DECAY = 40.0


def with_layers(environment: Environment, levels: Array) -> tuple[Array, Array, Table, Flows]:
    """The thresholds with those that end the layers, the levels that they stand for, and their rows."""
    table = level_table(environment, levels)
    flows = evaluate_flows(table)
    layers = _layers(flows) if environment.model.is_ito else {}
    if not layers:
        return levels, levels, table, flows
    beside = np.array([index for index, _ in layers])
    ways = np.array([way for _, way in layers])
    edges = np.nextafter(levels[beside], ways * np.inf)
    order = np.argsort(np.concatenate([levels, edges]))
    cut, meant = (np.concatenate([levels, more])[order] for more in (edges, levels[beside]))
    # A layer and its edge copy the row of the regime that they are cut from.
    rows = np.sort(np.concatenate([np.arange(table.row_count), (threshold_zone(beside) + ways).repeat(2)]))
    name_row = table.name_row
    table = Table(environment, {LEVEL: table.grid.leaves[LEVEL][rows, 0]}, lambda row: name_row(rows[row]))
    flows = evaluate_flows(table)
    for ((index, way), states), edge in zip(layers.items(), edges, strict=True):
        row = threshold_zone(int(cut.searchsorted(levels[index]))) + way
        drift = flows.drift[row]
        flows.variance[row, states] = 2 * np.abs(drift[states]) * abs(edge - levels[index]) / _DECAY
        # Without a drift the layer's mass has no bound: the state crosses it, and rests on its edge.
        drift[states & (drift == 0)] = way * (np.abs(drift).max() or 1)
    return cut, meant, table, flows


def _layers(flows: Flows) -> dict[tuple[int, int], Array]:
    """By inner threshold and side (1 is above), the states that are quiet only there and don't drift away."""
    layers = {}
    for index in range(1, index_of(len(flows.drift))):
        for way in (-1, 1):
            quiet, other = threshold_zone(index) + way, threshold_zone(index) - way
            states = (
                (flows.variance[other] > 0) & (flows.variance[quiet] == 0) & (way * flows.drift[quiet] <= 0)
            )
            if states.any():
                layers[index, way] = states
    return layers
