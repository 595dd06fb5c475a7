"""An uncolored model, compiled to a system of thresholds and regimes."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from mfqlang import limits
from mfqlang.compile import exits as exit_rules
from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Effects, Events, Jumps
from mfqlang.compile.flows import Flows, raise_if_invalid
from mfqlang.compile.jump_phases import JumpPhases
from mfqlang.compile.layers import with_layers
from mfqlang.compile.levels import find_thresholds, refuse_smooth_dependence
from mfqlang.compile.start import start_law
from mfqlang.compile.table import Table, raise_if_reached
from mfqlang.compile.zones import (
    arrival_routing,
    build_dynamics,
    cut_off_above,
    cut_off_below,
    settled,
    timed_moves,
)
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import Array, is_close
from mfqlang.solve.blocks import (
    REGIMES,
    THRESHOLDS,
    Edges,
    Start,
    System,
    Threshold,
    index_of,
    threshold_zone,
)
from mfqlang.solve.kernel.exponential import flow
from mfqlang.solve.regimes.graph import PhaseGraph, Support

# The power of the variance that makes the density continuous, under each rule (see `System`).
_ITO, _STRATONOVICH = 1.0, 0.5


@dataclass(frozen=True, eq=False)
class Uncolored:
    """The blocks, and what is needed to speak of them in the user's terms.

    `flows` are as measures read them. By phase, `state` is its environment state, `direction` that of
    its jump, `is_start` whether it only draws the start level, and `spill` its loss at the capacity.
    `cut_off` are the discrete steps that make that loss, and come last in the rates at the capacity.
    `cut_off_below` are the like at level 0, and come before them if that is the capacity too.
    `returns_at_once` marks, by threshold, the states that leave it into Brownian motion.
    `measured_levels` are `levels`, with the edge of each layer (see `layers.py`) at its threshold.
    """

    table: Table
    levels: Array
    flows: Flows
    system: System
    start: Start
    graph: PhaseGraph
    reachable: Support
    state: Array
    direction: Array
    is_start: Array
    spill: Array
    cut_off: Edges
    cut_off_below: Edges
    returns_at_once: Array
    measured_levels: Array
    events: Events
    jump_phases: JumpPhases

    def threshold_at(self, level: float) -> int | None:
        place = int(np.argmin(np.abs(self.levels - level)))
        return place if is_close(self.levels[place], level) else None

    def occupied(self, support: Support) -> Array:
        """By row and state: where time is spent."""
        size = self.table.environment.size
        stays = support.at & (np.array([t.exits for t in self.system.thresholds]) == exit_rules.STAY)
        by_row = np.stack([stays[:, :size], support.inside[:, :size]], axis=1).reshape(-1, size)
        return by_row[: self.table.row_count]


def compile_uncolored(
    environment: Environment, extra_levels: Collection[float], warn: Callable[[Diagnostic], None]
) -> Uncolored:
    compiled = _compile(environment, extra_levels, warn)
    if near_traps := compiled.graph.levels_near_traps(compiled.reachable):
        return _compile(environment, [*extra_levels, *near_traps], warn)
    return compiled


def _compile(
    environment: Environment, extra_levels: Collection[float], warn: Callable[[Diagnostic], None]
) -> Uncolored:
    model = environment.model
    levels, measured_levels, table, flows = with_layers(
        environment, find_thresholds(environment, extra_levels)
    )
    events = Events(table)
    most_states = environment.max_states or max(limits.JUMP_PHASES // 2, environment.size)
    jump_phases = JumpPhases(environment, 2 * most_states)
    moves = {
        row: timed_moves(events.timed(row), jump_phases, model.is_discrete)
        for row in set(events.representatives)
    }
    begin, first_phases = _start(table, levels, jump_phases)
    handled = _level_handlers(table, events, levels)
    arrivals, known_phases = {}, 0
    # A handler can give a jump a new state to land in, and so new phases, which need a routing too.
    while known_phases < jump_phases.phase_count:
        known_phases = jump_phases.phase_count
        arrivals = {index: arrival_routing(effects, jump_phases) for index, effects in handled.items()}
    state, direction, is_start = jump_phases.by_phase()
    by_zone = build_dynamics(table, flows, jump_phases, moves, events.representatives)
    steps_below = by_zone[0].down
    if model.is_discrete:
        by_zone[0] = cut_off_below(by_zone[0])
    spill, cut_off = np.zeros(len(state)), by_zone[-1].up
    if model.capacity < np.inf:
        by_zone[-1], spill = cut_off_above(by_zone[-1])
    by_state = exit_rules.state_exits(table, flows)
    returns_at_once = exit_rules.touches_noise(flows, by_state)
    exits = np.hstack([by_state, _jump_exits(table, direction[environment.size :], len(levels))])
    settles, restless = _settles(arrivals, returns_at_once, len(state))
    thresholds = tuple(
        Threshold(
            level, by_zone[threshold_zone(index)], exits[index], arrivals.get(index), settles.get(index)
        )
        for index, level in enumerate(levels.tolist())
    )
    continuity = _ITO if model.is_ito else _STRATONOVICH
    system = System(thresholds, tuple(by_zone[REGIMES]), model.is_discrete, continuity)
    start = Start(begin, np.bincount(first_phases.target, first_phases.weight, len(state)))
    graph = PhaseGraph(system)
    compiled = Uncolored(
        table,
        levels,
        flows,
        system,
        start,
        graph,
        graph.reachable(start),
        state,
        direction,
        is_start,
        spill,
        cut_off,
        steps_below,
        returns_at_once,
        measured_levels,
        events,
        jump_phases,
    )
    _check(compiled, events, handled, restless, warn)
    exit_rules.mix_where_held(flows, by_state)
    return compiled


def _start(table: Table, levels: Array, jump_phases: JumpPhases) -> tuple[int, Edges]:
    level = table.model.start_level
    index = 0 if isinstance(level, Distribution) else int(np.argmin(np.abs(levels - level)))
    law = start_law(table, threshold_zone(index))
    states = np.flatnonzero(law)
    edges = Edges(states, states, law[states])
    if isinstance(level, Distribution):
        capacity = table.model.capacity
        if capacity < np.inf:
            fits = flow(level.alpha, level.A, capacity, 0)[1][0] @ level.exits
            edges = edges._replace(weight=edges.weight / fits)
        sizes = np.full(len(states), table.grid.table.number(level))
        edges, _ = jump_phases.launched(Jumps(edges, False, sizes, sizes * 0), is_start=True)
    return index, edges


def _level_handlers(table: Table, events: Events, levels: Array) -> dict[int, Effects]:
    named = {
        handler.trigger.level for handler in table.model.handlers if isinstance(handler.trigger, LevelEvent)
    }
    indices = {int(np.argmin(np.abs(levels - level))) for level in named}
    handled = {}
    for index in indices:
        effects = events.on_arrival(levels[index], threshold_zone(index))
        if effects is not None:
            handled[index] = effects
    return handled


def _jump_exits(table: Table, direction: Array, count: int) -> Array:
    exits = np.zeros((count, len(direction)), int)
    if not table.model.is_discrete:
        exits[: index_of(table.row_count), direction > 0] = exit_rules.UP
        exits[1:, direction < 0] = exit_rules.DOWN
    return exits


def _settles(
    arrivals: dict[int, Edges], returns_at_once: Array, size: int
) -> tuple[dict[int, Edges], dict[int, Array]]:
    settles, restless = {}, {}
    for index, arrival in arrivals.items():
        if returns_at_once[index].any():
            repeats = np.pad(returns_at_once[index], (0, size - returns_at_once.shape[1]))
            settles[index], restless[index] = settled(arrival, repeats)
    return settles, restless


def _check(
    compiled: Uncolored,
    events: Events,
    handled: dict[int, Effects],
    restless: dict[int, Array],
    warn: Callable[[Diagnostic], None],
) -> None:
    table, reachable, flows = compiled.table, compiled.reachable, compiled.flows
    size, occupied = table.environment.size, compiled.occupied(reachable)
    refuse_smooth_dependence(table, occupied)
    for check in table.model.checks:
        table.enforce(check, occupied, warn)
    raise_if_invalid(table, flows, occupied | exit_rules.needed_sides(flows, reachable.at[:, :size]))
    for row in range(table.row_count):
        raise_if_reached(events.timed(row).faults, row, occupied[row])
    ends = [(table.model.absorbs_below, 0), (table.model.absorbs_above, table.row_count - 1)]
    for term, row in ends:
        raise_if_reached(
            [table.invalid(term, np.flatnonzero(np.isnan(table.row(term, row))))], row, occupied[row]
        )
    for index, effects in handled.items():
        arriving = compiled.state[reachable.arriving[index] & ~compiled.is_start]
        firing = (np.bincount(arriving, minlength=size) > 0) | (
            compiled.returns_at_once[index] & reachable.at[index, :size]
        )
        raise_if_reached(effects.faults, threshold_zone(index), firing)
        if index in restless and (restless[index] & reachable.at[index]).any():
            raise _endless(compiled, index, "a Brownian level meets this threshold again at once, so ")
    if any(effects.jumps for effects in handled.values()):
        for members in compiled.graph.closed_classes(reachable):
            visited = [index for index in handled if (members.arriving | members.at)[index].any()]
            moves_in_time = (members.inside | members.at)[:, :size].any()
            if visited and not moves_in_time:
                raise _endless(compiled, visited[0], "")
    exit_rules.warn_of_stops(table, flows, occupied[THRESHOLDS], warn)
    table.warn_of_idle_regimes(warn)
    for found in events.idle_handlers():
        warn(found)


def _endless(compiled: Uncolored, index: int, cause: str) -> ModelError:
    handler = next(
        handler
        for handler in compiled.table.model.handlers
        if isinstance(handler.trigger, LevelEvent) and is_close(handler.trigger.level, compiled.levels[index])
    )
    return handler.site.error(
        f"{cause}handlers fire each other for ever in zero time", "add a `when` condition that ends the loop"
    )
