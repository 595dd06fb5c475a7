"""The rates of each zone of a colored queue with thresholds, from its rows' moves."""

from __future__ import annotations

import numpy as np

from mfqlang.compile.color_flows import ColorFlows
from mfqlang.compile.events import Effects, Events
from mfqlang.compile.jump_phases import JumpPhases
from mfqlang.compile.stacker import color_moves
from mfqlang.compile.table import Table
from mfqlang.compile.zones import arrival_routing
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Edges, is_regime
from mfqlang.solve.layered.zones import Openings, Zone


def _routing(effects: Effects, jump_phases: JumpPhases) -> dict[int, Edges]:
    """The `on reach` routing, by how far it lifts the color. One handler answers each state."""
    routing = arrival_routing(effects, jump_phases)
    state, direction, _ = jump_phases.by_phase()
    by_state = np.zeros(len(state), int)
    for jumps in effects.jumps:
        by_state[jumps.edges.origin] = jumps.lift
    lift = np.where(direction[routing.target] > 0, by_state[state[routing.origin]], 0)
    return {by: routing.only(lift == by) for by in set(lift.tolist())}


def _add(matrix: Array, edges: Edges) -> None:
    np.add.at(matrix, (edges.origin, edges.target), edges.weight)


def build_zones(
    table: Table, ways: ColorFlows, events: Events, handled: dict[int, Effects], jump_phases: JumpPhases
) -> tuple[Zone, ...]:
    """`handled` has the handlers of the level, by row."""
    count, states = table.model.colors + 1, table.environment.size
    rows = [0, *(row for row in range(count, table.row_count) if row % count)]
    kinds = events.representatives
    timed = {
        kind: color_moves(events.timed(kind), jump_phases).edges for kind in sorted({kinds[r] for r in rows})
    }
    routings, size = {}, 0
    # A handler can give a jump a new state to land in, and so new phases, which need a routing too.
    while size < jump_phases.phase_count:
        size = jump_phases.phase_count
        routings = {row: _routing(effects, jump_phases) for row, effects in handled.items()}
    state, direction, _ = jump_phases.by_phase()
    progress, phases = jump_phases.progress(jump_phases.first), np.arange(size)
    rising, falling = phases[direction > 0], phases[direction < 0]

    def zone(number: int) -> Zone:
        inside = is_regime(number)
        is_full = not inside and (number + 1) * count == table.row_count
        nodes = size if inside else 2 * size
        moves, (drift, clock) = np.zeros((count, nodes, nodes)), np.zeros((2, count, nodes))
        openings: dict[tuple[int, int], Array] = {}

        def open_color(top: int, color: int, edges: Edges) -> None:
            if len(edges.origin):
                _add(openings.setdefault((top, color), np.zeros((nodes, size))), edges)

        for top in range(1, count) if number else [0]:
            row = number * count + top
            opens = ways.opens[row]
            drift[top, :states] = ways.drift[row]
            clock[top, :states] = (opens == 0) & (inside | (ways.drift[row] == 0))
            parts = [
                (by, edges.only(clock[top, edges.origin] > 0)) for by, edges in timed[kinds[row]].items()
            ]
            if inside:
                drift[top, states:] = direction[states:]
                parts.append((0, progress))
            else:
                for by, edges in routings.get(row, {0: Edges.identity(phases)}).items():
                    parts.append((by, edges._replace(origin=edges.origin + size)))
                if number:
                    drift[top, falling] = -1
                else:  # what is left of a jump down is cut off
                    moves[top, falling, state[falling]] = 1
                if is_full:  # a jump up goes on, and all of it is lost
                    parts.append((0, progress.only(direction[progress.origin] > 0)))
                elif number:
                    open_color(top, top, Edges.identity(rising))
            for by, edges in parts:
                if by == 0 or is_full:
                    _add(moves[top], edges)
                else:
                    open_color(top, top + by, edges)
            for color in set(opens.tolist()) - {0}:
                open_color(top, color, Edges.identity(np.flatnonzero(opens == color)))
        under, opened = np.array(list(openings), int).reshape(-1, 2).T
        rates = np.array(list(openings.values())).reshape(-1, nodes, size)
        return Zone(moves, Openings(under, opened, rates), drift, clock)

    return tuple(map(zone, range(table.row_count // count)))
