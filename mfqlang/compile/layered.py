"""A colored model with a capacity, thresholds or unordered colors, compiled to rates by zone and color.

Its table has a row for each zone and color on top, with the color running fastest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from mfqlang.compile.color_flows import ColorFlows
from mfqlang.compile.color_zones import build_zones
from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Effects, Events
from mfqlang.compile.flows import Flows, evaluate_flows
from mfqlang.compile.jump_phases import JumpPhases
from mfqlang.compile.levels import find_thresholds, level_table, level_terms
from mfqlang.compile.start import start_law
from mfqlang.compile.table import Table, raise_if_reached
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import polynomial
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, TOP, first_use
from mfqlang.solve.blocks import THRESHOLDS, index_of, is_regime
from mfqlang.solve.layered.support import LayerGraph, Support
from mfqlang.solve.layered.zones import Layers

_SIMULATE = "`mfqc simulate` can estimate it"


@dataclass(frozen=True, eq=False)
class Layered:
    """`start` is over the environment's states. By phase, `state` is its state and `direction` its jump's."""

    table: Table
    flows: Flows
    layers: Layers
    graph: LayerGraph
    start: Array
    reachable: Support
    occupied: Array
    state: Array
    direction: Array
    events: Events
    jump_phases: JumpPhases


def is_layered(environment: Environment) -> bool:
    """Whether a colored model has a capacity or thresholds."""
    model = environment.model
    if model.capacity < math.inf:
        return True
    tops = environment.grid.having({TOP: np.arange(model.colors + 1.0)[:, None]})
    return len(find_thresholds(environment, (), tops)) > 1


def _table(environment: Environment, levels: Array) -> Table:
    model, zones = environment.model, level_table(environment, levels)
    count = model.colors + 1
    leaves = {
        LEVEL: zones.grid.leaves[LEVEL][:, 0].repeat(count),
        TOP: np.tile(np.arange(float(count)), zones.row_count),
    }
    return Table(
        environment,
        leaves,
        lambda row: f"{zones.name_row(row // count)}, top = {model.color_name(row % count)}",
    )


def compile_layered(
    environment: Environment, extra_levels: Collection[float], warn: Callable[[Diagnostic], None]
) -> Layered:
    model, size, count = environment.model, environment.size, environment.model.colors + 1
    if model.start_level != 0:
        raise model.sites["start level"].error(
            "colors with a start level above 0 have no exact solution yet", _SIMULATE
        )
    tops = environment.grid.having({TOP: np.arange(float(count))[:, None]})
    levels = find_thresholds(environment, extra_levels, tops)
    table = _table(environment, levels)
    flows = evaluate_flows(table)
    if flows.variance.any():
        raise model.variance.site.error("colors with variance have no exact solution yet", _SIMULATE)
    events, jump_phases, ways = Events(table), JumpPhases(environment, np.inf), ColorFlows(table, flows)
    handled: dict[int, Effects] = {}
    for zone in range(table.row_count // count)[THRESHOLDS]:
        for row in range(zone * count + 1, (zone + 1) * count) if zone else [0]:
            if effects := events.on_arrival(levels[index_of(zone)], row):
                handled[row] = effects
    layers = Layers(levels, build_zones(table, ways, events, handled, jump_phases))
    graph, start = LayerGraph(layers), start_law(table, 0)
    reachable = graph.reachable(np.flatnonzero(start))
    state, direction, _ = jump_phases.by_phase()
    present = np.concatenate([active[:, :size] for active in reachable])
    occupied = present & np.concatenate([zone.clock[:, :size] > 0 for zone in layers.zones])
    _refuse_smooth_dependence(table, present)
    for check in model.checks:
        table.enforce(check, occupied, warn)
    ways.raise_if_wrong(present)
    for row in np.flatnonzero(occupied.any(axis=1)).tolist():
        raise_if_reached(events.timed(row).faults, row, occupied[row])
    for row, effects in handled.items():
        arriving = state[reachable[row // count][row % count, len(state) :]]
        raise_if_reached(effects.faults, row, np.bincount(arriving, minlength=size) > 0)
    if any(effects.jumps for effects in handled.values()):
        _refuse_endless_handlers(model, layers, graph, reachable)
    table.warn_of_idle_regimes(warn)
    for found in events.idle_handlers():
        warn(found)
    return Layered(
        table, flows, layers, graph, start, reachable, occupied, state, direction, events, jump_phases
    )


def _refuse_smooth_dependence(table: Table, present: Array) -> None:
    model = table.model
    in_regime = is_regime(np.arange(table.row_count) // (model.colors + 1))[:, None]
    beside = (
        present | np.roll(present, model.colors + 1, axis=0) | np.roll(present, -model.colors - 1, axis=0)
    )
    for term in [] if model.slices else level_terms(model):
        if LEVEL in term.smooth and (polynomial(term, LEVEL, table.grid).varies & in_regime & beside).any():
            raise first_use(term, LEVEL, is_smooth=True).site.error(
                "colors with rates that depend on `level` have no exact solution yet", _SIMULATE
            )


def _refuse_endless_handlers(model: Model, layers: Layers, graph: LayerGraph, reachable: Support) -> None:
    for members in graph.closed_classes(reachable):
        support = graph.reachable(np.flatnonzero(members))
        if not any(zone.clock[active].any() for zone, active in zip(layers.zones, support, strict=True)):
            handler = next(h for h in model.handlers if isinstance(h.trigger, LevelEvent) and h.jump)
            raise handler.site.error(
                "handlers fire each other for ever in zero time", "add a `when` condition that ends the loop"
            )
