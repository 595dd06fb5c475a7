"""An uncolored model's rows, as the solver's dynamics and routings over states and jump phases."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.compile.events import Effects, Jumps
from mfqlang.compile.flows import Flows
from mfqlang.compile.jump_phases import JumpPhases, PendingJump
from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import NO_EDGES, Dynamics, Edges

Moves = tuple[Edges, Edges, Edges]


def timed_moves(effects: Effects, jump_phases: JumpPhases, is_discrete: bool) -> Moves:
    """The edges that keep the level, and, in a discrete queue, those that step up and down."""
    local, steps = list(effects.plain), {False: [NO_EDGES], True: [NO_EDGES]}
    for jumps in effects.jumps:
        if not is_discrete:
            local.append(jump_phases.launched(jumps)[0])
            continue
        moving = jumps.size > 0
        local.append(jumps.edges.only(~moving))
        moved = Jumps(jumps.edges.only(moving), jumps.is_down, jumps.size[moving], jumps.lift[moving])
        steps[jumps.is_down].append(jump_phases.launched(moved, steps_made=1)[0])
    return Edges.joined(local), Edges.joined(steps[False]), Edges.joined(steps[True])


def arrival_routing(effects: Effects, jump_phases: JumpPhases) -> Edges:
    """A jump that arrives goes on with the handler's variables, unless the handler's jump replaces it."""
    plain = Edges.joined(effects.plain)
    launched = Edges.joined(
        [*effects.empty_jumps, *(jump_phases.launched(jumps)[0] for jumps in effects.jumps)]
    )
    after = dict(zip(plain.origin.tolist(), plain.target.tolist(), strict=True))
    parts = [plain, launched]
    for pending, first in list(jump_phases.first.items()):
        phases = first + np.arange(jump_phases.order(pending))
        if pending.is_start:
            parts.append(Edges.identity(phases))
        elif pending.state in after:
            onward = jump_phases.phase(pending._replace(state=after[pending.state]))
            parts.append(Edges(phases, phases - first + onward, np.ones(len(phases))))
        else:
            _, target, chance = launched.only(launched.origin == pending.state)
            parts.append(
                Edges(phases.repeat(len(target)), np.tile(target, len(phases)), np.tile(chance, len(phases)))
            )
    return Edges.joined(parts)


def build_dynamics(
    table: Table, flows: Flows, jump_phases: JumpPhases, moves: dict[int, Moves], kinds: list[int]
) -> list[Dynamics]:
    """The dynamics of each zone. `moves[kinds[zone]]` are its edges. Equal zones share one object."""
    is_discrete = table.model.is_discrete
    _, direction, is_start = jump_phases.by_phase()
    clock, count = (direction == 0) * 1.0, table.environment.size
    zeros = np.zeros(len(direction) - count)
    jump_drift = zeros if is_discrete else direction[count:]
    going: dict[bool, list[PendingJump]] = {False: [], True: []}
    for pending in jump_phases.first:
        going[pending.is_down].append(pending)
    up, down = jump_phases.progress(going[False]), jump_phases.progress(going[True])
    joined: dict[int, Moves] = {}
    for kind, (local, steps_up, steps_down) in moves.items():
        if is_discrete:
            joined[kind] = local, Edges.joined([steps_up, up]), Edges.joined([steps_down, down])
        else:
            joined[kind] = Edges.joined([local, up, down]), NO_EDGES, NO_EDGES
    by_zone: list[Dynamics] = []
    representatives = table.representatives([np.array(kinds, float)[:, None], flows.drift, flows.variance])
    for zone, first in enumerate(representatives):
        if first < zone:
            by_zone.append(by_zone[first])
            continue
        rates, steps_up, steps_down = joined[kinds[zone]]
        drift = np.concatenate([flows.drift[zone], jump_drift])
        variance = np.concatenate([flows.variance[zone], zeros])
        by_zone.append(Dynamics(rates, drift, variance, clock, steps_up, steps_down))
    if table.model.capacity < np.inf and is_start.any():
        # A start level past the capacity is thrown away, which conditions it to fit.
        by_zone[-1] = replace(
            by_zone[-1],
            rates=by_zone[-1].rates.only(~is_start[by_zone[-1].rates.origin]),
            leak=is_start * 1.0,
        )
    return by_zone


def cut_off_below(dynamics: Dynamics) -> Dynamics:
    """The dynamics at level 0 of a discrete queue, where a step down goes nowhere."""
    return replace(dynamics, rates=Edges.joined([dynamics.rates, dynamics.down]), down=NO_EDGES)


def cut_off_above(dynamics: Dynamics) -> tuple[Dynamics, Array]:
    """The dynamics at the capacity, and the rate at which each phase loses fluid there."""
    spill = np.maximum(dynamics.drift, 0) + dynamics.up.row_sums(len(dynamics.drift))
    return replace(dynamics, rates=Edges.joined([dynamics.rates, dynamics.up]), up=NO_EDGES), spill


def settled(arrival: Edges, repeats: Array) -> tuple[Edges, Array]:
    """Brownian motion meets a threshold again at once, so its handlers run until they change nothing.

    Gives the routing that follows, and the mask of the phases that have not come to rest after it.
    """
    size = len(repeats)
    moving = repeats[arrival.origin] & (arrival.origin != arrival.target)
    changes = np.bincount(arrival.origin[moving], minlength=size) > 0
    one = Edges.joined([arrival.only(moving), Edges.identity(np.flatnonzero(~changes))])
    routing = one.block(np.arange(size), np.arange(size), size)[:, :-1]
    # Squaring this often runs the handlers more times than there are phases.
    for _ in range(size.bit_length()):
        routing = routing @ routing
    return Edges.of(routing), changes
