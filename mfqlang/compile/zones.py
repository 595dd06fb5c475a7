"""An uncolored model's rows, as the solver's zones and routings over states and flights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.compile.events import Effects, Jumps
from mfqlang.compile.flows import Flows
from mfqlang.compile.jump_phases import Flight, JumpPhases
from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import NO_EDGES, Dynamics, Edges

Moves = tuple[Edges, Edges, Edges]


def timed_moves(effects: Effects, flights: JumpPhases, is_discrete: bool) -> Moves:
    """The edges that keep the level, and, in a discrete queue, those that step up and down."""
    local, steps = list(effects.plain), {False: [NO_EDGES], True: [NO_EDGES]}
    for jumps in effects.jumps:
        if not is_discrete:
            local.append(flights.launched(jumps)[0])
            continue
        moving = jumps.size > 0
        local.append(jumps.edges.only(~moving))
        moved = Jumps(jumps.edges.only(moving), jumps.is_down, jumps.size[moving], jumps.lift[moving])
        steps[jumps.is_down].append(flights.launched(moved, steps_made=1)[0])
    return Edges.joined(local), Edges.joined(steps[False]), Edges.joined(steps[True])


def arrival_routing(effects: Effects, flights: JumpPhases) -> Edges:
    """A flight that arrives goes on with the handler's variables, unless the handler's jump replaces it."""
    plain = Edges.joined(effects.plain)
    launched = Edges.joined([flights.launched(jumps)[0] for jumps in effects.jumps])
    after = dict(zip(plain.origin.tolist(), plain.target.tolist(), strict=True))
    parts = [plain, launched]
    for flight, first in list(flights.first.items()):
        phases = first + np.arange(flights.order(flight))
        if flight.is_start:
            parts.append(Edges.identity(phases))
        elif flight.state in after:
            onward = flights.phase(flight._replace(state=after[flight.state]))
            parts.append(Edges(phases, phases - first + onward, np.ones(len(phases))))
        else:
            _, target, chance = launched.only(launched.origin == flight.state)
            parts.append(
                Edges(phases.repeat(len(target)), np.tile(target, len(phases)), np.tile(chance, len(phases)))
            )
    return Edges.joined(parts)


def build_zones(
    table: Table, flows: Flows, flights: JumpPhases, moves: dict[int, Moves], kinds: list[int]
) -> list[Dynamics]:
    """A zone for each row. `moves[kinds[row]]` are its edges. Equal rows share one zone."""
    is_discrete = table.model.is_discrete
    _, direction, is_start = flights.by_phase()
    clock, count = (direction == 0) * 1.0, table.environment.size
    tail, silence = direction[count:] * (not is_discrete), np.zeros(len(direction) - count)
    going: dict[bool, list[Flight]] = {False: [], True: []}
    for flight in flights.first:
        going[flight.is_down].append(flight)
    up, down = flights.progress(going[False]), flights.progress(going[True])
    joined = {
        kind: (local, Edges.joined([steps_up, up]), Edges.joined([steps_down, down]))
        if is_discrete
        else (Edges.joined([local, up, down]), NO_EDGES, NO_EDGES)
        for kind, (local, steps_up, steps_down) in moves.items()
    }
    zones: list[Dynamics] = []
    for row, first in enumerate(
        table.representatives([np.array(kinds, float)[:, None], flows.drift, flows.variance])
    ):
        if first < row:
            zones.append(zones[first])
            continue
        rates, steps_up, steps_down = joined[kinds[row]]
        drift, variance = (
            np.concatenate([flows.drift[row], tail]),
            np.concatenate([flows.variance[row], silence]),
        )
        zones.append(Dynamics(rates, drift, variance, clock, steps_up, steps_down))
    if is_discrete:
        zones[0] = replace(zones[0], rates=Edges.joined([zones[0].rates, zones[0].down]), down=NO_EDGES)
    if len(zones) % 2 and is_start.any():
        # A start level past the capacity is thrown away, which conditions it to fit.
        zones[-1] = replace(
            zones[-1], rates=zones[-1].rates.only(~is_start[zones[-1].rates.origin]), leak=is_start * 1.0
        )
    return zones


def cut_off_above(zone: Dynamics) -> tuple[Dynamics, Array]:
    """The zone at the capacity, and the rate at which each phase loses fluid there."""
    spill = np.maximum(zone.drift, 0) + zone.up.row_sums(len(zone.drift))
    return replace(zone, rates=Edges.joined([zone.rates, zone.up]), up=NO_EDGES), spill


def settled(arrival: Edges, repeats: Array) -> tuple[Edges, Array]:
    """Brownian motion meets a threshold again at once, so its handlers run until they change nothing.

    Gives the routing that follows, and the mask of the phases that have not come to rest after it.
    """
    size = len(repeats)
    moving = repeats[arrival.origin] & (arrival.origin != arrival.target)
    changes = np.bincount(arrival.origin[moving], minlength=size) > 0
    one = Edges.joined([arrival.only(moving), Edges.identity(np.flatnonzero(~changes))])
    routing = one.block(np.arange(size), np.arange(size), size)[:, :-1]
    for _ in range(size.bit_length()):
        routing = routing @ routing
    return Edges.of(routing), changes
